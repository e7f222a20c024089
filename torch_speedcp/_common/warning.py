"""The package's one kind of warning."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any

_IS_MUTED = ContextVar("is_muted", default=False)
_NOT_THE_USERS = ("torch_speedcp", "torch", "contextlib", "functools")


class CalibrationWarning(UserWarning):
    """The result is valid as documented, but probably not what was hoped for."""


def warn(message: str) -> None:
    """Warn, and point at the line of the user's code that led here."""
    if is_muted():
        return
    frame: Any = inspect.currentframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CalibrationWarning, stacklevel=level)


def is_muted() -> bool:
    return _IS_MUTED.get()


@contextmanager
def muted() -> Iterator[None]:
    """Without these warnings, in this thread alone."""
    token = _IS_MUTED.set(True)
    try:
        yield
    finally:
        _IS_MUTED.reset(token)
