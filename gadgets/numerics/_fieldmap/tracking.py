"""The change of the field map from one TR to the next.

Sutton, Noll and Fessler (2004) estimate image and field jointly in every frame. We do so only at the
start: a few joint steps follow only part of a change, because the image's phase absorbs the rest.
Here the object's phase at excitation is taken as fixed, apart from one number for each shot. The
field's shape then changes by -∠(x · reference*) / (2π t), with t the signal's centroid in time, and its
level follows from the slope of the data's phase. Nothing is averaged over repetitions.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np

from gadgets._engine.messages import Maps
from gadgets.numerics._fieldmap.fat import Fat, FatSearch
from gadgets.numerics._fieldmap.phases import PhaseLine, fit_phase_line, shot_phases, slope_is_a_shift
from gadgets.numerics._fieldmap.search import Search
from gadgets.numerics._fieldmap.spikes import corrupt_samples
from gadgets.numerics._operator.encoding import Encoding
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import Shot
from gadgets.numerics._solvers.least_squares import refine_image
from gadgets.numerics._solvers.smooth import signal_weights, smooth_quickly

_FIRST_ITERATIONS = 20
_TOLERANCE_CYCLES = 0.1


class _Model:
    """The operator and the signal that end one frame and begin the next. A checkpoint leaves them out."""

    held: tuple[Shot, Encoding, np.ndarray] | None = None

    def __getstate__(self) -> None:
        return None


@dataclass(frozen=True, eq=False)
class FieldState:
    """What tracking knows of a slice group. Arrays are (slices, y, x).

    Attributes:
        unshifted: The latest maps, without an image and without `shift_hz`.
        image: The latest complex image.
        te_s: The echo time of that image.
        reference_hz: The field map from which changes count.
        reference_image: The image under that map, against which the phase is read.
        weights: The inverse variance of that phase, about 1 in tissue.
        level_hz: The reference's own `shift_hz`. None without a joint estimate, as for one pass through
            k-space, where the image absorbs a slope and the phase must count as steady.
        shift_hz: The uniform part of the field's change, which is applied to the data.
        steady: Whether no shot has yet shown a phase of its own. Till then the field is read from the
            phase at the echo, which is some times more precise than the slope.
        search: The joint estimate that gave the reference, for as long as it has not settled.
        fat: What remains of the scalp's fat, as it is in data without `shift_hz`.
    """

    unshifted: Maps
    image: np.ndarray
    te_s: float
    reference_hz: np.ndarray
    reference_image: np.ndarray
    weights: np.ndarray
    level_hz: float | None = None
    shift_hz: float = 0.0
    steady: bool = True
    search: Search | None = None
    fat: Fat | None = None
    _model: _Model = field(default_factory=_Model, init=False, repr=False)

    @classmethod
    def from_maps(cls, shot: Shot, maps: Maps) -> Self:
        """The state that has these maps, and the shot's image under them, as its reference."""
        if maps.image is None:
            image = shot.solve(maps, shot.image_beta, _FIRST_ITERATIONS)
        else:
            encoding = shot.encoding(maps)
            # Too few coils are slow to part simultaneous slices.
            iterations = _FIRST_ITERATIONS // (2 if len(maps.image) > len(shot.data) else 3)
            image = _refined(shot, maps, encoding, shot.data - encoding.forward(maps.image), iterations)
        weights = np.stack([*map(signal_weights, np.abs(image))])
        return cls(replace(maps, image=None), image, shot.te_s, maps.field_hz, image, weights)

    @classmethod
    def from_search(cls, search: Search) -> Self:
        """The state whose reference is a joint estimate, which need not have settled."""
        return cls.from_maps(search.shot, search.maps)._levelled(search)

    def refined(self) -> Self:
        """The state after one more step of its joint estimate. The changes since the reference stay."""
        assert self.search
        search, before = self.search.step(), self.search.maps
        shot, change_hz = search.shot, search.maps.field_hz - before.field_hz
        # Both images keep their signal at the centre of time.
        centre_s = np.float32(_centroid_s(shot))
        turn, faster_per_s = phasor(-change_hz * centre_s), search.maps.r2star_per_s - before.r2star_per_s
        return replace(
            self,
            unshifted=replace(search.maps, field_hz=self.unshifted.field_hz + change_hz, image=None),
            image=self.image * turn * np.exp(faster_per_s * (centre_s - self.te_s)),
            reference_hz=search.maps.field_hz,
            reference_image=self.reference_image * turn * np.exp(faster_per_s * (centre_s - shot.te_s)),
        )._levelled(search)

    def _levelled(self, search: Search) -> Self:
        """With the field's level from the reference's own slope, as in later frames. Steps find it slowly."""
        shot = search.shot
        line = fit_phase_line(
            shot.data, shot.encoding(search.maps).forward(self.reference_image), shot.times_s
        )
        turn = np.complex64(np.exp(1j * line.phase_rad))
        return replace(
            self,
            image=self.image * turn,
            reference_image=self.reference_image * turn,
            level_hz=line.shift_hz,
            shift_hz=self.shift_hz + line.shift_hz - (self.level_hz or 0),
            search=search if search.steps else None,
            fat=search.fat.shifted(-line.shift_hz) if isinstance(search, FatSearch) else None,
        )

    @property
    def maps(self) -> Maps:
        """The latest maps, with the image."""
        field_hz = self.unshifted.field_hz + np.float32(self.shift_hz)
        return replace(self.unshifted, field_hz=field_hz, image=self.image)

    @property
    def mean_hz(self) -> np.ndarray:
        """Each slice's frequency, weighted by its signal."""
        return (self.maps.field_hz * self.weights).sum((1, 2)) / np.maximum(self.weights.sum((1, 2)), 1e-9)

    def image_at(self, te_s: float) -> np.ndarray:
        """The latest image as it would be at another echo time."""
        if te_s == self.te_s:
            return self.image
        return self.image * np.exp(self.unshifted.r2star_per_s * np.float32(self.te_s - te_s))

    def model(self, shot: Shot) -> tuple[Encoding, np.ndarray]:
        """The shot's operator for the unshifted maps, and the signal that it gives for the latest image."""
        if not (self._model.held and self._model.held[0].is_sampled_like(shot)):
            encoding = shot.encoding(self.unshifted)
            self._model.held = shot, encoding, encoding.forward(self.image_at(shot.te_s))
        return self._model.held[1:]

    def changed(self, **values: Any) -> Self:
        """A copy with other values for the attributes from `level_hz` on, which leave the model as it is."""
        state = replace(self, **values)
        state._model.held = self._model.held
        return state


