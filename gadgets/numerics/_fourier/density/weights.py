"""Density weights: the part of k-space that each sample stands for."""

from typing import Literal, get_args

import numpy as np
from numpy.typing import ArrayLike

from gadgets._input.arguments import expect_shape
from gadgets._input.errors import InputError, unknown
from gadgets.numerics._fourier.density.analytic import (
    is_radial,
    is_spiral,
    radial_weights,
    spiral_weights,
    widest_gap,
)
from gadgets.numerics._fourier.density.cells import (
    cell_count_areas,
    density_meter,
    pipe_menon_areas,
    voronoi_areas,
)
from gadgets.numerics._memo import memoize

DensityMethod = Literal["auto", "radial", "spiral", "voronoi", "cell_count", "pipe_menon"]
_MAX_EVEN_GAP = 1.05
_MAX_GOLDEN_GAP = 2.0  # Any number of arms at the golden angle stays below this.


def density_weights(
    traj: ArrayLike,
    shape: tuple[int, ...],
    method: DensityMethod = "auto",
    readout_lengths: ArrayLike | None = None,
) -> np.ndarray:
    """Each sample's k-space area (volume in 3D) in (cycles/pixel)^d: float32 (samples,), read-only.

    `traj` holds kx, ky[, kz] in cycles per pixel and `shape` is ([z, ]y, x). `readout_lengths` says where
    readouts end, which `radial` and `spiral` need; without it, all samples are one readout. Samples at
    one place share its area, so averages are averaged. Results are cached by the trajectory's content.

    These are W of Eqs. (1.11) and (1.18) in Lee's thesis (2006). `radial` and `spiral` use the Jacobian,
    `voronoi` each sample's cell, `cell_count` the samples in a Nyquist cell, and `pipe_menon` the iteration
    of Pipe and Menon (1999). `auto` takes the Jacobian where it holds, and else `pipe_menon`.
    """
    expect_shape(shape)
    points = np.ascontiguousarray(traj, np.float32)
    if method not in get_args(DensityMethod):
        raise unknown("density method", method, get_args(DensityMethod))
    if len(shape) not in (2, 3) or points.shape[1:] != (len(shape),) or not len(points):
        raise InputError(
            f"an image of {shape} needs a trajectory (samples, {len(shape)}), not {points.shape}"
        )
    lengths = np.asarray([len(points)] if readout_lengths is None else readout_lengths, np.int64)
    if lengths.sum() != len(points) or lengths.min() < 1:
        raise InputError(f"readout_lengths must be positive and add up to the {len(points)} samples")
    return _weights(points, tuple(map(int, shape)), method, lengths)


@memoize
def _weights(traj: np.ndarray, shape: tuple[int, ...], method: str, lengths: np.ndarray) -> np.ndarray:
    if not np.isfinite(traj).all():
        raise InputError("the trajectory holds NaN or infinity; correct it")
    if method == "auto":
        method = _choose(traj, shape, lengths)
    if method in ("spiral", "voronoi") and len(shape) == 3:
        raise InputError(f"{method} density weights are for 2D; choose pipe_menon")
    if method in ("radial", "spiral"):
        if lengths.min() < 2:
            raise InputError(f"{method} density weights need readouts of two samples or more; choose auto")
        weights = (radial_weights if method == "radial" else spiral_weights)(traj, lengths)
    else:
        areas = {"voronoi": voronoi_areas, "cell_count": cell_count_areas, "pipe_menon": pipe_menon_areas}
        matrix = np.array(shape[::-1])
        weights = areas[method](traj * matrix, matrix) / matrix.prod()
    weights = weights.astype(np.float32)
    weights.flags.writeable = False
    return weights


def _choose(traj: np.ndarray, shape: tuple[int, ...], lengths: np.ndarray) -> str:
    if is_radial(traj, lengths):
        return "radial"
    if len(shape) == 2 and is_spiral(traj, lengths) and _jacobian_holds(traj, shape, lengths):
        return "spiral"
    return "pipe_menon"


def _jacobian_holds(traj: np.ndarray, shape: tuple[int, ...], lengths: np.ndarray) -> bool:
    """It does for evenly turned arms: see whether it levels the density, wherever that can be measured."""
    matrix, radius = np.array(shape[::-1]), np.linalg.norm(traj, axis=1)
    density = density_meter(traj * matrix, matrix)(spiral_weights(traj, lengths) * matrix.prod())
    inner = density[radius < 0.8 * radius.max()]
    if inner.size and np.quantile(np.abs(inner - 1), 0.95) < 0.1:
        return True
    # Below Nyquist the meter sees each arm alone, and Pipe and Menon's weights would blur the image.
    undersampled = np.quantile(density[radius >= 0.7 * radius.max()], 0.1) > 1.1
    return widest_gap(traj, lengths) < (_MAX_GOLDEN_GAP if undersampled else _MAX_EVEN_GAP)
