"""What the feed says of one scan. Of the header and the meta attributes, only chosen numbers leave."""

from collections.abc import Iterable
from dataclasses import asdict
from statistics import fmean
from typing import Any, TypeGuard

import numpy as np

from gadgets import Image, Notice, Record, Result
from reconserver._protocol.texts import Failure
from reconserver._publishing.publisher import Publisher
from reconserver._scan.steps import Seen, Start
from reconserver._scan.watcher import Backlogs

_MAX_STAMPS = 1024
_PATIENCE = 2  # Repetitions to wait for a slice's frequency.
_COUNTERS = ("slice", "contrast", "phase", "set", "index", "units")
_NUMBERS = ("EchoTime", "MeanFrequency", "Threshold", "Settling", "RescaleSlope", "RescaleIntercept")


class PublishedScan:
    """The `Watcher` that publishes a scan."""

    def __init__(self, publisher: Publisher, name: str) -> None:
        self._publisher, self._name = publisher, name
        self._stamps: dict[int, int] = {}  # Of each repetition's first image.
        self._drift = _Drift(1)

    def received(self, steps: Iterable[Seen], readouts: dict[int, int], at_s: float) -> None:
        for step in steps:
            if isinstance(step, Start):
                header = step.plan.header
                self._drift = _Drift(header.groups * header.smart.slices)
                about = {"chain": step.chain, "tr_s": header.tr_s, "tick_s": header.tick_s}
                self._record(Record("scan", {"state": "started", "live": step.plan.request.live} | about))

    def delivered(self, results: Iterable[Result], gadget_s: dict[str, float], at_s: float) -> None:
        """Records go first, since somebody may be waiting to act on them."""
        results = list(results)
        images = [result for result in results if isinstance(result, Image)]
        for image in images:
            self._stamps.setdefault(image.repetition, image.time_stamp)
        while len(self._stamps) > _MAX_STAMPS:
            del self._stamps[next(iter(self._stamps))]
        for result in [*results, *(record for image in images for record in self._drift.add(image))]:
            if isinstance(result, Notice):
                self._record(Record(result.level, {"text": result.text}))
            elif isinstance(result, Record):
                self._record(result)
        for image in images:
            self._image(image)

    def waiting(self, backlogs: Backlogs) -> None:
        pass

    def ended(self, failure: Failure | None) -> None:
        for record in self._drift.rest():
            self._record(record)
        self._record(
            Record("scan", {"state": "failed", "error": failure.message} if failure else {"state": "done"})
        )

    def _record(self, record: Record) -> None:
        repetition = record.values.get("repetition") if isinstance(record.values, dict) else None
        if not isinstance(repetition, int):
            repetition = next(reversed(self._stamps), None)
        message = self._message(record.name, record.values, repetition, self._stamps.get(repetition or 0))
        self._publisher.send("record", message)

    def _image(self, image: Image) -> None:
        data = np.ascontiguousarray(image.data)
        values = {name: getattr(image, name) for name in _COUNTERS} | asdict(image.geometry)
        values |= {"shape": data.shape, "dtype": data.dtype.str, "corrupt": "Corrupt" in image.meta}
        values["meta"] = {name: image.meta[name] for name in _NUMBERS if _is_number(image.meta.get(name))}
        message = self._message(image.quantity, values, image.repetition, image.time_stamp)
        self._publisher.send("image", message, data.reshape(-1).view(np.uint8).data)

    def _message(
        self, name: str, values: object, repetition: int | None, stamp: int | None
    ) -> dict[str, Any]:
        return {
            "name": name,
            "values": values,
            "scan": self._name,
            "repetition": repetition,
            "time_stamp": stamp,
        }


class _Drift:
    """Makes a record `field` from each repetition's `MeanFrequency`."""

    def __init__(self, slices: int) -> None:
        self._slices, self._sent = slices, -1
        self._first_hz: dict[int, float] = {}
        self._open: dict[int, dict[int, float]] = {}  # By repetition and slice.

    def add(self, image: Image) -> list[Record]:
        if not _is_number(hz := image.meta.get("MeanFrequency")) or image.repetition <= self._sent:
            return []
        self._first_hz.setdefault(image.slice, hz)
        found = self._open.setdefault(image.repetition, {})
        found.setdefault(image.slice, hz)
        whole = len(found) >= max(self._slices, len(self._first_hz))
        return self._until(image.repetition - (0 if whole else _PATIENCE))

    def rest(self) -> list[Record]:
        return self._until(max(self._open, default=0))

    def _until(self, last: int) -> list[Record]:
        records = []
        for repetition in sorted(at for at in self._open if at <= last):
            found, self._sent = self._open.pop(repetition), repetition
            drift_hz = fmean(hz - self._first_hz[number] for number, hz in found.items())
            values = {"frequency_hz": round(fmean(found.values()), 4), "drift_hz": round(drift_hz, 4)}
            records.append(Record("field", {"repetition": repetition} | values))
        return records


def _is_number(value: object) -> TypeGuard[float]:
    return isinstance(value, int | float)
