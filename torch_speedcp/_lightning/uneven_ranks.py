"""Letting a Trainer test or predict with a sharded model, where the ranks have unequal numbers of batches."""

from __future__ import annotations

import math
from contextlib import ExitStack
from typing import Any

from torch_speedcp._model.binding import Bindings
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.reading.embedding_hooks import Hooks
from torch_speedcp._model.reading.reader import Origin


class UnevenRanks(ExitStack):
    """Every forward pass needs all ranks, so one that has run out of batches repeats its last until all have."""

    def __init__(self, bindings: Bindings, sharded: Any, n_batches: float, ranks: Ranks) -> None:
        super().__init__()
        self._bindings, self._n_batches, self._n_steps, self._n_passes = bindings, n_batches, 0, 0
        self._most = max(ranks.exchange(n_batches))
        if n_batches < self._most < math.inf:
            self.enter_context(Hooks({"": sharded}, [""], self._count))

    def after_step(self, batch: Any) -> None:
        self._n_steps += 1
        if self._n_steps == self._n_batches < self._most < math.inf:
            for _ in range(round(self._n_passes * (self._most / self._n_steps - 1))):
                self._bindings.read(batch, Origin(hooked=True))

    def _count(self, *_: Any) -> None:
        self._n_passes += 1
