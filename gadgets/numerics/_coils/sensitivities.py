"""Coil sensitivities, as the smoothed ratios of each coil's image to the root sum of squares."""

import numpy as np
from scipy import ndimage

from gadgets.numerics._fourier.nufft import make_nufft
from gadgets.numerics._solvers.cg import conjugate_gradients
from gadgets.numerics._solvers.penalties import roughness
from gadgets.numerics._solvers.preconditioners import circulant_preconditioner
from gadgets.numerics._solvers.smooth import map_smoother, signal_weights
from gadgets.numerics._solvers.support import encoded_support

_BETA = 0.05
_ITERATIONS = 10
_MIN_LIKENESS, _MIN_JUMPS = 0.85, 5  # A cosine between neighbours, and how many must fall below it.
_NULL = 0.25  # Of a combination's median over the object.


def coil_images(data: np.ndarray, traj: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    """Each coil's image (coils, *shape), by penalised least squares without field correction.

    `data` is (coils, samples), and `traj` is (samples, axes) in cycles per pixel.
    """
    return conjugate_gradients(
        make_nufft(traj, shape),
        data,
        penalty=lambda images: _BETA * len(traj) * roughness(images, len(shape)),
        iterations=_ITERATIONS,
        support=encoded_support(traj, shape),
        preconditioner=circulant_preconditioner(traj, shape, _BETA),
    )


def coil_sensitivities(images: np.ndarray, beta: float = 2.0) -> tuple[np.ndarray, np.ndarray]:
    """Sensitivities (coils, y, x) with a root sum of squares of 1, and their common phase factor (y, x).

    `images` is (coils, y, x), and `beta` weighs the second differences of both results. With the
    common phase in the model, the image is nearly real, so a roughness penalty biases it little.
    A volume (coils, z, y, x) is taken plane by plane.
    """
    if images.ndim == 4:
        coils, phases = zip(
            *(coil_sensitivities(plane, beta) for plane in images.swapaxes(0, 1)), strict=True
        )
        return np.stack(coils, 1), np.stack(phases)
    magnitude = np.linalg.norm(images, axis=0)
    ratios = np.divide(images, magnitude, out=np.zeros_like(images), where=magnitude > 0)
    weights = signal_weights(magnitude)
    # The common phase may wind faster than the coils vary, so the two are smoothed apart.
    common = np.exp(1j * np.angle(np.tensordot(_reference_coil(ratios, weights).conj(), ratios, 1)))
    smooth = map_smoother(weights, beta)
    relative = smooth(ratios * common.conj())
    common = np.exp(1j * np.angle(smooth((ratios * relative.conj()).sum(0))))
    relative /= np.maximum(np.linalg.norm(relative, axis=0), 1e-12)
    return relative.astype(np.complex64), common.astype(np.complex64)


def has_jumps(coils: np.ndarray) -> bool:
    """Whether sensitivities (coils, y, x) change abruptly well inside their mask, as no coil's do."""
    inner = ndimage.binary_erosion(coils.any(axis=0), iterations=max(coils.shape[1] // 10, 1))
    along_y, along_x = (np.abs((coils * np.roll(coils, 1, axis).conj()).sum(0)) for axis in (1, 2))
    return bool(np.count_nonzero(inner & (np.minimum(along_y, along_x) < _MIN_LIKENESS)) >= _MIN_JUMPS)


def _reference_coil(ratios: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """A combination of the coils that sees all of the object: the principal one, unless that has a null.

    The phase winds around a null, and smoothing it there would leave a dark dot in the images.
    """
    rows, tissue = ratios.reshape(len(ratios), -1), weights.ravel() > 0
    principal = np.linalg.eigh((rows * weights.ravel()) @ rows.conj().T)[1][:, -1]
    rows = rows[:, tissue].astype(np.complex128)

    def evenness(combination: np.ndarray) -> float:
        seen = np.abs(combination.conj() @ rows)
        return float(np.quantile(seen, 0.001) / np.median(seen)) if seen.any() else 1.0

    if evenness(principal) > _NULL:
        return principal
    gram = rows @ rows.conj().T
    inverse = np.linalg.inv(gram + 1e-3 * np.trace(gram) * np.eye(len(gram)))
    even = inverse @ rows.sum(1)
    for _ in range(5):  # Towards the same size everywhere, with whatever phase it has.
        even = inverse @ (rows @ np.exp(-1j * np.angle(even.conj() @ rows)))
    return max(principal, even.astype(ratios.dtype), key=evenness)
