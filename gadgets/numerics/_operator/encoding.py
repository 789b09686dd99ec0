"""The one encoding operator behind every model-based reconstruction: the system matrix A."""

from collections.abc import Callable
from copy import copy
from functools import partial
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from gadgets._input.arguments import expect_shape
from gadgets._input.errors import InputError
from gadgets.numerics._fourier.nufft import cached_plan
from gadgets.numerics._operator.peers import scipy_operator, sigpy_operator
from gadgets.numerics._operator.terms import evolve, segment

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

# RMS error, width, oversampling; the last is the finest that complex64 rewards.
_KERNELS = ((0.04, 3, 1.25), (0.01, 4, 1.25), (0.003, 4, 1.5), (0, 6, 1.5))
COARSE_TOLERANCE = _KERNELS[0][0]


def _kernel(tolerance: float) -> tuple[int, float]:
    """The cheapest width and oversampling whose RMS error is within the tolerance."""
    return next((w, o) for error, w, o in _KERNELS if error <= tolerance)


class Encoding:
    """From images x (slices, *shape) to the signal y (coils, samples) that they give together:

        y[c, m] = Σ_s modulation[s, m] Σ_r x[s, r] · sensitivities[s, c, r]
                  · exp(-R2*[s, r] (t[m] - te_s) - i 2π f[s, r] t[m] - i 2π k[m]·r)

    `traj` and `shape` are as for `Nufft`. Decay counts from `te_s`, so |x| is the magnitude at that
    time. `tolerance` bounds the relative RMS error of the time factor in every voxel, and also picks
    the NUFFT's kernel. `terms` and `error` tell what the time factor took and what it gave.

    times_s        t: (samples,) in s from the excitation.
    field_hz       f: a number or (slices, *shape), in Hz.
    r2star_per_s   R2*: likewise, in 1/s.
    sensitivities  (slices, coils, *shape). The default is one uniform coil.
    modulation     (slices, samples). The default is 1.

    This is A of Eq. (2.3) in Lee's thesis (2006), with ω_k = 2π f and modulation = Ez · E_k · Φ,
    extended by coils and by the decay of Eq. (3.2).
    """

    def __init__(
        self,
        traj: np.ndarray,
        times_s: np.ndarray,
        shape: tuple[int, ...],
        *,
        field_hz: np.ndarray | float = 0.0,
        r2star_per_s: np.ndarray | float = 0.0,
        sensitivities: np.ndarray | None = None,
        modulation: np.ndarray | None = None,
        te_s: float = 0.0,
        tolerance: float = 0.01,
    ) -> None:
        expect_shape(shape)
        if not (isinstance(tolerance, float | Real) and tolerance >= 0):
            raise InputError(f"tolerance must be a relative error such as 0.01, not {tolerance!r:.40}")
        self.times_s = np.asarray(times_s, np.float64)
        if self.times_s.shape != (len(traj),):
            raise InputError(
                f"expected a time for each of {len(traj)} samples, and received {self.times_s.shape}"
            )
        field, rate, coils, modulation = _per_slice(
            shape, len(traj), field_hz, r2star_per_s, sensitivities, modulation
        )
        self.shape, self.coils, self.dimensions = (len(field), *map(int, shape)), coils.shape[1], len(shape)
        # Each slice's middle frequency and rate go into its modulation, and only the rest is expanded.
        middle_hz, middle_per_s = (
            (a.max(1, keepdims=True) + a.min(1, keepdims=True)) / 2 for a in (field, rate)
        )
        self._modulation = np.empty(modulation.shape, np.complex64)
        growth = middle_per_s.astype(np.float32) * (te_s - self.times_s).astype(np.float32)
        evolve(middle_hz[:, 0], self.times_s, growth, self._modulation)
        self._modulation *= modulation
        rest = (field - middle_hz).astype(np.float32), (rate - middle_per_s).astype(np.float32)
        self._backend = cached_plan(traj, tuple(shape), *_kernel(tolerance))
        self._coarse_plan = partial(cached_plan, traj, tuple(shape), *_kernel(COARSE_TOLERANCE))
        self._segment = partial(
            segment, coils, self._modulation, self.times_s, rest, te_s, tolerance=tolerance
        )
        terms, self.error = self._segment()
        self._terms, self.terms = self._backend.prepare(terms), int(np.bincount(terms.slices).max())

    @property
    def gain(self) -> float:
        """The typical diagonal element of AᴴA, which is the scale for penalties."""
        return float(np.vdot(self._modulation, self._modulation).real) / len(self._modulation)

    def over_time(self, functions: Callable[[np.ndarray], np.ndarray]) -> Self:
        """The operator for images that change as x(t) = Σ_k functions(t)[k] · x[:, k].

        It costs few further terms, if any. The functions must be real, and smooth as polynomials are.
        """
        changed = copy(self)
        changed._segment = partial(self._segment, functions=functions)
        changed._terms = self._backend.prepare(changed._segment()[0])
        changed.shape = (self.shape[0], changed._terms.mixing.shape[1], *self.shape[-self.dimensions :])
        return changed

    def forward(self, images: np.ndarray) -> np.ndarray:
        """A x: from images of `shape` to the signal, complex64 (coils, samples)."""
        if images.shape != self.shape:
            raise InputError(f"expected images of shape {self.shape}, and received {images.shape}")
        flat = images.astype(np.complex64, copy=False).reshape(len(images), self._terms.mixing.shape[1], -1)
        return self._backend.forward_terms(self._terms, flat)

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        """Aᴴ y: from a signal (coils, samples) to complex64 images of `shape`."""
        if signal.shape != (wanted := (self.coils, len(self.times_s))):
            raise InputError(f"expected a signal of (coils, samples) = {wanted}, and received {signal.shape}")
        return self._backend.adjoint_terms(self._terms, signal.astype(np.complex64, copy=False)).reshape(
            self.shape
        )

    def normal(self, images: np.ndarray) -> np.ndarray:
        """AᴴA x, for images of `shape`."""
        return self.adjoint(self.forward(images))

    def to_scipy(self) -> "LinearOperator":
        """A as a `scipy.sparse.linalg.LinearOperator`, from `images.ravel()` to `signal.ravel()`."""
        return scipy_operator(self.forward, self.adjoint, self.shape, (self.coils, len(self.times_s)))

    def to_sigpy(self) -> Any:
        """A as a `sigpy.linop.Linop`, from `shape` to (coils, samples). SigPy must be installed."""
        return sigpy_operator(self.forward, self.adjoint, self.shape, (self.coils, len(self.times_s)))

    def __repr__(self) -> str:
        return f"<Encoding from images {self.shape} to a signal {(self.coils, len(self.times_s))}>"


