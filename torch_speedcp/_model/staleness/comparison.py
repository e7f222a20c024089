"""Deciding whether changed attributes make a model another function, by running the present batch both ways."""

from __future__ import annotations

import enum
from contextlib import ExitStack
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._common.warning import muted
from torch_speedcp._model.reading.nested_tensors import same_but_for_rounding
from torch_speedcp._model.reading.reader import Origin, Reader
from torch_speedcp._model.runner import Runner
from torch_speedcp._model.staleness.attributes import Record, Sketched
from torch_speedcp._model.staleness.contents import TRAINER, Key
from torch_speedcp._model.staleness.put_back import emptied, is_extended, put_back
from torch_speedcp._model.staleness.survey import TENSOR, Survey, is_within, tag_of
from torch_speedcp._model.staleness.undo import Snapshot
from torch_speedcp._model.staleness.weights import UsedTensors
from torch_speedcp._sets.rows import Predictions


class Verdict(enum.Enum):
    """What the passes have shown."""

    SAME = enum.auto()
    DIFFERENT = enum.auto()
    UNKNOWN = enum.auto()


@dataclass
class Comparison:
    """Runs one batch with recorded values put back. Every pass starts from the same state, and is undone.

    Attributes:
        survey: the model as the request found it.
        changed: the keys whose values differ from the record, and can be put back.
        written_weights: the weights that the model writes to as it runs.
        watches_tensors: whether the user's pass runs under ``UsedTensors``, which turns off torch's fused layers.
    """

    reader: Reader
    runner: Runner
    record: Record
    survey: Survey
    changed: list[Key]
    batch: Any
    origin: Origin
    written_weights: list[Tensor]
    watches_tensors: bool

    def snapshot(self) -> Snapshot:
        """Return the present state of the model, to go back to."""
        layers = self.survey.layers
        written: list[Any] = list(self.written_weights)
        for path, name in self.record.state:
            if path in layers:
                attribute = name.partition(".")[0]
                written.append(vars(layers[path]).get(attribute, layers[path]._buffers.get(attribute)))
        modules = list(self.runner.model.modules())
        return Snapshot(modules, written, self.reader.framework.bookkeeping, self.runner.device)

    def run(self, keys: list[Key], written: set[Key] | None = None) -> Predictions | None:
        """Return the predictions with the recorded values at ``keys``, or None if the model fails with those.

        The attributes that the pass writes to are added to ``written``, if that is given.
        """
        framework = self.reader.framework
        progress = {name.partition(".")[2]: self.record.values[path, name] for path, name in keys if TRAINER in name}
        origin = replace(self.origin, progress=progress) if progress else self.origin
        with ExitStack() as stack:
            layers = stack.enter_context(put_back(keys, self.record, self.survey, framework))
            if self._has_changed_tensors():
                stack.enter_context(emptied(self.record.caches, layers))
            stack.callback(self.snapshot().restore)
            before = None if written is None else Survey(layers, framework)
            try:
                with ExitStack() as conditions:
                    conditions.enter_context(muted())
                    if self.watches_tensors:
                        conditions.enter_context(UsedTensors())
                    rows, _ = self.reader.read(Runner(self.runner.model), self.batch, origin)
            except Exception:  # the recorded values no longer fit the model
                return None
            if written is not None and before is not None:
                written |= Survey(layers, framework).written_since(before)
            # The model may have returned memory of its own, which is about to be restored.
            return replace(rows, z=rows.z.clone(), output=rows.output.clone())

    def written_so_far(self) -> set[Key]:
        """Return the attributes that have been written to since the request began."""
        return Survey(self.runner.layers, self.reader.framework, self.survey.skipped).written_since(self.survey)

    def judge(self, written: set[Key]) -> Verdict:
        """Decide, by further passes, whether the changed attributes are why two outputs differed.

        An attribute that a pass writes to is the model's own state and no change. It is added to ``written``, and the
        others are tried again without it.
        """
        keys = _outside(self.changed, written)
        while keys:
            old = self.run(keys, written)
            still_changed = _outside(keys, written)
            if still_changed == keys:
                return self._verdict_after_failure(keys) if old is None else self._verdict_on(old)
            keys = still_changed
        return Verdict.SAME

    def _verdict_on(self, old: Predictions) -> Verdict:
        """Compare with the present values. A difference is a proof only if the model can repeat its own output."""
        now = self.run([])
        if now is None:
            return Verdict.UNKNOWN
        if same_predictions(old, now):
            return Verdict.SAME
        again = self.run([])
        if again is not None and same_predictions(now, again):
            return Verdict.DIFFERENT
        return Verdict.UNKNOWN

    def _verdict_after_failure(self, keys: list[Key]) -> Verdict:
        """Judge changes whose recorded values make the model fail. That proves nothing, unless they are tensors.

        If the model needs a tensor's new values, it uses them. That is so of a Gaussian process's new data.
        """
        tensors = [key for key in keys if self._is_another_tensor(key)]
        now = self.run([]) if tensors else None
        if now is None:
            return Verdict.UNKNOWN
        old = self.run(tensors)
        if old is not None and same_predictions(old, now):
            return Verdict.UNKNOWN
        return Verdict.DIFFERENT

    def _has_changed_tensors(self) -> bool:
        """Return whether a tensor is among the changes. A cache that was computed from it would hide its effect."""
        return any(_is_tensor(self.record.values.get(key)) for key in self.changed)

    def _is_another_tensor(self, key: Key) -> bool:
        """Return whether a tensor has other values than it had, and is not just a table that has been extended."""
        old = self.record.values.get(key)
        return _is_tensor(old) and key in self.survey.slots and not is_extended(old, self.survey.slots[key].value)


def same_predictions(first: Predictions, second: Predictions) -> bool:
    """Return whether two passes gave the same output and the same embedding, up to rounding."""
    if not same_but_for_rounding(first.output, second.output):
        return False
    return first.z.layout != torch.strided or same_but_for_rounding(first.z, second.z)


def _is_tensor(recorded: Any) -> bool:
    return isinstance(recorded, Sketched) or tag_of(recorded) == TENSOR


def _outside(keys: list[Key], written: set[Key]) -> list[Key]:
    return [key for key in keys if not is_within(key, written)]
