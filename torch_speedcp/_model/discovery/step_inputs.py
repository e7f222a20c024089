"""What a module's own step, such as ``validation_step``, passes to its network.

We calibrate ``forward``. A step that prepares its inputs first, as by normalising them, evaluates another function,
and the user should hear of that. A step also settles which items of an ambiguous batch are inputs.
"""

from __future__ import annotations

import random
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_speedcp._common.warning import warn
from torch_speedcp._model.discovery.trial import Trial
from torch_speedcp._model.module_utils import device_and_dtype, entry_point, layers_by_name, random_state_kept
from torch_speedcp._model.reading.nested_tensors import rounding_of, tensors_in

_SAMPLED_COLUMNS = 128
_COMPARED_ROWS = 64
# A step may call its network several times, as on an image and on its mirror image.
_RECORDED_CALLS = 4
# An augmentation leaves the inputs' mean and spread about where they were. A change of units passes one of these: a
# ratio of standard deviations, or a shift in units of the larger one.
_RESCALING_RATIO = 1.75
_RESCALING_SHIFT = 0.75
_VALUES_TO_JUDGE = 32
_ADVICE = "do the same in split_batch=, a function from a batch to (inputs, target)"


class _NetworkReached(BaseException):
    """Stops a step just before its network runs. It is no ``Exception``, so that the user's code does not catch it."""


@dataclass
class StepInputs:
    """A record of one step.

    Attributes:
        step: the step's name.
        batch: a copy of the batch that the step got.
        called: the names of all layers that it called.
        first_layer: the first of them that has weights.
        calls: for each layer up to that one, samples of its positional arguments in each of its first calls.
        is_random: whether the step drew random numbers before it came to that layer.
    """

    step: str
    batch: Any
    called: set[str] = field(default_factory=set)
    first_layer: str | None = None
    calls: dict[str, list[list[Tensor]]] = field(default_factory=dict)
    is_random: bool = False

    def way_to_first_layer(self) -> list[str]:
        """Return the called modules that contain the first layer, from the outermost one to that layer itself."""
        if self.first_layer is None:
            return []
        return [name for name in self.calls if name == "" or f"{self.first_layer}.".startswith(f"{name}.")]


@contextmanager
def recording(model: nn.Module, record: StepInputs, stops: bool = False) -> Iterator[None]:
    """Within the block, fill ``record`` with what this thread passes to the model's layers.

    With ``stops``, the first layer that has weights raises ``_NetworkReached`` in place of running.
    """
    names = {id(module): name for name, module in reversed(layers_by_name(model).items())}
    thread = threading.get_ident()
    device, _ = device_and_dtype(model)
    random_state = _random_state(device)

    def note(module: nn.Module, args: Any) -> None:
        """Record one call of a module, as its forward pre-hook.

        Once a layer with weights has run, only the modules that were called up to then have their inputs sampled.
        """
        if torch.compiler.is_compiling() or torch.jit.is_tracing():
            return
        if threading.get_ident() != thread or id(module) not in names:
            return
        name = names[id(module)]
        record.called.add(name)
        if record.first_layer is not None and name not in record.calls:
            return
        calls = record.calls.setdefault(name, [])
        if len(calls) < _RECORDED_CALLS:
            calls.append(_samples(args))
        if record.first_layer is None and _is_weighted_layer(module):
            record.first_layer = name
            record.is_random = _random_state(device) != random_state
            if stops:
                raise _NetworkReached

    # A hook on the layers themselves would keep a transformer from taking its fast path.
    handle = nn.modules.module.register_module_forward_pre_hook(note)
    with handle, _before_compiling(handle.remove):
        yield


def first_passed(trial: Trial, watched: list[StepInputs], candidates: Callable[[Any], list[Tensor]]) -> int | None:
    """Return which of a batch's ``candidates`` the model's own step passes to its network first, if a step shows that.

    Where none of the ``watched`` steps does, a step is entered, and left as soon as it calls the network.
    """
    for record in _records(trial, watched):
        try:
            wanted = [_sample(tensor) for tensor in candidates(record.batch)]
        except Exception:  # a training batch may have another form than the calibration batches
            continue
        passed = [sample for name in record.way_to_first_layer() for sample in record.calls[name][0]]
        for sample in passed:
            for number, candidate in enumerate(wanted):
                if sample.shape == candidate.shape and _same_rows(sample, candidate):
                    return number
    return None


