"""The maps that would be right if a usual mistake had been made."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from gadgets._engine.messages import Maps
from gadgets.numerics._fourier.centred import cropped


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
