"""Joint estimation of the image x and the rate map z = R2* + i 2π f, by Gauss-Newton steps.

    Ψ(x, z) = |y - A(z) x|² / gain + β_image |C x|² + spread² (β_decay |D Re z|² + β_field |D Im z|²)

C takes first differences and D second ones. This is the cost of Sutton, Noll and Fessler (2004, "Dynamic
field map estimation using a spiral-in/spiral-out acquisition"; Eq. (7) of the manuscript) plus R2*. A step
uses exp(-z t) ≈ exp(-z0 t) · (1 - (z - z0) t), which is Eq. (5) of Matakos and Fessler ("Joint
estimation of image and fieldmap in parallel MRI using single-shot acquisitions").

Both papers alternate between image and field, whereas a step here changes them together. Time counts
from the centroid of the signal's energy and in units of its spread, which makes the two changes
nearly independent and equally scaled.
"""

from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from gadgets._engine.messages import Maps
from gadgets.numerics._fieldmap.echoes import within_object_range
from gadgets.numerics._operator.encoding import Encoding, coarse
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import Shot
from gadgets.numerics._solvers.cg import LinearMap, LinearOperator, conjugate_gradients
from gadgets.numerics._solvers.penalties import roughness, roughness_spectrum
from gadgets.numerics._solvers.resolution import density_spectrum, point_spectrum
from gadgets.numerics._solvers.smooth import curvature, object_mask, signal_weights, tissue_level

MAX_DECAY = 8.0  # Over the readout. A voxel that fades faster tells nothing more.
_GAIN_POWER = 0.4  # A half would level the signal fully, and overweigh the penalty where it is dark.
_MIN_DECREASE = 0.005  # Of the cost, in one step.


@dataclass(frozen=True, kw_only=True)
class Penalties:
    """The βs of `estimate_jointly`, relative to the data's weight in one voxel of tissue.

    Attributes:
        image: On the image's first differences.
        field: On the field map's second differences. It smooths over about field^¼ pixels.
        decay: Likewise for the R2* map.
    """

    image: float = 0.03
    field: float = 0.1
    decay: float = 0.3


def estimate_jointly(
    shot: Shot, start: Maps, penalties: Penalties, steps: int, iterations: int, shared: bool = False
) -> tuple[Maps, float]:
    """The image, field in Hz and R2* in 1/s, each (slices, y, x), that fit a shot, and their cost.

    It takes up to `steps` Gauss-Newton steps from `start`, each of `iterations` conjugate-gradient
    steps, on the cost of Sutton, Noll and Fessler (2004) with R2* added. The cost is relative to the
    data's energy. With `shared`, the images are parts of one slice, such as water and fat, and keep
    one set of maps.
    """
    image = shot.solve(start, penalties.image, iterations) if start.image is None else start.image
    if not (shot.data.any() and image.any()):
        return replace(start, image=image), 0.0
    scale = tissue_level(np.abs(image))
    shot, image = replace(shot, data=shot.data / scale), image / scale
    problem = _Problem(shot, replace(start, image=image), penalties, shared)
    point = problem.evaluate(replace(start, image=image * problem.support))
    for _ in range(steps):
        previous, point = point, problem.line_search(point, problem.direction(point, iterations))
        if point is previous or 1 - point.cost / previous.cost < _MIN_DECREASE:
            break
    return replace(point.maps, image=_image(point.maps) * scale), point.cost / _energy(shot.data)


def time_moments(times_s: np.ndarray, power: np.ndarray) -> tuple[float, float]:
    """The mean and the standard deviation of `times_s`, weighted by `power`."""
    centre_s = float(np.average(times_s, weights=power))
    return centre_s, max(float(np.sqrt(np.average((times_s - centre_s) ** 2, weights=power))), 1e-6)


@dataclass(frozen=True)
class _Point:
    maps: Maps
    encoding: Encoding
    residual: np.ndarray
    cost: float