class FieldUpdate(NamedTuple):
    """The result of `update_field`.

    Attributes:
        state: The state after the shot.
        data: (coils, samples), with corrupt samples replaced by their prediction, and without the shots'
            phases at excitation.
        water: The same without the fat.
        corrupt: The number of samples that were replaced.
        change: The relative change of the magnitude image, apart from its scale, from 0 to 1.
    """

    state: FieldState
    data: np.ndarray
    water: np.ndarray
    corrupt: int
    change: float


def frequency_shift(data: np.ndarray, predicted: np.ndarray, times_s: np.ndarray) -> tuple[float, float]:
    """The uniform shift in Hz of `data` from `predicted`, and the phase at excitation in rad.

    Both are (coils, samples). A phase that does not stand out from its error is put down to the shift.
    """
    line = fit_phase_line(data, predicted, times_s)
    return (line if line.has_phase else line.keeping(0.0))[:2]


def update_field(shot: Shot, state: FieldState, iterations: int, sigma_pixels: float) -> FieldUpdate:
    """Fit a new shot's phase and frequency, then its image and the field map's shape, then the first again.

    `iterations` are conjugate-gradient steps, and `sigma_pixels` smooths the change of shape.
    """
    if len(shot.modulation) > 1 and len(shot.data) > 2:
        iterations -= iterations * 3 // 8  # Coils help to part simultaneous slices.
    fat = state.fat and state.fat.sampled_like(shot)
    line, whole, corrupt = _demodulate(shot, state, fat)
    demodulated = whole - fat.signal if fat else whole
    after = _follow_shape(replace(shot, data=demodulated), state, line.centre_s, iterations, sigma_pixels)
    shift_hz, phase_rad = line.shift_hz, 0.0
    if state.level_hz is not None:
        # A change of shape biases the first fit, and the model now has that change.
        rest = fit_phase_line(demodulated, after.model(shot)[1], shot.times_s)
        if not state.steady:
            shift_hz, phase_rad = shift_hz + rest.shift_hz, rest.phase_rad
        elif rest.has_phase:
            return update_field(shot, state.changed(steady=False), iterations, sigma_pixels)
        if fat and not fat.is_due:
            fat = replace(fat, age=fat.age + 1)
        elif fat:
            encoding, predicted = after.model(shot)
            residual = demodulated * rest.factor(shot.times_s).conj() - predicted
            fat = fat.followed(encoding, after.unshifted, residual)
    back = phasor(line.shift_hz * shot.times_s + phase_rad / (2 * np.pi))
    data = whole * back
    change = _magnitude_change(after.image, state.image_at(shot.te_s))
    water = demodulated * back if fat else data
    return FieldUpdate(after.changed(shift_hz=shift_hz, fat=fat), data, water, corrupt, change)


