"""The package's one kind of warning."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_IS_MUTED = ContextVar("is_muted", default=False)
_NOT_THE_USERS = ("torch_speedcp", "torch", "contextlib", "functools")


class CalibrationWarning(UserWarning):
    """Says that a result is valid as documented, but probably not what was hoped for, such as an infinite interval.

    Example:
        >>> import warnings
        >>> from torch_speedcp import CalibrationWarning, SpeedCP
        >>> with warnings.catch_warnings():
        ...     warnings.simplefilter("error", CalibrationWarning)
        ...     try:
        ...         SpeedCP().fit(torch.randn(20, 2), torch.rand(20))
        ...     except CalibrationWarning:
        ...         print("too few rows")
        too few rows
    """


def warn(message: str) -> None:
    """Warn, and point at the line of the user's code that led here."""
    if is_muted():
        return
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_back is not None:
        package = frame.f_globals.get("__name__", "").partition(".")[0]
        if package not in _NOT_THE_USERS:
            break
        frame = frame.f_back
        level += 1
    warnings.warn(message, CalibrationWarning, stacklevel=level)


def is_muted() -> bool:
    """Return whether ``warn`` is silent, in which case a warning that is given only once has not been given yet."""
    return _IS_MUTED.get()


@contextmanager
def muted() -> Iterator[None]:
    """Silence ``warn`` within the context, in this thread alone."""
    token = _IS_MUTED.set(True)
    try:
        yield
    finally:
        _IS_MUTED.reset(token)