class _Problem:
    """Ψ for one shot. Its unknowns are (slices, 2, y, x): the image, and z · spread."""

    def __init__(self, shot: Shot, start: Maps, penalties: Penalties, shared: bool) -> None:
        self.shot, self.penalties, self.shared = shot, penalties, shared
        decay = np.exp(-np.median(start.r2star_per_s) * (shot.times_s - shot.te_s))
        self.envelope = decay * np.abs(shot.modulation[0])
        self.centre_s, self.spread_s = time_moments(shot.times_s, self.envelope**2)
        self.gain = float(np.sum(self.envelope**2))
        # Noise in the background would pass for structure of the maps.
        self.support = (shot.support & object_mask(np.abs(_image(start)))).astype(np.float32)
        self.map_filters, self.map_gains = self._map_filters(_image(start)), self._map_gains(start)

    def evaluate(self, maps: Maps) -> _Point:
        encoding = self.shot.encoding(maps)
        residual = self.shot.data - encoding.forward(_image(maps))
        unknowns = self._unknowns(maps)
        penalty = float(np.vdot(unknowns, self._penalty(unknowns)).real)
        return _Point(maps, encoding, residual, _energy(residual) / self.gain + penalty)

    def direction(self, point: _Point, iterations: int) -> np.ndarray:
        """The Gauss-Newton change of the unknowns."""
        linear = point.encoding.over_time(lambda t: np.stack([t**0, self._ramp(t)]))
        factors = np.stack([self.support, _image(point.maps)], axis=1).astype(np.complex64)
        weighted = factors.conj() / self.gain  # The data's weight, 1 / gain, comes free here.

        def jacobian(a: Encoding) -> LinearOperator:
            return LinearOperator(lambda x: a.forward(factors * x), lambda y: weighted * a.adjoint(y))

        return conjugate_gradients(
            jacobian(linear),
            point.residual,
            penalty=self._penalty,
            penalty_gradient=self._penalty(self._unknowns(point.maps)),
            iterations=iterations,
            support=self._project,
            preconditioner=self._preconditioner(point.maps),
            surrogate=jacobian(coarse(linear)),
        )

    def line_search(self, point: _Point, change: np.ndarray) -> _Point:
        """The first of ever shorter steps that lowers the cost, or else `point` itself."""
        trials = (self.evaluate(self._updated(point.maps, length * change)) for length in (1, 0.4, 0.1))
        return next((trial for trial in trials if trial.cost < point.cost), point)

    def _updated(self, maps: Maps, change: np.ndarray) -> Maps:
        z = change[:, 1] / self.spread_s
        weights = signal_weights(np.abs(_image(maps)))
        weights = np.broadcast_to(weights.max(0), weights.shape) if self.shared else weights
        field_hz = np.stack([*map(within_object_range, maps.field_hz + z.imag / (2 * np.pi), weights)])
        rate = np.clip(maps.r2star_per_s + z.real, 0, MAX_DECAY / np.ptp(self.shot.times_s))
        rate = np.stack([*map(within_object_range, rate, weights)])
        # The step holds the image fixed at the centre of time, while the operator counts from elsewhere.
        correction = phasor((maps.field_hz - field_hz) * self.centre_s)
        correction *= np.exp((rate - maps.r2star_per_s) * (self.centre_s - self.shot.te_s))
        return replace(
            maps, field_hz=field_hz, r2star_per_s=rate, image=(_image(maps) + change[:, 0]) * correction
        )

    def _ramp(self, times_s: np.ndarray) -> np.ndarray:
        return (self.centre_s - times_s) / self.spread_s

    def _unknowns(self, maps: Maps) -> np.ndarray:
        z = maps.r2star_per_s + 2j * np.pi * maps.field_hz
        return np.stack([_image(maps), z * self.spread_s], axis=1).astype(np.complex64)

    def _penalty(self, unknowns: np.ndarray) -> np.ndarray:
        result = np.empty_like(unknowns)
        result[:, 0] = self.penalties.image * roughness(unknowns[:, 0])
        second = curvature(unknowns[:, 1])
        result[:, 1].real = self.penalties.decay * second.real
        result[:, 1].imag = self.penalties.field * second.imag
        return result

    def _project(self, change: np.ndarray) -> np.ndarray:
        """The nearest change that keeps to the support, and to one set of maps if they are shared."""
        change[:, 0] *= self.support
        if self.shared:
            change[:, 1] = change[:, 1].mean(0)
        return change

    def _preconditioner(self, maps: Maps) -> LinearMap:
        """The inverse of the Hessian's diagonal blocks, each approximated by a filter."""
        # With simultaneous slices, the field is found sooner if low frequencies keep their greater weight.
        single = len(self.shot.modulation) == 1
        image_filter = self.shot.preconditioner(maps, self.penalties.image) if single else None

        def precondition(residual: np.ndarray) -> np.ndarray:
            result = np.empty_like(residual)
            result[:, 0] = image_filter(residual[:, 0]) if image_filter else residual[:, 0]
            parts = np.stack([residual[:, 1].real, residual[:, 1].imag]) * self.map_gains
            parts = fft.irfft2(fft.rfft2(parts) * self.map_filters, self.shot.shape, overwrite_x=True)
            result[:, 1].real, result[:, 1].imag = parts * self.map_gains
            return result

        return precondition

    def _map_gains(self, maps: Maps) -> np.ndarray:
        """One over the signal's local size. An array leaves the middle dark, where steps would be slow."""
        power = np.abs(_image(maps)) ** 2
        if maps.sensitivities is not None:
            power = power * np.square(np.abs(maps.sensitivities)).sum(1)
        sigmas = np.array(self.shot.shape) / 8
        total, count = ndimage.gaussian_filter([power * self.support, self.support], sigmas, axes=(2, 3))
        return np.clip((total + 0.01) / (count + 0.01), 0.05, 4).astype(np.float32) ** -_GAIN_POWER

    def _map_filters(self, image: np.ndarray) -> np.ndarray:
        """The half spectra (2, 1, y, x // 2 + 1) that precondition the R2* map and the field map."""
        shape = self.shot.shape
        density: np.ndarray | float = 1.0
        if len(image) > 1:  # The image has no filter then, so the maps keep the sampling density too.
            sampled = density_spectrum(self.shot.traj, shape) + 0.1
            density = (sampled + np.roll(sampled[::-1, ::-1], 1, (0, 1))) / 2  # Symmetric, for real maps.
        hessian, penalty = self._map_hessian(image) + 0.02, roughness_spectrum(shape) ** 2
        betas = self.penalties.decay, self.penalties.field
        spectra = np.stack([density / (hessian + beta * penalty) for beta in betas])
        return spectra[:, None, :, : shape[1] // 2 + 1].astype(np.float32)

    def _map_hessian(self, image: np.ndarray) -> np.ndarray:
        """The data term's Hessian in z, as a filter: the density of t², blurred by the image's spectrum."""
        shot = self.shot
        ramp = self.envelope * self._ramp(shot.times_s)
        psf = fft.ifft2(point_spectrum(Encoding(shot.traj, shot.times_s, shot.shape, modulation=ramp))).real
        autocorrelation = fft.ifft2(np.abs(fft.fft2(np.abs(image))) ** 2).real.mean(0)
        return fft.fft2(psf * autocorrelation / autocorrelation[0, 0]).real


def _image(maps: Maps) -> np.ndarray:
    assert maps.image is not None
    return maps.image


def _energy(signal: np.ndarray) -> float:
    return float(np.vdot(signal, signal).real)
