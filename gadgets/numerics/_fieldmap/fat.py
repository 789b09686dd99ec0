"""The scalp's fat that escaped saturation: finding it, and taking its signal out of the data.

    y = A water + exp(-i 2π f_fat t) · A fat

Left in, it blurs into rings over the brain, and a joint estimate reads its frequency as 10 Hz of field.
It is sought only around the object's rim, where few enough pixels hold it to tell it from the water.
"""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from scipy import ndimage

from gadgets._engine.messages import Maps
from gadgets._mrd.epi import epi_lines
from gadgets.numerics._fieldmap.search import Search
from gadgets.numerics._operator.encoding import Encoding
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import Shot, fewer_coils
from gadgets.numerics._solvers.cg import LinearOperator, conjugate_gradients, real_dot
from gadgets.numerics._solvers.penalties import roughness
from gadgets.numerics._solvers.smooth import object_mask, smooth

_EDGE_LEVEL = 0.4  # Of the tissue's. What simultaneous slices leak into the background stays below it.
_RIM_PIXELS = 3  # Inwards from the object's mask, which has a margin of about three.
_MIN_RATIO, _MIN_SHARE = 1.2, 5e-5  # Over the mirrored frequency's energy, and of the data's.
_BETA = 0.03  # On the water's roughness, and on the fat's size.
_CROWDED = 5  # Times as much on the fat of simultaneous slices, which would take up their leakage.
_FIELD_BETA = 0.3
_ITERATIONS = 10
_COILS = 4
_INTERVAL = 8  # Frames.
_FULL_PERCENTILE = 92  # The pixels above it are taken to be scalp.


@dataclass(frozen=True, eq=False)
class Fat:
    """A slice group's fat. Images are (slices, y, x).

    Attributes:
        shift_hz: Its frequency against water's.
        image: Complex, under `maps` and at the echo time of `shot`.
        likely: How large it is expected to be in each pixel, from 0 to 1.
        maps: The maps that it was fitted under.
        shot: The frame whose sampling `signal` has.
        signal: (coils, samples).
        age: The frames since it last changed.
    """

    shift_hz: float
    image: np.ndarray
    likely: np.ndarray
    maps: Maps
    shot: Shot
    signal: np.ndarray
    age: int = 1

    @classmethod
    def fitted(cls, shot: Shot, maps: Maps, shift_hz: float, earlier: "Fat | None" = None) -> Self:
        """Solved for together with the water, whose image `maps` holds. `earlier` tells where to look."""
        water = np.asarray(maps.image)
        inside = object_mask(np.abs(water)) & shot.support
        likely = _rim(shot, water) * (_likely(earlier.image) if earlier else np.float32(1))
        few, few_maps = fewer_coils(shot, maps, _COILS)
        encoding, turn = few.encoding(few_maps), phasor(shift_hz * shot.times_s)
        beta = _fat_beta(shot)
        both = conjugate_gradients(
            LinearOperator(
                lambda x: encoding.forward(x[0]) + turn * encoding.forward(likely * x[1]),
                lambda y: np.stack([encoding.adjoint(y), likely * encoding.adjoint(turn.conj() * y)]),
            ),
            few.data,
            penalty=lambda x: encoding.gain * np.stack([_BETA * roughness(x[0]), beta * x[1]]),
            iterations=_ITERATIONS,
            support=np.stack([inside, likely > 0]),
            start=np.stack([water * inside, _over(earlier.image, likely) if earlier else 0 * water]),
            preconditioner=shot.preconditioner(maps, beta),
        )
        image = likely * both[1]
        signal = turn * (encoding if few is shot else shot.encoding(maps)).forward(image)
        return cls(shift_hz, image, likely, replace(maps, image=both[0]), shot, signal)

    @property
    def is_due(self) -> bool:
        """Whether it is time for `followed`, which costs an eighth of a frame."""
        return self.age >= _INTERVAL

    def shifted(self, by_hz: float) -> Self:
        """As it is in data whose frequency was raised by this much."""
        maps = replace(self.maps, field_hz=self.maps.field_hz + np.float32(by_hz))
        return replace(self, maps=maps, signal=self.signal * phasor(by_hz * self.shot.times_s))

    def sampled_like(self, shot: Shot) -> Self:
        """With the signal that it gives in another frame."""
        if self.shot.is_sampled_like(shot):
            return self
        image = self.image * np.exp(self.maps.r2star_per_s * np.float32(self.shot.te_s - shot.te_s))
        signal = phasor(self.shift_hz * shot.times_s) * shot.encoding(self.maps).forward(image)
        return replace(self, image=image, shot=shot, signal=signal)

    def followed(self, encoding: Encoding, maps: Maps, residual: np.ndarray) -> Self:
        """After one step towards what water and fat leave of a frame. That keeps up with a creeping head."""
        turn, beta = phasor(self.shift_hz * self.shot.times_s), _fat_beta(self.shot)
        weight, precondition = beta * encoding.gain, self.shot.preconditioner(maps, beta)
        gradient = self.likely * encoding.adjoint(turn.conj() * residual)
        gradient -= weight * _over(self.image, self.likely)
        if not (scale := float(np.abs(gradient).max())):
            return self
        gradient /= scale  # Which keeps the products within float32.
        direction = (precondition(gradient) if precondition else gradient) * (self.likely > 0)
        signal = turn * encoding.forward(self.likely * direction)
        step = (
            scale
            * real_dot(gradient, direction)
            / (real_dot(signal, signal) + weight * real_dot(direction, direction))
        )
        image = self.image + step * self.likely * direction
        return replace(self, image=image, signal=self.signal + step * signal, age=1)


