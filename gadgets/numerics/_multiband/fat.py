"""The scalp's fat in EPI, which its frequency moves across the brain as a sharp ring.

It keeps the coil sensitivities of the place that it came from, so the coils can separate it from the water
as they would a further slice. Images are magnitudes (slices, y, x).
"""

from dataclasses import replace

import numpy as np
from scipy import ndimage

from gadgets._engine.messages import Maps
from gadgets.numerics._solvers.smooth import tissue_level

_TISSUE = 0.2  # Of the tissue's level.
_THIN, _SCALP = 1 / 32, 1 / 13  # Of the matrix: half the ring's width, and how far out it may lie.
_RING_QUANTILE = 0.8  # The ring fills only a part of the band in which it may lie.
_MIN_LEVEL = 0.04  # Of the tissue's.
_FAT_SIZE = 0.5  # Against water's, which makes its penalty stronger.


def shows_ring(magnitudes: np.ndarray, rows: int, ratio: float = 2.0, least: float = _MIN_LEVEL) -> bool:
    """Whether the background has signal where the scalp lands if moved by `rows`.

    It must be `ratio` times that at `-rows`, since noise and ghosts lie on both sides, and at `least` this
    share of the tissue's level.
    """
    heads = _heads(magnitudes)
    near = _grown(heads, _SCALP)
    here, there = (np.roll(near & ~heads, shift, 1) & ~near for shift in (rows, -rows))
    found, mirrored = magnitudes[here], magnitudes[there & ~here]
    if min(found.size, mirrored.size) < heads.shape[0] * heads.shape[2] / 2:
        return False
    level, other = (float(np.quantile(values, _RING_QUANTILE)) for values in (found, mirrored))
    return level > max(ratio * other, least * tissue_level(magnitudes))


def with_fat_slices(maps: Maps, magnitudes: np.ndarray, fat_hz: float) -> Maps:
    """The water's maps, followed by those of the fat around the heads."""
    assert maps.sensitivities is not None
    heads = _heads(magnitudes)
    scalps = np.float32(_FAT_SIZE) * (_grown(heads, _SCALP) & _grown(~heads, _THIN))
    fat = replace(maps, field_hz=maps.field_hz + np.float32(fat_hz))
    # Nothing moves along x, so the columns beside all signal would only cost time.
    columns = _grown(magnitudes > _MIN_LEVEL * tissue_level(magnitudes), _THIN).any(axis=(0, 1))
    both = (one * maps.sensitivities for one in (columns, scalps[:, None] * columns))
    return replace(Maps.stack([maps, fat]), sensitivities=np.concatenate([*both]))


def _heads(magnitudes: np.ndarray) -> np.ndarray:
    """The object without what is as thin as the ring, and then with its holes."""
    bright = magnitudes > _TISSUE * tissue_level(magnitudes)
    return np.stack([*map(ndimage.binary_fill_holes, _grown(~_grown(~bright, _THIN), _THIN))])


def _grown(masks: np.ndarray, share: float) -> np.ndarray:
    return ndimage.maximum_filter(masks, 2 * max(round(share * masks.shape[1]), 1) + 1, axes=(1, 2))