def catch_up(shot: Shot, update: FieldUpdate, iterations: int, sigma_pixels: float) -> FieldUpdate:
    """The update carried on, after a change of which the usual few steps follow only a part.

    `shot` holds the update's `data`.
    """
    state = update.state
    if state.fat:
        fat = Fat.fitted(shot, state.maps, state.fat.shift_hz)
        state = state.changed(fat=Fat.fitted(shot, fat.maps, fat.shift_hz, fat).shifted(-state.shift_hz))
    further = update_field(shot, state, 3 * iterations, sigma_pixels)
    return further._replace(corrupt=update.corrupt, change=update.change)


def _demodulate(shot: Shot, state: FieldState, fat: Fat | None) -> tuple[PhaseLine, np.ndarray, int]:
    """The line of the shot's phase, its repaired data without that line, and the number of repairs."""
    predicted = state.model(shot)[1] + fat.signal if fat else state.model(shot)[1]
    # Magnitudes do not depend on the phase, so they can keep spikes out of its fit.
    sound = shot.data * ~corrupt_samples(np.abs(shot.data), np.abs(predicted))
    line = fit_phase_line(sound, predicted, shot.times_s, near_hz=state.shift_hz)
    if state.level_hz is None and slope_is_a_shift(shot):
        line = line.without_movement(state.shift_hz)
    line = line.without_jitter() if state.steady else line
    factor = line.factor(shot.times_s).conj()
    data = shot.data * (factor * shot_phases(replace(shot, data=sound * factor), predicted).conj())
    corrupt = corrupt_samples(data, predicted)
    return line, np.where(corrupt, predicted, data) if corrupt.any() else data, int(corrupt.sum())


def _follow_shape(
    shot: Shot, state: FieldState, centre_s: float, iterations: int, sigma_pixels: float
) -> FieldState:
    """The state with the shot's image, and with the field that gives this image the reference's phase."""
    for _ in range(3):  # One round, unless the field changed its shape by several Hz.
        maps, (encoding, predicted) = state.unshifted, state.model(shot)
        start = replace(maps, image=state.image_at(shot.te_s))
        image = _refined(shot, start, encoding, shot.data - predicted, iterations)
        field_hz = _field_from_phase(image, state, centre_s, sigma_pixels)
        cycles = (maps.field_hz - field_hz) * np.float32(centre_s)
        maps = replace(maps, field_hz=field_hz)
        state = replace(state, unshifted=maps, image=image * phasor(cycles), te_s=shot.te_s)
        if np.abs(cycles * (state.weights > 0.5)).max() < _TOLERANCE_CYCLES:
            break
    return state


def _refined(shot: Shot, maps: Maps, encoding: Encoding, residual: np.ndarray, iterations: int) -> np.ndarray:
    return refine_image(
        encoding,
        residual,
        np.asarray(maps.image),
        beta=shot.image_beta,
        iterations=iterations,
        support=shot.support,
        precondition=shot.preconditioner(maps, shot.image_beta),
    )


def _centroid_s(shot: Shot) -> float:
    return float(np.average(shot.times_s, weights=np.square(np.abs(shot.data), dtype=float).sum(0) + 1e-300))


def _field_from_phase(
    image: np.ndarray, state: FieldState, centre_s: float, sigma_pixels: float
) -> np.ndarray:
    """The field map under which `image`, solved with the state's, would have the reference's phase."""
    phase_rad = np.angle(image * state.reference_image.conj().astype(np.complex128))
    change_hz = state.unshifted.field_hz - state.reference_hz - phase_rad / (2 * np.pi * centre_s)
    slices = zip(change_hz, state.weights, strict=True)
    return state.reference_hz + np.stack([smooth_quickly(*pair, sigma_pixels) for pair in slices])


def _magnitude_change(image: np.ndarray, previous: np.ndarray) -> float:
    """The sine of the angle between two magnitude images."""
    a, b = (np.abs(x).ravel().astype(float) for x in (image, previous))
    energies = (a @ a) * (b @ b)
    return float(np.sqrt(max(1 - (a @ b) ** 2 / energies, 0)) if energies else a.any() != b.any())
