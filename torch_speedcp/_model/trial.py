"""One batch through a model, again and again, to see how the model treats it."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, TypeVar

from torch import Tensor, nn

from torch_speedcp._model.calls import Call
from torch_speedcp._model.reader import Conditions, Feed, Reader
from torch_speedcp._model.running import View

Outcome = TypeVar("Outcome")


class Trial:
    """``feed`` and ``output`` are those of the first run."""

    feed: Feed
    output: Tensor

    def __init__(self, model: nn.Module, reader: Reader, batch: Any, conditions: Conditions) -> None:
        self.model, self.reader, self.batch, self.conditions = model, reader, batch, conditions

    def run(self, work: Callable[[View], Outcome]) -> Outcome:
        return self.reader.runner.run(self.model, work, self.conditions.device, self.conditions.stage)

    def rerun(self, names: list[str], listener: Any, call: Call | None = None) -> Tensor:
        """The prediction, with a listener on the named layers, and perhaps for another ``call``."""
        reader, call = self.reader, call or self.feed.call
        return self.run(
            lambda view: reader.prediction(reader.forward(view, call, self.conditions.dtype, names, listener))
        )

    def output_for(self, call: Call) -> Tensor:
        return self.rerun([], None, call)
