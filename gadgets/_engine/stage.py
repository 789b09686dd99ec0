"""Running the gadgets of one stage of a chain, wherever that happens."""

import pickle
from collections import Counter
from collections.abc import Callable, Iterable, Mapping
from functools import cached_property, partial
from time import perf_counter
from typing import Any, TypeVar

from gadgets._engine.chain import Chain
from gadgets._engine.gadget import Gadget, StageName
from gadgets._engine.messages import Frame, Message
from gadgets._engine.trace import entering
from gadgets._input.errors import GadgetError, InputError
from gadgets._mrd.header import Header
from gadgets._mrd.image import Image
from gadgets._mrd.raw import Readout, Waveform

T = TypeVar("T")
_HANDLERS = {Readout: "on_readout", Waveform: "on_waveform", Frame: "on_frame", Image: "on_image"}


class Stage:
    """One instance of each gadget in a stage. A failure is raised as `GadgetError`.

    `acted` names the gadgets that have so far changed, held back or made a message.
    """

    def __init__(self, chain: Chain, stage: StageName, header: Header, files: Mapping[str, bytes]) -> None:
        self.acted: set[str] = set()
        self._seconds: Counter[str] = Counter()
        self._repetition: int | None = None
        self._gadgets: dict[str, Gadget] = {
            step.name: self._call(step.name, partial(step.gadget, header, step.params, files))
            for step in chain.steps
            if step.stage == stage
        }
        self._handlers = {name: _handlers(gadget) for name, gadget in self._gadgets.items()}

    def process(self, messages: Iterable[Message]) -> list[Message]:
        """What leaves the stage. The outcome does not depend on how the input is batched."""
        return [out for message in messages for out in self._pass([message], finish=False)]

    def finish(self) -> list[Message]:
        return self._pass([], finish=True)

    def take_seconds(self) -> dict[str, float]:
        """Time spent in each gadget since the last call."""
        seconds, self._seconds = self._seconds, Counter()
        return dict(seconds)

    def checkpoint(self) -> bytes:
        """What the gadgets have learnt. These bytes pass only between a server and its own workers."""
        learnt = {
            name: self._call(name, partial(pickle.dumps, _learnt(gadget), protocol=5))
            for name, gadget in self._gadgets.items()
        }
        return pickle.dumps((self._repetition, learnt), protocol=5)

    def restore(self, checkpoint: bytes) -> None:
        """Continue a new stage from another's checkpoint."""
        self._repetition, learnt = pickle.loads(checkpoint)
        for name, attributes in learnt.items():
            vars(self._gadgets[name]).update(pickle.loads(attributes))

    def _pass(self, messages: list[Message], finish: bool) -> list[Message]:
        last = None
        for name, gadget in self._gadgets.items():
            passed: list[Message] = []
            handlers = self._handlers[name]
            for message in messages:
                if handler := handlers.get(type(message)):
                    if message is not last:  # A readout's repetition is slow to look up.
                        last, self._repetition = message, getattr(message, "repetition", self._repetition)
                    passed += self._call(name, partial(_collect, handler, message))
                else:
                    passed.append(message)
            if finish:
                passed += self._call(name, partial(_collect, gadget.finish))
            if name not in self.acted and passed != messages:  # Frames and readouts compare by identity.
                self.acted.add(name)
            messages = passed
        return messages

    def _call(self, name: str, work: Callable[[], T]) -> T:
        entering(name, self._repetition)
        start = perf_counter()
        try:
            return work()
        except InputError as error:
            raise GadgetError(name, self._repetition, str(error), bad_input=True) from error
        except (Exception, SystemExit) as error:
            reason = f"{type(error).__name__}: {error}"
            raise GadgetError(name, self._repetition, reason, bad_input=False) from error
        finally:
            self._seconds[name] += perf_counter() - start  # type: ignore[assignment]


def _handlers(gadget: Gadget) -> dict[type, Callable[..., Iterable[Message]]]:
    """The gadget's own methods, by the kind of message that they take."""
    return {
        kind: getattr(gadget, name)
        for kind, name in _HANDLERS.items()
        if getattr(type(gadget), name) is not getattr(Gadget, name)
    }


def _collect(method: Callable[..., Iterable[Message]], *arguments: Message) -> list[Message]:
    if isinstance(given := method(*arguments), Message):
        raise TypeError(f"write `yield` in place of `return` before the {type(given).__name__}")
    messages = list(given or ())
    for message in messages:
        if not isinstance(message, Message):
            raise TypeError(
                f"gadgets yield messages such as frame.image(array), not {type(message).__name__}"
            )
    return messages


def _learnt(gadget: Gadget) -> dict[str, Any]:
    return {
        key: value
        for key, value in vars(gadget).items()
        if key not in ("header", "params", "_files")
        and not isinstance(getattr(type(gadget), key, None), cached_property)
    }
