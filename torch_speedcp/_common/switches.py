"""A temporary change that several threads may need at once."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import Any

_LOCK = threading.RLock()
# For each key: the number of its users, its context, and what that gave.
_OPEN: dict[Hashable, list[Any]] = {}


class SharedSwitch:
    """The first user of a ``key`` enters ``make()``, and the last one leaves it. Users never wait for each other."""

    __slots__ = ("_key", "_make")

    def __init__(self, key: Hashable, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self._key, self._make = key, make

    def __enter__(self) -> Any:
        with _LOCK:
            entry = _OPEN.get(self._key)
            if entry is None:
                context = self._make()
                entry = _OPEN[self._key] = [0, context, context.__enter__()]
            entry[0] += 1
            return entry[2]

    def __exit__(self, *_: Any) -> None:
        with _LOCK:
            entry = _OPEN[self._key]
            entry[0] -= 1
            if entry[0] == 0:
                del _OPEN[self._key]
                entry[1].__exit__(None, None, None)
