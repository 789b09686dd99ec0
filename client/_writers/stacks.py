"""Sorting images into stacks: evenly spaced parallel slices, which one affine describes."""

from array import array
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from client._writers.timing import Period
from gadgets import Geometry, Image
from gadgets._mrd.codec.images import IMAGE_TYPES
from gadgets._mrd.geometry import with_directions
from gadgets._mrd.image import UNITS, USER_COUNTERS

_COUNTERS = ("echo", "index", "cardiac", "set", "channel", "average", *map(str.lower, USER_COUNTERS))
_QUANTITIES = UNITS.keys() | IMAGE_TYPES.keys()
_NUMBERED = "|".join(["stack", "series", *_COUNTERS])
# Matches every `Stack.suffix`. Only our own words and numbers are in one, never a server's text.
SUFFIX_PATTERN = rf"_(?:{'|'.join(sorted(_QUANTITIES))}|series-\d+)(?:_part-phase|_(?:{_NUMBERED})-\d+)*"
_SAME_MM = 0.01


class Kind(NamedTuple):
    """What the images of a stack share, apart from geometry."""

    quantity: str
    angle: bool  # The phase of a complex image.
    counters: tuple[int, ...]
    shape: tuple[int, ...]  # (z, y, x)
    series: int


def counters_of(image: Image, channel: int) -> tuple[int, ...]:
    user = (*image.user, *[0] * len(USER_COUNTERS))[: len(USER_COUNTERS)]
    return image.contrast, image.index, image.phase, image.set, channel, image.average, *user


def number_in(meta: Mapping[str, Any], name: str) -> float | None:
    try:
        return value if np.isfinite(value := float(meta[name])) else None
    except (KeyError, TypeError, ValueError, OverflowError):
        return None


@dataclass
class Slab:
    """The images of one kind in one place."""

    first: Image  # Without pixels.
    arrivals: array  # Each one's repetition, offset in the spool and time stamp, by turns.
    peak: float = 0.0
    late: Image | None = None  # Likewise, the first repetition's, if it has a later echo than the rest.


@dataclass(kw_only=True, eq=False)
class Stack:
    kind: Kind
    slabs: list[Slab]
    affine: np.ndarray  # From (x, y, z, 1) in voxels to LPS in mm.
    repetitions: list[int]
    offsets: np.ndarray  # (times, slabs) in the spool; -1 where an image is missing.
    stamps: np.ndarray  # Likewise, their time stamps.
    assumed: bool  # The slices' positions were not given.
    suffix: str = ""
    period: Period = field(default_factory=Period)
    in_series: bool = False  # It is one volume of a time series that is written volume by volume.

    @property
    def timed(self) -> bool:
        return self.in_series or len(self.repetitions) > 1

    @property
    def step_s(self) -> float | None:
        """The time between volumes. A map may come every few repetitions."""
        strides = set(np.diff(self.repetitions).tolist())
        stride = max(1, *strides) if len(strides) == 1 else 1
        return self.period.seconds and round(self.period.seconds * stride, 9)

    @property
    def peak(self) -> float:
        return max(slab.peak for slab in self.slabs)

    @property
    def units(self) -> str:
        return "rad" if self.kind.angle else self.slabs[0].first.units

    @property
    def label(self) -> str:
        """For display only: it holds a server's text."""
        return " ".join([self.kind.quantity, *(word for word in self.suffix.split("_")[2:] if "-" in word)])

    def number(self, attribute: str) -> float | None:
        return number_in(self.slabs[0].first.meta, attribute)

    @property
    def late_te_ms(self) -> float | None:
        """The echo time of the first volume, if that is later than the others'."""
        late = self.slabs[0].late
        leads = late and len(self.repetitions) > 1 and self.repetitions[0] == late.repetition
        return number_in(late.meta, "EchoTime") if late and leads else None

    @property
    def thickness_mm(self) -> float:
        return float(np.linalg.norm(_affine(self.slabs[0].first.geometry, self.kind.shape)[:3, 2]))


def stacks_of(slabs: dict[Kind, list[Slab]]) -> list[Stack]:
    """The stacks with a suffix each, magnitudes first."""
    quantities = sorted({kind.quantity for kind in slabs}, key=lambda name: (name != "magnitude", name))
    stacks = []
    for number, quantity in enumerate(quantities, 1):
        kinds = sorted(kind for kind in slabs if kind.quantity == quantity)
        varying = [n for n in range(len(_COUNTERS)) if len({kind.counters[n] for kind in kinds}) > 1]
        by_series = len({kind._replace(series=0) for kind in kinds}) < len(kinds)
        named: dict[str, list[Stack]] = {}
        for kind in kinds:
            suffix = suffix_of(kind, number, varying) + f"_series-{kind.series}" * by_series
            named.setdefault(suffix, []).extend(split(kind, slabs[kind]))
        for suffix, parts in named.items():
            for place, stack in enumerate(parts, 1):
                stack.suffix = suffix + (f"_stack-{place}" if len(parts) > 1 else "")
            stacks += parts
    return stacks


