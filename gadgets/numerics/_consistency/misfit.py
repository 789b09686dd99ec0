"""The share of the signal that a model does not explain, beyond the noise:

    misfit² = Σ w (|y - A x|² - σ²) / Σ w (|y|² - σ²)

The weights w undo the sampling density in shells of |k|, so that an oversampled centre counts no more than it
does in the image. Each function gives None where the signal is too weak to tell.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from gadgets._engine.messages import Maps
from gadgets.numerics._cartesian.grid import Grid
from gadgets.numerics._cartesian.sense import Coils
from gadgets.numerics._coils.compress import compress_coils, principal_coils, strongest_coils
from gadgets.numerics._fourier.centred import to_image, to_kspace
from gadgets.numerics._shot import Shot
from gadgets.numerics._solvers.least_squares import least_squares

_MAX_K = 0.4  # Cycles per pixel. Further out, the roughness penalty and the matrix's edge leave a residual.
_MAX_CYCLES = 32  # Per field of view. Further out, noise would swamp the figure.
_MIN_REACH = 0.35  # Cycles per pixel.
_MAX_COILS = 3
_MIN_SNR = 3.0  # In power.
_CENTRE_MATRIX = {2: 32, 3: 12}
_MAX_CENTRE_SAMPLES = 10_000
_MIN_READOUTS = 16
_STRETCH, _MIN_STRETCHES, _MAX_STRETCHES = 32, 16, 96  # Of outer samples, for the noise's spectrum.
_EXCESS = 0.5  # The share of the noise's bound that is a margin.
_MAX_HIDDEN = 0.25
_MIN_SECOND_LOOK = 0.08  # A misfit below this is not worth explaining.


def misfit(
    data: np.ndarray,
    predicted: np.ndarray,
    radius: np.ndarray,
    axes: int,
    noise: float,
    max_hidden: float = np.inf,
) -> float | None:
    """The misfit of `predicted` to `data`, both (coils, samples), in a k-space of so many `axes`.

    `radius` is |k| in cycles per field of view, and `noise` is σ² summed over the coils. As that is an upper
    bound, it may hide a misfit. If the hidden one could pass `max_hidden`, the answer is None and not 0.
    """
    if not radius.size:
        return None
    shell = radius.astype(np.int64)
    weights = (shell + 0.5) ** (axes - 1) / np.bincount(shell)[shell]
    signal, left = (np.average(_power(part), weights=weights) - noise for part in (data, data - predicted))
    if signal <= _MIN_SNR * noise or (left <= 0 and _EXCESS * noise > max_hidden**2 * signal):
        return None
    return float(np.sqrt(max(left, 0) / signal))


def noise_power(data: np.ndarray, radius: np.ndarray) -> float:
    """An upper bound of σ², summed over the coils, from the outer samples of `data` (coils, samples).

    Signal is left there, but it fills only the middle of the receiver's band. Long readouts show the rest
    in their spectrum. For short ones second differences must do. They overweigh the edge of the band, where
    the receiver's filter weakens the noise, so their figure is doubled.
    """
    outer = np.flatnonzero(radius[1:-1] >= np.quantile(radius, 0.8))[-_MAX_CENTRE_SAMPLES:]
    if not outer.size:
        return np.inf
    stretches = outer[: len(outer) // _STRETCH * _STRETCH].reshape(-1, _STRETCH)
    stretches = stretches[np.ptp(stretches, axis=1) < _STRETCH][-_MAX_STRETCHES:]
    if len(stretches) >= _MIN_STRETCHES:
        return _spectral_floor(data[:, stretches])
    before, here, after = (data[:, outer + step] for step in range(3))
    return float(min(_power(here).mean(), 2 * _power(before - 2 * here + after).mean() / 6))


def _spectral_floor(stretches: np.ndarray) -> float:
    """The power of (coils, stretches, samples) in the quietest part of the band, with a margin for chance."""
    window = np.hanning(_STRETCH + 2)[1:-1]
    spectrum = _power(np.fft.fft(stretches * window)).mean(0) / np.square(window).sum()
    passed = np.fft.fftshift(spectrum)[_STRETCH // 8 : 1 - _STRETCH // 8]
    return 1.5 * float(np.convolve(passed, np.ones(4) / 4, "valid").min())


def misfit_of_image(shot: Shot, maps: Maps) -> float | None:
    """The misfit of `maps.image` to the shot, in its strongest few virtual coils."""
    data, radius = shot.data, _radius(shot)
    if maps.sensitivities is not None and len(data) > _MAX_COILS:
        data, maps = compress_coils(principal_coils(maps.sensitivities)[0][:_MAX_COILS], data, maps)
    kept = (np.linalg.norm(shot.traj, axis=1) < _MAX_K) & (radius < _MAX_CYCLES)
    if maps.image is None:
        return None
    predicted = shot.encoding(maps).forward(maps.image)  # Of all samples, whose plan is at hand.
    noise = noise_power(data, radius)
    return misfit(data[:, kept], predicted[:, kept], radius[kept], len(shot.shape), noise, _MAX_HIDDEN)


def falls_short(shot: Shot) -> bool:
    """Whether the trajectory ends far inside the matrix, as one of too small a scale does."""
    return bool(np.abs(shot.traj).max() < _MIN_REACH)


def misfit_of_centre(shot: Shot, maps: Maps, lengths: np.ndarray) -> float | None:
    """The misfit that the best small image leaves in the centre of k-space, where samples are redundant.

    `lengths` are those of the readouts. If there are many, each gets a real gain of its own, since a
    signal that fades or recovers over the frame is no fault.
    """
    radius, readout = _radius(shot), np.repeat(np.arange(len(lengths)), lengths)
    matrix = min(_CENTRE_MATRIX[len(shot.shape)], *shot.shape)
    kept = radius < _MAX_K * matrix
    share = _MAX_CENTRE_SAMPLES / max(kept.sum(), 1)
    kept &= readout * 0.6180339887 % 1 < share
    if kept.sum() < matrix or not shot.data[:, kept].any():
        return None
    # Straight readouts are often oversampled, and may then see an object beyond the field of view.
    # If they also end far inside the matrix, it is rather their scale that has enlarged the object.
    sees_beyond = _is_straight(shot.traj[kept], readout[kept]) and not falls_short(shot)
    size = matrix * (2 if sees_beyond else 1)
    traj = (shot.traj[kept] * np.array(shot.shape[::-1]) / matrix).astype(np.float32)
    small = replace(shot.part(kept), traj=traj, shape=(size,) * len(shot.shape))
    maps, mixing = _coarse(maps, shot.shape, matrix, size), strongest_coils(small.data, _MAX_COILS)
    data = mixing @ small.data
    if maps.sensitivities is not None:
        maps = compress_coils(mixing, small.data, maps)[1]
    small, noise = replace(small, data=data), noise_power(mixing @ shot.data, radius)
    predicted = _fitted(small, maps)
    found = misfit(data, predicted, radius[kept], len(shot.shape), noise)
    if len(lengths) < _MIN_READOUTS or found is None or found < _MIN_SECOND_LOOK:
        return found
    shared = np.bincount(readout[kept], (data * predicted.conj().astype(complex)).real.sum(0))
    gains = shared / np.maximum(np.bincount(readout[kept], _power(predicted)), 1e-300)
    predicted = _fitted(replace(small, modulation=small.modulation * gains[readout[kept]]), maps)
    return min(found, misfit(data, predicted, radius[kept], len(shot.shape), noise) or 0.0)


def misfit_of_repeats(data: np.ndarray, cells: np.ndarray) -> float | None:
    """The misfit of Cartesian samples to the mean of those in the same cell. None if few cells are repeated.

    `data` is (coils, samples), and `cells` are whole kx, ky[, kz] in cycles per field of view.
    """
    radius = np.linalg.norm(cells, axis=1)
    near = np.flatnonzero(radius < _MAX_CYCLES)
    cell = np.ravel_multi_index(tuple(cells[near].T + _MAX_CYCLES), (2 * _MAX_CYCLES,) * cells.shape[1])
    _, cell, counts = np.unique(cell, return_inverse=True, return_counts=True)
    if not counts.size or (counts > 1).mean() < 0.5:
        return None
    sums = np.zeros((len(counts), len(data)), complex)
    np.add.at(sums, cell, data[:, near].T)
    return misfit(
        data[:, near], sums[cell].T / counts[cell], radius[near], cells.shape[1], noise_power(data, radius)
    )


def misfit_of_unfolding(folded: Grid, unfolded: Grid, coils: Coils) -> float | None:
    """The misfit of a SENSE image, given as its k-space, to the sampled cells of its strongest coils."""
    axes, sampled = range(folded.sampled.ndim), folded.sampled
    image, data = to_image(unfolded.values[0], axes), coils.mixing[:_MAX_COILS] @ folded.values[:, sampled]
    predicted = np.array([to_kspace(one * image, axes)[sampled] for one in coils.sensitivities[:_MAX_COILS]])
    radius = np.linalg.norm(np.argwhere(sampled) - np.array(sampled.shape) // 2, axis=1)
    near = radius < _MAX_CYCLES
    return misfit(data[:, near], predicted[:, near], radius[near], sampled.ndim, noise_power(data, radius))


def _fitted(shot: Shot, maps: Maps) -> np.ndarray:
    """The signal of the best image. Without sensitivities, each coil has an image of its own."""
    encoding, precondition = shot.encoding(maps), shot.preconditioner(maps, 0.01)
    parts = shot.data[:, None] if maps.sensitivities is None else [shot.data]
    solve = partial(least_squares, encoding, beta=0.003, iterations=15, precondition=precondition)
    return np.vstack([encoding.forward(solve(part)) for part in parts])


def _power(data: np.ndarray) -> np.ndarray:
    return np.asarray(np.square(np.abs(data), dtype=np.float64).sum(0))


def _radius(shot: Shot) -> np.ndarray:
    return np.asarray(np.linalg.norm(shot.traj * np.array(shot.shape[::-1], np.float32), axis=1))


def _is_straight(traj: np.ndarray, readout: np.ndarray) -> bool:
    """Whether the first of these readouts runs along one line."""
    first = traj[readout == readout[0]]
    spreads = np.linalg.svd(first - first.mean(0), compute_uv=False)
    return len(spreads) > 1 and bool(spreads[1] < 0.1 * spreads[0])


def _coarse(maps: Maps, shape: tuple[int, ...], matrix: int, size: int) -> Maps:
    """The maps on `size` pixels, of which `matrix` span the field of view, and with no image."""
    places = (np.arange(size) - size // 2) / matrix
    index = np.ix_(*[np.clip(np.rint(places * n).astype(int) + n // 2, 0, n - 1) for n in shape])
    arrays = {name: a[(..., *index)] for name, a in vars(maps).items() if isinstance(a, np.ndarray)}
    return replace(replace(maps, **arrays), image=None)
