"""Caching by the content of arrays, since most scans repeat one trajectory."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from functools import wraps
from threading import Lock
from typing import Any, ParamSpec, TypeVar

import numpy as np

P = ParamSpec("P")
T = TypeVar("T")

_MAX_ENTRIES = 64
_MAX_INPUT_BYTES = 16 << 20


class _Content:
    """An array's bytes as a key. Only a few of them are hashed, since comparing all is many times faster."""

    def __init__(self, array: np.ndarray) -> None:
        content = array.tobytes()
        self.parts = array.shape, array.dtype.str, content
        self._hash = hash(content[:: len(content) // 64 | 1])

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Content) and self.parts == other.parts


def fingerprint(value: Any) -> Hashable:
    """A hashable key for a value. Arrays have equal keys if their shape, type and content are equal."""
    if isinstance(value, np.ndarray):
        return _Content(value)
    return tuple(value) if isinstance(value, list) else value


def memoize(function: Callable[P, T]) -> Callable[P, T]:
    """Cache a pure function's recent results. They are shared, so callers must not change them."""
    entries: OrderedDict[Hashable, tuple[T, int]] = OrderedDict()
    lock = Lock()

    @wraps(function)
    def cached(*args: P.args, **kwargs: P.kwargs) -> T:
        values = (*args, *kwargs.values())
        key = (*map(fingerprint, values), *kwargs)
        with lock:
            entry = entries.pop(key, None)
        if entry is None:
            entry = function(*args, **kwargs), sum(getattr(value, "nbytes", 0) for value in values)
        with lock:
            entries[key] = entry
            while len(entries) > 1 and (
                len(entries) > _MAX_ENTRIES or sum(size for _, size in entries.values()) > _MAX_INPUT_BYTES
            ):
                entries.popitem(last=False)
        return entry[0]

    return cached
