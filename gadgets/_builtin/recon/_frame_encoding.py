"""The operator of any frame, for a solver of one's own."""

import warnings
from collections.abc import Generator
from dataclasses import replace
from typing import TypeVar

import numpy as np

from gadgets._builtin._common.cartesian_lines import trajectory_of
from gadgets._builtin._common.grids import grids_of
from gadgets._builtin._common.signal_model import carrier, frame_maps, frame_shot
from gadgets._builtin._common.unfolding import Unfolding
from gadgets._engine.messages import Frame, Notice
from gadgets._input.arguments import expect
from gadgets._input.errors import InputError
from gadgets._mrd.header import Header
from gadgets.numerics._cartesian.sense import MIN_LINES, Coils, centre_block
from gadgets.numerics._coils.sensitivities import coil_images, coil_sensitivities
from gadgets.numerics._multiband.two_way import TwoWayEncoding
from gadgets.numerics._operator.encoding import Encoding
from gadgets.numerics._phasor import phasor

T = TypeVar("T")
_VIRTUAL_COILS = 16


def frame_encoding(frame: Frame, header: Header, *, tolerance: float = 0.01) -> Encoding:
    """The operator A for which `frame.data` ≈ A x, with x the images (slices, y, x) of its slice group.

    It holds the corrected trajectory, the frame's maps of field, decay and coils, the modulation of SMART
    slices, the B0 eddy-current phase, and the dephasing in a voxel. `track` has taken the shots' own phases
    out of `frame.data` already. `tolerance` is that of `Encoding`.

    Cartesian lines are placed by their counters, on the encoded matrix, with any oversampling. If several
    coils come without sensitivities, each call finds them from the frame itself, for lines by ESPIRiT. A
    multiband group has its blips, checked against the data, and each slice's ghost. Its field map is the
    first one, since the step `multiband` does its own tracking. A prescan is refused.
    """
    expect("frame", frame, Frame, "a Frame")
    expect("header", header, Header, "a Header, such as self.header in a gadget")
    if frame.space_index:
        raise InputError("this frame is a prescan; skip the frames whose space_index is above 0")
    if header.spaces[0].multiband:
        return _of_multiband(frame, header, tolerance)
    placed = frame if frame.traj.size else replace(frame, traj=trajectory_of(frame))
    shot, maps = frame_shot(placed, header.smart), frame_maps(placed, header.smart)
    if maps.sensitivities is None and len(frame.data) > 1:
        if header.smart.slices > 1:
            raise InputError("SMART with several coils needs a fieldmap prescan for their sensitivities")
        maps = replace(maps, sensitivities=_own_sensitivities(frame)[None])
    if not frame.traj.size:
        _warned(grids_of(frame))  # Refuses counters that place no line.
        shot = replace(shot, modulation=carrier(frame, header.smart))  # As the Fourier transform has it.
    return shot.encoding(maps, tolerance)


def _own_sensitivities(frame: Frame) -> np.ndarray:
    grids = _warned(grids_of(frame)) if frame.space.trajectory in ("cartesian", "epi") else None
    if not grids and frame.traj.size:
        return coil_sensitivities(coil_images(frame.data, frame.traj, frame.space.shape))[0]
    for grid in grids[::-1] if grids else ():
        if grid and (block := centre_block(grid)) is not None:
            mixing, virtual = Coils.calibrate(block, frame.space.shape, _VIRTUAL_COILS)
            return np.tensordot(mixing.conj().T, virtual, 1)
    raise InputError(
        f"the frame has {len(frame.data)} coils and no sensitivities; it needs {MIN_LINES} adjacent central "
        "lines, or give it maps that have them"
    )


def _of_multiband(frame: Frame, header: Header, tolerance: float) -> Encoding:
    if not frame.bands:
        raise InputError("the slices of this multiband frame are unknown; take it from the chain 'multiband'")
    blips = _warned(Unfolding.of(frame, _VIRTUAL_COILS, beta=0.0, check=True)).blips
    assert frame.maps is not None
    _, offsets_mm, ghosts_kx, ghosts_rad = zip(*frame.bands, strict=True)
    lines = np.split(frame.traj[:, 0], np.cumsum(frame.readout_lengths)[:-1])
    is_forward = np.concatenate([np.gradient(kx) > 0 for kx in lines])
    modulation = carrier(frame, header.smart) * blips.modulation(
        frame.traj[:, 1] * frame.space.shape[0], offsets_mm
    )
    modulation *= phasor(np.outer(ghosts_rad, 2.0 * is_forward - 1) / (2 * np.pi))
    shot = replace(frame_shot(frame, header.smart), modulation=modulation)
    if not any(ghosts_kx):
        return shot.encoding(frame.maps, tolerance)
    return TwoWayEncoding(shot, frame.maps, is_forward, np.array(ghosts_kx), tolerance)


def _warned(work: Generator[Notice, None, T]) -> T:
    """The outcome of a part of a gadget, whose warnings become Python's."""
    try:
        while True:
            if (notice := next(work)).level == "warning":
                warnings.warn(notice.text, stacklevel=3)
    except StopIteration as end:
        return end.value
