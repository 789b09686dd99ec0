"""The units and columns that a trajectory may come in."""

from dataclasses import replace
from typing import Literal, get_args

import numpy as np

from gadgets._builtin.readout._partitions import has_no_kz
from gadgets._engine.messages import Frame
from gadgets._input.errors import InputError
from gadgets._mrd.header import Space

Units = Literal["cycles/pixel", "radians", "cycles/fov", "1/m", "nyquist"]
MAX_REACH = 0.6  # Cycles per pixel. Measured trajectories overshoot 0.5 a little.
_MIN_REACH = 0.35


def to_cycles_per_pixel(units: Units, space: Space, axes: int) -> np.ndarray:
    """The factor for each of the first `axes` columns."""
    matrix, fov_m = np.array(space.matrix[:axes]), np.array(space.fov_mm[:axes]) / 1e3
    factors = {
        "cycles/pixel": 1.0,
        "radians": 0.5 / np.pi,
        "cycles/fov": 1 / matrix,
        "1/m": fov_m / matrix,
        "nyquist": 0.5,
    }
    return np.full(axes, factors[units], np.float32)


def fitting_units(traj: np.ndarray, space: Space) -> list[Units]:
    """The units in which `traj` reaches about the edge of k-space. Equivalent ones count once."""
    reach = np.abs(traj).max(axis=0)
    fits: dict[bytes, Units] = {}
    for units in get_args(Units):
        if units == "nyquist":  # It is never guessed, since a matrix of half the right size looks the same.
            continue
        factors = to_cycles_per_pixel(units, space, len(reach))
        if _MIN_REACH <= (reach * factors).max() <= MAX_REACH:
            fits.setdefault(factors.tobytes(), units)
    return list(fits.values())


def split_columns(frame: Frame, third: str) -> tuple[Frame, str]:
    """The frame with only k in its trajectory, and what was inferred on the way."""
    columns, axes = frame.traj.shape[1], len(frame.space.shape)
    if columns == 1 and frame.space.trajectory == "cartesian":
        return replace(frame, traj=frame.traj[:, :0]), ""
    if columns == 1 or columns > 4:
        raise InputError(f"a trajectory needs the columns kx, ky[, kz][, weight]; this one has {columns}")
    if columns < 3 or (columns == axes and (third == "kz" or (third == "auto" and not has_no_kz(frame)))):
        return frame, ""
    last = frame.traj[:, -1]
    kept = 2 if columns == 3 else axes
    plain = replace(frame, traj=np.ascontiguousarray(frame.traj[:, :kept]))
    if columns == 3 and third == "weights":
        if last.min() < 0 or not last.any():
            raise InputError("the third column is negative or all zero; unset conventions.third_column")
        return replace(plain, weights=last.copy()), ""
    if last.min() == last.max():
        return plain, ""
    if columns == 3 and third == "kz":
        return plain, "kz is ignored, since the encoded matrix is 2D"
    if last.min() < 0:
        return plain, f"trajectory column {columns} is ignored: it is no axis of the matrix, and no weight"
    return replace(plain, weights=last.copy()), f"trajectory column {columns} is taken as density weights"
