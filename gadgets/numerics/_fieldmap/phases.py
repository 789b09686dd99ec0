"""The phase that each shot has at its excitation, and the frequency that all shots of a frame share.

    y[c, m] ≈ predicted[c, m] · exp(i φ[shot of m] - i 2π Δf t[m])

φ comes from the receiver, the pulse and the subject's movement, and is no part of the field. The two are
told apart by time: φ is the intercept of the phase's line, and Δf its slope.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gadgets._engine.messages import Maps
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import Shot
from gadgets.numerics._solvers.cg import LinearOperator, conjugate_gradients
from gadgets.numerics._solvers.penalties import roughness

_BINS = 64
_MIN_JUMP_RAD = 1.0
_MIN_PHASE_RAD = 0.015  # A change of the object, or a solver that has not settled, can feign less.
_CENTRE = 0.1  # Cycles per pixel.
_ALIKE = 0.9  # A correlation.
_SIGNIFICANCE = 4.0  # Standard errors.


class PhaseLine(NamedTuple):
    """The line φ - 2π Δf t through the phase of a signal against its prediction.

    Attributes:
        shift_hz: Δf.
        phase_rad: φ, within ±π.
        centre_s: The time at which the line is best known.
        error_rad: The standard error of φ, if all that the prediction misses were noise.
    """

    shift_hz: float
    phase_rad: float
    centre_s: float
    error_rad: float

    @property
    def has_phase(self) -> bool:
        """Whether φ stands out from its error."""
        return abs(self.phase_rad) > max(_SIGNIFICANCE * self.error_rad, _MIN_PHASE_RAD)

    def keeping(self, phase_rad: float) -> "PhaseLine":
        """The line through the same point at `centre_s` that has only this phase at excitation."""
        shift_hz = self.shift_hz - (self.phase_rad - phase_rad) / (2 * np.pi * self.centre_s)
        return self._replace(shift_hz=shift_hz, phase_rad=phase_rad)

    def without_jitter(self) -> "PhaseLine":
        """The line for a steady receiver, in which a phase below 1 rad is put down to the shift."""
        return self if abs(self.phase_rad) > _MIN_JUMP_RAD else self.keeping(0.0)

    def without_movement(self, near_hz: float) -> "PhaseLine":
        """The line for EPI, where a move along the phase direction gives a slope and leaves the centre alone.

        If the phase there is within 1 rad of what `near_hz` gives, the shift is read from it alone.
        """
        per_hz = 2 * np.pi * self.centre_s
        centre_rad = float(np.angle(np.exp(1j * (self.phase_rad - (self.shift_hz - near_hz) * per_hz))))
        if abs(centre_rad) > _MIN_JUMP_RAD:
            return self
        return self._replace(shift_hz=near_hz - centre_rad / per_hz, phase_rad=0.0)

    def factor(self, times_s: np.ndarray) -> np.ndarray:
        """exp(i φ - i 2π Δf t), complex64."""
        return phasor(self.shift_hz * times_s - self.phase_rad / (2 * np.pi))


def fit_phase_line(
    data: np.ndarray, predicted: np.ndarray, times_s: np.ndarray, near_hz: float = 0.0
) -> PhaseLine:
    """The least-squares line for signals (coils, samples), within four cycles a readout of `near_hz`."""
    product = _product(data, predicted)
    duration_s, size = float(np.ptp(times_s)), np.abs(product)
    if not (size.any() and duration_s):
        return PhaseLine(near_hz, 0.0, max(float(times_s.mean()), 1e-4), np.inf)
    bins = ((times_s - times_s.min()) * ((_BINS - 1) / duration_s)).astype(int)
    weight, real, imag, moment = (
        np.bincount(bins, part) for part in (size, product.real, product.imag, size * times_s)
    )
    grid_hz = near_hz + np.linspace(-4, 4, 81) / duration_s
    sums = phasor(-np.outer(grid_hz, moment / np.maximum(weight, 1e-300))) @ (real + 1j * imag)
    shift_hz, centre_s = float(grid_hz[np.abs(sums).argmax()]), float(moment.sum() / weight.sum())
    from_centre_s = times_s - centre_s
    curvature = max(float(size @ from_centre_s**2), 1e-300)
    for _ in range(3):  # Newton's steps.
        turned = product * phasor(-shift_hz * from_centre_s)
        centre_rad = float(np.angle(turned.sum()))
        turned *= np.exp(-1j * centre_rad)
        shift_hz -= float(turned.imag @ from_centre_s) / curvature / (2 * np.pi)
    misfit = max(_norm(data) * _norm(predicted) - float(turned.real.sum()), 0) / data.size
    phase_rad = float(np.angle(np.exp(1j * (centre_rad + 2 * np.pi * shift_hz * centre_s))))
    return PhaseLine(shift_hz, phase_rad, max(centre_s, 1e-4), abs(centre_s) * (misfit / curvature) ** 0.5)


def slope_is_a_shift(shot: Shot) -> bool:
    """Whether k runs along an axis as time does, so that a change of frequency looks like a move."""
    times_s, traj = shot.times_s - shot.times_s.mean(), shot.traj - shot.traj.mean(0)
    return bool((np.abs(times_s @ traj) > _ALIKE * _norm(times_s) * np.linalg.norm(traj, axis=0)).any())


def shot_starts(shot: Shot) -> np.ndarray:
    """The first sample of each excitation, at which time starts again.

    Unless all pass the centre of k-space, they count as one: the image would absorb a single line's phase.
    """
    starts = np.flatnonzero(np.diff(shot.times_s, prepend=np.inf) < -np.ptp(shot.times_s) / 2)
    if len(starts) > 1 and np.minimum.reduceat(np.abs(shot.traj).max(1), starts).max() > _CENTRE:
        return starts[:1]
    return starts


def shot_phases(shot: Shot, predicted: np.ndarray) -> np.ndarray:
    """exp(i φ) for each sample, with φ its shot's phase against `predicted` less that of the whole frame.

    Phases that scatter no more than the misfit explains are shrunk to zero (James and Stein, 1961).
    """
    starts = shot_starts(shot)
    if len(starts) < 2 or not (product := _product(shot.data, predicted)).any():
        return np.ones(1, np.complex64)
    counts = np.diff(starts, append=len(shot.times_s))
    sums, size = np.add.reduceat(product, starts), np.abs(product)
    weights = np.maximum(np.add.reduceat(size, starts), 1e-300)
    # A shift of the field or the object tilts the phase within each shot, and so its mean as well.
    slopes = np.column_stack([shot.traj, shot.times_s / np.ptp(shot.times_s)])
    means = np.add.reduceat(slopes * size[:, None], starts) / weights[:, None]
    within = slopes - means.repeat(counts, 0)
    turned = product * np.exp(-1j * np.angle(sums)).repeat(counts)
    tilt = np.linalg.lstsq((within.T * size) @ within, within.T @ turned.imag, rcond=1e-4)[0]
    sums = sums * np.exp(-1j * means @ tilt)
    phase_rad = np.angle(sums * sums.sum().conj())
    misfit = max(_norm(shot.data) * _norm(predicted) - float(turned.real.sum()), 0) / shot.data.size
    noise = _SIGNIFICANCE * misfit * (len(starts) - 1)
    phase_rad *= max(1 - noise / max(float(weights @ phase_rad**2), 1e-300), 0)
    return phasor(-phase_rad / (2 * np.pi)).repeat(counts)


def align_shots(shot: Shot, maps: Maps, beta: float = 0.03, iterations: int = 15) -> Shot:
    """The frame with its shots turned to one phase, for a frame that has no earlier one to go by.

    The image is solved for with the shots' phases projected out of the data. What the image can absorb
    remains: nearly nothing if the shots cross or there are several coils, but all of it in one coil's EPI.
    """
    starts = shot_starts(shot)
    if len(starts) < 2 or not shot.data.any():
        return shot
    counts, encoding = np.diff(starts, append=len(shot.times_s)), shot.encoding(maps)
    scale = np.float32(np.abs(shot.data).max())
    turn = 1j * shot.data / scale  # The change of the data with its shot's phase.
    energy = np.maximum(np.add.reduceat(_product(turn, turn).real, starts), 1e-300)

    def project(signal: np.ndarray) -> np.ndarray:
        along = np.add.reduceat(_product(signal, turn).real, starts)
        return signal - turn * (along / energy - along.sum() / energy.sum()).astype(np.float32).repeat(counts)

    image = conjugate_gradients(
        LinearOperator(encoding.forward, lambda signal: encoding.adjoint(project(signal))),
        shot.data / scale,
        penalty=lambda x: beta * encoding.gain * roughness(x),
        iterations=iterations,
        support=shot.support,
        preconditioner=shot.preconditioner(maps, beta),
    )
    return replace(shot, data=shot.data * shot_phases(shot, encoding.forward(image) * scale).conj())


def _product(data: np.ndarray, predicted: np.ndarray) -> np.ndarray:
    """Σ over coils of data · predicted*, in double precision, which holds any receiver's units."""
    return np.multiply(data, predicted.conj(), dtype=np.complex128).sum(0)


def _norm(signal: np.ndarray) -> float:
    wide = signal.astype(np.complex128)
    return float(np.vdot(wide, wide).real) ** 0.5
