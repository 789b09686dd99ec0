"""What the user is told of a scan's repetitions: each one once, and then all of them in a line."""

import statistics
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

from client._cli.terminal import counted
from gadgets import Image

_FIRST = 3  # The repetitions in which the first maps are made. `--check` judges the latency after them.


class RepetitionLines:
    """Nothing marks a repetition's last image, so it counts as whole once every slice has moved on."""

    def __init__(
        self, slices: int, latency_ms: Callable[[int], float | None], show: Callable[[str], None]
    ) -> None:
        self._slices, self._latency_ms, self._show = slices, latency_ms, show
        self._open: Counter[int] = Counter()
        self._shown: set[int] = set()
        self._latest: dict[int, int] = {}  # By slice.

    def count(self, image: Image) -> None:
        if image.repetition not in self._shown:
            self._open[image.repetition] += 1
        if image.repetition > self._latest.get(image.slice, -1):
            self._latest[image.slice] = image.repetition
            if len(self._latest) >= self._slices:
                self.finish(before=min(self._latest.values()))

    def finish(self, before: float = float("inf")) -> None:
        for number in sorted(number for number in self._open if number < before):
            self._shown.add(number)
            timing = (
                "" if (latency_ms := self._latency_ms(number)) is None else f", latency {latency_ms:.0f} ms"
            )
            self._show(f"repetition {number}: {counted(self._open.pop(number), 'image')}{timing}")


class Contents:
    """What the images are: a line for each quantity."""

    def __init__(self) -> None:
        self._kinds: dict[tuple[str, str, tuple[int, ...]], dict[int, set[tuple[int, int]]]] = {}

    def count(self, image: Image) -> None:
        kind = self._kinds.setdefault((image.quantity, image.units, image.data.shape), {})
        kind.setdefault(image.repetition, set()).add((image.slice, image.contrast))

    def lines(self) -> list[str]:
        lines = []
        for (quantity, units, shape), by_repetition in self._kinds.items():
            slices = max(len({number for number, _ in places}) for places in by_repetition.values())
            echoes = max(len({echo for _, echo in places}) for places in by_repetition.values())
            parts = [" x ".join(map(str, shape[::-1]))]
            parts += [counted(slices, "slice")] * (len(shape) == 2 or slices > 1) + [f"{echoes} echoes"] * (
                echoes > 1
            )
            unit = "" if units in ("", "a.u.", "1") else f" ({units})"
            lines.append(
                f"  {quantity}{unit}: {', '.join(parts)}, {counted(len(by_repetition), 'repetition')}"
            )
        return lines


def latency_line(report: Mapping[str, Any]) -> str | None:
    latencies = [value for value in report["latency_ms"] if value is not None]
    if len(latencies) < 2:
        return None
    if report.get("pace") == "fast":  # The readouts queue up, so only the whole time means something.
        return f"time: {max(report['done_ms']) / 1e3:.1f} s from the first readout to the last image"
    first, rest = latencies[:_FIRST], latencies[_FIRST:]
    line = f"latency: up to {max(first):.0f} ms in the first {len(first)} repetitions"
    if len(rest) == 1:
        line += f", then {rest[0]:.0f} ms"
    elif rest:
        line += f", then median {statistics.median(rest):.0f} ms and worst {max(rest):.0f} ms"
    return line + (f" (TR {report['tr_ms']:g} ms)" if report["tr_ms"] else "")
