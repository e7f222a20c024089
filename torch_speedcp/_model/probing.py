"""Working out how to read a model, from one batch that has its target."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._model.batches import ONE_KEY, BatchForm, own_pair
from torch_speedcp._model.calls import ask, is_mismatch, named_inputs, signature_of
from torch_speedcp._model.containers import map_tensors
from torch_speedcp._model.heads import HeadFinder, is_candidate
from torch_speedcp._model.hosts import Host
from torch_speedcp._model.identity import idle_weights
from torch_speedcp._model.layers import REMEDY, Calls, recorder
from torch_speedcp._model.modules import device_and_dtype, entry_point
from torch_speedcp._model.outputs import OutputKey, find_key, select
from torch_speedcp._model.reader import Code, Conditions, Feed, Plan, Reader
from torch_speedcp._model.running import Runner, View
from torch_speedcp._model.steps import compare_with_steps, report_mismatch
from torch_speedcp._model.targets import require_the_right_target, warn_of_leaks
from torch_speedcp._model.trial import Trial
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


@dataclass(frozen=True)
class Findings:
    """``idle`` are the weights that took no part in the output."""

    plan: Plan
    idle: list[str]


@dataclass(frozen=True)
class _Attempt:
    """One way of calling ``forward`` that ran. ``agrees`` is None if no step of the model's can tell."""

    trial: Trial
    finder: HeadFinder
    called: set[str]
    step: str
    agrees: bool | None


def probe(model: nn.Module, batch: Any, wishes: Wishes, settings: Settings, host: Host, loader: int) -> Findings:
    runner, conditions = Runner(host), Conditions(*device_and_dtype(model), "validate", loader)
    blank = Plan(BatchForm(), stage=conditions.stage, sets_default_dtype=host.sets_default_dtype(model))
    forms = runner.run(
        model, lambda view: _forms(view, Reader(blank, wishes.code, runner), batch, conditions), *_place(conditions)
    )
    attempts, errors = [], []
    for form in forms:
        reader = Reader(replace(blank, form=form, output_key=wishes.output_key), wishes.code, runner)
        try:
            attempts.append(_attempt(Trial(model, reader, batch, conditions), wishes, settings))
        except _ForwardError as error:
            errors.append(error)
            continue
        if attempts[-1].agrees or (attempts[-1].agrees is None and form.style != ONE_KEY):
            break
    if not attempts:
        errors[0].explain(len(forms) > 1 and not wishes.code.split_batch)
    return _findings(_chosen(attempts), wishes, settings)


def _place(conditions: Conditions) -> tuple[torch.device, str | None]:
    return conditions.device, conditions.stage


def _forms(view: View, reader: Reader, batch: Any, conditions: Conditions) -> list[BatchForm]:
    host, signature = reader.runner.host, signature_of(entry_point(view.root))
    if host.has_hooks(view.staged):
        batch = reader._through_hooks(view, batch, conditions)
    else:
        batch = map_tensors(batch, lambda tensor: tensor)
    if reader.code.split_batch:
        return BatchForm().readings(own_pair(batch, reader.code.split_batch)[0], signature)
    form = BatchForm.of(batch, signature)
    return form.readings(form.inputs_of(batch), signature)


class _ForwardError(Exception):
    """The model could not be called in this way."""

    def __init__(self, cause: Exception, feed: Feed | None, dtype: torch.dtype) -> None:
        self.cause, self.feed, self.dtype = cause, feed, dtype

    def explain(self, had_choices: bool) -> None:
        cause, given = self.cause, [] if self.feed is None else [*self.feed.call[0], *self.feed.call[1].values()]
        if self.feed is None or isinstance(cause, torch.OutOfMemoryError | MemoryError):
            raise cause
        said = f"{type(cause).__name__}: {cause}"
        if any(hasattr(each, "to_numpy") for each in given):
            raise ValueError(
                f"the model cannot take a data frame ({said}); convert the inputs with "
                "torch.tensor(frame.to_numpy(), dtype=torch.float32)"
            ) from cause
        others = {each.dtype for each in given if isinstance(each, Tensor)} - {self.dtype}
        if others and ("dtype" in said or "type" in str(cause)):
            raise ValueError(
                f"the model computes in {self.dtype} and cannot take inputs of {sorted(map(str, others))} ({said}); "
                f"convert them with torch.as_tensor(x, dtype={self.dtype}), or pass split_batch= if they are no inputs"
            ) from cause
        if had_choices and not (
            len(given) == 1 and isinstance(self.feed.call[0][0] if self.feed.call[0] else None, Tensor)
        ):
            raise ValueError(
                f"the model failed on this batch, in each way of passing it (first with {said}); pass split_batch=, "
                "a function from a batch to (inputs, target)"
            ) from cause
        cause.add_note("If the batch was misread, pass split_batch=, a function from a batch to (inputs, target).")
        raise cause


