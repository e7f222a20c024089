"""How a long fit tells whoever is watching how far it has come."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from contextvars import ContextVar

#: Adds to the work that a stage has done.
Advance = Callable[[float], object]
#: Takes a stage's name and its total work.
Watcher = Callable[[str, float], AbstractContextManager[Advance]]

_watcher: ContextVar[Watcher | None] = ContextVar("watcher", default=None)


@contextmanager
def watched_by(watcher: Watcher | None) -> Iterator[None]:
    """For the stages that this thread runs meanwhile."""
    token = _watcher.set(watcher)
    try:
        yield
    finally:
        _watcher.reset(token)


def stage(name: str, total: float) -> AbstractContextManager[Advance]:
    """One with a ``total`` of 0 is not worth showing."""
    watcher = _watcher.get() if total else None
    return nullcontext(unwatched) if watcher is None else watcher(name, total)


def part_of(advance: Advance, share: float) -> Advance:
    """For work that counts up to 1, and is ``share`` of that which ``advance`` counts."""
    return lambda done: advance(share * done)


def unwatched(_: float) -> None:
    pass
