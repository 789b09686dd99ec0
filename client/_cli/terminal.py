"""Lines and progress bars. Text from data is shown as text: never as markup or control codes."""

import os
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from functools import partial
from typing import Literal

_PLAIN_PROGRESS_S = 5.0
_MIN_ROWS, _MIN_SHARE = 8, 0.005  # Beyond these rows, gadgets below this share of the time have one row.
# By name, since the error to explain may be that their modules fail to import.
_USER_ERRORS = ("InputError", "GadgetError", "ScanError", "OSError")
_subject = ContextVar("subject", default="")
_printing = threading.RLock()


@contextmanager
def labelled(subject: str) -> Iterator[None]:
    """Start this thread's lines with `subject`, since others print too."""
    token = _subject.set(f"{subject}: ")
    try:
        yield
    finally:
        _subject.reset(token)


def printable(text: str) -> str:
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def say(text: str, level: Literal["info", "warning", "error"] = "info") -> None:
    """Print one line: information on standard output, the rest on standard error."""
    stream, label = (sys.stdout, "") if level == "info" else (sys.stderr, f"{level}: ")
    encoding = getattr(stream, "encoding", None) or "utf-8"
    line = (label + printable(_subject.get() + text)).encode(encoding, "backslashreplace").decode(encoding)
    try:
        with _printing:
            print(line, file=stream, flush=True)
    except OSError:  # A closed pipe or terminal must not end a scan.
        with open(os.devnull, "w") as nowhere:  # noqa: PTH123
            os.dup2(nowhere.fileno(), stream.fileno())


def explain(error: BaseException) -> str:
    if isinstance(error, KeyboardInterrupt):
        return "interrupted"
    if any(kind.__name__ in _USER_ERRORS for kind in type(error).__mro__):
        return str(error)
    if isinstance(error, MemoryError):
        return "out of memory; try fewer coils, slices or repetitions"
    return f"unexpected {type(error).__name__}: {error} (RECONCLIENT_DEBUG=1 shows where)"


def timing_table(gadget_ms: dict[str, float], queue_ms: dict[str, float]) -> list[str]:
    """The gadgets, slowest first, and then the waits."""
    if not gadget_ms:
        return ["this server reports no timings"]
    width, total_ms = max(map(len, ["gadget", *gadget_ms, *queue_ms])), sum(gadget_ms.values()) or 1
    slowest = sorted(gadget_ms.items(), key=lambda item: -item[1])
    if len(idle := [ms for _, ms in slowest[_MIN_ROWS:] if ms < _MIN_SHARE * total_ms]) > 1:
        slowest[-len(idle) :] = [("others", sum(idle))]
    return [
        f"{'gadget':{width}} {'total ms':>10} share",
        *(f"{name:{width}} {ms:10.1f} {ms / total_ms:5.0%}" for name, ms in slowest),
        f"{'queue':{width}} {'ms':>10}",
        *(f"{name:{width}} {ms:10.1f}" for name, ms in queue_ms.items()),
    ]


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


class Progress:
    """Progress as plain lines, for a log. Call it with the count done, and a total if that is new."""

    def __init__(self, verb: str, total: int | None, noun: str) -> None:
        self._words, self._total = f"still {verb}: {noun}", total
        self._due = time.monotonic() + _PLAIN_PROGRESS_S

    def __call__(self, done: int, total: int | None = None) -> None:
        if time.monotonic() >= self._due:
            total = total or self._total
            self.tell(f"{self._words} {done}" + (f" of {total}" if total else ""))

    def tell(self, text: str) -> None:
        """News that the next makes obsolete. It shows progress too, so the count can wait."""
        self._due = time.monotonic() + _PLAIN_PROGRESS_S
        say(text)


class _Bar(Progress):
    def __init__(self, update: Callable[..., None]) -> None:
        self._update = update

    def __call__(self, done: int, total: int | None = None) -> None:
        self._update(completed=done, total=total)

    def tell(self, text: str) -> None:
        self._update(news=printable(text))


@contextmanager
def progress(verb: str, total: int | None, noun: str = "readout") -> Iterator[Progress]:
    """A bar on a terminal, and elsewhere a line now and then."""
    if _subject.get() or not sys.stdout.isatty():
        yield Progress(verb, total, noun)
        return
    from rich import progress as rich

    with rich.Progress(
        rich.TextColumn(verb),
        rich.BarColumn(20),
        rich.TaskProgressColumn(),
        rich.TextColumn("{task.fields[news]}", markup=False),
        transient=True,
        refresh_per_second=5,
        redirect_stderr=sys.stderr.isatty(),
    ) as bar:
        yield _Bar(partial(bar.update, bar.add_task(verb, total=total, news="")))


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Put off Ctrl-C and its like until the block ends, so that an impatient second one loses nothing."""
    came: list[int] = []
    stops = (signal.SIGINT, signal.SIGTERM, signal.SIGHUP)
    in_main = threading.current_thread() is threading.main_thread()
    held = [stop for stop in stops if in_main and signal.getsignal(stop) is signal.default_int_handler]
    for stop in held:
        signal.signal(stop, lambda number, _: came.append(number))
    try:
        yield
    finally:
        for stop in held:
            signal.signal(stop, signal.default_int_handler)
    if came:
        raise KeyboardInterrupt
