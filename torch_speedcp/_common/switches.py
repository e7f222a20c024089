"""Lets several threads share one temporary change, such as a model's eval mode."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any


@dataclass(slots=True)
class _OpenSwitch:
    """A ``context`` that has been entered, the ``value`` that entering it gave, and how many users are within it."""

    context: AbstractContextManager[Any]
    value: Any
    n_users: int = 0


_LOCK = threading.RLock()
_OPEN: dict[Hashable, _OpenSwitch] = {}


class SharedSwitch:
    """A context that the first user of ``key`` creates with ``make`` and enters, and that the last user leaves.

    Users never wait for each other to finish.
    """

    __slots__ = ("_key", "_make")

    def __init__(self, key: Hashable, make: Callable[[], AbstractContextManager[Any]]) -> None:
        self._key = key
        self._make = make

    def __enter__(self) -> Any:
        with _LOCK:
            switch = _OPEN.get(self._key)
            if switch is None:
                context = self._make()
                switch = _OpenSwitch(context, context.__enter__())
                _OPEN[self._key] = switch
            switch.n_users += 1
            return switch.value

    def __exit__(self, *_: object) -> None:
        with _LOCK:
            switch = _OPEN[self._key]
            switch.n_users -= 1
            if switch.n_users == 0:
                del _OPEN[self._key]
                switch.context.__exit__(None, None, None)