@dataclass(frozen=True, eq=False, kw_only=True)
class FatSearch(Search):
    """A joint estimate that fits the fat anew before each step. Its `shot` is without that fat."""

    fat: Fat

    @classmethod
    def of(cls, search: Search, shift_hz: float) -> Self:
        """From a search whose shot still holds the fat, and whose maps have an image."""
        fat = Fat.fitted(search.shot, search.maps, shift_hz)
        return cls(**vars(search), fat=fat)._without(fat)

    def step(self) -> Self:
        return Search.step(self._without(Fat.fitted(self.fat.shot, self.maps, self.fat.shift_hz, self.fat)))

    def _without(self, fat: Fat) -> Self:
        shot = replace(fat.shot, data=fat.shot.data - fat.signal)
        return replace(self, shot=shot, maps=fat.maps, fat=fat)


def shows_fat(shot: Shot, maps: Maps, shift_hz: float) -> bool:
    """Whether the rim holds more at fat's frequency than at its mirror, in what the maps' image leaves.

    Never in EPI, where fat is a sharp, shifted copy that water explains as well.
    """
    if not (shift_hz and shot.data.any()) or epi_lines(shot.traj, shot.shape):
        return False
    shot, maps = fewer_coils(shot, maps, _COILS)
    encoding, water, scale = shot.encoding(maps), np.asarray(maps.image), np.abs(shot.data).max()
    residual, rim = (shot.data - encoding.forward(water)) / scale, _rim(shot, water)
    precondition = shot.preconditioner(maps, _fat_beta(shot))
    assert precondition
    images = (rim * encoding.adjoint(residual * phasor(-hz * shot.times_s)) for hz in (shift_hz, -shift_hz))
    found, mirrored = (real_dot(image, precondition(image)) / encoding.gain for image in images)
    return found > _MIN_RATIO * mirrored + _MIN_SHARE * real_dot(shot.data / scale, shot.data / scale)


def continued_outwards(maps: Maps) -> Maps:
    """The maps with the water's field carried on over the scalp, where a prescan has measured the fat's."""
    waters = ndimage.minimum_filter(object_mask(np.abs(np.asarray(maps.image)), _EDGE_LEVEL, 1), (1, 3, 3))
    fields = (
        np.where(water, field_hz, smooth(field_hz, water.astype(np.float32), _FIELD_BETA))
        for field_hz, water in zip(maps.field_hz, waters, strict=True)
    )
    return replace(maps, field_hz=np.stack([*fields]))


def _fat_beta(shot: Shot) -> float:
    return _BETA * (_CROWDED if len(shot.modulation) > 1 else 1)


def _rim(shot: Shot, water: np.ndarray) -> np.ndarray:
    inside = object_mask(np.abs(water), _EDGE_LEVEL, 3)
    core = ndimage.minimum_filter(inside, 2 * _RIM_PIXELS + 1, mode="constant", axes=(1, 2))
    return (shot.support & ~core).astype(np.float32)


def _likely(image: np.ndarray) -> np.ndarray:
    power = ndimage.gaussian_filter(np.square(np.abs(image) / (np.abs(image).max() or 1)), 0.8, axes=(1, 2))
    return np.sqrt(np.minimum(power / (np.percentile(power, _FULL_PERCENTILE) or 1), 1)).astype(np.float32)


def _over(image: np.ndarray, likely: np.ndarray) -> np.ndarray:
    return image * ((likely > 0) / np.maximum(likely, 1e-3))
