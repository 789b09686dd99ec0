"""Gridding: the density-weighted adjoint of the non-uniform Fourier transform."""

import numpy as np

from gadgets._input.errors import InputError
from gadgets.numerics._fourier.density.weights import density_weights
from gadgets.numerics._fourier.nufft import cached_plan

WIDTH = 4
OVERSAMPLING = 1.5


def grid(
    data: np.ndarray,
    traj: np.ndarray,
    shape: tuple[int, ...],
    weights: np.ndarray | None = None,
    width: int = WIDTH,
    oversampling: float = OVERSAMPLING,
) -> np.ndarray:
    """Coil images, complex64 (coils, *shape), of `data` (coils, samples) by Kaiser-Bessel convolution.

    `traj` holds kx, ky[, kz] in cycles per pixel and `shape` is ([z, ]y, x). `weights` are the samples'
    k-space areas, by default from `density_weights`; with them a pixel of value 1 comes back as 1.
    `width` and `oversampling` are as for `Nufft`. This is Eq. (1.18) of Lee's thesis (2006).
    """
    data, shape = np.atleast_2d(data), tuple(shape)
    if weights is None:
        weights = density_weights(traj, shape)
    if not data.shape[1] == len(traj) == len(weights):
        raise InputError(
            f"data (coils, samples), trajectory and weights must agree in their samples, "
            f"but are {data.shape}, {traj.shape} and {weights.shape}"
        )
    return cached_plan(traj, shape, width, oversampling).weighted_adjoint(data, weights)
