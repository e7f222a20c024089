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

# A model whose noise we cannot repeat has changed if the difference is this many times its noise, on enough values.
_TIMES_THE_NOISE = 5
_VALUES_TO_JUDGE_NOISE = 16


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

    def _has_changed_tensors(self) -> bool:
        """Return whether a tensor is among the changes. A cache that was computed from it would hide its effect."""
        return any(_is_tensor(self.record.values.get(key)) for key in self.changed)

    def _is_another_tensor(self, key: Key) -> bool:
        old = self.record.values.get(key)
        return _is_tensor(old) and key in self.survey.slots and not is_extended(old, self.survey.slots[key].value)

    def judge(self, written: set[Key]) -> Verdict:
        """Look closely at changes that seem to matter. Attributes found to be the model's state join ``written``."""
        keys = self.changed
        while keys := [key for key in keys if not is_within(key, written)]:
            old = self.run(keys, written)
            if not any(is_within(key, written) for key in keys):
                break
        else:
            return Verdict.SAME

        if old is None:
            # If the model fails without a tensor's new values, it uses them. A table that was extended proves nothing.
            tensors = [key for key in keys if self._is_another_tensor(key)]
            old = self.run(tensors) if tensors else None
            now = self.run([]) if tensors else None
            if now is None or (old is not None and same_predictions(old, now)):
                return Verdict.UNKNOWN
            return Verdict.DIFFERENT

        now = self.run([])
        if now is not None and same_predictions(old, now):
            return Verdict.SAME
        again = self.run([])
        if now is None or again is None:
            return Verdict.UNKNOWN
        if same_predictions(now, again) or _is_beyond_noise(old.output, now.output, again.output):
            return Verdict.DIFFERENT
        return Verdict.UNKNOWN


def same_predictions(first: Predictions, second: Predictions) -> bool:
    """Return whether two passes gave the same output and the same embedding, up to rounding."""
    if not same_but_for_rounding(first.output, second.output):
        return False
    return first.z.layout != torch.strided or same_but_for_rounding(first.z, second.z)


def _is_tensor(recorded: Any) -> bool:
    return isinstance(recorded, Sketched) or tag_of(recorded) == TENSOR


def _is_beyond_noise(old: Tensor, now: Tensor, again: Tensor) -> bool:
    if not old.shape == now.shape == again.shape or now.numel() < _VALUES_TO_JUDGE_NOISE:
        return False
    change = (old.double() - now.double()).nan_to_num(0, 0, 0).abs().mean()
    noise = (again.double() - now.double()).nan_to_num(0, 0, 0).abs().mean()
    return bool(change > _TIMES_THE_NOISE * noise)
