"""One batch through a model's ``forward``, again and again, to see how the model treats it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._model.reading.forward_arguments import Call
from torch_speedcp._model.reading.reader import Feed, Origin, Reader
from torch_speedcp._model.runner import Runner

#: With fewer rows, a model's fit to its targets says nothing.
ROWS_TO_JUDGE = 16


@dataclass
class Trial:
    """``feed``, ``output`` and the layers ``called`` are those of the first run."""

    runner: Runner
    reader: Reader
    batch: Any
    origin: Origin
    feed: Feed = field(init=False)
    output: Tensor = field(init=False)
    called: set[str] = field(default_factory=set)

    @property
    def target(self) -> Tensor:
        assert self.feed.target is not None
        return self.feed.target

    def feed_of(self, batch: Any, origin: Origin) -> Feed:
        with self.runner.evaluating(), self.reader.in_stage(self.runner, origin):
            return self.reader.feed(self.runner, batch, origin)

    def returned(self, call: Call, names: list[str], listener: Any) -> Any:
        """What ``forward`` returns, with a listener on the named layers."""
        with self.runner.evaluating(), self.reader.in_stage(self.runner, self.origin):
            return self.reader.forward(self.runner, call, names, listener)

    def rerun(self, names: list[str], listener: Any, call: Call | None = None) -> Tensor:
        """The prediction, perhaps for another ``call``."""
        with self.runner.evaluating(), self.reader.in_stage(self.runner, self.origin):
            call = call or self.feed.call
            return self.reader.prediction(self.reader.forward(self.runner, call, names, listener), call)

    def output_for(self, call: Call) -> Tensor:
        return self.rerun([], None, call)


def misfit(output: Tensor, target: Tensor) -> float:
    """The model's error, where 1 is that of the best constant."""
    output, target = output.cpu(), target.double().flatten()
    if output.numel() == len(target):
        known = target.isfinite()
        return float((output.double().flatten() - target)[known].square().mean() / target[known].var())
    if len(target) != len(output):
        return 1.0
    errors = torch.stack([output.flatten(1).argmax(1) != target, target != target.mode().values]).double().mean(1)
    return float(errors[0] / errors[1])
