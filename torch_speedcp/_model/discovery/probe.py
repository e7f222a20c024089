"""Working out how to read a model, from one batch that has its target."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any, NoReturn

import torch
from torch import Tensor, nn

from torch_speedcp._calibrators.inputs import column_names, squeezed
from torch_speedcp._model.discovery import sequences, step_inputs
from torch_speedcp._model.discovery.find_head import HeadFinder, is_candidate
from torch_speedcp._model.discovery.step_inputs import StepInputs
from torch_speedcp._model.discovery.target_leaks import require_the_right_target, warn_of_leaks
from torch_speedcp._model.discovery.trial import Trial
from torch_speedcp._model.framework import Framework
from torch_speedcp._model.reading.batch_format import ONE_KEY, BatchForm, are_prepared, own_pair, part_read_by
from torch_speedcp._model.reading.embedding_hooks import REMEDY, Calls, recorder
from torch_speedcp._model.reading.forward_arguments import ADVICE, Call, ask, is_mismatch, named_inputs
from torch_speedcp._model.reading.nested_tensors import map_tensors, tensors_in
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.reading.outputs import find_key, select
from torch_speedcp._model.reading.reader import Feed, Origin, Plan, Reader
from torch_speedcp._model.runner import Runner
from torch_speedcp._sets.scores import RegressionScore
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout

_RECENT_CALLS = 8
_EXAMPLE = ", such as lambda b: ((b[0], b[2]), b[1]) for batches of (x, y, lengths)"


@dataclass(frozen=True)
class Findings:
    """``called`` are the layers that ``forward`` ran."""

    plan: Plan
    called: set[str]
    has_quantiles: bool


class _ForwardError(Exception):
    """One way to call the model failed. ``call`` is None if the batch did not even fit its signature."""

    def __init__(self, cause: Exception, call: Call | None) -> None:
        self.cause, self.call = cause, call


def probe(
    runner: Runner,
    batches: Iterator[tuple[Any, Origin]],
    options: Options,
    framework: Framework,
    watched: list[StepInputs],
) -> Findings:
    """Runs the first of ``batches``, and reads on if that leaves something open. A Trainer ran the ``watched``."""
    batch, origin = next(batches)
    trial, finder = _first_reading(runner, batch, origin, options, framework, watched)
    head_input = finder.head_input()
    # A head that gets one token may get more, where sentences are sorted by their length.
    if head_input is not None and head_input.shape[1:-1] == (1,) and (count := _single_tokens(trial.feed)):
        for batch, origin in batches:
            if _single_tokens(trial.feed_of(batch, origin)) < count:
                trial, finder = _first_reading(runner, batch, origin, options, framework, watched)
                break
    later = (trial.feed_of(*each) for each in itertools.chain([(batch, origin)], batches))
    return _findings(trial, finder, later, options, watched)


def _single_tokens(feed: Feed) -> int:
    return sum(each.shape[1:2] == (1,) for each in tensors_in([feed.call, feed.target]))


def _first_reading(
    runner: Runner, whole: Any, origin: Origin, options: Options, framework: Framework, watched: list[StepInputs]
) -> tuple[Trial, HeadFinder]:
    own = options.code.split_batch
    batch = whole if options.code.names() or framework.has_hooks(runner.model) else sequences.shortened(whole)
    blank = Plan(BatchForm(), stage="validate", sets_default_dtype=framework.sets_default_dtype(runner.model))
    forms, raw_form = _forms(Trial(runner, Reader(blank, options.code, framework), batch, origin), options)
    found, errors = [], []
    for form in forms:
        plan = replace(blank, form=form, raw_form=raw_form, output_key=options.output_key)
        trial = Trial(runner, Reader(plan, options.code, framework), batch, origin)
        try:
            found.append((trial, _first_run(trial, options)))
        except _ForwardError as error:
            errors.append(error)
            continue
        if not options.code.read_output and sequences.needs_labels(trial):
            trial.reader.plan = replace(plan, form=replace(form, reads_target=True))
            return trial, _first_run(trial, options)
        if form.style != ONE_KEY:
            break
    if not found:
        _explain(errors[0], runner.dtype, had_choices=len(forms) > 1 and not own)
    if len(found) > 1:
        keys = [trial.reader.plan.form.input_key for trial, _ in found]
        found = [each for each in found if step_inputs.confirmed(each[0], watched)][:1]
        if not found:
            ask(f"forward takes one input, which could be any of {keys}")
    return found[0]


def _forms(trial: Trial, options: Options) -> tuple[list[BatchForm], BatchForm | None]:
    """The ways to read a batch after the hooks, and its form before them."""
    runner, reader, raw = trial.runner, trial.reader, trial.batch
    signature, has_hooks = runner.signature, reader.framework.has_hooks(runner.model)
    with runner.evaluating(), reader.in_stage(runner, trial.origin):
        batch = reader.through_hooks(runner, raw, trial.origin) if has_hooks else map_tensors(raw, lambda each: each)
    if reader.code.split_batch and isinstance(batch, Tensor):
        raise ValueError(
            "a lone tensor always means the model's inputs, so split_batch= does not get it; load the rows from a "
            "TensorDataset(rows), and divide batch[0] in split_batch="
        )
    if reader.code.split_batch:
        inputs = own_pair(batch, reader.code.split_batch)[0]
        return BatchForm(split_prepares=are_prepared(inputs, batch)).readings(inputs, signature), None
    form = BatchForm.of(batch, signature, part_read_by(options.subjects, batch))
    return form.readings(form.inputs_of(batch), signature), form.before_hooks(raw, batch) if has_hooks else None


def _first_run(trial: Trial, options: Options) -> HeadFinder:
    """Run ``forward`` with a listener on every layer, and complete the trial and its plan from what that shows."""
    reader, layers = trial.reader, trial.runner.layers
    order, calls, fed = dict[str, None](), Calls(), list[Tensor]()

    def listen(name: str, value: Tensor | None, output: Tensor | None) -> None:
        trial.called.add(name)
        if is_candidate(layers[name]):
            order[name] = order.pop(name, None)
            recorder(calls)(name, value, output)
            fed.extend([value] if value is not None and value.ndim <= 2 else [])
            if len(calls) > _RECENT_CALLS:
                del calls[next(iter(calls))]

    names = {id(module): name for name, module in reversed(layers.items())}.values()
    try:
        feed = trial.feed = trial.feed_of(trial.batch, trial.origin)
    except ValueError as error:
        raise _ForwardError(error, None) if is_mismatch(error) else error from None
    try:
        returned = trial.returned(
            feed.call, [name for name in names if not isinstance(layers[name], torch.jit.ScriptModule)], listen
        )
    except Exception as error:
        raise _ForwardError(error, feed.call) from None
    target, key, score = feed.target, options.output_key, options.settings.score
    if target is None:
        raise ValueError("the calibration batches have no target; add one, or say where it is with split_batch=")
    if key is None and options.code.read_output is None:
        stacked = isinstance(score, RegressionScore) and score.stacked
        key = find_key(returned, target, fed, stacked, reader.plan.form.node_type)
    output, n_rows = select(returned, options.code.read_output or key), len(target)
    output = output[None] if n_rows == 1 and output.shape[:1] != (1,) else output
    if output.shape[:1] != (n_rows,):
        raise ValueError(
            f"the output has shape {tuple(output.shape)} and the target {tuple(target.shape)}, so their rows "
            "do not pair up; line them up with read_output= or split_batch="
        )
    reader.plan = replace(
        reader.plan,
        named_inputs=named_inputs(feed.call),
        output_key=key,
        columns=next((own for each in feed.call[0] for own in column_names(z=each).values()), None),
        output_shape=list(output.shape[1:]),
        target_shape=list(target.shape[1:]),
        target_dtype=str(target.dtype).removeprefix("torch."),
    )
    trial.output = reader.prediction(returned, feed.call)
    return HeadFinder(layers, list(order), calls, trial.output, trial.rerun)


def _findings(
    trial: Trial, finder: HeadFinder, feeds: Iterator[Feed], options: Options, watched: list[StepInputs]
) -> Findings:
    reader, runner, embed, head_input = trial.reader, trial.runner, options.code.embed, finder.head_input()
    output, target, is_span = trial.output, trial.target, reader.plan.form.end_key is not None
    per_position = head_input is not None and head_input.shape[:-1] == output.shape
    has_quantiles = _gives_quantiles(runner.modules, reader.plan, options.settings)
    if is_span and output.shape[2:] == (2,):
        layout: Layout | None = Layout(1)
    else:
        layout = None if has_quantiles else Layout.of(output.cpu(), target, options.settings, per_position)
    require_the_right_target(trial, layout, feeds, lambda: step_inputs.confirmed(trial, watched))
    if is_span or (per_position and output.ndim == 2 and target.ndim == 1 and not target.is_floating_point()):
        reader.plan = replace(reader.plan, classes_vary=True, padding=sequences.padding_mask(trial))
    elif layout is not None:
        layout = replace(layout, shift=sequences.shift_of(trial, layout, feeds, options.settings.label_to_skip))
    has_positions = layout is not None and not is_span
    embedding = None if embed else finder.embedding(options.layer, has_positions, not runner.sharded)
    is_script = any(isinstance(each, torch.jit.ScriptModule) for each in runner.modules)
    if not (embedding or embed or is_script or runner.model.state_dict()):
        raise ValueError(f"the model has no weights, so the embedding is unclear; {REMEDY}")
    reader.plan = replace(
        reader.plan,
        embedding=embedding,
        logits=None if layout or reader.plan.classes_vary else finder.logits(),
        layout=layout,
    )
    reader.plan = replace(reader.plan, named_inputs=[each for each in reader.plan.named_inputs if _needs(trial, each)])
    warn_of_leaks(trial)
    step_inputs.warn_of_validation_units(trial, watched)
    if not step_inputs.warn_of_other_inputs(trial, watched):
        step_inputs.warn_of_no_forward(trial)
    return Findings(reader.plan, trial.called, has_quantiles)


def _explain(error: _ForwardError, dtype: torch.dtype, had_choices: bool) -> NoReturn:
    """Say why the model could not be called. ``had_choices`` says that other ways were tried, and failed too."""
    cause = error.cause
    if error.call is None or isinstance(cause, torch.OutOfMemoryError | MemoryError):
        raise cause
    args, kwargs = error.call
    said, given = f"{type(cause).__name__}: {cause}", [*args, *kwargs.values()]
    if any(hasattr(each, "to_numpy") for each in given):
        raise ValueError(
            f"the model cannot take a data frame ({said}); convert the inputs with "
            "torch.tensor(frame.to_numpy(), dtype=torch.float32)"
        ) from cause
    others = {each.dtype for each in given if isinstance(each, Tensor)} - {dtype}
    if others and any(words in str(cause) for words in ("dtype", "scalar type", "Input type")):
        raise ValueError(
            f"the model computes in {dtype} and cannot take inputs of {', '.join(sorted(map(str, others)))} "
            f"({said}); convert them with torch.as_tensor(x, dtype={dtype}), or if they are no inputs, {ADVICE}"
        ) from cause
    if had_choices and not (len(args) == 1 and isinstance(args[0], Tensor)):
        raise ValueError(
            f"the model failed on this batch in each way of passing it ({said}); {ADVICE}{_EXAMPLE * (len(args) == 2)}"
        ) from cause
    cause.add_note(f"If the batch was misread, {ADVICE}.")
    raise cause


def _needs(trial: Trial, name: str) -> bool:
    """Not so for a number of each row, such as its index, that ``**kwargs`` takes and nothing uses."""
    args, kwargs = trial.feed.call
    if name == trial.reader.plan.form.target_key:
        return False
    if kwargs[name].ndim != 1 or name in trial.runner.signature.names:
        return True
    try:
        return not torch.equal(trial.output_for((args, {k: v for k, v in kwargs.items() if k != name})), trial.output)
    except Exception:  # it cannot do without
        return True


def _gives_quantiles(modules: list[nn.Module], plan: Plan, settings: Settings) -> bool:
    """An output with one more axis than the target holds quantiles, if the model lists as many, as a loss does."""
    shape = plan.output_shape
    if settings.task not in (None, "regression") or not shape or shape[-1] == 1:
        return False
    listed: list[Any] = [getattr(each, "quantiles", None) for each in modules]
    has_one_more_axis = squeezed(shape[:-1]) == squeezed(plan.target_shape)
    return has_one_more_axis and any(hasattr(each, "__len__") and len(each) == shape[-1] for each in listed)