def warn_of_other_inputs(trial: Trial, watched: list[StepInputs]) -> bool:
    """Warn if a step gave the network other inputs than we do, and return whether any step could be compared.

    ``watched`` has the most telling step first.
    """
    for theirs in watched:
        ours = _our_record(trial, theirs)
        if ours is None:
            continue
        agrees = _agrees(ours, theirs)
        if agrees is None:
            _warn_of_another_network(ours, theirs)
            continue
        if not agrees:
            source = "what split_batch= gives" if trial.reader.code.split_batch else "the batch's inputs"
            warn(
                f"the model's {theirs.step} computes something else from a batch than forward does from {source}. "
                "That is harmless if the calibration batches are prepared already. Otherwise the sets are for another "
                f"function: move the step's preparation into forward, or {_ADVICE}."
            )
        return True
    return False


def warn_of_no_forward(trial: Trial) -> None:
    model = trial.runner.model
    network = entry_point(model)
    if network is not model and trial.reader.code.split_batch is None:
        name = next(name for name, layer in trial.runner.layers.items() if layer is network)
        warn(
            f"{type(model).__name__} has no forward, so a batch's inputs are assumed to go straight to {name!r}. If "
            f"its steps prepare them first, as by normalising, {_ADVICE}. A forward method settles it too."
        )


def _warn_of_another_network(ours: StepInputs, theirs: StepInputs) -> None:
    if theirs.step == "training_step" or theirs.first_layer is None:
        return
    if theirs.first_layer not in ours.called and ours.first_layer not in theirs.called:
        warn(
            f"the model's {theirs.step} evaluates {theirs.first_layer!r}, which forward does not run, so the sets are "
            "for another network than the step's. Unless that is meant, make forward run that network."
        )


def _agrees(ours: StepInputs, theirs: StepInputs) -> bool | None:
    """Return whether a step gave the network what our reading of its batch does, or None if nothing shows it."""
    if ours.first_layer not in theirs.calls:
        return None
    # A step that trains or draws random numbers may augment its inputs, so there only a change of units counts.
    may_augment = theirs.step == "training_step" or theirs.is_random
    matches = _same_units if may_augment else _same_rows
    agrees = None
    # The outermost module that both call decides, since dropout may lie between it and the first layer.
    for name in ours.way_to_first_layer():
        our_inputs = ours.calls[name][0]
        their_calls = [inputs for inputs in theirs.calls.get(name, []) if len(inputs) >= len(our_inputs)]
        if our_inputs and their_calls:
            their_inputs = [sample for inputs in their_calls for sample in inputs]
            agrees = all(any(matches(sample, other) for other in their_inputs) for sample in our_inputs)
            # The module may itself bring a lone input into the step's shape, which the next one will show.
            their_widths = {other.shape[1] for other in their_inputs}
            is_reshaped = len(our_inputs) == 1 and our_inputs[0].shape[1] not in their_widths
            if agrees or not is_reshaped:
                break
    return agrees


def _our_record(trial: Trial, theirs: StepInputs) -> StepInputs | None:
    """Record what ``forward`` passes on when it gets our reading of a step's batch."""
    ours = StepInputs("forward", theirs.batch)
    try:
        with random_state_kept(trial.runner.device):
            call = trial.feed_of(theirs.batch, replace(trial.origin, hooked=True)).call
            with recording(trial.runner.model, ours):
                trial.returned(call, [], None)
    except Exception:  # a training batch may have another form than the calibration batches
        return None
    return ours


def _records(trial: Trial, watched: list[StepInputs]) -> Iterator[StepInputs]:
    """Yield the watched steps, and then enter the model's steps one by one, for as long as the caller asks."""
    yield from watched
    runner = trial.runner
    if not any(map(_is_weighted_layer, runner.modules)):  # nothing would stop the step
        return
    for name, step in trial.reader.framework.steps(runner.model).items():
        record = StepInputs(name, trial.feed.batch)
        with (
            runner.evaluating(),
            trial.reader.in_stage(runner, trial.origin),
            trial.reader.precision(runner),
            _stopping_at_forward(trial, record),
            recording(runner.model, record, stops=True),
            suppress(Exception, _NetworkReached),  # the step may need more of a Trainer than it has here
        ):
            step(trial.reader.copy_for_model(runner, trial.feed.batch))
        yield record


