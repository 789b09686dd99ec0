"""How a volume may differ from its reference without having moved. Volumes are (z, y, x), about 1 in tissue.

While T1 settles each tissue darkens in its own way. A voxel at the surface of a bright tissue looks like one
within a dark tissue, so its neighbours and its depth in the object must tell the two apart.
"""

from collections.abc import Iterator
from itertools import combinations_with_replacement

import numpy as np
from scipy import ndimage

_CLASSES = 5  # Of intensity.
_DEGREE = 3
_FLUID = 1.1


def tissue_parts(reference: np.ndarray, in_plane: bool) -> Iterator[np.ndarray]:
    """Pieces of the reference that may each brighten on their own."""
    level = reference / np.float32(1.3)
    high, low = _extremes(level, in_plane)
    depth = ndimage.gaussian_filter(
        np.minimum(2.5 * level, 1), (1.5 * (not in_plane), 1.5, 1.5), mode="nearest"
    )
    for knee in np.linspace(0, 1, _CLASSES, endpoint=False).tolist():
        over = np.maximum(level - knee, 0)
        yield from (over, over * depth, over * np.square(depth * depth))
        yield from (level * np.maximum(high - knee, 0), np.maximum(low - knee, 0))


def fluid_part(reference: np.ndarray) -> np.ndarray:
    """What is brighter than tissue. It pulses, and each slice meets another phase of the heartbeat."""
    return np.maximum(reference - np.float32(_FLUID), 0)


def surroundings(reference: np.ndarray, in_plane: bool) -> list[np.ndarray]:
    """Each voxel's brightest and darkest neighbour, two local means, and the voxel itself."""
    means = (ndimage.gaussian_filter(reference, (0, sigma, sigma)) for sigma in (1, 2))
    return [*_extremes(reference, in_plane), *means, reference]


def polynomials(features: list[np.ndarray]) -> list[np.ndarray]:
    """The products of up to three of these, each (points,)."""
    features = [(values - values.mean()) / (values.std() or 1) for values in features]
    powers = (combinations_with_replacement(features, degree + 1) for degree in range(_DEGREE))
    return [np.prod(factors, axis=0) for power in powers for factors in power]


def kinds_of_edge(high: np.ndarray, low: np.ndarray) -> np.ndarray:
    """A number from 0 on for each point, the same for those that lie between the same two intensities."""
    shares = np.arange(1, _CLASSES) / _CLASSES
    upper, lower = (np.searchsorted(np.quantile(values, shares), values) for values in (high, low))
    return np.unique(upper * _CLASSES + lower, return_inverse=True)[1]


def _extremes(volume: np.ndarray, in_plane: bool) -> tuple[np.ndarray, np.ndarray]:
    size = (1 if in_plane else 3, 3, 3)
    return ndimage.maximum_filter(volume, size), ndimage.minimum_filter(volume, size)
