"""Checking our reading of a batch against the module's own step, by what leaves the head in each."""

from __future__ import annotations

import re
import warnings
from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import CalibrationWarning
from torch_speedcp._model.containers import is_graph, map_tensors, rounding_of, same_but_for_rounding, tensors_in
from torch_speedcp._model.heads import HeadFinder, is_candidate
from torch_speedcp._model.isolation import WeightsKept
from torch_speedcp._model.layers import Calls, Hooks, recorder
from torch_speedcp._model.modules import random_state
from torch_speedcp._model.reader import own_copy
from torch_speedcp._model.running import Escaped, View
from torch_speedcp._model.trial import Trial

TRAINING_STEP = "training_step"
_COMPARED_ROWS = 64
_SPEAKS_OF_A_LOSS = re.compile("loss|criterion|entropy|step", re.IGNORECASE)


class Enough(BaseException):
    """Ends the step before it can log or count anything."""


@dataclass(frozen=True)
class Verdict:
    """The first ``step`` that reaches the head. ``agrees`` is None if none does, or if either side is random."""

    step: str = ""
    agrees: bool | None = None
    #: A step that evaluates other layers than ``forward`` does, and the first of those.
    elsewhere: tuple[str, str] | None = None
    #: A difference may be meant, as where a step averages several views, or a validation step could not be compared.
    may_be_meant: bool = False


@dataclass
class _Run:
    """What left the head in a step, its calls of ``others`` with weights, and whether it drew random numbers."""

    outputs: list[Tensor] = field(default_factory=list)
    others: list[str] = field(default_factory=list)
    is_random: bool = False


def compare_with_steps(trial: Trial, finder: HeadFinder, called: set[str]) -> Verdict:
    """``called`` are the layers that ``forward`` ran."""
    head = finder.head
    ours = None if head is None else finder.sides(head).get("output")
    if head is None or ours is None or ours.is_nested:
        return Verdict()
    steps, elsewhere = trial.run(lambda view: list(trial.reader.runner.host.steps(view.staged))), None
    for name in steps:
        outranked = name == TRAINING_STEP and "validation_step" in steps
        if outranked and not comes_to_a_loss(trial, name):
            break
        run = _run(trial, name, head, lambda output: _agree(output, ours), unless=called)
        if not run.outputs:
            elsewhere = elsewhere or ((name, run.others[-1]) if run.others and name != TRAINING_STEP else None)
            continue
        if _agree(run.outputs[-1], ours):
            return Verdict(name, True, elsewhere)
        calls = Calls()
        trial.rerun([head], recorder(calls))
        repeats = not run.is_random and _agree(calls[head]["output"], ours) and _repeats(trial, name, head, run)
        return Verdict(name, False if repeats else None, elsewhere, outranked or len(run.outputs) > 1)
    return Verdict(elsewhere=elsewhere)


def report(verdict: Verdict, is_users_reading: bool) -> None:
    if verdict.elsewhere is not None:
        step, layer = verdict.elsewhere
        _warn(
            f"the model's {step} evaluates {layer!r}, which forward does not run, so the sets are for another network "
            "than the step's. Unless that is meant, make forward run that network."
        )
    if verdict.agrees is not False:
        return
    cause = f"the model's {verdict.step} computes something else from a batch than forward does from"
    if is_users_reading:
        _warn(
            f"{cause} what split_batch= gives, so the sets are for another function than the step's. Unless that is "
            "meant, make split_batch prepare the inputs as the step does."
        )
        return
    message = (
        f"{cause} the batch's inputs, so the sets would be for another function. The step may prepare its inputs, "
        "or find them elsewhere in the batch; move that into forward, or do the same in split_batch=, a function "
        "from a batch to (inputs, target)"
    )
    if not verdict.may_be_meant:
        raise ValueError(message)
    _warn(f"{message}.")


