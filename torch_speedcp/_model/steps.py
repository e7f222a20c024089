"""Checking our reading of a batch against the module's own step, by what leaves the head in each."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import CalibrationWarning
from torch_speedcp._model.containers import rounding_of, same_but_for_rounding
from torch_speedcp._model.heads import HeadFinder
from torch_speedcp._model.layers import Calls, Hooks, recorder
from torch_speedcp._model.modules import random_state
from torch_speedcp._model.reader import own_copy
from torch_speedcp._model.running import Escaped, View
from torch_speedcp._model.trial import Trial

_COMPARED_ROWS = 64


class _Matched(BaseException):
    """Ends the step before it can log or count anything."""


def compare_with_steps(trial: Trial, finder: HeadFinder) -> tuple[str, bool | None]:
    """The first step that reaches the head, and whether it agrees. None if none does, or if either side is random."""
    head = finder.head
    ours = None if head is None else finder.sides(head).get("output")
    if head is None or ours is None or ours.is_nested:
        return "", None
    for name in trial.run(lambda view: list(trial.reader.runner.host.steps(view.staged))):
        before = random_state()
        theirs = _head_outputs(trial, name, head, lambda output: _agree(output, ours))
        if not theirs:
            continue
        if _agree(theirs[-1], ours):
            return name, True
        again, calls = _head_outputs(trial, name, head, lambda output: True), Calls()
        trial.rerun([head], recorder(calls))
        repeats = bool(again) and _agree(again[0], theirs[0]) and _agree(calls[head]["output"], ours)
        return name, False if repeats and random_state() == before else None
    return "", None


def report_mismatch(step: str, is_users_reading: bool) -> None:
    cause = f"the model's {step} computes something else from a batch than forward does from"
    if not is_users_reading:
        raise ValueError(
            f"{cause} the batch's inputs, so the sets would be for another function. The step may prepare its inputs, "
            "or find them elsewhere in the batch; move that into forward, or do the same in split_batch=, a function "
            "from a batch to (inputs, target)"
        )
    warnings.warn(
        f"{cause} what split_batch= gives, so the sets are for another function than the step's. Unless that is "
        "meant, make split_batch prepare the inputs as the step does.",
        CalibrationWarning,
        stacklevel=2,
    )


def _head_outputs(trial: Trial, step: str, head: str, is_enough: Callable[[Tensor], bool]) -> list[Tensor]:
    outputs: list[Tensor] = []

    def listen(_: str, __: Any, output: Tensor | None) -> None:
        if output is not None and not output.is_nested:
            outputs.append(output.detach().clone())
            if is_enough(outputs[-1]):
                raise _Matched

    def work(view: View) -> None:
        if view.replica is not None:
            view.replica.detach(parameters=False)
        dtype, reader = trial.conditions.dtype, trial.reader
        # A step may need more of a Trainer than it has here. What it did until then still counts.
        with suppress(Exception, Escaped, _Matched), Hooks(view.layers, [head], listen), reader.precision(dtype):
            reader.runner.host.steps(view.staged)[step](own_copy(trial.feed.batch, dtype))

    trial.run(work)
    return outputs


def _agree(a: Tensor, b: Tensor) -> bool:
    """Also if one has only some of the other's rows, as when a step leaves out those without a label."""
    if a.shape == b.shape and same_but_for_rounding(a, b):
        return True
    if a.ndim < 2 or b.ndim < 2 or a.shape[-1] != b.shape[-1] or 0 in (a.numel(), b.numel()):
        return False
    fewer, more = sorted((each.reshape(-1, each.shape[-1]).float() for each in (a, b)), key=len)
    sample = fewer[:: len(fewer) // _COMPARED_ROWS + 1]
    return bool((torch.cdist(sample, more, p=torch.inf).amin(1) <= rounding_of(a, b)).all())
