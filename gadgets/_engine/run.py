"""A chain in this process, for notebooks and tests."""

import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

from gadgets._engine.chain import Chain
from gadgets._engine.messages import Frame, Message, Notice, Result
from gadgets._engine.outlet import Outlet
from gadgets._engine.stage import Stage
from gadgets._engine.steps import SOLVERS
from gadgets._input.arguments import (
    STUDY_TERMS,
    expect,
    expect_settings,
    explains_arguments,
    in_python_terms,
    python_errors,
)
from gadgets._input.errors import InputError, unknown
from gadgets._mrd.header import Header

M = TypeVar("M", bound=Message)
_OF_A_STUDY = "For a study, pass study.header and study.messages()."


@explains_arguments(_OF_A_STUDY)
def run_chain(
    chain: Chain | str,
    header: Header,
    messages: Iterable[Message],
    settings: Mapping[str, Any] | None = None,
) -> Iterator[Result]:
    """Reconstruct readouts without a server, in the order that a server would.

    `chain` is a `Chain` or a built-in one's name, and `settings` change it by `{"gadget.parameter": value}`.
    `messages` are the scan's readouts and waveforms. It yields each `Image`, `Notice` and `Record` as soon as
    it is made. A wrong chain or setting raises `InputError`, and a gadget that fails `GadgetError`.
    """
    yield from _for_python(results_of(chosen(chain, header, settings), header, messages))


@explains_arguments(_OF_A_STUDY)
def prepare_frames(
    chain: Chain | str,
    header: Header,
    messages: Iterable[Message],
    settings: Mapping[str, Any] | None = None,
    *,
    before: str | None = None,
) -> Iterator[Frame]:
    """Run a chain up to its solver, and yield each imaging `Frame` as the solver would get it.

    A frame then has its corrected trajectory and its `maps`, and `frame_encoding` gives its operator.
    `before` names another step at which to stop. The chain's warnings become Python warnings. The other
    arguments are those of `run_chain`.
    """
    chain = chosen(chain, header, settings)
    names = [step.name for step in chain.steps]
    if before is not None and before not in names:
        raise unknown("step", str(before), names)
    stops = SOLVERS if before is None else (before,)
    end = next((n for n, name in enumerate(names) if name in stops), len(names))
    said: set[Notice] = set()
    for message in _for_python(_leaving(replace(chain, steps=chain.steps[:end]), header, messages)):
        if isinstance(message, Frame) and not message.space_index:
            yield message
        elif isinstance(message, Notice) and message.level == "warning" and message not in said:
            said.add(message)
            warnings.warn(message.text, stacklevel=2)


def chosen(chain: Chain | str, header: Header, settings: Mapping[str, Any] | None) -> Chain:
    if isinstance(chain, Path) or (isinstance(chain, str) and chain.lower().endswith(".toml")):
        raise InputError("chain must be a Chain or a built-in one's name; read a file with Chain.from_toml")
    expect("chain", chain, Chain | str, "a Chain, or the name of a built-in one")
    expect("header", header, Header, "a Header, such as study.header")
    expect_settings(settings or None)
    return (Chain.named(chain, header) if isinstance(chain, str) else chain).with_settings(settings or {})


def results_of(chain: Chain, header: Header, messages: Iterable[Message]) -> Iterator[Result]:
    """What a server would send, whose advice names the client's flags."""
    return Outlet().results(_leaving(chain, header, messages))


def _for_python(messages: Iterator[M]) -> Iterator[M | Notice]:
    with python_errors(STUDY_TERMS):
        for message in messages:
            if isinstance(message, Notice):
                yield replace(message, text=in_python_terms(message.text, STUDY_TERMS))
            else:
                yield message


def _leaving(chain: Chain, header: Header, messages: Iterable[Message]) -> Iterator[Message]:
    """All that leaves the last stage."""
    expect("messages", messages, Iterable, "the scan's readouts, such as study.messages()")
    try:
        files = {name: Path(name).read_bytes() for name in chain.file_names()}
    except OSError as error:
        raise InputError(f"cannot read {error.filename!r}: {error.strerror}") from None
    readouts, volumes = Stage(chain, "readout", header, files), Stage(chain, "volume", header, files)
    lanes: dict[int, Stage] = {}

    def through_lanes(assembled: list[Message]) -> Iterator[Message]:
        for message in assembled:
            passed = [message]
            if isinstance(message, Frame):
                if message.lane not in lanes:
                    lanes[message.lane] = Stage(chain, "lane", header, files)
                passed = lanes[message.lane].process(passed)
            yield from volumes.process(passed)

    for message in messages:
        expect("each of messages", message, Message, "a Readout or a Waveform")
        yield from through_lanes(readouts.process([message]))
    yield from through_lanes(readouts.finish())
    for lane in sorted(lanes):
        yield from volumes.process(lanes[lane].finish())
    yield from volumes.finish()
