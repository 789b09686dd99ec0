"""Judging a field map by its images. One pass through k-space fits any map, but only one focuses it."""

from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from scipy import ndimage

from gadgets._engine.messages import Maps
from gadgets.numerics._coils.compress import strongest_coils
from gadgets.numerics._fieldmap.planes import strongest_plane
from gadgets.numerics._fourier.density.weights import density_weights
from gadgets.numerics._operator.encoding import COARSE_TOLERANCE
from gadgets.numerics._shot import Shot, fewer_coils
from gadgets.numerics._solvers.smooth import signal_weights

_COILS = 3
_MAX_SLOPE = 0.9  # The share of the times' spread that a plane over k-space may explain.
_TINY = 1e-30
_SHARPER_LEVEL = 1.15
_MAX_LEVEL_HZ = 250.0
_MIN_BLUR_CYCLES = 0.3  # Over a readout.


class Sharpness(NamedTuple):
    """Three figures of a conjugate-phase image, each of which the right map raises."""

    edges: float  # The energy of the magnitude's gradient, over that of the magnitude.
    sparsity: float  # The mean square of that gradient, over its squared mean.
    flatness: float  # Its share of the complex gradient's energy. A gradient echo's phase follows the field.

    def over(self, other: Self) -> float:
        """How many times sharper it is. Pile-up or aliasing can raise one figure, but seldom both."""
        return min(self.edges / other.edges, self.sparsity / other.sparsity)


def blurs(shot: Shot) -> bool:
    """Whether a field blurs the image of this one slice. It only distorts that of EPI and its like."""
    if len(shot.modulation) > 1 or len(shot.shape) != 2 or min(shot.shape) < 2:
        return False
    plane = np.column_stack([shot.traj, np.ones(len(shot.traj))])
    return bool(np.std(plane @ np.linalg.lstsq(plane, shot.times_s)[0]) < _MAX_SLOPE * np.std(shot.times_s))


def sharpness(shot: Shot, field_hz: np.ndarray) -> Sharpness:
    """That of one slice's image under this map."""
    images = _conjugate_phase(shot, field_hz, strongest_coils(shot.data, _COILS))
    images /= np.abs(images).max() or 1
    image = ndimage.gaussian_filter(np.linalg.norm(images, axis=0), 0.5)  # Noise is as sharp under any map.
    images = ndimage.gaussian_filter(images, 0.5, axes=(1, 2))
    slopes = np.hypot(np.diff(image, axis=0)[:, 1:], np.diff(image, axis=1)[1:]) + _TINY
    turns = sum(np.square(np.abs(np.diff(images, axis=axis))).mean() for axis in (1, 2))
    energies = np.array([np.square(image).mean(), slopes.mean() ** 2, turns]) + _TINY
    return Sharpness(*(np.square(slopes).mean() / energies).tolist())


def sharpest_level_hz(shot: Shot, field_hz: np.ndarray, period_hz: float) -> float | None:
    """The multiple of `period_hz` to add to a map that is known only up to those. None if none shows."""
    if period_hz > _MAX_LEVEL_HZ or period_hz * np.ptp(shot.times_s) < _MIN_BLUR_CYCLES:
        return None
    if plane := strongest_plane(shot):
        shot, field_hz = plane[1], field_hz[:, plane[0]]
    if not blurs(shot):
        return None
    level_hz, best = 0.0, sharpness(shot, field_hz)
    for step_hz in (period_hz, -period_hz):
        while abs(level_hz + step_hz) <= _MAX_LEVEL_HZ:
            if (found := sharpness(shot, field_hz + level_hz + step_hz)).over(best) < _SHARPER_LEVEL:
                break
            level_hz, best = level_hz + step_hz, found
        if level_hz:  # It must not make up for echoes in the wrong order.
            return level_hz if best.over(sharpness(shot, -field_hz)) > 1 else None
    return 0.0


def spreads_hz(echoes: Sequence[Shot], maps: Maps) -> tuple[float, float]:
    """How far two echoes put the field from `maps`, and from a uniform one, in two thirds of the signal.

    A shift of the whole field does not count, and nor does a little fat.
    """
    if maps.sensitivities is None:
        mixing = strongest_coils(echoes[0].data, _COILS)
        first, second = (_conjugate_phase(echo, maps.field_hz, mixing) for echo in echoes)
    else:
        parts = (fewer_coils(echo, maps, 4 * _COILS) for echo in echoes)
        first, second = (shot.solve(few, 0.05, 10).astype(complex) for shot, few in parts)
    product, rad_per_hz = (second * first.conj()).sum(0), 2 * np.pi * (echoes[1].te_s - echoes[0].te_s)
    if not (inside := signal_weights(np.sqrt(np.abs(product))) > 0.3).any():
        return 0.0, 0.0
    left, whole = (
        np.quantile(np.abs(np.angle(one[inside] * one[inside].sum().conj())), 2 / 3) / abs(rad_per_hz)
        for one in (product, product * np.exp(-1j * rad_per_hz * maps.field_hz[0]))
    )
    return float(left), float(whole)


def _conjugate_phase(shot: Shot, field_hz: np.ndarray, mixing: np.ndarray) -> np.ndarray:
    encoding = shot.encoding(Maps(field_hz=field_hz, r2star_per_s=0 * field_hz), COARSE_TOLERANCE)
    data = mixing @ shot.data * density_weights(shot.traj, shot.shape)
    return np.array([encoding.adjoint(row[None])[0] for row in data], complex)
