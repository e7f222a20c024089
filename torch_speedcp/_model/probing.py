"""Working out how to read a model, from one batch that has its target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._calibrators.inputs import squeezed
from torch_speedcp._model.batches import ONE_KEY, BatchForm, own_pair, part_read_by
from torch_speedcp._model.calls import ask, is_mismatch, named_inputs, signature_of
from torch_speedcp._model.containers import map_tensors
from torch_speedcp._model.failures import ForwardError
from torch_speedcp._model.heads import HeadFinder, is_candidate
from torch_speedcp._model.hosts import Host
from torch_speedcp._model.identity import idle_weights
from torch_speedcp._model.layers import REMEDY, Calls, recorder
from torch_speedcp._model.modules import device_and_dtype, entry_point
from torch_speedcp._model.outputs import OutputKey, find_key, select
from torch_speedcp._model.reader import Code, Conditions, Feed, Plan, Reader
from torch_speedcp._model.running import Runner, View
from torch_speedcp._model.steps import Verdict, compare_with_steps, report
from torch_speedcp._model.targets import require_the_right_target, warn_of_leaks
from torch_speedcp._model.trial import Trial
from torch_speedcp._model.units import warn_of_another_loss, warn_of_validation_units
from torch_speedcp._sets.positions import Layout
from torch_speedcp._sets.scores import RegressionScore
from torch_speedcp._sets.settings import Settings

_RECENT_CALLS = 8


@dataclass(frozen=True)
class Wishes:
    """What the user has said about the model."""

    code: Code
    layer: str | None
    output_key: OutputKey
    subjects: Callable[[Any], Any] | None


@dataclass(frozen=True)
class Findings:
    """``idle`` are the weights that took no part in the output."""

    plan: Plan
    idle: list[str]
    has_quantiles: bool


@dataclass
class _FirstRun:
    """The modules that were ``called``, and the ``order`` of the last calls of those that could be the head.

    ``calls`` has the tensors of the latest of them, and ``fed`` each matrix that went into one.
    """

    feed: Feed
    layers: dict[str, nn.Module]
    returned: Any = None
    called: set[str] = field(default_factory=set)
    order: dict[str, None] = field(default_factory=dict)
    calls: Calls = field(default_factory=dict)
    fed: list[Tensor] = field(default_factory=list)

    def listen(self, name: str, value: Tensor | None, output: Tensor | None) -> None:
        self.called.add(name)
        if is_candidate(self.layers[name]):
            self.order[name] = self.order.pop(name, None)
            recorder(self.calls)(name, value, output)
            self.fed += [value] if value is not None and value.ndim <= 2 else []
            if len(self.calls) > _RECENT_CALLS:
                del self.calls[next(iter(self.calls))]


@dataclass(frozen=True)
class _Attempt:
    """One way of calling ``forward`` that ran."""

    trial: Trial
    finder: HeadFinder
    called: set[str]
    verdict: Verdict


def probe(model: nn.Module, batch: Any, wishes: Wishes, settings: Settings, host: Host, loader: int) -> Findings:
    runner, conditions = Runner(host, keeps_watching=True), Conditions(*device_and_dtype(model), "validate", loader)
    blank = Plan(BatchForm(), stage=conditions.stage, sets_default_dtype=host.sets_default_dtype(model))
    forms, raw_form = runner.run(
        model,
        partial(_forms, Reader(blank, wishes.code, runner), batch, conditions, wishes.subjects),
        conditions.device,
        conditions.stage,
    )
    attempts, errors = [], []
    for form in forms:
        reader = Reader(replace(blank, form=form, raw_form=raw_form, output_key=wishes.output_key), wishes.code, runner)
        try:
            attempts.append(_attempt(Trial(model, reader, batch, conditions), wishes, settings))
        except ForwardError as error:
            errors.append(error)
            continue
        agrees = attempts[-1].verdict.agrees
        if agrees or (agrees is None and form.style != ONE_KEY):
            break
    if not attempts:
        errors[0].explain(conditions.dtype, had_choices=len(forms) > 1 and not wishes.code.split_batch)
    return _findings(_chosen(attempts), wishes, settings)


def _forms(
    reader: Reader, raw: Any, conditions: Conditions, subjects: Any, view: View
) -> tuple[list[BatchForm], BatchForm | None]:
    """The ways to read a batch after the hooks, and its form before them."""
    signature, has_hooks = signature_of(entry_point(view.root)), reader.runner.host.has_hooks(view.staged)
    batch = reader.through_hooks(view, raw, conditions) if has_hooks else map_tensors(raw, lambda tensor: tensor)
    if reader.code.split_batch:
        return BatchForm().readings(own_pair(batch, reader.code.split_batch)[0], signature), None
    form = BatchForm.of(batch, signature, part_read_by(subjects, batch))
    return form.readings(form.inputs_of(batch), signature), form.before_hooks(raw, batch) if has_hooks else None


def _attempt(trial: Trial, wishes: Wishes, settings: Settings) -> _Attempt:
    reader = trial.reader
    run = trial.run(partial(_first_run, trial))
    feed, returned = run.feed, run.returned
    target = feed.target
    if target is None:
        raise ValueError("the calibration batches have no target; add one, or say where it is with split_batch=")
    key = wishes.output_key
    if key is None and wishes.code.read_output is None:
        stacked = isinstance(settings.score, RegressionScore) and settings.score.stacked
        key = find_key(returned, target, run.fed, stacked, reader.plan.form.node_type)
    output, n_rows = select(returned, wishes.code.read_output or key), len(target)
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
        output_shape=list(output.shape[1:]),
        target_shape=list(target.shape[1:]),
        target_dtype=str(target.dtype).removeprefix("torch."),
    )
    trial.feed, trial.output = feed, reader.prediction(returned)
    finder = HeadFinder(run.layers, list(run.order), run.calls, trial.output, trial.rerun)
    return _Attempt(trial, finder, run.called, compare_with_steps(trial, finder, run.called))


def _first_run(trial: Trial, view: View) -> _FirstRun:
    first_names = {id(module): name for name, module in reversed(view.layers.items())}.values()
    names = [name for name in first_names if not isinstance(view.layers[name], torch.jit.ScriptModule)]
    try:
        run = _FirstRun(trial.reader.feed(view, trial.batch, trial.conditions), view.layers)
    except ValueError as error:
        raise ForwardError(error, None) if is_mismatch(error) else error from None
    try:
        run.returned = trial.reader.forward(view, run.feed.call, trial.conditions.dtype, names, run.listen)
    except Exception as error:
        raise ForwardError(error, run.feed.call) from None
    return run


def _chosen(attempts: list[_Attempt]) -> _Attempt:
    possible = [each for each in attempts if each.verdict.agrees]
    possible = possible or [each for each in attempts if each.verdict.agrees is None]
    if len(possible) > 1:
        keys = [each.trial.reader.plan.form.input_key for each in possible]
        ask(f"forward takes one input, which could be any of {keys}")
    chosen = (possible or attempts)[0]
    report(chosen.verdict, is_users_reading=chosen.trial.reader.code.split_batch is not None)
    return chosen


def _findings(attempt: _Attempt, wishes: Wishes, settings: Settings) -> Findings:
    trial, finder, reader = attempt.trial, attempt.finder, attempt.trial.reader
    head_input = None if finder.head is None else finder.sides(finder.head).get("input")
    per_position = head_input is not None and head_input.shape[:-1] == trial.output.shape
    assert trial.feed.target is not None
    has_quantiles = _gives_quantiles(trial.model, reader.plan, settings)
    layout = None if has_quantiles else Layout.of(trial.output.cpu(), trial.feed.target, settings, per_position)
    require_the_right_target(trial, layout, inputs_confirmed=bool(attempt.verdict.agrees))
    embedding = None if wishes.code.embed else finder.embedding(wishes.layer, layout is not None)
    is_script = any(isinstance(each, torch.jit.ScriptModule) for each in trial.model.modules())
    if not (embedding or wishes.code.embed or is_script or trial.model.state_dict()):
        raise ValueError(f"the model has no weights, so the embedding is unclear; {REMEDY}")
    reader.plan = replace(reader.plan, embedding=embedding, logits=None if layout else finder.logits(), layout=layout)
    reader.plan = replace(reader.plan, named_inputs=[each for each in reader.plan.named_inputs if _needs(trial, each)])
    warn_of_leaks(trial)
    warn_of_validation_units(trial)
    warn_of_another_loss(trial, attempt.verdict)

    def idle(view: View) -> list[str]:
        def read() -> Any:
            return reader.read_from(view, trial.batch, trial.conditions, publish=True)

        return idle_weights(view, attempt.called, read) if view.replica else []

    return Findings(reader.plan, trial.run(idle), has_quantiles)


def _needs(trial: Trial, name: str) -> bool:
    """Not so for a number of each row, such as its index, that ``**kwargs`` takes and nothing uses."""
    args, kwargs = trial.feed.call
    if kwargs[name].ndim != 1 or name in signature_of(entry_point(trial.model)).names:
        return True
    try:
        return not torch.equal(trial.output_for((args, {k: v for k, v in kwargs.items() if k != name})), trial.output)
    except Exception:  # it cannot do without
        return True


def _gives_quantiles(model: nn.Module, plan: Plan, settings: Settings) -> bool:
    """An output with one more axis than the target holds quantiles, if the model lists as many, as a loss does."""
    shape = plan.output_shape
    if settings.task not in (None, "regression") or not shape or shape[-1] == 1:
        return False
    listed: list[Any] = [getattr(each, "quantiles", None) for each in model.modules()]
    has_one_more_axis = squeezed(shape[:-1]) == squeezed(plan.target_shape)
    return has_one_more_axis and any(hasattr(each, "__len__") and len(each) == shape[-1] for each in listed)
