"""Checking that neither the model nor the user's functions read the target.

A set must not depend on the answer. So each function is tried on batches that differ in their target alone.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.group_names import numbered_groups
from torch_speedcp._calibrators.inputs import as_tensor
from torch_speedcp._common.warning import warn
from torch_speedcp._model.discovery.sequences import is_teacher_forced
from torch_speedcp._model.discovery.trial import Trial
from torch_speedcp._model.reading.nested_tensors import (
    is_graph,
    map_tensors,
    same_but_for_rounding,
    same_values,
    tensors_in,
)
from torch_speedcp._model.reading.reader import Feed
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout


def review_use_of_target(trial: Trial, layout: Layout | None) -> None:
    """For a ``forward`` that takes the target: raise if the prediction depends on it, unless the model is a decoder."""
    form = trial.reader.plan.form
    if not form.reads_target:
        return
    # A decoder is tried whatever this batch shows, since its labels may all be padding or of one token.
    may_decode = layout is not None and layout.class_axis == -1 and not trial.reader.code.split_batch
    if may_decode and is_teacher_forced(trial):
        trial.amend_plan(form=replace(form, teacher_forced=True))
        return
    batch = trial.feed.batch
    with_true_target = form.call(batch, trial.runner.signature, lambda: form.target_of(batch))
    if _changes(trial.output_for, trial.feed.call, with_true_target):
        raise ValueError(
            "the model's prediction depends on the target that forward is given, which a new input does not have; "
            "give it a forward that predicts from the inputs alone"
        )


def warn_of_leaks(trial: Trial) -> None:
    functions = _functions_that_see_the_target(trial)
    others = list(_feeds_with_other_targets(trial)) if functions else []
    for name, function in functions.items():
        if any(_changes(function, trial.feed, other) for other in others):
            _warn_of_a_leak(name)
    if _hooks_leak(trial):
        _warn_of_a_leak("a batch hook")


def _functions_that_see_the_target(trial: Trial) -> dict[str, Callable[[Feed], Any]]:
    """Return the code that gets a whole batch and so could read its target, by the name that a warning gives it."""
    code = trial.reader.code

    def embedding(feed: Feed) -> Tensor:
        rows, _ = trial.reader.read(trial.runner, feed.batch, replace(trial.origin, hooked=True))
        return rows.z

    functions: dict[str, Callable[[Feed], Any]] = {}
    if code.groups:
        functions["groups="] = partial(Feed.apply, function=code.groups)
    if code.features:
        functions["features="] = partial(Feed.apply, function=code.features)
    if code.embed:
        functions["embed="] = embedding
    # A model for nodes is left out, since it may read the labels of its training nodes.
    batch = trial.feed.batch
    predicts_graphs = is_graph(batch) and getattr(batch, "num_graphs", 1) == len(trial.output)
    if predicts_graphs or trial.reader.plan.form.predicts_links:
        functions["the model"] = lambda feed: trial.output_for(feed.call)
    return functions


def _hooks_leak(trial: Trial) -> bool:
    """Return whether the batch hooks give the model other inputs for another target."""
    reader = trial.reader
    form = reader.plan.raw_form or reader.plan.form
    if not form.has_target_slot or not reader.framework.has_hooks(trial.runner.model):
        return False
    target = form.target_of(trial.batch)
    if not isinstance(target, Tensor) or form.aside is not None or form.reads_target:
        return False

    def output(batch: Any) -> Tensor:
        return trial.output_for(trial.feed_of(batch, trial.origin).call)

    return _changes(output, trial.batch, form.with_target(trial.batch, target.roll(1, 0)))


def _warn_of_a_leak(name: str) -> None:
    advice = '; for coverage in each true class, pass groups="label"' if name == "groups=" else ""
    warn(
        f"{name} reads the target, which a new input does not have. The sets then depend on the answer, and "
        f"any coverage measured with them is too good; use the inputs alone{advice}."
    )


def _changes(function: Callable[[Any], Any], usual: Any, other: Any) -> bool:
    """Return whether ``function`` gives another value for ``other`` than for ``usual``. A random one shows nothing."""

    def value_for(argument: Any) -> Tensor:
        return as_tensor(numbered_groups(function(argument)), "the result").to_dense()

    before = value_for(usual)
    if not same_but_for_rounding(before, value_for(usual)):
        return False
    try:
        after = value_for(other)
    except (LookupError, RuntimeError, ValueError):  # it could not even take the other target
        return True
    if before.is_floating_point():
        return not same_but_for_rounding(before, after)
    return not torch.equal(before, after)


def _feeds_with_other_targets(trial: Trial) -> Iterator[Feed]:
    """Change each tensor of the batch in turn, and yield the feeds in which that changed the target and no input."""
    feed = trial.feed
    origin = replace(trial.origin, hooked=True)
    for source in tensors_in(feed.batch):
        if source.layout != torch.strided or source.ndim == 0 or source.numel() < trial.target.numel():
            continue
        for changed in (source.roll(1, 0), _other_values(source)):
            try:
                other = trial.feed_of(_with_tensor_replaced(feed.batch, source, changed), origin)
            except (LookupError, RuntimeError, ValueError):
                continue
            if same_values(other.target, trial.target):
                continue
            # A tensor that holds inputs too says nothing, unless forward takes the whole batch.
            inputs = zip(tensors_in(feed.call), tensors_in(other.call), strict=False)
            if is_graph(feed.batch) or all(old is new or same_values(old, new) for old, new in inputs):
                yield other


def _with_tensor_replaced(batch: Any, old: Tensor, new: Tensor) -> Any:
    return map_tensors(batch, lambda tensor: new if tensor is old else tensor)


def _other_values(values: Tensor) -> Tensor:
    """Return other values of the same kind, also for a batch whose targets are all the same."""
    if values.dtype == torch.bool:
        return ~values
    are_whole_numbers = torch.equal(values, values.long().to(values.dtype))
    return (values == 0).to(values.dtype) if are_whole_numbers else 1 - 2 * values
