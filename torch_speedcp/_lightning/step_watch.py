"""Recording what the first batch of each kind of step passes to the network, while the Trainer runs it."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from typing import Any

from torch import nn

from torch_speedcp._model.discovery.step_inputs import StepInputs, recording
from torch_speedcp._model.module_utils import has_compiled_parts
from torch_speedcp._model.reading.nested_tensors import map_tensors
from torch_speedcp._model.sharding import sharded_modules

_MOST_TELLING_FIRST = ("validation_step", "test_step", "training_step")


class StepWatch:
    """The records of one run of a Trainer. They are on the CPU."""

    def __init__(self) -> None:
        self._records: dict[str, StepInputs | None] = {}
        self._model_id: int | None = None
        self._recording = ExitStack()

    def start(self, model: nn.Module, step: str, batch: Any) -> None:
        """Record until ``stop``, if this is the first such ``step``."""
        if step in self._records:
            return
        self.stop()
        self._records[step] = None
        self._model_id = id(model)
        # A compiled graph calls no new hook, and comparing a sharded model's step would need all ranks.
        modules = list(model.modules())
        if has_compiled_parts(modules) or sharded_modules(modules):
            return
        with suppress(Exception):  # a batch that cannot be copied cannot be compared
            record = StepInputs(step, map_tensors(batch, lambda tensor: tensor.detach().to("cpu", copy=True)))
            self._recording.enter_context(recording(model, record))
            self._records[step] = record

    def stop(self) -> None:
        self._recording.close()

    def watched(self, model: nn.Module) -> list[StepInputs]:
        """Return the records of this model's steps, the most telling first."""
        if id(model) != self._model_id:
            return []
        records = [self._records.get(step) for step in _MOST_TELLING_FIRST]
        return [record for record in records if record is not None]
