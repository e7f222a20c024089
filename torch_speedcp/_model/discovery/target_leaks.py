"""Checks that the target is where we took it to be, and that nothing else reads it."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_tensor
from torch_speedcp._common.warning import warn
from torch_speedcp._model.discovery.sequences import is_teacher_forced
from torch_speedcp._model.discovery.trial import ROWS_TO_JUDGE, Trial, misfit
from torch_speedcp._model.reading.nested_tensors import (
    is_graph,
    map_tensors,
    same_but_for_rounding,
    same_values,
    tensors_in,
)
from torch_speedcp._model.reading.reader import Feed
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout

_WHOLE_NUMBER_NAMES = re.compile(r"(^|_)(len|lens|length|lengths|size|sizes|idx|index|indices|id|ids)($|_)")


def require_the_right_target(trial: Trial, layout: Layout | None, is_confirmed: Callable[[], bool]) -> None:
    """``is_confirmed`` tells whether the model's own step takes the same inputs."""
    form, feed = trial.reader.plan.form, trial.feed
    _require_no_swap(trial, is_confirmed)
    if form.reads_target:
        real = form.call(feed.batch, trial.runner.signature, lambda: form.target_of(feed.batch))
        may_decode = layout is not None and layout.class_axis == -1 and not trial.reader.code.split_batch
        # A decoder is tried whatever this batch shows, since its labels may all be padding or of one token.
        if may_decode and is_teacher_forced(trial):
            trial.reader.plan = replace(trial.reader.plan, form=replace(form, teacher_forced=True))
        elif _changes(lambda: trial.output_for(feed.call), lambda: trial.output_for(real)):
            raise ValueError(
                "the model's prediction depends on the target that forward is given, which a new input does not have; "
                "give it a forward that predicts from the inputs alone"
            )


def warn_of_leaks(trial: Trial) -> None:
    """A set must not depend on the answer. Each function is tried on batches that differ in their target alone."""
    code, hooked = trial.reader.code, replace(trial.origin, hooked=True)
    functions: dict[str, Callable[[Feed], Any]] = {}
    for name in ("groups", "features"):
        if getattr(code, name):
            functions[f"{name}="] = partial(lambda function, feed: function(feed.batch), getattr(code, name))
    if code.embed:
        functions["embed="] = lambda feed: trial.reader.read(trial.runner, feed.batch, hooked)[0].z
    # A model for nodes may read the labels of its training nodes.
    if is_graph(trial.feed.batch) and getattr(trial.feed.batch, "num_graphs", 1) == len(trial.output):
        functions["the model"] = lambda feed: trial.output_for(feed.call)
    others = list(_with_other_targets(trial)) if functions else []
    for name, function in functions.items():
        if any(_changes(partial(function, trial.feed), partial(function, other)) for other in others):
            advice = '; for coverage in each true class, pass groups="label"' if name == "groups=" else ""
            _warn_of_a_leak(name, advice)
    if _hooks_leak(trial):
        _warn_of_a_leak("a batch hook", "")


def _hooks_leak(trial: Trial) -> bool:
    """Whether the hooks give the model other inputs for another target."""
    reader = trial.reader
    form = reader.plan.raw_form or reader.plan.form
    if not (form.n_items or form.target_key) or not reader.framework.has_hooks(trial.runner.model):
        return False
    target = form.target_of(trial.batch)
    if not isinstance(target, Tensor) or form.aside is not None or form.reads_target:
        return False

    def output(batch: Any) -> Tensor:
        return trial.output_for(trial.feed_of(batch, trial.origin).call)

    return _changes(partial(output, trial.batch), partial(output, form.with_target(trial.batch, target.roll(1, 0))))


def _warn_of_a_leak(name: str, advice: str) -> None:
    warn(
        f"{name} reads the target, which a new input does not have. The sets then depend on the answer, and "
        f"any coverage measured with them is too good; use the inputs alone{advice}."
    )


