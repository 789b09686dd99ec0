"""Coil sensitivities of an undersampled scan that has no calibration, by nonlinear inversion.

Image ρ and coils c are fitted together to y = F(ρ c), with iteratively regularised Gauss-Newton steps
(Uecker and others, 2008). Only the coils' smoothness tells the two apart. Here they are sums of a few cosines
along each axis, so they need not be periodic.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gadgets.numerics._coils.compress import strongest_coils
from gadgets.numerics._fourier.nufft import Nufft
from gadgets.numerics._solvers.cg import solve_normal_equations
from gadgets.numerics._solvers.support import encoded_support

_MATRIX = {2: 48, 3: 16}
_MAX_COILS = 12
_COSINES = 12
_SOFTNESS = 2.0  # The number of half cycles across the field of view at which a coil's weight falls off.
_STEPS = 16
_ITERATIONS = 50


def nlinv(data: np.ndarray, traj: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Sensitivities (coils, *shape) with a root sum of squares of 1, from the centre of k-space.

    `data` is (coils, samples), and `traj` is (samples, axes) in cycles per pixel. Evenly skipped lines or
    partitions will not do, since their folded image fits as well as the true one.
    """
    small = tuple(min(n, _MATRIX[len(shape)]) for n in shape)
    traj = traj * np.divide(shape, small, dtype=np.float32)[::-1]
    kept = (np.abs(traj) <= 0.5).all(1)
    data = data[:, kept] / (np.abs(data[:, kept]).max(initial=0) or 1)
    mixing = strongest_coils(data, _MAX_COILS)
    terms = _Model.of(traj[kept], small).fitted(mixing @ data)
    terms = np.tensordot(mixing.conj().T, terms, 1)
    coils = _along_axes(terms, [_cosines(n, m) for n, m in zip(shape, terms.shape[1:], strict=True)])
    return np.asarray(coils / np.maximum(np.linalg.norm(coils, axis=0), 1e-20), np.complex64)


@dataclass(frozen=True)
class _Model:
    nufft: Nufft
    weights: np.ndarray  # (samples,), which make F nearly unitary.
    support: np.ndarray
    cosines: list[np.ndarray]  # For each axis, (pixels, terms).

    @classmethod
    def of(cls, traj: np.ndarray, shape: tuple[int, ...]) -> "_Model":
        cells = np.ravel_multi_index(tuple(np.rint(traj * shape[::-1]).astype(int).T[::-1]), shape, "wrap")
        weights = (1 / np.bincount(cells)[cells] / np.prod(shape)).astype(np.float32)
        cosines = [_cosines(n, min(n, _COSINES)) for n in shape]
        return cls(Nufft(traj, shape, 4, 1.25), weights, encoded_support(traj, shape), cosines)

    def fitted(self, data: np.ndarray) -> np.ndarray:
        """The coils' terms (coils, *cosines)."""
        energy = float((np.abs(data) ** 2 @ self.weights).sum())
        data = data * np.float32(np.sqrt(self.support.sum() / (energy or 1)))
        image = self.support.astype(np.complex64)
        terms = np.zeros((len(data), *(one.shape[1] for one in self.cosines)), np.complex64)
        for step in range(_STEPS):
            image, terms = self._step(data, image, terms, 0.5**step)
        return terms

    def _step(
        self, data: np.ndarray, image: np.ndarray, terms: np.ndarray, alpha: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """Minimise the linearised misfit plus α |ρ, terms|²."""
        coils, scale = _along_axes(terms, self.cosines), np.float32(np.sqrt(image.size))

        def parts(x: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
            return x[: image.size].reshape(image.shape), x[image.size :].reshape(terms.shape) / scale

        def adjoint(signal: np.ndarray) -> np.ndarray:
            seen = self.nufft.adjoint(signal * self.weights) * self.support
            of_terms = _along_axes(seen * image.conj(), [one.T for one in self.cosines]) / scale
            return np.concatenate([(seen * coils.conj()).sum(0).ravel(), of_terms.ravel()])

        def normal(x: np.ndarray) -> np.ndarray:
            of_image, of_terms = parts(x)
            change = of_image * coils + image * _along_axes(of_terms, self.cosines)
            return adjoint(self.nufft.forward(change)) + alpha * x

        x = np.concatenate([image.ravel(), terms.ravel() * scale])
        pull = x if terms.any() else 0 * x  # The first step has no coils, and would only erase the image.
        gradient = adjoint(data - self.nufft.forward(image * coils)) - alpha * pull
        return parts(x + solve_normal_equations(normal, gradient, _ITERATIONS, tolerance=0.02))


def _cosines(pixels: int, count: int) -> np.ndarray:
    """(pixels, count): cosines over the field of view, the weaker the faster they vary."""
    places, orders = (np.arange(pixels) - pixels // 2) / pixels + 0.5, np.arange(count)
    weights = np.where(orders, np.sqrt(2), 1) / (1 + (orders / _SOFTNESS) ** 2) ** 2
    return (np.cos(np.pi * np.outer(places, orders)) * weights).astype(np.complex64)


def _along_axes(stack: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    """Each of the stack's arrays, multiplied by a matrix along each of its axes."""
    for matrix in matrices:
        stack = np.tensordot(stack, matrix, (1, 1))
    return stack
