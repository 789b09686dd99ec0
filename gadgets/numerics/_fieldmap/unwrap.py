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
    smoothed = ndimage.gaussian_filter(product, 0.7, axes=(-2, -1))  # Noise must not start a turn.
    weights = np.minimum(signal_weights(np.sqrt(np.abs(smoothed))), 1)
    guide = _in_plane(smoothed, weights) if product.ndim == 2 else _in_volume(smoothed, weights)
    guide = _turned_to(guide, 0 * guide, weights > 0)
    phase = np.angle(product)
    return phase + 2 * np.pi * np.rint((guide - phase) / (2 * np.pi)) * (weights > 0)


def _in_plane(image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    parents = _parents(image, weights, ndimage.label(weights > 0)[0])
    return _summed_along(parents, np.angle(image).ravel()).reshape(image.shape)


def _in_volume(image: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """Plane by plane, outwards from the strongest. Planes are often too thick for a path between them."""
    guide = np.stack([*map(_in_plane, image, weights)])
    strongest = int(weights.sum((1, 2)).argmax())
    for z in sorted(range(len(guide)), key=lambda z: abs(z - strongest)):
        wanted = 0 * guide[z]
        if weights[inner := z - np.sign(z - strongest)].any() and inner != z:
            nearest = ndimage.distance_transform_edt(weights[inner] == 0, return_indices=True)[1]
            wanted = guide[inner][tuple(nearest)]
        guide[z] = _turned_to(guide[z], wanted, weights[z] > 0)
    return guide


def _turned_to(phase: np.ndarray, wanted: np.ndarray, inside: np.ndarray) -> np.ndarray:
    """Each separate part with the whole turns that bring it nearest to `wanted`, by the median."""
    parts, count = ndimage.label(inside)
    medians = ndimage.median(phase - wanted, parts, range(1, count + 1)) if count else []
    return np.asarray(phase - 2 * np.pi * np.rint(np.array([0, *medians]) / (2 * np.pi))[parts])


def _parents(image: np.ndarray, weights: np.ndarray, parts: np.ndarray) -> np.ndarray:
    """Each pixel's parent in the tree of the safest steps. A root, and the background, is its own."""
    pixels, size = np.arange(image.size).reshape(image.shape), image.size
    a = np.concatenate([pixels[:-1].ravel(), pixels[:, :-1].ravel()])
    b = np.concatenate([pixels[1:].ravel(), pixels[:, 1:].ravel()])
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