def _changes(first: Callable[[], Any], second: Callable[[], Any]) -> bool:
    """Whether ``second`` gives another value, where ``first`` always gives the same."""
    before, again = (as_tensor(first(), "the result").to_dense() for _ in range(2))
    if not same_but_for_rounding(before, again):
        return False
    try:
        after = as_tensor(second(), "the result").to_dense()
    except (LookupError, RuntimeError, ValueError):  # it could not even take the other target
        return True
    return not (same_but_for_rounding(before, after) if before.is_floating_point() else torch.equal(before, after))


def _with_other_targets(trial: Trial) -> Iterator[Feed]:
    feed, origin = trial.feed, replace(trial.origin, hooked=True)
    for source in tensors_in(feed.batch):
        if source.layout != torch.strided or source.ndim == 0 or source.numel() < trial.target.numel():
            continue
        for changed in (source.roll(1, 0), _others(source)):
            batch = map_tensors(
                feed.batch, partial(lambda old, new, each: new if each is old else each, source, changed)
            )
            other = None
            with suppress(LookupError, RuntimeError, ValueError):
                other = trial.feed_of(batch, origin)
            if other is None or same_values(other.target, trial.target):
                continue
            # A tensor that holds inputs too says nothing, unless forward takes the whole batch.
            pairs = zip(tensors_in(feed.call), tensors_in(other.call), strict=False)
            if is_graph(feed.batch) or all(a is b or same_values(a, b) for a, b in pairs):
                yield other


def _others(values: Tensor) -> Tensor:
    """Other values of the same kind, also for a batch whose targets are all the same."""
    if values.dtype == torch.bool:
        return ~values
    return (values == 0).to(values.dtype) if torch.equal(values, values.long().to(values.dtype)) else 1 - 2 * values


def _require_no_swap(trial: Trial, is_confirmed: Callable[[], bool]) -> None:
    """In (x, y, lengths), y fits ``forward`` as well as the lengths do."""
    form, output = trial.reader.plan.form, trial.output
    batch, n_items = form.plain(trial.feed.batch), form.n_items
    required = trial.runner.signature.required
    for position in range(1, n_items - 1):
        item = batch[position]
        has_rows = isinstance(item, Tensor) and item.shape[:1] == output.shape[:1] and item.numel() > 0
        fits = has_rows and output.numel() % item.numel() == 0
        if fits and (position >= len(required) or _seems_swapped(trial, position, required[position])):
            if is_confirmed():
                return
            inputs = ", ".join(f"b[{place}]" for place in range(n_items) if place != position)
            raise ValueError(
                f"item {position} of the batch, of shape {tuple(item.shape)}, could be the target or an input; say "
                f"which with split_batch=. If it is the target, pass split_batch=lambda b: (({inputs}), b[{position}])"
            )


def _seems_swapped(trial: Trial, position: int, parameter: str) -> bool:
    batch, target = trial.reader.plan.form.plain(trial.feed.batch), trial.target
    item = batch[position].cpu()
    if _WHOLE_NUMBER_NAMES.search(parameter) and item.is_floating_point() and not target.is_floating_point():
        return not torch.equal(item, item.round())
    if _are_lengths(target, batch[0]) and not _are_lengths(item, batch[0]):
        return True
    if len(item) < ROWS_TO_JUDGE:
        return False
    args = [*batch[:position], batch[-1], *batch[position + 1 : -1]]
    try:
        swapped = trial.output_for((tuple(args), {}))
    except Exception:  # the model cannot take the last item in that place
        return False
    return misfit(swapped.cpu(), item) < 0.6 and misfit(trial.output.cpu(), target) > 0.9


def _are_lengths(values: Tensor, sequences: Any) -> bool:
    """Whether each value is the number of steps of its sequence before the padding of zeros."""
    if (
        not isinstance(sequences, Tensor)
        or sequences.ndim < 2
        or sequences.is_sparse
        or values.numel() != len(sequences)
    ):
        return False
    filled = sequences.reshape(*sequences.shape[:2], -1).ne(0).any(2).cpu()
    lengths = (filled * torch.arange(1, filled.shape[1] + 1, device="cpu")).amax(1)
    return bool((lengths == values.flatten()).all()) and len(lengths.unique()) > 1
