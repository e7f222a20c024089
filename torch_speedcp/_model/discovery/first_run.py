"""Finding a way to call a model on a calibration batch, by trying the likely ways in turn."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any, NoReturn

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import column_names
from torch_speedcp._model.discovery import batch_forms, sequences
from torch_speedcp._model.discovery.find_head import HeadFinder, is_candidate
from torch_speedcp._model.discovery.step_inputs import StepInputs, first_passed
from torch_speedcp._model.discovery.trial import Trial
from torch_speedcp._model.framework import Framework
from torch_speedcp._model.reading.batch_format import ONE_KEY, BatchForm
from torch_speedcp._model.reading.embedding_hooks import Calls, recorder
from torch_speedcp._model.reading.forward_arguments import (
    ADVICE,
    Call,
    SignatureMismatchError,
    ask_for_split_batch,
    named_inputs,
)
from torch_speedcp._model.reading.nested_tensors import fields_of, is_graph, map_tensors, tensors_in
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.reading.outputs import find_key, select
from torch_speedcp._model.reading.reader import Origin, Plan, Reader
from torch_speedcp._model.runner import Runner
from torch_speedcp._sets.scores import RegressionScore

# The tensors of so many layers are kept. The head is nearly always among the last.
_RECENT_CALLS = 8
_HALF_DTYPES = (torch.bfloat16, torch.float16)


@dataclass(frozen=True)
class FirstRun:
    """A ``trial`` whose way to call the model works, and the ``finder`` that has seen its layers run."""

    trial: Trial
    finder: HeadFinder


class _FailedCall(Exception):
    """One way to call the model failed. Without a ``call``, the ``cause`` is an error of ours that needs no comment."""

    def __init__(self, cause: Exception, call: Call | None = None) -> None:
        self.cause = cause
        self.call = call


class _Listener:
    """Notes what the layers do in the first run.

    Attributes:
        order: the layers that could be the head, in the order of their last calls.
        calls: the tensors of the latest of them.
        hidden: each matrix that went into one of them.
    """

    def __init__(self, trial: Trial) -> None:
        self.trial = trial
        self.order: dict[str, None] = {}
        self.calls = Calls()
        self.hidden: list[Tensor] = []

    def __call__(self, name: str, value: Tensor | None, output: Tensor | None) -> None:
        self.trial.called.add(name)
        if not is_candidate(self.trial.runner.layers[name]):
            return
        self.order.pop(name, None)
        self.order[name] = None
        recorder(self.calls)(name, value, output)
        if value is not None and value.ndim <= 2:
            self.hidden.append(value)
        if len(self.calls) > _RECENT_CALLS:
            del self.calls[next(iter(self.calls))]


def first_run(
    runner: Runner, batch: Any, origin: Origin, options: Options, framework: Framework, watched: list[StepInputs]
) -> FirstRun:
    """Run the model on ``batch`` in the first way that works, or raise an error that says why none does."""
    if not (options.code.names() or framework.has_hooks(runner.model)):
        batch = sequences.shortened(batch)
    blank = Plan(
        BatchForm(),
        output_key=options.output_key,
        stage="validate",
        classes=options.settings.class_names,
        sets_default_dtype=framework.sets_default_dtype(runner.model),
    )
    plans = _plans(Reader(blank, options.code, framework), runner, batch, origin, options)

    def trials(autocast: str | None) -> list[Trial]:
        readers = [Reader(replace(plan, autocast=autocast), options.code, framework) for plan in plans]
        return [Trial(runner, reader, batch, origin) for reader in readers]

    runs, failures = _try_in_turn(trials(None), options)
    if not runs and not _is_out_of_memory(failures[0].cause):
        # Autocast rounds, so it is only for a model that does not run without it.
        dtype = _autocast_dtype(runner, batch, framework)
        if dtype is not None:
            runs, _ = _try_in_turn(trials(_name_of(dtype)), options)
    if not runs:
        _explain(failures[0], runner.dtype, had_choices=len(plans) > 1 and not options.code.split_batch)
    return runs[0] if len(runs) == 1 else _run_with_the_steps_key(runs, watched)


def require_no_lone_tensor(batch: Any) -> None:
    """Raise for a calibration batch that ``split_batch`` is meant to divide, but would never get."""
    if isinstance(batch, Tensor):
        raise ValueError(
            "a lone tensor always means the model's inputs, so split_batch= does not get it; load the rows from a "
            "TensorDataset(rows), and divide batch[0] in split_batch="
        )


def _plans(reader: Reader, runner: Runner, raw: Any, origin: Origin, options: Options) -> list[Plan]:
    """Return a plan for each way to read the batch, the likeliest first."""
    has_hooks = reader.framework.has_hooks(runner.model)
    if has_hooks:
        with runner.evaluating(), reader.in_stage(runner, origin):
            batch = reader.through_hooks(runner, raw, origin)
    else:
        batch = map_tensors(raw, lambda tensor: tensor)  # arrays become tensors

    raw_form = None
    if reader.code.split_batch:
        require_no_lone_tensor(batch)
        inputs, _ = reader.split(batch, runner.device)
        forms = batch_forms.forms_of_split(batch, inputs, runner.signature)
    else:
        forms = batch_forms.forms_of(batch, runner.signature, options.subjects)
        if has_hooks:
            raw_form = batch_forms.form_before_hooks(forms[0], raw, batch)
    return [replace(reader.plan, form=form, raw_form=raw_form) for form in forms]


def _try_in_turn(trials: list[Trial], options: Options) -> tuple[list[FirstRun], list[_FailedCall]]:
    """Stop at the first trial that works. Only those that pass a single key are all tried, as none is likelier."""
    runs = []
    failures = []
    for trial in trials:
        try:
            runs.append(_run(trial, options))
        except _FailedCall as failure:
            failures.append(failure)
            continue
        form = trial.reader.plan.form
        if not options.code.read_output and sequences.needs_labels(trial):
            trial.amend_plan(form=replace(form, reads_target=True), output_key=options.output_key, named_inputs=[])
            return [_run(trial, options)], failures
        if form.style != ONE_KEY:
            break
    return runs, failures


def _run(trial: Trial, options: Options) -> FirstRun:
    """Run ``forward`` with a listener on every layer, and complete the trial and its plan from what that shows."""
    layers = trial.runner.layers
    first_names = {id(module): name for name, module in reversed(layers.items())}.values()
    hookable = [name for name in first_names if not isinstance(layers[name], torch.jit.ScriptModule)]
    listener = _Listener(trial)
    try:
        trial.feed = trial.feed_of(trial.batch, trial.origin)
    except SignatureMismatchError as error:
        raise _FailedCall(error) from None
    call = trial.feed.call
    try:
        returned = trial.returned(call, hookable, listener)
    except Exception as error:
        raise _FailedCall(error, call) from None

    target = trial.feed.target
    if target is None:
        usual_place = ", as y or for links as edge_label" if is_graph(trial.batch) else ""
        raise ValueError(
            f"the calibration batches have no target; add one{usual_place}, or say where it is with split_batch="
        )
    key = options.output_key
    if key is None and options.code.read_output is None:
        score = options.settings.score
        is_stacked = isinstance(score, RegressionScore) and score.stacked
        key = find_key(returned, target, listener.hidden, is_stacked, trial.reader.plan.form.node_type)
    output = _with_a_row_for_each_target(trial, select(returned, options.code.read_output or key))
    trial.amend_plan(
        named_inputs=named_inputs(call),
        output_key=key,
        columns=_columns_of(call),
        output_shape=list(output.shape[1:]),
        target_shape=list(target.shape[1:]),
        target_dtype=_name_of(target.dtype),
    )
    trial.output = trial.reader.prediction(returned, call)
    return FirstRun(trial, HeadFinder(layers, list(listener.order), listener.calls, trial.output, trial.rerun))


def _with_a_row_for_each_target(trial: Trial, output: Tensor) -> Tensor:
    """Return the output, with its axis of rows restored if the model squeezed it away. Refuse any other mismatch."""
    target = trial.target
    if output.shape[:1] == target.shape[:1]:
        return output
    if len(target) == 1:
        return output[None]
    advice = "line them up with read_output= or split_batch="
    if trial.reader.plan.form.predicts_links:
        advice = "for link prediction, forward must return one row for each edge of edge_label_index"
    target_name = "edge_label" if trial.reader.plan.form.predicts_links else "the target"
    error = ValueError(
        f"the output has shape {tuple(output.shape)} and {target_name} {tuple(target.shape)}, so their rows do not "
        f"pair up; {advice}"
    )
    if is_graph(trial.feed.batch):  # it may have another target
        raise _FailedCall(error)
    raise error


def _run_with_the_steps_key(runs: list[FirstRun], watched: list[StepInputs]) -> FirstRun:
    """Several fields of the batch would do as the model's one input, so its own step has to say which is meant."""
    keys = [run.trial.reader.plan.form.input_key for run in runs]

    def inputs(batch: Any) -> list[Tensor]:
        fields: dict[Any, Any] = fields_of(batch) or {}
        return [fields[key] for key in keys]

    number = first_passed(runs[0].trial, watched, inputs)
    if number is None:
        ask_for_split_batch(f"forward takes one input, which could be any of {keys}")
    return runs[number]


