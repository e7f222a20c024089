"""Comparing our reading of a batch with what the module's own step passed to its layers."""

from __future__ import annotations

import threading
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._common.warning import warn
from torch_speedcp._model.discovery.trial import ROWS_TO_JUDGE, Trial, misfit
from torch_speedcp._model.module_utils import entry_point, random_state_kept
from torch_speedcp._model.reading.nested_tensors import rounding_of, tensors_in
from torch_speedcp._model.reading.reader import own_copy
from torch_speedcp._model.runner import Runner

_ROWS, _COLUMNS = 64, 128
_ADVICE = "do the same in split_batch=, a function from a batch to (inputs, target)"


class _FirstLayerReached(BaseException):
    """No handler of the user's should take this for an error."""


@dataclass
class StepInputs:
    """Watches this thread while it is entered. ``inputs`` has samples of each layer's arguments at its first call.

    ``batch`` is a copy of the step's own, and ``training`` are the layers that were in train mode.
    """

    runner: Runner
    step: str = "forward"
    batch: Any = None
    stops: bool = False
    inputs: dict[str, list[Tensor]] = field(default_factory=dict)
    training: list[str] = field(default_factory=list)

    def __enter__(self) -> StepInputs:
        layers, thread = self.runner.layers, threading.get_ident()
        names = {id(module): name for name, module in reversed(layers.items())}
        self.training = [name for name, module in layers.items() if getattr(module, "training", False)]

        def note(module: nn.Module, args: Any) -> None:
            name = names.get(id(module)) if threading.get_ident() == thread else None
            if name is not None and name not in self.inputs:
                self.inputs[name] = []
                with suppress(Exception):  # an argument that cannot be read must not disturb the step
                    self.inputs[name] = [_sample(each) for each in tensors_in(args)]
                if self.stops and _is_weighted_layer(module):
                    raise _FirstLayerReached

        # A hook on the layers themselves would keep a transformer from taking its fast path.
        self._handle = nn.modules.module.register_module_forward_pre_hook(note)
        return self

    def __exit__(self, *_: Any) -> None:
        self._handle.remove()

    @property
    def first_layer(self) -> str | None:
        """The first with weights."""
        return next((name for name in self.inputs if _is_weighted_layer(self.runner.layers[name])), None)


def agrees(trial: Trial, step: StepInputs) -> bool | None:
    """Whether ``forward`` gets from our reading of the step's batch what the step gave it. None if nothing shows it."""
    ours = _our_inputs(trial, step)
    first = ours and ours.first_layer
    if ours is None or first is None or first not in step.inputs:
        return None
    # The outermost module that both call decides, since dropout may lie between it and the layer.
    for name in (name for name in ours.inputs if name in step.inputs and f"{first}.".startswith(name and f"{name}.")):
        own, theirs = ours.inputs[name], step.inputs[name]
        if own and len(own) <= len(theirs):
            return all(any(_same_rows(each, other) for other in theirs) for each in own)
    return None


def confirmed(trial: Trial, watched: list[StepInputs]) -> bool:
    """Whether a step bears out this reading, where the batch alone leaves it open.

    Without a ``watched`` step, the validation step is entered, and left before its first layer with weights.
    """
    verdicts = [verdict for step in watched if (verdict := agrees(trial, step)) is not None]
    runner, step = trial.runner, trial.reader.framework.validation_step(trial.runner.model)
    if verdicts or step is None or not any(map(_is_weighted_layer, runner.modules)):
        return bool(verdicts and verdicts[0])
    entered = StepInputs(runner, "validation_step", trial.feed.batch, stops=True)
    in_stage = trial.reader.in_stage(runner, trial.origin)
    # The step may need more of a Trainer than it has here.
    with (
        runner.evaluating(),
        in_stage,
        trial.reader.precision(runner.dtype),
        entered,
        suppress(Exception, _FirstLayerReached),
    ):
        step(own_copy(trial.feed.batch, runner.dtype))
    return bool(agrees(trial, entered))


