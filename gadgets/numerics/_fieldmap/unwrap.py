"""Phase unwrapping along the most reliable paths, after ROMEO (Dymerska et al., 2021)."""

import numpy as np
from scipy import ndimage, sparse
from scipy.sparse import csgraph

from gadgets.numerics._solvers.smooth import signal_weights


def unwrapped_phase(product: np.ndarray) -> np.ndarray:
    """The phase in rad of a product of two echoes ([z,] y, x), without jumps of 2π inside the object.

    Each separate part of the object gets the turn that brings its median nearest to zero, since a
    scanner tunes to the object's frequency. The background stays within ±π.
    """
    smoothed = ndimage.gaussian_filter(product, 0.7)  # Noise must not start a turn.
    weights = np.minimum(signal_weights(np.sqrt(np.abs(smoothed))), 1)
    parts, count = ndimage.label(weights > 0)
    guide = _summed_along(_parents(smoothed, weights, parts), np.angle(smoothed).ravel()).reshape(parts.shape)
    medians = np.array([0, *ndimage.median(guide, parts, range(1, count + 1))]) if count else np.zeros(1)
    guide -= 2 * np.pi * np.rint(medians / (2 * np.pi))[parts]
    phase = np.angle(product)
    return phase + 2 * np.pi * np.rint((guide - phase) / (2 * np.pi)) * (parts > 0)


def _parents(image: np.ndarray, weights: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Each pixel's parent in the tree of the safest steps. A root, and the background, is its own."""
    pixels, size = np.arange(image.size).reshape(image.shape), image.size
    a, b = (
        np.concatenate([np.delete(pixels, end, axis).ravel() for axis in range(image.ndim)])
        for end in (-1, 0)
    )
    signal = np.minimum(weights.flat[a], weights.flat[b])
    a, b, signal = a[signal > 0], b[signal > 0], signal[signal > 0]
    risk = 2 - signal + np.abs(np.angle(image.flat[a] * image.flat[b].conj()))
    # One further node joins the parts, so that a single search reaches them all.
    roots = np.unique(parts, return_index=True)[1]
    edges = np.concatenate([a, roots]), np.concatenate([b, np.full(len(roots), size)])
    graph = sparse.csr_matrix((np.concatenate([risk, np.ones(len(roots))]), edges), (size + 1, size + 1))
    parents = csgraph.breadth_first_order(csgraph.minimum_spanning_tree(graph), size, directed=False)[1][:-1]
    return np.where((parents < 0) | (parents == size), pixels.ravel(), parents)


def _summed_along(parents: np.ndarray, phase: np.ndarray) -> np.ndarray:
    """The root's phase plus the wrapped steps from there. Each round doubles the length summed."""
    steps = np.angle(np.exp(1j * (phase - phase[parents])))
    while (parents != parents[parents]).any():
        steps, parents = steps + steps[parents], parents[parents]
    return phase[parents] + steps
