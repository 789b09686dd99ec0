"""A multiband frame's lines, and when each was read."""

import numpy as np

from gadgets._engine.messages import Frame
from gadgets._input.errors import InputError
from gadgets._mrd.epi import epi_lines

REFERENCE_LINE_MS = "ReferenceLineMs"  # Marks sensitivities from EPI that no field map has yet put in place.
_MAX_DRIFT = 0.25  # Of ky along the middle half of a line, in cells.


def lines_of(frame: Frame) -> list[np.ndarray]:
    """The samples of each line, be it a readout or a part of one."""
    shape, lengths = frame.space.shape, frame.readout_lengths
    if len(shape) != 2 or frame.traj.shape[1] != 2:
        raise InputError("multiband needs 2D lines of k-space, and a 'cartesian' or 'epi' header")
    ky, starts = frame.traj[:, 1] * shape[0], np.cumsum(lengths) - lengths
    drift = np.abs(ky[starts + lengths // 4] - ky[starts + 3 * lengths // 4]).max()
    if drift < _MAX_DRIFT and lengths.min() > 1 and np.ptp(ky[starts + lengths // 2]):
        return np.split(np.arange(len(ky)), starts[1:])
    if not (found := epi_lines(frame.traj, shape)):
        raise InputError("multiband needs lines along kx, and this trajectory is neither EPI nor Cartesian")
    used = np.flatnonzero(found.on_line)
    return np.split(used, np.flatnonzero(np.diff(found.number[used])) + 1)


def time_per_line_s(frame: Frame) -> float:
    """The slope of time over ky in cells, by which a field moves the image. 0 without a trajectory."""
    if frame.traj.shape[1] != 2 or not np.ptp(frame.traj[:, 1]):
        return 0.0
    middles = [line[len(line) // 2] for line in lines_of(frame)]
    return float(np.polyfit(frame.traj[middles, 1] * frame.space.shape[0], frame.times_s[middles], 1)[0])


def rows_moved(frame: Frame, field_hz: float) -> int:
    """How far this frequency moves the frame's image along y."""
    return round(field_hz * time_per_line_s(frame) * frame.space.shape[0])


def undistorted(coils: np.ndarray, field_hz: np.ndarray, line_s: float) -> np.ndarray:
    """Sensitivities (coils, y, x) of an EPI reference, back from where the field has moved them along y."""
    rows = len(field_hz)
    moved = np.arange(rows)[:, None] + np.rint(field_hz * line_s * rows).astype(int)
    return np.take_along_axis(coils, moved[None] % rows, axis=1)
