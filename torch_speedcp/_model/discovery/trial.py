"""Running one batch through a model again and again, to see how the model treats it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

from torch import Tensor

from torch_speedcp._model.reading.forward_arguments import Call
from torch_speedcp._model.reading.reader import Feed, Origin, Reader
from torch_speedcp._model.runner import Runner


@dataclass
class Trial:
    """A model, one way to read it, and a calibration batch.

    Attributes:
        feed: the batch, taken apart.
        output: the prediction of the first run.
        called: the names of the layers that the first run called.
    """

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

    def amend_plan(self, **findings: Any) -> None:
        self.reader.plan = replace(self.reader.plan, **findings)

    def feed_of(self, batch: Any, origin: Origin) -> Feed:
        """Take another batch apart in the same way."""
        with self.runner.evaluating(), self.reader.in_stage(self.runner, origin):
            return self.reader.feed(self.runner, batch, origin)

    def returned(self, call: Call, names: list[str], listener: Any) -> Any:
        """Return all that ``forward`` returns, with a ``listener`` on the layers of these ``names``."""
        with self.runner.evaluating(), self.reader.in_stage(self.runner, self.origin):
            return self.reader.forward(self.runner, call, names, listener)

    def rerun(self, names: list[str], listener: Any, call: Call | None = None) -> Tensor:
        """Return the prediction for the trial's batch, or for another ``call``, with a listener on some layers."""
        call = call or self.feed.call
        with self.runner.evaluating(), self.reader.in_stage(self.runner, self.origin):
            return self.reader.prediction(self.reader.forward(self.runner, call, names, listener), call)

    def output_for(self, call: Call) -> Tensor:
        """Return the prediction for ``call``."""
        return self.rerun([], None, call)
