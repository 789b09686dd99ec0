"""Images wait on disk for formats that need the whole scan: its slice order, length and scale."""

import tempfile
from array import array
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from client._study import Study
from client._writers.description import Description
from client._writers.hdf5 import check_disk_space
from client._writers.paths import writing
from client._writers.stacks import Kind, Slab, Stack, counters_of, number_in, stacks_of
from client._writers.timing import Period, period, slice_times_s, stated_period_s
from gadgets import Geometry, Header, Image, Limit, Notice

Advance = Callable[[int, int], None]  # Gets the images done, and their total.
ONE_POSITION = Notice(
    "the slices all have one position, so they are stacked by number, a thickness apart", "warning"
)


@dataclass(kw_only=True)
class Results:
    """Stacks with their scan, as the writers of NIfTI, DICOM and PNG see them."""

    header: Header
    description: Description
    keep_uids: bool
    read: Callable[[int, tuple[int, ...]], np.ndarray]
    first_stamp: int = 0
    stacks: list[Stack] = field(default_factory=list)
    notices: list[Notice] = field(default_factory=list)

    def volume(self, stack: Stack, time: int) -> np.ndarray:
        """One time point as (z, y, x), with zeros for slices that never came."""
        shape = stack.kind.shape
        offsets = stack.offsets[time].tolist()
        return np.concatenate([self.read(at, shape) if at >= 0 else np.zeros(shape, "f4") for at in offsets])

    def note_doubts(self, stack: Stack) -> None:
        """For a format that keeps a time series."""
        doubts = [Notice(stack.period.doubt, "warning")] if stack.period.doubt else []
        if stack.late_te_ms and stack.kind.quantity == "magnitude":
            text = f"the first volume has a later echo, at {stack.late_te_ms:g} ms, so it is darker"
            doubts.append(Notice(f"{text}; leave it out of a fit over time"))
        self.notices += [notice for notice in doubts if notice not in self.notices]

    @property
    def slices_at_once(self) -> int:
        return max(self.header.smart.slices, self.description.multiband)

    def slice_times_s(self, stack: Stack) -> list[float] | None:
        if stack.kind.shape[0] > 1 or stack.kind.quantity in ("activation", "tsnr"):
            return None
        return slice_times_s(stack.stamps, self.header, self.slices_at_once, stack.period)

    def echo_time_ms(self, stack: Stack) -> float | None:
        te_s, contrast = self.header.te_s, stack.kind.counters[0]
        return stack.number("EchoTime") or (te_s[contrast] * 1e3 if contrast < len(te_s) else None)

    def inversion_time_ms(self, stack: Stack) -> float | None:
        return stack.number("InversionTime") or self.description.inversion_time_ms


class Store:
    """Pixels in a nameless file beside the output, and 24 bytes of each image in memory."""

    def __init__(self, path: Path, study: Study, keep_uids: bool) -> None:
        self.slabs: dict[Kind, dict[tuple[int, Geometry], Slab]] = {}
        self.results = Results(
            header=study.header,
            description=Description.of(study.header_xml),
            keep_uids=keep_uids,
            read=self.read,
        )
        self._path, self._bytes = path, 0
        self._usual_echo = _usual_echo(study.header)
        self._first = study.header.spaces[0].limits.get("repetition", Limit()).minimum
        # Not in the system's temporary folder, which may be memory.
        self._folder = path.resolve() if path.is_dir() else path.resolve().parent
        with writing(path):
            self.file = tempfile.TemporaryFile(dir=self._folder)  # noqa: SIM115

    def add(self, image: Image) -> list[tuple[Kind, Slab]]:
        """The slabs that the image's parts were added to."""
        stamp, added = image.time_stamp % 2**32, []
        if not self.slabs:
            self.results.first_stamp = stamp
        if image.repetition == self._first and image.contrast == self._usual_echo:
            self._usual_echo = None  # Any other echo is then one of several.
        is_late = image.repetition == self._first and self._usual_echo is not None
        for kind, pixels in _real_parts(replace(image, contrast=self._usual_echo or 0) if is_late else image):
            with writing(self._path):
                # The result needs as much again.
                check_disk_space(self._folder / "spool", self._bytes + 2 * pixels.nbytes)
                self.file.seek(self._bytes)
                self.file.write(pixels.tobytes())
            offset, self._bytes = self._bytes, self._bytes + pixels.nbytes
            slabs, arrival = self.slabs.setdefault(kind, {}), (image.repetition, offset, stamp)
            if (key := (image.slice, image.geometry)) not in slabs:
                first = replace(image, data=np.empty(0))
                slabs[key] = Slab(first, array("q", arrival), late=first if is_late else None)
            else:
                slabs[key].arrivals.extend(arrival)
                if slabs[key].first is slabs[key].late and not is_late:
                    slabs[key].first = replace(image, data=np.empty(0))
            finite = pixels[np.isfinite(pixels)]
            slabs[key].peak = max(slabs[key].peak, float(np.abs(finite).max(initial=0)))
            added.append((kind, slabs[key]))
        return added

    def read(self, offset: int, shape: tuple[int, ...]) -> np.ndarray:
        self.file.seek(offset)
        return np.frombuffer(self.file.read(4 * int(np.prod(shape))), np.float32).reshape(shape)


