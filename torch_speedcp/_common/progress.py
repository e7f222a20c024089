"""Lets a long fit report its progress, without knowing whether a progress bar shows it."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

#: A function that is told how much more work a stage has just done.
Advance = Callable[[float], object]
#: A function that takes a stage's name and its total work, and shows the stage for as long as its context lasts.
Watcher = Callable[[str, float], AbstractContextManager[Advance]]

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    """Report to ``watcher`` the stages that this thread runs within the context."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def stage(name: str, total: float) -> AbstractContextManager[Advance]:
    """Return the context of one stage of work, which gives its ``Advance``. A ``total`` of 0 is not shown."""
    watcher = _watcher.get()
    if watcher is None or not total:
        return nullcontext(unwatched)
    return watcher(name, total)


def part_of(advance: Advance, share: float) -> Advance:
    """Return the ``Advance`` of a step that counts up to 1, and makes up ``share`` of what ``advance`` counts."""
    return lambda done: advance(share * done)


def unwatched(_: float) -> None:
    """Ignore the progress of a stage that nobody watches."""