def _attempt(trial: Trial, wishes: Wishes, settings: Settings) -> _Attempt:
    reader, dtype = trial.reader, trial.conditions.dtype

    def first_run(view: View) -> tuple[Any, ...]:
        feed, calls, order = None, Calls(), {}  # type: ignore[var-annotated]
        names = {id(module): name for name, module in reversed(view.layers.items())}.values()
        names = [name for name in names if not isinstance(view.layers[name], torch.jit.ScriptModule)]  # type: ignore[assignment]
        candidates = {name for name in names if is_candidate(view.layers[name])}
        listener = _first_listener(calls, order, candidates, fed := [])  # type: ignore[var-annotated]
        try:
            feed = reader.feed(view, trial.batch, trial.conditions)
            returned = reader.forward(view, feed.call, dtype, list(names), listener)
        except Exception as error:
            if feed is None and not is_mismatch(error):
                raise
            raise _ForwardError(error, feed, dtype) from None
        return feed, returned, view.layers, calls, [name for name in order if name in candidates], set(order), fed

    feed, returned, layers, calls, order, called, fed = trial.run(first_run)
    target = feed.target
    if target is None:
        raise ValueError("the calibration batches have no target; add one, or say where it is with split_batch=")
    key = wishes.output_key
    if key is None and wishes.code.read_output is None:
        stacked = isinstance(settings.score, RegressionScore) and settings.score.stacked
        key = find_key(returned, target, fed, stacked, reader.plan.form.node_type)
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
    finder = HeadFinder(layers, order, calls, trial.output, trial.rerun)
    return _Attempt(trial, finder, called, *compare_with_steps(trial, finder))


def _first_listener(
    calls: Calls, order: dict[str, None], candidates: set[str], fed: list[Tensor]
) -> Callable[..., Any]:
    """Notes the order of all calls, the tensors of the latest candidates, and each matrix fed to a candidate."""
    record = recorder(calls)

    def listen(name: str, value: Tensor | None, output: Tensor | None) -> None:
        order.pop(name, None)
        order[name] = None
        if name in candidates:
            record(name, value, output)
            fed.extend([value] if value is not None and value.ndim <= 2 else [])
            if len(calls) > _RECENT_CALLS:
                del calls[next(iter(calls))]

    return listen


def _chosen(attempts: list[_Attempt]) -> _Attempt:
    possible = [each for each in attempts if each.agrees] or [each for each in attempts if each.agrees is None]
    if len(possible) > 1:
        keys = [each.trial.reader.plan.form.input_key for each in possible]
        ask(f"forward takes one input, which could be any of {keys}")
    if not possible:
        report_mismatch(attempts[0].step, is_users_reading=attempts[0].trial.reader.code.split_batch is not None)
    return (possible or attempts)[0]


def _findings(attempt: _Attempt, wishes: Wishes, settings: Settings) -> Findings:
    trial, finder, reader = attempt.trial, attempt.finder, attempt.trial.reader
    head_input = None if finder.head is None else finder.sides(finder.head).get("input")
    per_position = head_input is not None and head_input.shape[:-1] == trial.output.shape
    assert trial.feed.target is not None
    layout = Layout.of(trial.output.cpu(), trial.feed.target, settings, per_position)
    require_the_right_target(trial, layout, inputs_confirmed=bool(attempt.agrees))
    embedding = None if wishes.code.embed else finder.embedding(wishes.layer, layout is not None)
    is_script = any(isinstance(each, torch.jit.ScriptModule) for each in trial.model.modules())
    if not (embedding or wishes.code.embed or is_script or trial.model.state_dict()):
        raise ValueError(f"the model has no weights, so the embedding is unclear; {REMEDY}")
    reader.plan = replace(reader.plan, embedding=embedding, logits=None if layout else finder.logits(), layout=layout)
    warn_of_leaks(trial)

    def idle(view: View) -> list[str]:
        def read() -> Any:
            return reader._read(view, trial.batch, trial.conditions, publish=False)

        return idle_weights(view, attempt.called, read) if view.replica else []

    return Findings(reader.plan, trial.run(idle))