class Spool:
    """An image writer that calls `write` when it is closed."""

    def __init__(
        self, write: Callable[[Path, Results], None], path: Path, study: Study, *, keep_uids: bool = False
    ) -> None:
        self._write, self._path, self._store = write, path, Store(path, study, keep_uids)

    def add(self, image: Image) -> None:
        self._store.add(image)

    def close(self, advance: Advance | None = None) -> list[Notice]:
        store = self._store
        with writing(self._path), store.file:
            if not store.slabs:
                return []
            stacks = stacks_of({kind: list(slabs.values()) for kind, slabs in store.slabs.items()})
            done, total = 0, sum(int((stack.offsets >= 0).sum()) for stack in stacks)

            def read(offset: int, shape: tuple[int, ...]) -> np.ndarray:
                nonlocal done
                done += 1
                if advance:
                    advance(min(done, total), total)
                return store.read(offset, shape)

            results = replace(store.results, stacks=stacks, read=read)
            _find_periods(stacks, results.header)
            if any(stack.assumed for stack in stacks):
                results.notices.append(ONE_POSITION)
            self._write(self._path, results)
            return results.notices


def _usual_echo(header: Header) -> int | None:
    """The contrast of a scan with one echo, if the header lists a later one too, for its first field map."""
    if len(set(header.te_s)) < 2 or header.spaces[0].count("contrast") > 1 or header.has_space("fieldmap"):
        return None
    return int(np.argmin(header.te_s))


def _find_periods(stacks: list[Stack], header: Header) -> None:
    """A single volume takes the period of the longest series, or else what the header says."""
    longest = max(stacks, key=lambda stack: len(stack.repetitions))
    for stack in stacks:
        if stack.timed:
            stack.period = period(stack.stamps, stack.repetitions, header)
    usual_s = longest.period.seconds if longest.timed else stated_period_s(header) or header.tr_s
    for stack in stacks:
        if not stack.timed:
            stack.period = Period(usual_s)


def _real_parts(image: Image) -> Iterator[tuple[Kind, np.ndarray]]:
    """Float32 (z, y, x) in true values: one for each channel, and for a complex image's modulus and angle."""
    data = np.asarray(image.data)
    slope, intercept = number_in(image.meta, "RescaleSlope"), number_in(image.meta, "RescaleIntercept")
    if slope or intercept:
        data = data * np.float64(slope or 1) + (intercept or 0)
    for channel, pixels in enumerate(data.reshape((1,) * (4 - data.ndim) + data.shape)):
        parts = [np.abs(pixels), np.angle(pixels)] if np.iscomplexobj(pixels) else [pixels]
        for angle, part in enumerate(parts):
            kind = Kind(image.quantity, bool(angle), counters_of(image, channel), part.shape, image.series)
            yield kind, part.astype(np.float32)
