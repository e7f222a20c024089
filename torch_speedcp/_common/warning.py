"""The package's one kind of warning."""

from __future__ import annotations

import inspect
import warnings
from typing import Any

_NOT_THE_USERS = ("torch_speedcp", "torch", "contextlib", "functools")


class CalibrationWarning(UserWarning):
    """The result is valid as documented, but probably not what was hoped for."""


def warn(message: str) -> None:
    """Warn, and point at the line of the user's code that led here."""
    frame: Any = inspect.currentframe()
    level = 1
    while frame.f_back is not None and frame.f_globals.get("__name__", "").partition(".")[0] in _NOT_THE_USERS:
        frame, level = frame.f_back, level + 1
    warnings.warn(message, CalibrationWarning, stacklevel=level)