def comes_to_a_loss(trial: Trial, step: str) -> bool:
    """Whether the step's code names a loss, or another step that it may hand the batch to."""
    code = getattr(getattr(type(trial.model), step, None), "__code__", None)
    return any(map(_SPEAKS_OF_A_LOSS.search, getattr(code, "co_names", ())))


def run_step(
    trial: Trial, step: str, names: Callable[[View], list[str]], listener: Any, batch: Any = None, around: Any = None
) -> bool:
    """On a copy that may be written to, and in the context ``around``, until it ends, fails or raises ``Enough``.

    Returns whether it drew random numbers.
    """

    def work(view: View) -> bool:
        copies = None if view.replica is None else view.replica.detach(parameters=False)
        dtype, reader, before = trial.conditions.dtype, trial.reader, random_state()
        # A step may need more of a Trainer than it has here. What it did until then still counts.
        with suppress(Exception, Escaped, Enough), Hooks(view.layers, names(view), listener), reader.precision(dtype):
            given = own_copy(trial.feed.batch if batch is None else batch, dtype)
            with WeightsKept(trial.model), around or nullcontext():
                reader.runner.host.steps(view.staged)[step](given)
        return random_state() != before or (copies is not None and copies.drew_numbers())

    return trial.run(work)


def _run(
    trial: Trial,
    step: str,
    head: str,
    is_enough: Callable[[Tensor], bool],
    unless: set[str] | None = None,
    batch: Any = None,
) -> _Run:
    """Layers among ``unless`` do not count as others."""
    run = _Run()

    def names(view: View) -> list[str]:
        known = {id(view.layers[name]) for name in unless or () if name in view.layers}
        layers = view.layers.items() if unless else ()
        return [head, *(name for name, each in layers if id(each) not in known and is_candidate(each))]

    def listen(name: str, _: Any, output: Tensor | None) -> None:
        if name != head:
            run.others.append(name)
        elif output is not None and not output.is_nested:
            run.outputs.append(output.detach().clone())
            if is_enough(run.outputs[-1]):
                raise Enough

    run.is_random = run_step(trial, step, names, listen, batch)
    return run


def _repeats(trial: Trial, step: str, head: str, first: _Run) -> bool:
    """Whether the step gives each row the same again.

    Training may treat a row by its place, its neighbours or its target, which says nothing of how to predict.
    """
    batch, form = trial.feed.batch, trial.reader.plan.form
    batches = [None]
    if step == TRAINING_STEP:
        batches = [_reversed(batch, len(trial.output))]
        target = form.target_of(batch) if form.n_items == 2 or form.target_key else None
        batches += [form.with_target(batch, target.roll(1, 0))] if isinstance(target, Tensor) and target.ndim else []
    runs = (_run(trial, step, head, lambda output: True, batch=each) for each in batches)
    return all(run.outputs and _agree(run.outputs[0], first.outputs[0]) for run in runs)


def _reversed(batch: Any, n_rows: int) -> Any:
    """With its rows in the opposite order. None if some tensor has other rows, as a graph's edges are."""
    in_rows = all(each.shape[:1] == (n_rows,) and each.layout == torch.strided for each in tensors_in(batch))
    return map_tensors(batch, lambda tensor: tensor.flip(0)) if in_rows and not is_graph(batch) else None


def _warn(message: str) -> None:
    warnings.warn(message, CalibrationWarning, stacklevel=3)


def _agree(a: Tensor, b: Tensor) -> bool:
    """Also if one has only some of the other's rows, as when a step leaves out those without a label."""
    if a.shape == b.shape and same_but_for_rounding(a, b):
        return True
    if a.ndim < 2 or b.ndim < 2 or a.shape[-1] != b.shape[-1] or 0 in (a.numel(), b.numel()):
        return False
    fewer, more = sorted((each.reshape(-1, each.shape[-1]).float() for each in (a, b)), key=len)
    sample = fewer[:: len(fewer) // _COMPARED_ROWS + 1]
    return bool((torch.cdist(sample, more, p=torch.inf).amin(1) <= rounding_of(a, b)).all())
