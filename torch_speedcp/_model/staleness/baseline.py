"""Learning what identifies a model while it is calibrated, and what it writes to itself as it runs.

This has nothing to do with the baseline methods, such as split conformal prediction.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import nn

from torch_speedcp._model.framework import Framework
from torch_speedcp._model.host_copies import on_host
from torch_speedcp._model.module_utils import own_weights
from torch_speedcp._model.reading.reader import Origin, Reader
from torch_speedcp._model.runner import Runner
from torch_speedcp._model.saved_state import SavedState
from torch_speedcp._model.staleness import contents
from torch_speedcp._model.staleness.attributes import Record
from torch_speedcp._model.staleness.monitor import Monitor, has_own_train
from torch_speedcp._model.staleness.survey import Survey
from torch_speedcp._model.staleness.undo import LARGEST_COPIED
from torch_speedcp._model.staleness.weights import Fingerprint, UsedTensors, limits_rows, sketches, weights_by_name


@dataclass
class _Moment:
    """The model's attributes, and a mark of each of its weights, at one time."""

    survey: Survey
    weights: dict[str, Any]

    @staticmethod
    def of(runner: Runner, framework: Framework) -> _Moment:
        return _Moment(Survey(runner.layers, framework), _weight_marks(runner))

    def weights_written_since(self, earlier: _Moment) -> set[str]:
        return {name for name, mark in earlier.weights.items() if self.weights.get(name, mark) != mark}


class Baseline:
    """The model as it is before it reads its calibration data. On leaving the context, its weights are put back.

    The passes in between are plain ones. So a model that carries state does so from one batch to the next, as it will
    when it serves.
    """

    def __init__(self, runner: Runner, framework: Framework) -> None:
        self._runner = runner
        self._framework = framework
        self._start = _Moment.of(runner, framework)
        modules = [] if runner.sharded else runner.modules
        in_full = [module for module in modules if limits_rows(module) or has_own_train(module)]
        self._saved = [SavedState(modules, LARGEST_COPIED), SavedState(in_full)]

    def __enter__(self) -> Baseline:
        return self

    def __exit__(self, *_: Any) -> None:
        self._restore_weights()

    def monitor(self, reader: Reader, batch: Any, origin: Origin, called: set[str]) -> Monitor:
        """Return the monitor of the calibrated model. ``called`` names the layers that a pass is known to call.

        The model is compared at three moments: before the calibration data, after it, and after one more pass on
        ``batch``. What differs between them is what the model writes to itself. That last pass also shows which tensors
        are used.
        """
        model = self._runner.model
        runner = Runner(model)  # a pass may have built layers
        after_data = _Moment.of(runner, self._framework)
        with runner.evaluating():
            with UsedTensors() as used:
                reader.read(runner, batch, origin)
            after_pass = _Moment.of(runner, self._framework)
            rewritten = after_pass.weights_written_since(self._start) | after_pass.weights_written_since(after_data)
            rewritten |= _limited_embeddings(runner)
            sketches_after = sketches(model, rewritten)
            buffers = {name for name, weight in weights_by_name(model).items() if not isinstance(weight, nn.Parameter)}
        self._restore_weights()

        fingerprint = Fingerprint.of(model)
        fingerprint.unused = _unused_weights(runner, called, used.ids)
        sketches_before = sketches(model, rewritten & self._start.weights.keys())
        # A buffer whose values have moved carries state. Any other weight was only normalised, or is a parameter.
        carried = {name for name in rewritten & buffers if sketches_before.get(name) != sketches_after.get(name)}
        fingerprint.carried = sorted(carried)
        for name in sorted(sketches_after.keys() - carried):
            fingerprint.rewritten[name] = [sketches_after[name], sketches_before.get(name, sketches_after[name])]
        # The ranks see different rows, so these have different values on each.
        assert isinstance(fingerprint.digests, dict)
        fingerprint.digests |= dict.fromkeys(carried | _limited_embeddings(runner), "")

        written_each_pass = after_pass.survey.written_since(after_data.survey)
        state = after_data.survey.written_since(self._start.survey) | written_each_pass
        caches = {key for key in state - written_each_pass if self._start.survey.values.get(key, False) is None}
        record = Record.of(Survey(runner.layers, self._framework), state, caches, used.ids)
        record.is_exclusive = record.is_exclusive or _replaced_a_tensor(after_data.survey, after_pass.survey)
        monitor = Monitor(reader, fingerprint, record)
        monitor.accept(model)
        return monitor

    def _restore_weights(self) -> None:
        while self._saved:
            self._saved.pop().restore()


def _weight_marks(runner: Runner) -> dict[str, Any]:
    """Return the address, the version and a sample of each weight. Sharded weights move in every pass."""
    if runner.sharded:
        return {}
    weights = weights_by_name(runner.model)
    weights = {name: weight for name, weight in weights.items() if contents.can_be_sampled(weight)}
    samples = on_host(contents.sample_of(weight.detach()) for weight in weights.values())
    return {
        name: (contents.version_of(weight), repr(sample.tolist()))
        for (name, weight), sample in zip(weights.items(), samples, strict=True)
    }


def _limited_embeddings(runner: Runner) -> set[str]:
    """Return the names of the weights of embeddings with ``max_norm``, which rescale their rows as they run."""
    if runner.sharded:
        return set()
    return {f"{path}.weight".lstrip(".") for path, layer in runner.layers.items() if limits_rows(layer)}


def _unused_weights(runner: Runner, called: set[str], used_tensors: set[int]) -> list[str]:
    """Return the weights of layers that did not run, unless an operator was given them."""
    if runner.sharded:
        return []
    busy = set(used_tensors)
    for path, layer in runner.layers.items():
        if path in called or path == "" or isinstance(layer, torch.jit.ScriptModule):
            busy.update(id(weight) for _, weight in own_weights(layer))
    return [name for name, weight in weights_by_name(runner.model).items() if id(weight) not in busy]


def _replaced_a_tensor(before: Survey, after: Survey) -> bool:
    """Return whether a pass left a new tensor on the model.

    The objects are compared and not their values, since running the same batch again leaves an equal tensor.
    """
    return any(
        isinstance(slot.value, torch.Tensor) and key in before.slots and before.slots[key].value is not slot.value
        for key, slot in after.slots.items()
    )
