"""Checking the blips that a header declares against the data.

MRD gives `deltaKz` no sign, unit or origin, and a wrong one gives a wrong image. With more coils than slices
the right blips leave a far smaller residual than any others, and a few columns suffice to show it.
"""

from collections.abc import Sequence
from dataclasses import replace
from operator import itemgetter
from typing import NamedTuple

import numpy as np

from gadgets._engine.messages import Maps
from gadgets.numerics._multiband.shot import LineShot
from gadgets.numerics._operator.lines import ColumnInverse, line_starts
from gadgets.numerics._phasor import phasor

_BETA = 1e-4
_COLUMNS = 5
_CLEAR_RATIO = 0.7
_GOOD_RESIDUAL, _GOOD_WITH_FAT = 0.05, 0.2
_MIN_SPARE = 0.05
_MAX_SHIFT = 6
_MAX_PERIOD = 12


class Blips(NamedTuple):
    """kz rises by `per_mm` cycles per mm with each cell of ky. The plane at `origin_mm` gets no phase.

    With `period_cells`, kz is a sawtooth that falls back at ky = `return_cell`. That differs from the ramp
    only if the origin is none of the slices.
    """

    per_mm: float
    origin_mm: float = 0.0
    period_cells: int = 0
    return_cell: float = 0.0

    def modulation(self, ky_cells: np.ndarray, offsets_mm: Sequence[float]) -> np.ndarray:
        """exp(-i 2π kz z), (slices, samples)."""
        if self.period_cells:
            ky_cells = ky_cells - self.period_cells * ((ky_cells - self.return_cell) // self.period_cells)
        return phasor(np.outer(np.subtract(offsets_mm, self.origin_mm), self.per_mm * ky_cells))


class Readings(NamedTuple):
    """What a header's `deltaKz` may mean. The first of the `likely` ones is our own convention."""

    likely: list[Blips]
    others: list[Blips]
    skip: int
    isocentre_mm: float

    def unfollowed(self, per_mm: float, gap_mm: float) -> list[Blips]:
        """These blips if the receiver does not follow the group's distance from the isocentre."""
        if not per_mm:
            return []
        lines = 1 / abs(per_mm * self.skip * gap_mm)
        period = round(lines) if lines < _MAX_PERIOD and abs(lines - round(lines)) < 0.05 else 0
        ramp = Blips(per_mm, self.isocentre_mm)
        returns = (-n * self.skip - 0.25 for n in range(period))  # Between lines, be they on half cells.
        return [ramp, *(ramp._replace(period_cells=period * self.skip, return_cell=ky) for ky in returns)]


def readings(per_mm: float, offsets_mm: Sequence[float], skip: int, isocentre_mm: float) -> Readings:
    """For lines that are `skip` cells apart. The others have the usual shifts, whatever the header says."""

    def every(steps: Sequence[float], origins_mm: Sequence[float]) -> list[Blips]:
        return [Blips(sign * step, mm) for step in steps for mm in origins_mm for sign in (1, -1)]

    gap_mm, stated = offsets_mm[1] - offsets_mm[0], [per_mm / skip, per_mm]
    usual = [0.0, *(1 / (n * skip * gap_mm) for n in range(2, _MAX_SHIFT + 1))]
    origins_mm = [offsets_mm[0], 0.0, float(np.mean(offsets_mm))]
    likely = every(stated, origins_mm)
    others = every(stated + usual, [*origins_mm, *offsets_mm[1:], isocentre_mm])
    is_usual = np.isclose(np.abs(stated)[:, None], np.abs(usual), rtol=0.02, atol=0).any()
    likely, others = (likely, others) if is_usual else (likely + others, [])
    return Readings(likely, others, skip, isocentre_mm)


def best_blips(
    shot: LineShot, maps: Maps, offsets_mm: Sequence[float], given: Readings, has_fat: bool = False
) -> tuple[Blips, float]:
    """The first reading, unless a later one fits clearly better, and its relative residual.

    `shot` has no blips in its modulation yet. Displaced fat leaves a residual under the right ones too.
    """
    few, maps = _few_columns(shot, maps)
    assert maps.sensitivities is not None
    ky_cells = few.traj[:, 1] * few.shape[0]
    lines = np.unique(ky_cells)[:_MAX_PERIOD]  # Blips that agree over these are the same.
    # The solution absorbs a share of any residual, and this is what remains.
    spare = np.sqrt(max(1 - np.count_nonzero(maps.sensitivities.any(axis=1)) / few.data.size, _MIN_SPARE))
    good = _GOOD_WITH_FAT if has_fat else _GOOD_RESIDUAL
    found: dict[tuple[complex, ...], tuple[Blips, float]] = {}

    def best_with(candidates: list[Blips]) -> tuple[Blips, float]:
        for blips in candidates:
            factors = blips.modulation(lines, offsets_mm)
            if (key := tuple((10 * factors * factors[:, :1].conj()).round().ravel())) not in found:
                trial = replace(few, modulation=few.modulation * blips.modulation(ky_cells, offsets_mm))
                found[key] = blips, _residual(trial, maps) / spare
        return min(found.values(), key=itemgetter(1))

    first, gap_mm = best_with(given.likely[:1]), offsets_mm[1] - offsets_mm[0]
    for candidates in (given.likely, given.others):
        # A wrong origin can leave a small residual and yet a ghost, so a good fit does not excuse this trial.
        blips, residual = best_with(candidates)
        for sign in (1, -1) if residual < _CLEAR_RATIO * first[1] or residual > good else (1,):
            best = best_with(given.unfollowed(sign * blips.per_mm, gap_mm))
        if best[1] < good:
            break
    return best if best[1] < _CLEAR_RATIO * first[1] else first


def _residual(shot: LineShot, maps: Maps) -> float:
    encoding = shot.encoding(maps)
    image = ColumnInverse(encoding, _BETA)(encoding.adjoint(shot.data))
    return float(np.linalg.norm(shot.data - encoding.forward(image)))


def _few_columns(shot: LineShot, maps: Maps) -> tuple[LineShot, Maps]:
    """The same problem for some strong columns alone, side by side, with data of norm 1."""
    width, starts = shot.shape[1], line_starts(shot.traj, shot.times_s)
    waves = phasor(-np.outer(shot.traj[:, 0], np.arange(width) - width // 2))
    data = shot.data / (np.abs(shot.data).max() or 1)
    parts = zip(np.split(data, starts[1:], axis=1), np.split(waves, starts[1:]), strict=True)
    hybrid = np.stack([line @ wave for line, wave in parts], axis=1)  # (coils, lines, x)
    energy = np.cumsum(np.square(np.abs(hybrid)).sum(axis=(0, 1)))
    columns = np.searchsorted(energy, (np.arange(_COLUMNS) + 0.5) / _COLUMNS * energy[-1])
    x = np.arange(_COLUMNS) - _COLUMNS // 2
    data = (hybrid[..., columns] @ phasor(np.outer(x, x) / _COLUMNS)).reshape(len(data), -1)
    sample = starts.repeat(_COLUMNS)
    few = replace(
        shot,
        data=data / (np.linalg.norm(data) or 1),
        traj=np.column_stack([np.tile(x / _COLUMNS, len(starts)), shot.traj[sample, 1]]),
        times_s=shot.times_s[sample],
        shape=(shot.shape[0], _COLUMNS),
        modulation=shot.modulation[:, sample],
        kx_shifts=None,
    )
    return few, Maps(**{name: a[..., columns] for name, a in vars(maps).items() if a is not None})
