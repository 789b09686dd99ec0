"""Smoothing and filling in maps (y, x) by penalised weighted least squares.

The penalty is on second differences, as for the field maps in section 2.3.2 of Lee's thesis (2006).
"""

from collections.abc import Callable
from functools import lru_cache, partial

import numpy as np
from scipy import linalg, ndimage, sparse
from scipy.sparse.linalg import splu

from gadgets.numerics._solvers.penalties import differences

# A weak first-difference term levels a map off where there is no data, instead of letting it run away.
_TENSION = 0.02
_MAX_BANDED_COLUMNS = 128
_BACKGROUND = 0.15  # Of the tissue's level.


@lru_cache(maxsize=8)
def curvature_matrix(shape: tuple[int, int]) -> sparse.csr_array:
    """The matrix of the penalty on second differences along x, y and across both."""

    def squared(along_y: int, along_x: int) -> sparse.csr_array:
        y, x = (
            sparse.csr_array(np.diff(np.eye(n), k, axis=0))
            for n, k in zip(shape, (along_y, along_x), strict=True)
        )
        return sparse.kron(y.T @ y, x.T @ x, format="csr")

    bending = squared(2, 0) + 2 * squared(1, 1) + squared(0, 2)
    return bending + _TENSION * (squared(1, 0) + squared(0, 1))


def curvature(maps: np.ndarray) -> np.ndarray:
    """That matrix applied to each of the maps (n, y, x), by differences, in which a large mean is no harm."""
    along_y, along_x = differences(maps, {-2: 1}), differences(maps, {-1: 1})
    result = _TENSION * (along_y + along_x)
    along_y[:, 0] = along_y[:, -1] = 0  # At an edge it is a first difference.
    result += differences(along_y + 2 * along_x, {-2: 1})
    along_x[:, :, 0] = along_x[:, :, -1] = 0
    result += differences(along_x, {-1: 1})
    return result


def smoother(weights: np.ndarray, beta: float) -> Callable[[np.ndarray], np.ndarray]:
    """A function that solves (W + β DᴴD) x = b for columns b of shape (pixels, n), factorised once."""
    matrix = sparse.diags_array(weights.ravel().astype(np.float64) + 1e-9) + beta * curvature_matrix(
        weights.shape
    )
    if (columns := weights.shape[1]) > _MAX_BANDED_COLUMNS:
        options = {"SymmetricMode": True}
        return splu(matrix.tocsc(), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).solve
    bands = np.zeros((2 * columns + 1, weights.size), order="F")
    for offset in {0, 1, 2, columns - 1, columns, columns + 1, 2 * columns}:
        bands[offset, : max(weights.size - offset, 0)] = matrix.diagonal(-offset)
    factor = linalg.cholesky_banded(bands, overwrite_ab=True, lower=True, check_finite=False)
    return partial(linalg.cho_solve_banded, (factor, True), check_finite=False)


def smooth(maps: np.ndarray, weights: np.ndarray, beta: float) -> np.ndarray:
    """Minimise Σ w |x - map|² + β |second differences of x|² for each real or complex (y, x) map."""
    return map_smoother(weights, beta)(maps)


def map_smoother(weights: np.ndarray, beta: float) -> Callable[[np.ndarray], np.ndarray]:
    """`smooth` as a function of the maps alone, factorised once."""
    solve = smoother(weights, beta)

    def apply(maps: np.ndarray) -> np.ndarray:
        rows = (maps * weights).reshape(-1, weights.size)
        columns = np.ascontiguousarray(rows.T, np.result_type(maps, float))
        solved = np.ascontiguousarray(solve(columns.view(np.float64)))
        return solved.view(columns.dtype).T.reshape(maps.shape).astype(maps.dtype)

    return apply


def signal_weights(magnitude: np.ndarray) -> np.ndarray:
    """Inverse variance of a phase, scaled to about 1 in tissue and cut to 0 in the background."""
    relative = magnitude / tissue_level(magnitude)
    return np.where(relative > _BACKGROUND, np.minimum(relative, 1.5) ** 2, 0).astype(np.float32)


def tissue_level(magnitude: np.ndarray) -> float:
    """The typical magnitude of the object, whatever share of the image it fills. Never zero."""
    total = float(magnitude.sum(dtype=np.float64))
    return float(np.square(magnitude, dtype=np.float64).sum()) / total if total > 0 else 1.0


def object_mask(magnitudes: np.ndarray, level: float = _BACKGROUND, margin: int = 2) -> np.ndarray:
    """Where each of the images (n, y, x) is over this `level` of its tissue's, with holes and a margin."""
    smoothed = ndimage.gaussian_filter(magnitudes, 1, axes=range(1, magnitudes.ndim))
    masks = (ndimage.binary_fill_holes(image > level * tissue_level(image)) for image in smoothed)
    return np.stack([ndimage.binary_dilation(mask, iterations=margin) for mask in masks])


def smooth_quickly(values: np.ndarray, weights: np.ndarray, sigma_pixels: float) -> np.ndarray:
    """A weighted plane through a (y, x) map, plus a local mean of what it leaves.

    The plane keeps a slope unbiased at the object's edge, and fills in the background.
    """
    plane = _plane(values.shape)
    weighted = plane * weights.ravel()
    fit = np.linalg.lstsq(weighted @ plane.T, weighted @ values.ravel())[0] @ plane
    stacked = np.stack([weights * (values - fit.reshape(values.shape)), weights])
    along_y, along_x = (_gaussian(size, sigma_pixels) for size in values.shape)
    total, weight = along_y @ stacked.astype(np.float32) @ along_x.T
    return (fit.reshape(values.shape) + total / (weight + 0.01)).astype(np.float32)


@lru_cache(maxsize=8)
def _gaussian(size: int, sigma_pixels: float) -> np.ndarray:
    """The filter of one axis as a matrix, whose product is several times faster than the filter."""
    return ndimage.gaussian_filter1d(np.eye(size, dtype=np.float32), sigma_pixels, axis=0, truncate=3)


@lru_cache(maxsize=8)
def _plane(shape: tuple[int, int]) -> np.ndarray:
    return np.stack([np.ones(shape), *np.indices(shape) / max(shape) - 0.5]).reshape(3, -1)