def suffix_of(kind: Kind, number: int, counters: Iterable[int]) -> str:
    """With the counters at these places. `number` stands for a quantity that has no word of ours."""
    words = [kind.quantity if kind.quantity in _QUANTITIES else f"series-{number}"]
    words += [f"{_COUNTERS[n]}-{kind.counters[n] + 1}" for n in counters] + ["part-phase"] * kind.angle
    return "_" + "_".join(words)


def _affine(geometry: Geometry, shape: tuple[int, ...]) -> np.ndarray:
    geometry, sizes = with_directions(geometry), np.array(shape[::-1])
    axes = np.array([geometry.read_dir, geometry.phase_dir, geometry.slice_dir]).T
    if np.linalg.matrix_rank(axes) < 3:
        axes = np.eye(3)
    fov_mm = np.array(geometry.fov_mm)
    voxel_mm = np.where(np.isfinite(fov_mm) & (fov_mm > 0), fov_mm / sizes, 1.0)
    affine = np.eye(4)
    affine[:3, :3] = axes / np.linalg.norm(axes, axis=0) * voxel_mm
    affine[:3, 3] = np.nan_to_num(geometry.position_mm) - affine[:3, :3] @ (sizes // 2)
    return affine


def split(kind: Kind, slabs: list[Slab]) -> list[Stack]:
    """Slices in line with each other, in runs of even spacing. A 3D image stands alone."""
    lines: list[list[tuple[float, np.ndarray, Slab]]] = []
    for slab in sorted(slabs, key=lambda slab: slab.first.slice):
        affine = _affine(slab.first.geometry, kind.shape)
        normal = affine[:3, 2] / np.linalg.norm(affine[:3, 2])
        entry = (float(affine[:3, 3] @ normal), affine, slab)
        for line in lines if kind.shape[0] == 1 else ():
            change = (affine - line[0][1])[:3]
            aside_mm = np.cross(change[:, 3], normal)
            if max(np.abs(change[:, :3] * kind.shape[::-1]).max(), np.abs(aside_mm).max()) < _SAME_MM:
                line.append(entry)
                break
        else:
            lines.append([entry])
    stacks = []
    for line in lines:
        if np.ptp([entry[0] for entry in line]) < _SAME_MM:
            stacks.append(_stack(kind, [entry[2] for entry in line], line[0][1], assumed=len(line) > 1))
            continue
        line.sort(key=lambda entry: entry[0])
        while line:
            count = _even_run(np.array([entry[0] for entry in line]))
            run, line = line[:count], line[count:]
            affine = run[0][1].copy()
            if count > 1:
                affine[:3, 2] *= (run[-1][0] - run[0][0]) / (count - 1) / np.linalg.norm(affine[:3, 2])
            stacks.append(_stack(kind, [entry[2] for entry in run], affine, assumed=False))
    return stacks


def _even_run(along_mm: np.ndarray) -> int:
    """How many of the sorted positions, from the first, are evenly spaced."""
    steps = np.diff(along_mm)
    even = (steps > _SAME_MM) & (np.abs(steps - steps[:1]) < _SAME_MM)
    return 1 + int(np.cumprod(even).sum())


def _stack(kind: Kind, slabs: list[Slab], affine: np.ndarray, assumed: bool) -> Stack:
    # An image that comes twice in a repetition makes another time point, so that none is lost.
    counts: Counter[int] = Counter()
    for slab in slabs:
        counts |= Counter(slab.arrivals[::3])
    repetitions = sorted(counts.elements())
    offsets, stamps = np.full((2, len(repetitions), len(slabs)), -1)
    for column, slab in enumerate(slabs):
        arrivals = np.array(slab.arrivals).reshape(-1, 3)
        numbers, places, ticks = arrivals[np.argsort(arrivals[:, 0], kind="stable")].T
        rows = (
            np.searchsorted(repetitions, numbers)
            + np.arange(len(numbers))
            - np.searchsorted(numbers, numbers)
        )
        offsets[rows, column], stamps[rows, column] = places, ticks
    return Stack(
        kind=kind,
        slabs=slabs,
        affine=affine,
        repetitions=repetitions,
        offsets=offsets,
        stamps=stamps,
        assumed=assumed,
    )
