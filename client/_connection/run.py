"""One scan, streamed through a server."""

import asyncio
import os
from collections.abc import AsyncGenerator, AsyncIterator, Callable, Generator, Iterable, Iterator, Mapping
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, aclosing, closing, suppress
from dataclasses import dataclass, replace
from numbers import Integral
from pathlib import Path
from typing import Any, Literal

from client._connection import faults as _faults
from client._connection.errors import ScanError
from client._connection.exchange import Exchange
from client._connection.ledger import Ledger
from client._connection.mrd import is_mrd
from client._connection.own_gadgets import as_files, own_classes
from client._connection.private_server import url_of
from client._connection.request import make_request
from client._study import Study
from gadgets import Chain, Image, InputError, Notice, Result
from gadgets._input.arguments import STUDY_TERMS, expect, expect_settings, in_python_terms
from reconserver._protocol.request import Request
from reconserver._startup.private_server import PrivateServer

_POLL_S = 0.1
_ARGUMENTS = STUDY_TERMS | {name: name for name in ("server", "key", "server_key")}


class Run:
    """Iterate over it, blocking or with `async for`, to stream `study` and get its results.

    The results are `gadgets.Image`, `Notice` and `Record`, as they arrive. Each iteration streams the scan
    anew, and leaving the loop ends it. A scan that fails raises `ScanError` after its last good result.

    Args:
        study: The scan, from `simulate` or `open_study`, or your own `Study`.
        server: A URL with tcp://, ipc:// or mrd://. Without it, a private server is started and stopped.
        chain: A built-in chain's name, a TOML file or a `gadgets.Chain`; by default a recording's own, else
            "auto". A private server is given a `Chain`'s own classes. Any other gets only their names.
        settings: Parameters of the chain's gadgets, as `{"gadget.parameter": value}`.
        pace: "real" sends each readout at its time stamp, and "fast" as soon as the server takes it.
        key: This client's secret CURVE key file.
        server_key: The server's public CURVE key file.
        faults: Faults to inject, such as "late:ms=100".
        seed: Chooses where the faults fall.
        on_sent: Gets the count of readouts sent so far. It runs on the connection's thread, so keep it quick.
    """

    def __init__(
        self,
        study: Study,
        *,
        server: str | None = None,
        chain: Chain | str | Path | None = None,
        settings: Mapping[str, object] | None = None,
        pace: Literal["real", "fast"] = "fast",
        key: str | Path | None = None,
        server_key: str | Path | None = None,
        faults: Iterable[str] = (),
        seed: int = 0,
        on_sent: Callable[[int], None] | None = None,
    ) -> None:
        expect("study", study, Study, "a Study, such as simulate(...).study or open_study(path)")
        expect("server", server, str | None, 'a URL, such as "tcp://127.0.0.1:5555"')
        expect("chain", chain, Chain | str | Path | None, "a chain's name, the path of its file, or a Chain")
        expect_settings(settings or None)
        expect("seed", seed, Integral, "a whole number")
        expect("key", key, str | os.PathLike | None, "the path of a key file")
        expect("server_key", server_key, str | os.PathLike | None, "the path of a key file")
        expect("on_sent", on_sent, Callable | None, "a function that takes a count")
        expect("faults", faults, Iterable, 'a list, such as ["late:ms=100"]')
        faults = [faults] if isinstance(faults, str) and faults else [*map(str, faults)]
        self._classes = own_classes(chain) if isinstance(chain, Chain) else []
        if pace not in ("real", "fast"):
            raise InputError(f"the pace must be 'real' or 'fast', not {pace!r}")
        self._study, self._server, self._on_sent = study, server, on_sent
        if seed < 0:
            raise InputError(f"the seed is {seed}; it must be 0 or more")
        if server is None and (key or server_key):
            raise InputError("keys are for a server that is already running; give its address too")
        self._request = _request(study.request, chain, settings or {}, live=pace == "real")
        keys = {"key": key, "server_key": server_key}
        self._keys: dict[str, Any] = {name: Path(file).expanduser() for name, file in keys.items() if file}
        self._pace, self._faults, self._seed = pace, _faults.parse_faults(faults), seed
        self._scanner = _faults.scanner_of(self._faults)
        if self._scanner and not is_mrd(server or ""):
            raise InputError("a scanner that cannot pause speaks plain MRD; give a server at mrd://HOST:PORT")
        self._injected: list[str] = []
        self._ledger = Ledger()
        self._from_python = False  # The commands iterate too, and their users do have flags.

    def __repr__(self) -> str:
        server = self._server or "a private server"
        return f"<Run of the chain {self._request.chain!r} on {server}, pace {self._pace}>"

    def __iter__(self) -> Generator[Result, None, None]:
        with closing(self._poll_from_python()) as results:
            yield from (result for result in results if result is not None)

    async def __aiter__(self) -> AsyncGenerator[Result, None]:
        loop, thread = asyncio.get_running_loop(), ThreadPoolExecutor(1, "scan results")
        results = self._poll_from_python()
        try:
            while (result := await loop.run_in_executor(thread, next, results, False)) is not False:
                if isinstance(result, Result):
                    yield result
        finally:
            closed = loop.run_in_executor(thread, results.close)
            thread.shutdown(wait=False)
            await asyncio.shield(closed)

    def images(self) -> "_Images":
        """The images alone, for `for` or `async for`. The report keeps the notices and records."""
        return _Images(self)

    def latency_ms(self, repetition: int) -> float | None:
        """Milliseconds from when a repetition's last readout was due to its last image, or `None`."""
        return self._ledger.latency_ms(repetition)

    def report(self) -> dict[str, Any]:
        """The scan so far, fit for JSON. `latency_ms` and `done_ms` follow the list `repetitions`."""
        tr_ms = repetition_ms = None
        with suppress(InputError):
            if tr_s := (header := self._study.header).tr_s:
                tr_ms = round(tr_s * 1e3, 6)
                space, steps = header.spaces[0], header.spaces[0].count("kspace_encoding_step_1")
                # EPI's steps may be the lines of one train, and not its shots.
                one_train = space.trajectory == "epi" and steps > space.matrix[1] / 2
                repetition_ms = round(tr_ms * (1 if one_train else steps), 6)
        timing = {"tr_ms": tr_ms, "repetition_ms": repetition_ms, "pace": self._pace}
        report = {**timing, "faults": list(self._injected), **self._ledger.report()}
        if self._from_python:
            for notice in report["notices"]:
                notice["text"] = in_python_terms(notice["text"], _ARGUMENTS)
            report["error"] = report["error"] and in_python_terms(report["error"], _ARGUMENTS)
        return report

    def _poll_from_python(self) -> Generator[Result | None, None, None]:
        self._from_python = True
        try:
            with closing(self._poll()) as results:
                for result in results:
                    if isinstance(result, Notice):
                        result = replace(result, text=in_python_terms(result.text, _ARGUMENTS))
                    yield result
        except (InputError, ScanError) as error:
            error.args = (in_python_terms(str(error), _ARGUMENTS),)
            raise

    def _poll(self, private: PrivateServer | None = None) -> Generator[Result | None, None, None]:
        """The results, with `None` during any long wait so that the caller can stop.

        `private` is a server that the caller has started ahead, in place of one of our own.
        """
        self._ledger = ledger = Ledger()
        try:
            injection = _faults.inject(self._study, self._faults, self._seed)
            self._injected = injection.told
            yield from map(Notice, injection.told)
            with ExitStack() as stack:
                if (url := self._server) is None:
                    files = stack.enter_context(as_files(self._classes))
                    private = stack.enter_context(closing(private or PrivateServer(lazy=True, gadgets=files)))
                    while (url := url_of(private, _POLL_S)) is None:
                        yield None
                exchange = Exchange(
                    url,
                    injection.study,
                    self._request,
                    ledger,
                    self._on_sent,
                    waits_for_chain=private is not None and private.lazy,
                    scanner=self._scanner,
                    **self._keys,
                    **injection.ending,
                )
                stack.callback(exchange.close)
                while not exchange.ended:
                    yield exchange.take(_POLL_S)
        except ScanError as error:
            ledger.error = str(error)
            raise
        except (GeneratorExit, KeyboardInterrupt):
            ledger.error = "the scan was stopped before its end"
            raise


@dataclass(frozen=True)
class _Images:
    _run: Run

    def __iter__(self) -> Iterator[Image]:
        with closing(self._run.__iter__()) as results:
            yield from (result for result in results if isinstance(result, Image))

    async def __aiter__(self) -> AsyncIterator[Image]:
        async with aclosing(self._run.__aiter__()) as results:
            async for result in results:
                if isinstance(result, Image):
                    yield result


def _request(
    recorded: Request | None, chain: Chain | str | Path | None, settings: Mapping[str, object], live: bool
) -> Request:
    """Settings add to a recording's. Another chain starts afresh, since they may not suit it."""
    asked = make_request(chain or "auto", settings, live)
    if chain or recorded is None:
        return asked
    return replace(
        recorded, settings=recorded.settings | asked.settings, files=recorded.files | asked.files, live=live
    )
