"""Our 2D back end: deapodise, take an oversampled FFT, and interpolate with a Kaiser-Bessel kernel.

This is Eq. (1.20) of Lee's thesis (2006), on packs of eight images. The adjoint is Eq. (1.18) without W.
"""

import math
import threading
from functools import lru_cache, partial

import numpy as np
from scipy import special
from scipy.fft import next_fast_len

from gadgets.numerics._fourier.backend import Backend, Terms
from gadgets.numerics._fourier.numba import fft, kernels
from gadgets.numerics._fourier.numba.simd import LANES, packs
from gadgets.numerics._phasor import phasor

_TABLE_STEPS = 512
_MIN_STRIP_PIXELS = 64 * 64  # Smaller strips save less than their phase ramps cost.


def beatty_beta(width: float, oversampling: float) -> float:
    """The Kaiser-Bessel shape with the least aliasing (Beatty, Nishimura and Pauly, 2005)."""
    return math.pi * math.sqrt(max((width / oversampling * (oversampling - 0.5)) ** 2 - 0.8, 0.0))


@lru_cache(maxsize=16)
def _table(width: int, beta: float) -> np.ndarray:
    distance = np.linspace(0, 1, _TABLE_STEPS + 1)[:, None] + np.arange(width) - width / 2
    shape = np.sqrt(np.clip(1 - (2 * distance / width) ** 2, 0, None))
    return (special.i0(beta * shape) / special.i0(beta)).astype(np.float32)