@contextmanager
def _stopping_at_forward(trial: Trial, record: StepInputs) -> Iterator[None]:
    """Record the arguments of ``forward`` itself. No hook sees those passed by name, or to ``self.forward``."""
    network = entry_point(trial.runner.model)
    if isinstance(network, torch.jit.ScriptModule):
        yield
        return
    forward = network.forward
    thread = threading.get_ident()

    def stop(*args: Any, **kwargs: Any) -> Any:
        if threading.get_ident() != thread:
            return forward(*args, **kwargs)
        by_name = [kwargs[name] for name in trial.runner.signature.names if name in kwargs]
        record.first_layer = ""
        record.calls = {"": [_samples([*args, *by_name])]}
        raise _NetworkReached

    had_its_own = "forward" in vars(network)
    vars(network)["forward"] = stop
    try:
        yield
    finally:
        if had_its_own:
            vars(network)["forward"] = forward
        else:
            del vars(network)["forward"]


@contextmanager
def _before_compiling(action: Callable[[], None]) -> Iterator[None]:
    """Within the block, run ``action`` whenever ``torch.compile`` is about to compile something.

    This lets us remove our hook first. Code that is compiled with a hook in place would be compiled again later.
    """
    handler = getattr(sys.modules.get("torch._dynamo"), "callback_handler", None)
    if handler is None:
        yield
        return

    def callback(*_: Any) -> None:
        action()

    handler.register_start_callback(callback)
    try:
        yield
    finally:
        with suppress(ValueError):  # torch.compiler.reset() has removed it
            handler.remove_start_callback(callback)


def _random_state(device: torch.device) -> list[Any]:
    """Return the state of the global generators, in a form that can be compared."""
    states = [torch.get_rng_state()]
    if device.type not in ("cpu", "meta"):
        states.append(torch.get_device_module(device).get_rng_state(device))
    _, numpy_key, numpy_position, *_ = np.random.get_state()
    return [random.getstate(), np.asarray(numpy_key).tolist(), numpy_position, *(state.tolist() for state in states)]


def _is_weighted_layer(module: nn.Module) -> bool:
    """Return whether ``module`` has weights, and none of its children has."""
    if isinstance(module, torch.jit.ScriptModule) or next(module.parameters(), None) is None:
        return False
    children = [child for name, child in module.named_children() if name != "parametrizations"]
    return all(next(child.parameters(), None) is None for child in children)


def _samples(arguments: Any) -> list[Tensor]:
    try:
        return [_sample(tensor) for tensor in tensors_in(arguments)]
    except Exception:  # an argument that cannot be read must not disturb the step
        return []


def _sample(tensor: Tensor) -> Tensor:
    """Return a matrix on the CPU with some columns of every row."""
    values = torch.atleast_1d(tensor.detach().as_subclass(Tensor))
    values = values.reshape(len(values), -1)
    odd_stride = values.shape[1] // _SAMPLED_COLUMNS | 1
    sample = values[:, ::odd_stride].to("cpu", copy=True)
    sample.data_ptr()  # this raises for a tensor of torch.func, which must not outlive its transform
    return sample


def _same_rows(first: Tensor, second: Tensor) -> bool:
    """Return whether two samples have the same rows in any order, or one has some of the other's.

    A step may sort its rows, or skip those that have no label.
    """
    if first.shape[1] != second.shape[1] or 0 in (first.numel(), second.numel()):
        return first.shape == second.shape
    tolerance = rounding_of(first, second) if first.is_floating_point() and second.is_floating_point() else 0.0
    fewer, more = sorted((sample.double().nan_to_num(0, 0, 0) for sample in (first, second)), key=len)
    if len(fewer) == len(more):
        return bool((fewer.sort(0).values - more.sort(0).values).abs().max() <= tolerance)
    compared = fewer[:: len(fewer) // _COMPARED_ROWS + 1]
    distances = torch.cdist(compared, more, p=torch.inf)
    return bool((distances.amin(1) <= tolerance).all())


def _same_units(ours: Tensor, theirs: Tensor) -> bool:
    """Return whether ``theirs`` could be an augmented form of ``ours``, and not a rescaled one."""
    if not ours.is_floating_point() or _same_rows(ours, theirs):
        return True
    our_values = ours.double()[ours.isfinite()]
    their_values = theirs.double()[theirs.isfinite()]
    # Masking sets many values to 0, and leaves the others as they were.
    return _alike(our_values, their_values) or _alike(our_values[our_values != 0], their_values[their_values != 0])


def _alike(first: Tensor, second: Tensor) -> bool:
    """Return whether two vectors have about the same mean and spread, or are too short to tell."""
    if min(len(first), len(second)) < _VALUES_TO_JUDGE:
        return True
    narrower, wider = sorted((float(first.std()), float(second.std())))
    shift = abs(float(first.mean() - second.mean()))
    return wider <= _RESCALING_RATIO * narrower and shift <= _RESCALING_SHIFT * wider
