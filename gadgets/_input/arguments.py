"""What callers from Python are told: of their own arguments, never of a command's flags."""

import inspect
import re
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from difflib import get_close_matches
from functools import wraps
from typing import Any, ParamSpec, TypeVar

from gadgets._input.errors import GadgetError, InputError

P = ParamSpec("P")
T = TypeVar("T")

_VALUE = r"[^\s;()]*[^\s;,.()]"
_FLAG = re.compile(rf"(?<![^\s(])--([a-z][a-z-]*[a-z])(?![\w/]|\.\w)(?: ({_VALUE}))?")


_READING = (
    "dwell_us", "echoes", "field_map", "field_map_flip", "field_map_transpose", "field_map_units", "fov_mm",
    "matrix", "navigators", "prescan", "radial", "shots", "slices", "te_ms", "trajectory",
)  # fmt: skip
# What a chain's advice means to someone who has a study. Flags of the server's command stay as they are.
STUDY_TERMS = {name: f"open_study's {name}" for name in _READING}


def expect(name: str, value: object, kinds: Any, wanted: str) -> None:
    """Refuse an argument that is of none of the `kinds`. `wanted` completes "must be"."""
    if not isinstance(value, kinds):
        plain = value is None or isinstance(value, str | int | float)
        shown = f"{value!r:.60}" if plain else f"an object of type {type(value).__name__}"
        raise InputError(f"{name} must be {wanted}, not {shown}")


def explains_arguments(advice: str) -> Callable[[Callable[P, T]], Callable[P, T]]:
    """A call that does not fit the signature gets the nearest name and `advice` in its `TypeError`."""

    def decorate(function: Callable[P, T]) -> Callable[P, T]:
        signature = inspect.signature(function)

        @wraps(function)
        def call(*args: P.args, **kwargs: P.kwargs) -> T:
            names = list(signature.parameters)
            try:
                if wrong := next((key for key in kwargs if key not in names), None):
                    near = "".join(f" Did you mean {name!r}?" for name in get_close_matches(wrong, names, 1))
                    raise TypeError(f"there is no argument {wrong!r}.{near}")
                signature.bind(*args, **kwargs)
            except TypeError as error:
                fault = f"{error}." if not wrong else str(error)
                raise TypeError(f"{function.__name__}({', '.join(names)}): {fault} {advice}") from None
            return function(*args, **kwargs)

        return call

    return decorate


def expect_shape(shape: object) -> None:
    expect("shape", shape, Iterable, "the image's size as ([z,] y, x), such as (64, 64)")


def expect_settings(settings: object, example: str = '{"iterative.beta": 0.5}') -> None:
    wanted = f"a dict with dotted names, such as {example}"
    expect("settings", settings, Mapping | None, wanted)
    for key in settings if isinstance(settings, Mapping) else ():
        expect("each key of settings", key, str, "text")


def in_python_terms(text: str, arguments: Mapping[str, str]) -> str:
    """The text with each flag replaced by its entry in `arguments`, as in {"field_map": "field_hz"}."""

    def reworded(found: re.Match[str]) -> str:
        flag, word = found[1].replace("-", "_"), found[2] or ""
        if flag == "set" and word:
            key, _, value = word.partition("=")
            return f'settings={{"{key}": {_literal(value) if value else "..."}}}'
        if flag == "chain" and word:
            return f"chain={_literal(word)}"
        if flag not in arguments:
            return found[0]
        if re.search(r"[,:\d]", word) or (flag, word) == ("field_map_units", "hz"):
            return f"{arguments[flag]}={_literal(word)}"
        return f"{arguments[flag]} {in_python_terms(word, arguments)}".rstrip()

    return _FLAG.sub(reworded, text)


@contextmanager
def python_errors(arguments: Mapping[str, str]) -> Iterator[None]:
    """Reword an `InputError` or a `GadgetError` that leaves the block."""
    try:
        yield
    except InputError as error:
        error.args = (in_python_terms(str(error), arguments),)
        raise
    except GadgetError as error:
        error.reason = in_python_terms(error.reason, arguments)
        error.args = error.gadget, error.repetition, error.reason, error.bad_input
        raise


def _literal(word: str) -> str:
    if word in ("true", "false"):
        return word.title()
    if re.fullmatch(r"[\d.]+(,[\d.]+)*", word):
        return f"({word.replace(',', ', ')})" if "," in word else word
    return f'"{word}"'