def coarse(encoding: Encoding, fewer_terms: bool = False) -> Encoding:
    """The operator on the narrowest kernel: within a few percent, at two thirds of the cost.

    `fewer_terms` saves more. It suits an image, but not a map, which is read from the terms' differences.
    """
    if not encoding.terms:  # An exact operator, which has no kernel.
        return encoding
    changed = copy(encoding)
    changed._backend = encoding._coarse_plan()
    if fewer_terms:
        changed._terms = changed._backend.prepare(encoding._segment(tolerance=COARSE_TOLERANCE)[0])
    return changed


def _per_slice(
    shape: tuple[int, ...],
    samples: int,
    field_hz: np.ndarray | float,
    r2star_per_s: np.ndarray | float,
    sensitivities: np.ndarray | None,
    modulation: np.ndarray | None,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Field and R2* (slices, pixels), coils (slices, coils, pixels) and modulation (slices, samples)."""
    modulation = np.ones((1, samples)) if modulation is None else np.atleast_2d(modulation)
    coils = np.ones((1, 1, *shape)) if sensitivities is None else sensitivities
    if coils.ndim != len(shape) + 2:
        raise InputError(f"sensitivities must be (slices, coils, *shape), not {coils.shape}; add [None]")
    try:
        slices = np.broadcast_shapes((len(modulation), *shape), np.shape(field_hz), np.shape(r2star_per_s))[0]
        field, rate = (
            np.broadcast_to(a, (slices, *shape)).reshape(slices, -1) for a in (field_hz, r2star_per_s)
        )
        modulation = np.broadcast_to(modulation, (slices, samples))
        coils = np.broadcast_to(coils, (slices, coils.shape[1], *shape)).astype(np.complex64, order="C")
    except ValueError as error:
        raise InputError(
            f"the maps and times do not fit a matrix of {shape} and its trajectory: {error}"
        ) from None
    if not (np.isfinite(field).all() and np.isfinite(rate).all()):
        raise InputError("the field map or the R2* map holds NaN or infinity; replace those by zero")
    return field, rate, coils.reshape(*coils.shape[:2], -1), modulation