def warn_of_other_inputs(trial: Trial, watched: list[StepInputs]) -> bool:
    """``watched`` has the most telling step first. Returns whether any could be compared."""
    for step in watched:
        verdict, layer = agrees(trial, step), step.first_layer
        if verdict is False:
            source = "what split_batch= gives" if trial.reader.code.split_batch else "the batch's inputs"
            warn(
                f"the model's {step.step} computes something else from a batch than forward does from {source}. That "
                "is harmless if it only augments the batch, or if the calibration batches are prepared already. "
                f"Otherwise the sets are for another function: move the step's preparation into forward, or {_ADVICE}."
            )
        ours = _our_inputs(trial, step) if verdict is None and layer and step.step != "training_step" else None
        if ours and layer not in ours.inputs and ours.first_layer not in step.inputs:
            warn(
                f"the model's {step.step} evaluates {layer!r}, which forward does not run, so the sets are for "
                "another network than the step's. Unless that is meant, make forward run that network."
            )
        if verdict is not None:
            return True
    return False


def warn_of_no_forward(trial: Trial) -> None:
    model = trial.runner.model
    if (called := entry_point(model)) is not model and trial.reader.code.split_batch is None:
        name = next(name for name, each in trial.runner.layers.items() if each is called)
        warn(
            f"{type(model).__name__} has no forward, so a batch's inputs are assumed to go straight to {name!r}. If "
            f"its steps prepare them first, as by normalising, {_ADVICE}. A forward method settles it too."
        )


def warn_of_validation_units(trial: Trial, watched: list[StepInputs]) -> None:
    """A model may leave its output scaled while it validates, and a validation loader then has scaled targets."""
    runner, target = trial.runner, trial.feed.target
    names = [name for step in watched if step.step == "validation_step" for name in step.training]
    if not names or target is None or len(target) < ROWS_TO_JUDGE or target.numel() != trial.output.numel():
        return
    with runner.evaluating():
        flags = [(runner.layers[name], runner.layers[name].training) for name in names if name in runner.layers]
        try:
            for module, _ in flags:
                module.training = True
            as_validated = trial.output_for(trial.feed.call)
        finally:
            for module, flag in flags:
                module.training = flag
    if misfit(as_validated, target) < misfit(trial.output, target) / 2:
        warn(
            "the targets fit what the model gives while it validates far better than what it gives in eval mode, "
            "so the two are in different units. Calibrate on a loader whose targets are not scaled."
        )


def _our_inputs(trial: Trial, step: StepInputs) -> StepInputs | None:
    try:
        with random_state_kept(trial.runner.device):
            call = trial.feed_of(step.batch, replace(trial.origin, hooked=True)).call
            with StepInputs(trial.runner) as ours:
                trial.returned(call, [], None)
    except Exception:  # a training batch may have another form than the calibration batches
        return None
    return ours


def _is_weighted_layer(module: nn.Module) -> bool:
    if isinstance(module, torch.jit.ScriptModule) or next(module.parameters(), None) is None:
        return False
    children = (child for name, child in module.named_children() if name != "parametrizations")
    return all(next(child.parameters(), None) is None for child in children)


def _sample(tensor: Tensor) -> Tensor:
    """Some columns of every row, on the CPU."""
    values = tensor.detach().as_subclass(Tensor)
    values = values.reshape(len(values), -1) if values.ndim else values.reshape(1, 1)
    return values[:, :: values.shape[1] // _COLUMNS | 1].to("cpu", copy=True)


def _same_rows(a: Tensor, b: Tensor) -> bool:
    """In any order, and also if one has only some of the other's rows, as when a step skips those without a label."""
    if a.shape[1] != b.shape[1] or 0 in (a.numel(), b.numel()):
        return a.shape == b.shape
    tolerance = rounding_of(a, b) if a.is_floating_point() and b.is_floating_point() else 0.0
    fewer, more = sorted((each.double().nan_to_num(0, 0, 0) for each in (a, b)), key=len)
    if len(fewer) == len(more):
        return bool((fewer.sort(0).values - more.sort(0).values).abs().max() <= tolerance)
    return bool((torch.cdist(fewer[:: len(fewer) // _ROWS + 1], more, p=torch.inf).amin(1) <= tolerance).all())