def _autocast_dtype(runner: Runner, batch: Any, framework: Framework) -> torch.dtype | None:
    """Return the dtype of the autocast that the model was probably trained under, if there is any sign of one."""
    device_type = runner.device.type
    if not torch.amp.is_autocast_available(device_type):
        return None
    if (dtype := framework.autocast_dtype(runner.model)) is not None:
        return dtype
    if torch.is_autocast_enabled(device_type):
        return torch.get_autocast_dtype(device_type)
    tensors = [*runner.model.parameters(), *tensors_in(batch)]
    return next((tensor.dtype for tensor in tensors if tensor.dtype in _HALF_DTYPES), None)


def _explain(failure: _FailedCall, dtype: torch.dtype, had_choices: bool) -> NoReturn:
    """Say why the model could not be called. ``had_choices`` says that other ways were tried, and failed too."""
    cause = failure.cause
    call = failure.call
    if call is None or _is_out_of_memory(cause):
        raise cause
    complaint = f"{type(cause).__name__}: {cause}"
    arguments = [*call.args, *call.kwargs.values()]
    if any(hasattr(argument, "to_numpy") for argument in arguments):
        raise ValueError(
            f"the model cannot take a data frame ({complaint}); convert the inputs with "
            "torch.tensor(frame.to_numpy(), dtype=torch.float32)"
        ) from cause

    other_dtypes = {str(argument.dtype) for argument in arguments if isinstance(argument, Tensor)} - {str(dtype)}
    if other_dtypes and any(words in str(cause) for words in ("dtype", "scalar type", "Input type")):
        raise ValueError(
            f"the model computes in {dtype} and cannot take inputs of {', '.join(sorted(other_dtypes))} "
            f"({complaint}); convert them with torch.as_tensor(x, dtype={dtype}), or if they are no inputs, {ADVICE}"
        ) from cause

    is_one_tensor = len(call.args) == 1 and isinstance(call.args[0], Tensor)
    if had_choices and not is_one_tensor:
        example = (
            ", such as lambda b: ((b[0], b[2]), b[1]) for batches of (x, y, lengths)" if len(call.args) == 2 else ""
        )
        raise ValueError(
            f"the model failed on this batch in each way of passing it ({complaint}); {ADVICE}{example}"
        ) from cause
    cause.add_note(f"If the batch was misread, {ADVICE}.")
    raise cause


def _columns_of(call: Call) -> list[str] | None:
    """Return the names of the columns of the first argument that is a data frame."""
    for argument in call.args:
        if names := column_names(frame=argument):
            return names["frame"]
    return None


def _is_out_of_memory(error: Exception) -> bool:
    return isinstance(error, torch.OutOfMemoryError | MemoryError)


def _name_of(dtype: torch.dtype) -> str:
    return str(dtype).removeprefix("torch.")
