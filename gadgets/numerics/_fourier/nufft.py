"""The non-uniform Fourier transform, and the choice of the back end that computes it."""

import math

import numpy as np

from gadgets._input.arguments import expect_shape
from gadgets._input.errors import InputError
from gadgets.numerics._fourier.backend import Backend
from gadgets.numerics._memo import memoize

_MAX_NUMBA_PIXELS = 512 * 512


def plan(traj: np.ndarray, shape: tuple[int, ...], width: int, oversampling: float) -> Backend:
    """The back end for these arguments of `Nufft`: our kernels in 2D up to 512², and FINUFFT beyond."""
    expect_shape(shape)
    if np.iscomplexobj(traj):
        raise InputError("traj must be real; give kx + i·ky as np.stack([k.real, k.imag], axis=-1)")
    traj, shape = np.array(traj, np.float32, order="C"), tuple(int(n) for n in shape)
    if traj.ndim != 2 or traj.shape[1] != len(shape) or len(shape) not in (2, 3):
        raise InputError(f"a matrix of {shape} needs a trajectory of {len(shape)} columns, not {traj.shape}")
    if not np.isfinite(traj).all():
        raise InputError("the trajectory holds NaN or infinity")
    if width < 2 or oversampling < 1:
        raise InputError("gridding needs a kernel width of 2 or more and oversampling of 1 or more")
    if len(shape) == 2 and math.prod(shape) <= _MAX_NUMBA_PIXELS:
        from gadgets.numerics._fourier.numba.backend import NumbaBackend  # Both are slow to import.

        return NumbaBackend(traj, shape, width, oversampling)
    from gadgets.numerics._fourier.finufft import FinufftBackend

    return FinufftBackend(traj, shape, width)


class Nufft:
    """y[m] = Σ_r x[r] · exp(-i 2π k[m]·r) and its adjoint, unnormalised, in complex64.

    `traj` is (samples, 2 or 3) as kx, ky[, kz] in cycles per pixel, and `shape` is ([z,] y, x), with
    pixel N // 2 at r = 0. `width` is the kernel's, in cells of a grid that is `oversampling` times
    the matrix. The error is about 0.2% with their defaults. FINUFFT takes 3D and matrices above 512²,
    at that accuracy or better. See Lee's thesis (2006), Eqs. (1.19) and (1.20).
    """

    def __init__(self, traj: np.ndarray, shape: tuple[int, ...], width: int = 4, oversampling: float = 1.5):
        self._backend = plan(traj, shape, width, oversampling)
        self.shape, self.samples = self._backend.shape, self._backend.samples

    def __repr__(self) -> str:
        return f"<Nufft from images {self.shape} to {self.samples} samples>"

    def forward(self, images: np.ndarray) -> np.ndarray:
        """From (n, *shape) to (n, samples)."""
        return self._backend.forward(_checked(images, self.shape))

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        """From (n, samples) to (n, *shape)."""
        return self._backend.adjoint(_checked(data, (self.samples,)))


def _checked(stack: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    if stack.shape[1:] != shape:
        raise InputError(f"expected a stack of arrays of shape {shape}, and received {stack.shape[1:]}")
    return stack


make_nufft, cached_plan = memoize(Nufft), memoize(plan)
