"""Working together across the processes of ``torch.distributed``, or alone."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import torch.distributed as dist

Result = TypeVar("Result")


def is_distributed() -> bool:
    return dist.is_available() and dist.is_initialized()


def own_rank() -> int:
    return dist.get_rank() if is_distributed() else 0


@dataclass(frozen=True)
class Ranks:
    """Every step reports its outcome to all ranks, so an error on one is raised on all, and none is left waiting."""

    rank: int = 0
    size: int = 1

    @staticmethod
    def current() -> Ranks:
        return Ranks(dist.get_rank(), dist.get_world_size()) if is_distributed() else Ranks()

    def each(self, work: Callable[[], Result]) -> Result:
        """Run ``work`` everywhere, and keep one's own result."""
        if self.size == 1:
            return work()
        try:
            result = work()
        except Exception as error:
            self._exchange((isinstance(error, ValueError), f"rank {self.rank} failed: {type(error).__name__}: {error}"))
            raise
        for is_value_error, message in filter(None, self._exchange(None)):
            raise (ValueError if is_value_error else RuntimeError)(message)
        return result

    def all(self, work: Callable[[], Result]) -> list[Result]:
        """Run ``work`` everywhere, and get every rank's result."""
        return self._exchange(self.each(work))

    def first(self, work: Callable[[], Result]) -> Result:
        """Run ``work`` on rank 0, and get its result everywhere."""
        box: list[Any] = [self.each(lambda: work() if self.rank == 0 else None)]
        if self.size > 1:
            dist.broadcast_object_list(box, src=0)
        return box[0]

    def _exchange(self, value: Any) -> list[Any]:
        values = [value] * self.size
        if self.size > 1:
            dist.all_gather_object(values, value)
        return values