@lru_cache(maxsize=16)
def _axis(pixels: int, grid: int, width: int, beta: float) -> fft.Axis:
    root = np.sqrt(beta**2 - (np.pi * width * (np.arange(pixels) - pixels // 2) / grid) ** 2 + 0j)
    apodisation = width * np.sinc(root / (1j * np.pi)).real / special.i0(beta)
    return fft.plan_axis(grid, 1 / apodisation)


class _Scratch(threading.local):
    """Each thread's grids. Trajectories of one size share theirs, so that it stays in the cache."""

    def __init__(self) -> None:
        self.cells = lru_cache(maxsize=4)(self._allocate)
        self.buffer = packs(2 * kernels.BLOCK)

    @staticmethod
    def _allocate(height: int, pitch: int) -> np.ndarray:
        return packs(height + 3 * math.ceil(max(height, pitch) / pitch), pitch)


_scratch = _Scratch()


class NumbaBackend(Backend):
    """A trajectory's interpolation weights, for a kernel of `width` cells on a grid so much oversampled."""

    def __init__(self, traj: np.ndarray, shape: tuple[int, ...], width: int, oversampling: float) -> None:
        super().__init__(traj, shape)
        beta = beatty_beta(width, oversampling)
        sizes = [next_fast_len(max(math.ceil(n * oversampling), width), real=True) for n in shape]
        self._axes = [_axis(n, size, width, beta) for n, size in zip(shape, sizes, strict=True)]
        # An odd pitch keeps a column's cells from competing for the same cache sets.
        self._height, self._pitch = sizes[0] + width - 1, (sizes[1] + width - 1) | 1
        self._corners = np.zeros(_whole(len(traj)), np.uint32)
        self._taps = np.zeros((len(self._corners), 2, width), np.float32)
        kernels.look_up_taps(
            traj, np.array(sizes), self._pitch, _table(width, beta), self._corners, self._taps
        )
        self._pixels = math.prod(shape)
        self._plan_strips = partial(_plan_strips, traj, shape, width, oversampling)
        self._strips: dict[int, tuple[NumbaBackend, np.ndarray]] = {}

    def forward(self, images: np.ndarray) -> np.ndarray:
        flat = _padded(images.reshape(len(images), self._pixels))
        data = np.empty((len(images), len(self._corners)), np.complex64)
        cells, grid, buffer = self._workspace()
        for first in range(0, len(images), LANES):
            kernels.copy_images(grid, self.shape, flat[first : first + LANES], buffer, True)
            fft.to_grid(cells, self._height, *self._axes)
            kernels.gather(grid, self._corners, self._taps, data[first : first + LANES], buffer)
        return _cut(data, self.samples)

    def adjoint(self, data: np.ndarray) -> np.ndarray:
        return self._adjoint(_padded(data), np.ones(len(self._corners), np.float32))

    def weighted_adjoint(self, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
        data, weights = _padded(data), _padded(weights, np.float32)
        strips = min(LANES // (len(data) or LANES), self._pixels // _MIN_STRIP_PIXELS)
        return self._adjoint_in_strips(data, weights, strips) if strips > 1 else self._adjoint(data, weights)

    def _adjoint(self, data: np.ndarray, weights: np.ndarray) -> np.ndarray:
        images = np.empty((len(data), _whole(self._pixels)), np.complex64)
        cells, grid, buffer = self._workspace()
        for first in range(0, len(data), LANES):
            kernels.scatter(grid, self._corners, self._taps, data[first : first + LANES], weights, buffer)
            fft.from_grid(cells, self._height, *self._axes)
            kernels.copy_images(grid, self.shape, images[first : first + LANES], buffer, False)
        return _cut(images, self._pixels).reshape(len(data), *self.shape)

    def _adjoint_in_strips(self, data: np.ndarray, weights: np.ndarray, strips: int) -> np.ndarray:
        """Few images would leave lanes empty, so each lane takes a strip of one, on a smaller grid.

        This is as accurate as `adjoint`, but is not the exact transpose of `forward` that solvers need.
        """
        if strips not in self._strips:
            self._strips[strips] = self._plan_strips(strips)
        part, ramps = self._strips[strips]
        lanes = np.array([(0, s, coil) for coil in range(len(data)) for s in range(strips)], np.int64)
        images = np.empty((len(lanes), _whole(part._pixels)), np.complex64)
        cells, grid, buffer = part._workspace()
        kernels.scatter_terms(grid, part._corners, part._taps, lanes, weights[None], ramps, data, buffer)
        fft.from_grid(cells, part._height, *part._axes)
        kernels.copy_images(grid, part.shape, images, buffer, False)
        joined = _cut(images, part._pixels).reshape(len(data), -1, self.shape[1])
        return np.ascontiguousarray(joined[:, : self.shape[0]])

    def prepare(self, terms: Terms) -> Terms:
        return terms._replace(
            basis=_padded(terms.basis, np.float32),
            factors=_padded(terms.factors),
            coils=_padded(terms.coils),
            modulation=_padded(terms.modulation),
        )

    def forward_terms(self, terms: Terms, images: np.ndarray) -> np.ndarray:
        signal = np.zeros((terms.coils.shape[1], len(self._corners)), np.complex64)
        cells, grid, buffer = self._workspace()
        pixels = terms.mixing, terms.factors, terms.coils, _padded(images), buffer
        for lanes in _lanes(terms.slices.tobytes(), len(signal)):
            kernels.expand_terms(grid, self.shape, lanes, *pixels)
            fft.to_grid(cells, self._height, *self._axes)
            kernels.gather_terms(
                grid, self._corners, self._taps, lanes, terms.basis, terms.modulation, signal, buffer
            )
        return _cut(signal, self.samples)

    def adjoint_terms(self, terms: Terms, signal: np.ndarray) -> np.ndarray:
        images = np.zeros((len(terms.coils), terms.mixing.shape[1], terms.coils.shape[2]), np.complex64)
        cells, grid, buffer = self._workspace()
        samples = terms.basis, terms.modulation, _padded(signal), buffer
        for lanes in _lanes(terms.slices.tobytes(), len(signal)):
            kernels.scatter_terms(grid, self._corners, self._taps, lanes, *samples)
            fft.from_grid(cells, self._height, *self._axes)
            kernels.reduce_terms(
                grid, self.shape, lanes, terms.mixing, terms.factors, terms.coils, images, buffer
            )
        return _cut(images, self._pixels)

    def _workspace(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """This thread's cells, the grid at their start, and its buffer, cleared for lanes left unused."""
        cells = _scratch.cells(self._height, self._pitch)
        _scratch.buffer.fill(0)
        return cells, cells[: self._height], _scratch.buffer


def _plan_strips(
    traj: np.ndarray, shape: tuple[int, ...], width: int, oversampling: float, strips: int
) -> tuple[NumbaBackend, np.ndarray]:
    """The plan for a strip of rows, and the phase ramps (strips, samples) that move it to each place."""
    rows = math.ceil(shape[0] / strips)
    centres = np.arange(strips) * rows + rows // 2 - shape[0] // 2
    ramps = phasor(np.outer(centres, traj[:, 1].astype(np.float64)))
    return NumbaBackend(traj, (rows, shape[1]), width, oversampling), _padded(ramps)


@lru_cache(maxsize=256)
def _lanes(slices: bytes, coils: int) -> list[np.ndarray]:
    """Every (term, slice, coil), eight to a pack, for terms of these slices."""
    terms = enumerate(np.frombuffer(slices, np.int64))
    lanes = np.array([(term, s, coil) for term, s in terms for coil in range(coils)], np.int64)
    return np.split(lanes, range(LANES, len(lanes), LANES))


def _whole(length: int) -> int:
    """The length of a row as the kernels take it: one or more whole packs."""
    return max(length + -length % LANES, LANES)


def _padded(rows: np.ndarray, dtype: type = np.complex64) -> np.ndarray:
    """The rows with zeros up to their `_whole` length. Numba would compile anew for a read-only array."""
    length = rows.shape[-1]
    if length == _whole(length):
        return np.require(rows, dtype, ("C", "W"))
    padded: np.ndarray = np.empty((*rows.shape[:-1], _whole(length)), dtype)
    padded[..., :length], padded[..., length:] = rows, 0
    return padded


def _cut(rows: np.ndarray, length: int) -> np.ndarray:
    return np.ascontiguousarray(rows[..., :length])
