"""Letting a Trainer test or predict with a sharded model, where the ranks have unequal numbers of batches."""

from __future__ import annotations

import math
from contextlib import ExitStack
from typing import Any

from torch import nn

from torch_speedcp._model.binding import Bindings
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.reading.embedding_hooks import Hooks
from torch_speedcp._model.reading.reader import Origin


class UnevenRanks(ExitStack):
    """Every forward pass needs all ranks, so a rank that has run out of batches repeats its last until all have.

    A step may run the model several times, so the passes through the ``sharded`` module are counted. ``n_batches`` is
    this rank's number, which is infinite for a loader without a length. Closing the object removes its hook.
    """

    def __init__(self, bindings: Bindings, sharded: nn.Module, n_batches: float, ranks: Ranks) -> None:
        super().__init__()
        self._bindings = bindings
        self._n_batches = n_batches
        self._most_batches = max(ranks.exchange(n_batches))
        self._ends_early = n_batches < self._most_batches < math.inf
        self._n_steps = 0
        self._n_passes = 0
        if self._ends_early:
            self.enter_context(Hooks({"": sharded}, [""], self._count_pass))

    def after_step(self, batch: Any) -> None:
        """After this rank's last step, run as many passes as the other ranks still have before them."""
        self._n_steps += 1
        if self._ends_early and self._n_steps == self._n_batches:
            n_missing_passes = round(self._n_passes * (self._most_batches / self._n_steps - 1))
            for _ in range(n_missing_passes):
                self._bindings.read(batch, Origin(hooked=True))

    def _count_pass(self, *_: Any) -> None:
        self._n_passes += 1
