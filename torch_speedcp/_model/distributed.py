"""Running a step on all ranks of a distributed job. The same calls work in a single process."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import torch.distributed as dist

Result = TypeVar("Result")


def is_distributed() -> bool:
    """Return whether this process has joined a process group."""
    return dist.is_available() and dist.is_initialized()


def _broadcast(value: Any, source: int) -> Any:
    box = [value]
    dist.broadcast_object_list(box, src=source)
    return box[0]


class _Failure(NamedTuple):
    """What a rank tells the others of its error, which may not be picklable itself."""

    message: str
    is_value_error: bool


@dataclass(frozen=True)
class Ranks:
    """The processes that take part. Each of them must make the same calls, in the same order.

    Every step reports its outcome to all ranks, so an error on one is raised on all, and none is left waiting.

    Attributes:
        rank: this process's number.
        size: the number of processes.
        broadcast: ``broadcast(value, source)`` gives every rank the value of rank ``source``.
    """

    rank: int = 0
    size: int = 1
    broadcast: Callable[[Any, int], Any] = _broadcast

    @staticmethod
    def of_process_group() -> Ranks:
        """Return the ranks of the default process group, or this process alone if there is none."""
        if not is_distributed():
            return Ranks()
        return Ranks(dist.get_rank(), dist.get_world_size())

    def each(self, work: Callable[[], Result]) -> Result:
        """Run ``work`` on every rank, and return this rank's result."""
        if self.size == 1:
            return work()
        try:
            result = work()
        except Exception as error:
            message = f"rank {self.rank} failed: {type(error).__name__}: {error}"
            self.exchange(_Failure(message, isinstance(error, ValueError)))
            raise
        for failure in self.exchange(None):
            if failure is not None:
                error_class = ValueError if failure.is_value_error else RuntimeError
                raise error_class(failure.message)
        return result

    def all(self, work: Callable[[], Result]) -> list[Result]:
        """Run ``work`` on every rank, and return the results of all ranks."""
        return self.exchange(self.each(work))

    def first(self, work: Callable[[], Result]) -> Result:
        """Run ``work`` on rank 0, and return its result on every rank."""
        result: Any = self.each(lambda: work() if self.rank == 0 else None)
        return result if self.size == 1 else self.broadcast(result, 0)

    def exchange(self, value: Any) -> list[Any]:
        """Return the ``value`` of every rank, in the order of the ranks."""
        if self.size == 1:
            return [value]
        return [self.broadcast(value if source == self.rank else None, source) for source in range(self.size)]
