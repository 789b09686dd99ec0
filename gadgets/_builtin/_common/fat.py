"""Fat that escaped saturation: its frequency, and whether a reference shows it."""

from collections.abc import Generator

import numpy as np

from gadgets._builtin._common.echo_train import rows_moved
from gadgets._builtin._common.grids import grids_of
from gadgets._engine.messages import Frame, Notice
from gadgets._mrd.header import Header
from gadgets.numerics._fourier.centred import to_image
from gadgets.numerics._multiband.fat import shows_ring

FAT_PPM = -3.4
DISPLACED_FAT = "DisplacedFat"  # Marks a group whose reference lines showed a ring of fat.


def fat_hz(header: Header, ppm: float) -> float:
    """Fat's frequency against water's. 0 if the header has no resonance frequency."""
    return ppm * 1e-6 * (header.larmor_hz or 0)


def shows_displaced_fat(frame: Frame, shift_hz: float) -> Generator[Notice, None, bool]:
    """Whether an EPI reference has a ring of fat, which would spoil the sensitivities that it crosses."""
    if frame.space.trajectory != "epi" or not (rows := rows_moved(frame, shift_hz)):
        return False
    if not (grids := (yield from grids_of(frame))) or not (grid := grids.calibration or grids.image):
        return False
    return shows_ring(np.linalg.norm(to_image(grid.values, [1, 2]), axis=0)[None], rows)
