"""Working together across processes, or alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch.distributed as dist

Result = TypeVar("Result")


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def _broadcast(value: Any, source: int) -> Any:
    box = [value]
    dist.broadcast_object_list(box, src=source)
    return box[0]


@dataclass(frozen=True)
class Ranks:
    """Every step reports its outcome to all ranks, so an error on one is raised on all, and none is left waiting.

    ``broadcast(value, source)`` gives every rank the value of rank ``source``.
    """

    rank: int = 0
    size: int = 1
    broadcast: Callable[[Any, int], Any] = _broadcast

    @staticmethod
    def of_process_group() -> Ranks:
        return Ranks(dist.get_rank(), dist.get_world_size()) if is_distributed() else Ranks()

    def each(self, work: Callable[[], Result]) -> Result:
        """Run ``work`` everywhere, and keep one's own result."""
        if self.size == 1:
            return work()
        try:
            result = work()
        except Exception as error:
            self.exchange((isinstance(error, ValueError), f"rank {self.rank} failed: {type(error).__name__}: {error}"))
            raise
        for is_value_error, message in filter(None, self.exchange(None)):
            raise (ValueError if is_value_error else RuntimeError)(message)
        return result

    def all(self, work: Callable[[], Result]) -> list[Result]:
        """Run ``work`` everywhere, and get every rank's result."""
        return self.exchange(self.each(work))

    def first(self, work: Callable[[], Result]) -> Result:
        """Run ``work`` on rank 0, and get its result everywhere."""
        result: Any = self.each(lambda: work() if self.rank == 0 else None)
        return result if self.size == 1 else self.broadcast(result, 0)

    def exchange(self, value: Any) -> list[Any]:
        if self.size == 1:
            return [value]
        return [self.broadcast(value if source == self.rank else None, source) for source in range(self.size)]
