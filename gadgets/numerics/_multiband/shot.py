"""A multiband group's lines as a `Shot`, which the solver and the field tracker take like any other.

Slice j has the factor exp(-i 2π kz z_j) on each line (blipped CAIPI; Setsompop and others, 2012).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from gadgets._engine.messages import Maps
from gadgets.numerics._cartesian.grid import line_resampling
from gadgets.numerics._operator.lines import ColumnCoils, ColumnInverse, LineEncoding
from gadgets.numerics._phasor import phasor
from gadgets.numerics._shot import Shot, centre_time_s
from gadgets.numerics._solvers.cg import LinearMap

MAX_INVERSE_BYTES = 128 << 20
_MAX_ITERATIONS = 3  # With the inverse, further steps change less than the noise does.


class Regridded(NamedTuple):
    """Lines on whole cells of kx, which rises along each."""

    data: np.ndarray  # (coils, samples)
    traj: np.ndarray  # (samples, 2) in cycles per pixel
    times_s: np.ndarray  # (samples,) when its line passed kx = 0
    direction: np.ndarray  # (samples,) 1 if its line was read forward, else -1


def regrid(
    data: np.ndarray, traj: np.ndarray, times_s: np.ndarray, lines: list[np.ndarray], width: int
) -> Regridded:
    """The `lines`, each a list of its samples, resampled from any ramps to a matrix `width` wide."""
    values, cells, facts = [], [], []
    plans: dict[bytes, tuple[np.ndarray | None, np.ndarray]] = {}  # A train has two kinds of line.
    for line in lines:
        kx, samples = traj[line, 0], data[:, line[0] : line[-1] + 1]
        sign = 1 if kx[-1] > kx[0] else -1
        matrix, columns = plans.get(key := kx.tobytes()) or plans.setdefault(key, _plan(kx, width))
        values.append(samples[:, ::sign] if matrix is None else samples @ matrix)
        cells.append(columns)
        echo = line[np.abs(kx).argmin()]
        facts.append((traj[echo, 1], times_s[echo], sign))
    ky, line_s, direction = np.repeat(facts, [len(columns) for columns in cells], axis=0).T
    traj = np.column_stack([np.concatenate(cells) / width, ky]).astype(np.float32)
    return Regridded(np.concatenate(values, axis=1), traj, line_s, direction)


def _plan(kx: np.ndarray, width: int) -> tuple[np.ndarray | None, np.ndarray]:
    """A line's resampling, or None if it is on the grid already, and its cells in rising order."""
    whole = np.rint(kx * width)
    if np.abs(kx * width - whole).max() < 1e-3 and len(kx) <= width and np.diff(whole).all():
        return None, np.sort(whole)
    return line_resampling(kx.astype(np.float32).round(6).tobytes(), width)


@dataclass(frozen=True, eq=False)
class LineShot(Shot):
    """A `Shot` of regridded lines, whose operator is `LineEncoding`.

    kx_shifts  (slices, samples): each slice's own ghost, as a shift of its lines in cycles per pixel.
    inverse    The preconditioner, which the frames of a scan share.
    """

    kx_shifts: np.ndarray | None = None
    inverse: "SharedInverse | None" = None

    def encoding(self, maps: Maps, tolerance: float = 0.0) -> LineEncoding:
        shared = self.inverse.coils_of(maps) if self.inverse else None
        model = self._model(replace(maps, phase=None) if shared else maps)
        return LineEncoding(
            self.traj, self.times_s, self.shape, **model, kx_shifts=self.kx_shifts, by_column=shared
        )

    def part(self, kept: np.ndarray | slice) -> Self:
        return replace(
            super().part(kept), kx_shifts=None if self.kx_shifts is None else self.kx_shifts[:, kept]
        )

    def is_sampled_like(self, other: Self) -> bool:
        return super().is_sampled_like(other) and np.array_equal(self.kx_shifts, other.kx_shifts)  # type: ignore[arg-type]

    def solve(self, maps: Maps, beta: float, iterations: int) -> np.ndarray:
        return super().solve(maps, beta, min(iterations, _MAX_ITERATIONS) if self.inverse else iterations)

    @property
    def support(self) -> np.ndarray:
        return np.ones(self.shape, bool)

    def preconditioner(self, maps: Maps, beta: float) -> LinearMap | None:
        return self.inverse.under(maps) if self.inverse else None


@dataclass(frozen=True, eq=False)
class SharedInverse:
    """The columns' inverse for a scan's first `shot` and `maps`. A checkpoint holds only those two."""

    shot: LineShot
    maps: Maps

    @classmethod
    def if_small(cls, shot: LineShot, maps: Maps) -> Self | None:
        """None if the factors would take more than `MAX_INVERSE_BYTES`."""
        assert maps.sensitivities is not None
        seen = maps.sensitivities.any(axis=1).sum(axis=(0, 1))
        return cls(replace(shot, data=shot.data[:0]), maps) if 4 * seen @ seen <= MAX_INVERSE_BYTES else None

    @cached_property
    def _inverse(self) -> ColumnInverse:
        return ColumnInverse(self.shot.encoding(self.maps), self.shot.image_beta)

    @cached_property
    def _coils(self) -> ColumnCoils:
        return ColumnCoils.of(self.shot._model(self.maps)["sensitivities"])

    def coils_of(self, maps: Maps) -> ColumnCoils | None:
        """The coils as the operator holds them, if these maps still have the first ones."""
        is_same = maps.sensitivities is self.maps.sensitivities and maps.phase is self.maps.phase
        return self._coils if is_same else None

    def under(self, maps: Maps) -> LinearMap:
        """For a field that has since changed by a few Hz, which turns a pixel but hardly moves it."""
        centre_s = np.float32(centre_time_s(self.shot.traj, self.shot.times_s))
        turn = phasor((maps.field_hz - self.maps.field_hz) * centre_s)
        return lambda images: self._inverse(images * turn) * turn.conj()

    def __getstate__(self) -> dict[str, object]:
        return {"shot": self.shot, "maps": self.maps}
