"""The maps that would be right if a usual mistake had been made, and the sharpness that judges one pass."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np
from scipy import ndimage

from gadgets._engine.messages import Maps
from gadgets.numerics._coils.compress import strongest_coils
from gadgets.numerics._fourier.centred import cropped
from gadgets.numerics._fourier.density.weights import density_weights
from gadgets.numerics._operator.encoding import COARSE_TOLERANCE
from gadgets.numerics._shot import Shot

_COILS = 3
_MAX_SLOPE = 0.9  # The share of the times' spread that a plane over k-space may explain.


def _scaled(maps: Maps, field: float, decay: float = 1.0) -> Maps:
    return replace(maps, field_hz=maps.field_hz * field, r2star_per_s=maps.r2star_per_s * decay)


def _flipped(maps: Maps, axis: int) -> Maps:
    return replace(maps, field_hz=np.flip(maps.field_hz, axis).copy())


def _transposed(maps: Maps) -> Maps:
    is_square = maps.field_hz.shape[-1] == maps.field_hz.shape[-2]
    return replace(maps, field_hz=maps.field_hz.mT.copy()) if is_square else maps


# A wrong dwell time scales the field and the decay alike.
ALTERNATIVES: dict[str, Callable[[Maps], Maps]] = {
    "removed": partial(_scaled, field=0.0),
    "negated": partial(_scaled, field=-1.0),
    "halved": partial(_scaled, field=0.5, decay=0.5),
    "doubled": partial(_scaled, field=2.0, decay=2.0),
    "transposed": _transposed,
    "flipped along x": partial(_flipped, axis=-1),
    "flipped along y": partial(_flipped, axis=-2),
    "divided by 2π": partial(_scaled, field=0.5 / np.pi),
}


def levelled(maps: Maps, other: Maps) -> Maps:
    """The maps with the other's mean field over the middle of the field of view."""
    middle = cropped(other.field_hz - maps.field_hz, [n // 2 + 1 for n in maps.field_hz.shape[1:]])
    return replace(maps, field_hz=maps.field_hz + middle.mean())


def sharpness(shot: Shot, field_hz: np.ndarray) -> float:
    """The energy of the gradient of one slice's conjugate-phase magnitude, over that of the magnitude.

    It is 0 for EPI and its like, which a field distorts and does not blur.
    """
    plane = np.column_stack([shot.traj, np.ones(len(shot.traj))])
    if np.std(plane @ np.linalg.lstsq(plane, shot.times_s)[0]) >= _MAX_SLOPE * np.std(shot.times_s):
        return 0.0
    encoding = shot.encoding(Maps(field_hz=field_hz, r2star_per_s=0 * field_hz), COARSE_TOLERANCE)
    data = strongest_coils(shot.data, _COILS) @ shot.data * density_weights(shot.traj, shot.shape)
    image = np.linalg.norm([encoding.adjoint(row[None])[0].astype(complex) for row in data], axis=0)
    image = ndimage.gaussian_filter(image, 0.5)  # Noise is as sharp under any map.
    edges = sum(np.square(np.diff(image, axis=axis)).sum() for axis in (0, 1))
    return float(edges / (np.square(image).sum() or 1))
