"""Fat that escaped saturation: its frequency, and whether a reference shows it."""

from collections.abc import Generator, Iterator

import numpy as np

from gadgets._builtin._common.echo_train import rows_moved
from gadgets._builtin._common.grids import grids_of
from gadgets._engine.messages import Frame, Notice
from gadgets._mrd.epi import epi_lines
from gadgets._mrd.header import Header
from gadgets.numerics._fourier.centred import to_image
from gadgets.numerics._multiband.fat import shows_ring

FAT_PPM = -3.4
DISPLACED_FAT = "DisplacedFat"  # 1 if one of a group's references showed a ring of fat, and 2 if more did.
CLEAR_RING = 3.0  # Over its mirror image. Strong distortion can feign less.
_BRIGHT_RING = 0.15  # Of the tissue's level. In a single slice, a steep field can feign less.
RING_WARNING = Notice(
    "fat lies across the images as a ring, which also hides part of any motion; saturate it, since only "
    "multiband can separate it, with a fieldmap prescan, many small coils and little noise",
    "warning",
)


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


def ring_warning(frame: Frame, image: np.ndarray | None, shift_hz: float) -> Iterator[Notice]:
    """For an EPI frame's undistorted images (slices, y, x)."""
    if image is None or frame.space.trajectory != "epi" or not epi_lines(frame.traj, frame.space.shape):
        return
    if (rows := rows_moved(frame, shift_hz)) and shows_ring(np.abs(image), rows, CLEAR_RING, _BRIGHT_RING):
        yield RING_WARNING
