"""Approximate inverses of the normal equations, which speed up `conjugate_gradients`."""

import numpy as np
from scipy import fft

from gadgets.numerics._phasor import phasor
from gadgets.numerics._solvers.cg import LinearMap
from gadgets.numerics._solvers.penalties import roughness_spectrum
from gadgets.numerics._solvers.resolution import density_spectrum

_DENSITY_FLOOR = 0.1  # Keeps the filter from amplifying noise where nothing is sampled.
_TYPICAL_EIGENVALUE = 0.3  # Of AᴴA / gain, for a subimage.


def circulant_preconditioner(traj: np.ndarray, shape: tuple[int, ...], beta: float) -> LinearMap:
    """The filter of images (..., *shape) that inverts AᴴA / gain + β CᴴC if A is only the sampling."""
    inverse = 1 / (density_spectrum(traj, shape) + beta * roughness_spectrum(shape) + _DENSITY_FLOOR)
    inverse, axes = inverse.astype(np.complex64), range(-len(shape), 0)  # Equal types multiply faster.
    return lambda images: fft.ifftn(fft.fftn(images, axes=axes) * inverse, axes=axes, overwrite_x=True)


def subimage_preconditioner(
    traj: np.ndarray, field_hz: np.ndarray, te_s: np.ndarray, gamma: float
) -> LinearMap:
    """T F T for subimages (L, y, x) at the times `te_s` (L,), given `field_hz` (1, y, x).

    T is the inverse square root of the penalty γ DᴴD along l, and F levels the sampling density.
    """
    differences = np.diff(np.eye(len(te_s)), 2, axis=0)
    values, vectors = np.linalg.eigh(differences.T @ differences)
    root = ((vectors / np.sqrt(_TYPICAL_EIGENVALUE + gamma * np.abs(values))) @ vectors.T).astype(np.float32)
    inverse = 1 / np.maximum(density_spectrum(traj, field_hz.shape[1:]), 1)
    # The filter must see each subimage as k-space does, with the field's phase at its time.
    phase = phasor(field_hz * te_s[:, None, None])
    conjugate_phase = phase.conj()

    def along_time(images: np.ndarray) -> np.ndarray:
        pairs = np.ascontiguousarray(images).reshape(len(root), -1).view(np.float32)
        return (root @ pairs).view(np.complex64).reshape(images.shape)

    def apply(images: np.ndarray) -> np.ndarray:
        spectra = fft.fft2(phase * along_time(images), overwrite_x=True)
        spectra *= inverse
        return along_time(conjugate_phase * fft.ifft2(spectra, overwrite_x=True))

    return apply
