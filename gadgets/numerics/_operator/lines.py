"""`Encoding` for lines along kx, which falls apart by columns and needs no approximation.

A line is short, so it counts as one instant. After a transform along kx, column x of all slices then gives

    y[c, line, x] = Σ_s Σ_y E[line, x, s, y] · sensitivities[s, c, y, x] · image[s, y, x]

with E the product of the line's modulation, its Fourier factor along y, and the field's and decay's.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import blas, lapack

from gadgets._input.errors import InputError
from gadgets.numerics._operator.encoding import Encoding, _per_slice
from gadgets.numerics._phasor import phasor

_MAX_STEPS = 8  # The kinds of step from line to line whose factors are kept.
_RIDGE = 1e-4  # Of the gain. It keeps a factorisation in single precision from breaking down.


def line_starts(traj: np.ndarray, times_s: np.ndarray) -> np.ndarray:
    """The first sample of each run that shares its ky and its time, and along which kx rises."""
    ends = (np.diff(traj[:, 1]) != 0) | (np.diff(times_s) != 0) | (np.diff(traj[:, 0]) <= 0)
    return np.append(0, np.flatnonzero(ends) + 1)


class ColumnCoils(NamedTuple):
    """Sensitivities by column, without the pixels that no coil sees. A scan's frames can share them.

    Within a column each slice has a block of places, as long as its longest column needs.
    """

    columns: np.ndarray  # (columns,) those that give any signal
    pixels: np.ndarray  # (columns, places) as s · rows + y
    blocks: list[slice]  # Each slice's places.
    coils: np.ndarray  # (columns, places, coils)

    @classmethod
    def of(cls, sensitivities: np.ndarray) -> Self:
        """From (slices, coils, y, x)."""
        seen = np.asarray(sensitivities.any(axis=1)).transpose(2, 0, 1)
        columns, (slices, coils, rows, _) = np.flatnonzero(seen.any(axis=(1, 2))), sensitivities.shape
        lengths = seen.sum(axis=2).max(axis=0).tolist()
        seen_first = np.argsort(~seen[columns], axis=2, kind="stable")
        pixels = np.hstack([s * rows + seen_first[:, s, :length] for s, length in enumerate(lengths)])
        blocks = [slice(end - n, end) for n, end in zip(lengths, np.cumsum(lengths).tolist(), strict=True)]
        by_column = sensitivities.transpose(3, 0, 2, 1).reshape(-1, slices * rows, coils)
        return cls(columns, pixels, blocks, by_column[columns[:, None], pixels].astype(np.complex64))


class LineEncoding(Encoding):
    """The arguments are those of `Encoding`, for 2D samples on lines as `line_starts` finds them.

    kx must be whole cycles per field of view, and a line's samples share the `modulation` of its first.

    kx_shifts  (slices, samples), in cycles per pixel: each slice sees kx + its shift. One for each line.
    by_column  The sensitivities as `ColumnCoils`, which then stand for them.
    """

    terms, error = 0, 0.0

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
        kx_shifts: np.ndarray | None = None,
        by_column: ColumnCoils | None = None,
    ) -> None:
        field, rate, coils, modulation = _per_slice(
            shape, len(traj), field_hz, r2star_per_s, None if by_column else sensitivities, modulation
        )
        (rows, width), self.times_s = shape, np.asarray(times_s, np.float64)
        self.columns, self._pixels, blocks, self._coils = by_column or ColumnCoils.of(
            coils.reshape(*coils.shape[:2], *shape)
        )
        self.shape, self.coils, self.dimensions = (len(field), rows, width), self._coils.shape[2], 2
        self._places = self._pixels * width + self.columns[:, None]  # In a stack of images, flattened.
        starts, x = line_starts(traj, self.times_s), self.columns - width // 2
        lines = np.repeat(np.arange(len(starts)), np.diff(starts, append=len(traj)))
        self._cells = lines * width + np.rint(traj[:, 0] * width).astype(np.int64) % width
        self._waves = phasor(np.outer(x, np.arange(width)) / width)
        self._gain = float(np.square(np.abs(modulation)).sum()) / len(modulation)
        self._filled = np.sqrt(np.bincount(lines), dtype=np.float32)
        factors = modulation[:, starts].T[:, None].astype(np.complex64)
        if kx_shifts is not None:
            factors = factors * phasor(kx_shifts[:, starts].T[:, None] * x[:, None])
        field, rate = (np.take(a, self._places).astype(np.float32) for a in (field, rate))
        y = self._pixels % rows - rows // 2
        matrix = _line_factors(traj[starts, 1], self.times_s[starts], te_s, y, field, rate)
        for s, block in enumerate(blocks):
            matrix[..., block] *= factors[..., s, None]
        self._matrix = matrix.swapaxes(0, 1)

    @property
    def gain(self) -> float:
        return self._gain

    def over_time(self, functions: Callable[[np.ndarray], np.ndarray]) -> Self:
        raise NotImplementedError("images that change along the readout need the general Encoding")

    def forward(self, images: np.ndarray) -> np.ndarray:
        if images.shape != self.shape:
            raise InputError(f"expected images of shape {self.shape}, and received {images.shape}")
        columns, lines, _ = self._matrix.shape
        flat = images.take(self._places).astype(np.complex64)[..., None]
        hybrid = (self._coils * flat).mT @ self._matrix.mT  # (columns, coils, lines)
        kspace = hybrid.reshape(columns, self.coils * lines).T @ self._waves
        return kspace.reshape(self.coils, -1).take(self._cells, axis=1)

    def adjoint(self, signal: np.ndarray) -> np.ndarray:
        if signal.shape != (wanted := (self.coils, len(self.times_s))):
            raise InputError(f"expected a signal of (coils, samples) = {wanted}, and received {signal.shape}")
        (columns, lines, _), width = self._matrix.shape, self.shape[2]
        # The conjugate of the result is formed, which leaves the large matrix as it is.
        kspace = np.zeros((self.coils, lines * width), np.complex64)
        kspace[:, self._cells] = signal.conj()
        hybrid = (self._waves @ kspace.reshape(-1, width).T).reshape(columns, self.coils, lines)
        flat = np.einsum("xpc,xpc->xp", self._matrix.mT @ hybrid.mT, self._coils).conj()
        images = np.zeros(self.shape, np.complex64)
        images.put(self._places, flat)
        return images

    def column_normal(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """The pixels of `columns[index]` that a coil sees, as s · rows + y, and their block of AᴴA.

        Only the block's upper triangle is filled.
        """
        seen = np.flatnonzero(self._coils[index].any(axis=1))
        lines, coils = self._matrix[index][:, seen] * self._filled[:, None], self._coils[index][seen].T
        return self._pixels[index, seen], blas.cherk(1, lines, trans=2) * blas.cherk(1, coils, trans=2)


def _line_factors(
    ky: np.ndarray, times_s: np.ndarray, te_s: float, y: np.ndarray, field_hz: np.ndarray, rate: np.ndarray
) -> np.ndarray:
    """exp(-R2* (t - TE) - i 2π (f t + ky y)) as (lines, columns, places).

    An echo train takes equal steps, so each line's factors are the last one's times a kept step.
    """

    def factor(k: float, field_s: float, decay_s: float) -> np.ndarray:
        return phasor(field_hz * field_s + (k * y).astype(np.float32)) * np.exp(-rate * decay_s)

    result = np.empty((len(ky), *field_hz.shape), np.complex64)
    steps: dict[tuple[float, float], np.ndarray] = {}
    last_k = last_s = np.nan
    for line, (k, t) in enumerate(zip(ky.tolist(), times_s.tolist(), strict=True)):
        key = round(k - last_k, 6), round(t - last_s, 9)
        if line and key not in steps and len(steps) < _MAX_STEPS:
            steps[key] = factor(k - last_k, t - last_s, t - last_s)
        if key in steps:
            np.multiply(result[line - 1], steps[key], out=result[line])
        else:
            result[line] = factor(k, t, t - te_s)
        last_k, last_s = k, t
    return result


class ColumnInverse:
    """(AᴴA + β · gain · CᴴC)⁻¹ by a Cholesky factor for each column, as a preconditioner.

    It leaves out only the penalty's coupling of neighbouring columns. Pixels that no coil sees get 0.
    """

    def __init__(self, encoding: LineEncoding, beta: float) -> None:
        rows, weight = encoding.shape[1], beta * encoding.gain
        self._blocks = []
        for index, column in enumerate(encoding.columns.tolist()):
            seen, normal = encoding.column_normal(index)
            normal[np.diag_indices(len(seen))] += 4 * weight + _RIDGE * normal.diagonal().real.max()
            beside = np.flatnonzero((np.diff(seen) == 1) & (seen[1:] % rows > 0))
            normal[beside, beside + 1] -= weight
            factor, failed = lapack.cpotrf(normal, overwrite_a=True, clean=False)
            if not failed:
                self._blocks.append((column, seen, lapack.ctrttp(factor)[0]))

    def __call__(self, images: np.ndarray) -> np.ndarray:
        slices, rows, width = images.shape
        flat = np.ascontiguousarray(images.transpose(2, 0, 1), np.complex64).reshape(width, -1)
        result = np.zeros_like(flat)
        for column, seen, factor in self._blocks:
            result[column, seen] = lapack.cpptrs(len(seen), factor, flat[column, seen, None])[0][:, 0]
        return np.ascontiguousarray(result.reshape(width, slices, rows).transpose(1, 2, 0))
