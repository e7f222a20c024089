"""Watching the first batch of each kind of step, while the Trainer runs it."""

from __future__ import annotations

from contextlib import ExitStack, suppress
from typing import Any

from torch import nn

from torch_speedcp._model.discovery.step_inputs import StepInputs
from torch_speedcp._model.reading.nested_tensors import map_tensors
from torch_speedcp._model.runner import Runner

_MOST_TELLING_FIRST = ("validation_step", "test_step", "training_step")


class StepWatch:
    def __init__(self) -> None:
        self._steps: dict[str, StepInputs | None] = {}
        self._open = ExitStack()

    def start(self, model: nn.Module, step: str, batch: Any) -> None:
        if step in self._steps:
            return
        self.stop()
        self._steps[step], runner = None, Runner(model)
        # A hook would become a part of a compiled graph, and a batch that cannot be copied cannot be compared.
        with suppress(Exception):
            if not (runner.is_compiled or runner.sharded):
                own = map_tensors(batch, lambda tensor: tensor.detach().to("cpu", copy=True))
                self._steps[step] = self._open.enter_context(StepInputs(runner, step, own))

    def stop(self) -> None:
        self._open.close()

    def watched(self, model: nn.Module) -> list[StepInputs]:
        found = (self._steps.get(step) for step in _MOST_TELLING_FIRST)
        return [each for each in found if each is not None and each.runner.model is model]
