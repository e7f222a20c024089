"""Checking that the last item of a tuple is its target.

A batch ``(x, y, lengths)`` fits ``forward(x, lengths)`` as well as ``(x, lengths, y)`` does, but read in the usual way
it would give sets for the lengths.
"""

from __future__ import annotations

import math
import re
from collections.abc import Iterable, Sequence
from enum import IntEnum
from itertools import islice
from typing import Any, NoReturn

import torch
from torch import Tensor

from torch_speedcp._model.discovery.step_inputs import StepInputs, first_passed
from torch_speedcp._model.discovery.trial import Trial
from torch_speedcp._model.reading.forward_arguments import Call, Signature
from torch_speedcp._model.reading.reader import Feed

# With fewer rows, a model's fit to its targets says nothing.
_ROWS_TO_JUDGE = 16
# These are errors relative to that of the best constant.
_GOOD_FIT = 0.6
_NO_FIT = 0.9
_WHOLE_NUMBER_NAMES = re.compile(r"(^|_)(len|lens|length|lengths|size|sizes|idx|index|indices|id|ids)($|_)")


class _LikeLengths(IntEnum):
    """How much some numbers look like the lengths of a batch of padded sequences."""

    NOT = 0
    IN_RANGE = 1
    LONGEST_FILLS_THE_BATCH = 2
    END_WHERE_ZEROS_BEGIN = 3


def require_target_last(trial: Trial, feeds: Iterable[Feed], watched: list[StepInputs]) -> None:
    """Raise if an item in the middle of the batch may be the target. ``feeds`` are this batch and the later ones."""
    form = trial.reader.plan.form
    items = form.without_subjects(trial.feed.batch)
    required = trial.runner.signature.required
    for position in range(1, form.n_items - 1):
        if not _is_shaped_like_a_target(items[position], trial.output):
            continue
        is_optional = position >= len(required)
        seems_swapped = not is_optional and _seems_swapped(trial, position, required[position], feeds)
        if not seems_swapped and _predicts(trial.output, trial.target):
            continue
        is_input = _is_passed_by_the_step(trial, position, watched)
        if is_input is False or (is_input is None and (is_optional or seems_swapped)):
            _refuse(items, position)


def require_no_plain_swap(items: Sequence[Any], signature: Signature) -> None:
    """Raise if the batch alone shows that its last item holds the lengths that ``forward`` wants."""
    for position, parameter in enumerate(signature.fillable[: len(items) - 1]):
        if position == 0 or not isinstance(items[position], Tensor) or "len" not in parameter:
            continue
        last_is_lengths = _likeness_to_lengths(items[-1], items[0]) == _LikeLengths.END_WHERE_ZEROS_BEGIN
        if last_is_lengths and _likeness_to_lengths(items[position], items[0]) < _LikeLengths.END_WHERE_ZEROS_BEGIN:
            _refuse(items, position)


def _refuse(items: Sequence[Any], position: int) -> NoReturn:
    inputs = ", ".join(f"b[{place}]" for place in range(len(items)) if place != position)
    raise ValueError(
        f"item {position} of the batch, of shape {tuple(items[position].shape)}, could be the target or an input; say "
        f"which with split_batch=. If it is the target, pass split_batch=lambda b: (({inputs}), b[{position}])"
    )


def _is_shaped_like_a_target(item: Any, output: Tensor) -> bool:
    if not isinstance(item, Tensor) or item.shape[:1] != output.shape[:1] or item.numel() == 0:
        return False
    return output.numel() % item.numel() == 0


def _is_passed_by_the_step(trial: Trial, position: int, watched: list[StepInputs]) -> bool | None:
    """Return True if the model's step passes this item to the network, False if the last one, and otherwise None."""
    form = trial.reader.plan.form

    def item_and_last(batch: Any) -> list[Tensor]:
        return [form.without_subjects(batch)[position], form.target_of(batch)]

    passed = first_passed(trial, watched, item_and_last)
    return None if passed is None else passed == 0


def _seems_swapped(trial: Trial, position: int, parameter: str, feeds: Iterable[Feed]) -> bool:
    """Return whether the data suggest that the last item, and not that at ``position``, is meant for ``parameter``."""
    form = trial.reader.plan.form
    items = form.without_subjects(trial.feed.batch)
    item = items[position].cpu()
    target = trial.target
    if not target.is_floating_point():
        if _WHOLE_NUMBER_NAMES.search(parameter) and item.is_floating_point():
            return not torch.equal(item, item.round())
        if target.numel() == len(target):
            n_batches = math.ceil(_ROWS_TO_JUDGE / len(target))
            batches = [form.without_subjects(feed.batch) for feed in islice(feeds, n_batches)] or [items]
            of_last = min(_likeness_to_lengths(batch[-1], batch[0]) for batch in batches)
            of_item = min(_likeness_to_lengths(batch[position], batch[0]) for batch in batches)
            by_chance = _LikeLengths.NOT if "len" in parameter else _LikeLengths.IN_RANGE
            if of_last > max(of_item, by_chance):
                return True

    if len(item) < _ROWS_TO_JUDGE:
        return False
    swapped_args = (*items[:position], items[-1], *items[position + 1 : -1])
    try:
        swapped_output = trial.output_for(Call(swapped_args, {}))
    except Exception:  # the model cannot take the last item in that place
        return False
    return _predicts(swapped_output, item) and _relative_error(trial.output, target) > _NO_FIT


def _predicts(output: Tensor, target: Tensor) -> bool:
    return target.numel() >= _ROWS_TO_JUDGE and _relative_error(output, target) < _GOOD_FIT


def _relative_error(output: Tensor, target: Tensor) -> float:
    """Return the model's squared error or its error rate, where that of the best constant is 1."""
    output = output.cpu().double()
    values = target.double().flatten()
    if output.numel() == len(values):
        is_known = values.isfinite()
        return float((output.flatten() - values)[is_known].square().mean() / values[is_known].var())
    if len(values) == len(output):
        predicted = output.flatten(1).argmax(1)
    elif output.shape[:-1] == target.shape:
        predicted = output.argmax(-1).flatten()
    else:
        return 1.0
    is_labelled = values >= 0
    labels = values[is_labelled]
    if len(labels) == 0:
        return 1.0
    return float((predicted[is_labelled] != labels).sum() / (labels != labels.mode().values).sum())


def _likeness_to_lengths(values: Any, sequences: Any) -> _LikeLengths:
    """Grade the evidence that ``values`` are the lengths of the padded ``sequences``, and so not labels."""
    if not (isinstance(values, Tensor) and isinstance(sequences, Tensor)) or sequences.ndim < 2 or sequences.is_sparse:
        return _LikeLengths.NOT
    values = values.flatten().cpu()
    n_steps = sequences.shape[1]
    if len(values) != len(sequences) or values.is_floating_point() or not 1 <= values.min() <= values.max() <= n_steps:
        return _LikeLengths.NOT

    is_filled = sequences.reshape(len(values), n_steps, -1).ne(0).any(2).cpu()
    ends = (is_filled * torch.arange(1, n_steps + 1, device="cpu")).amax(1)
    if torch.equal(ends, values.long()) and ends.min() < n_steps:
        return _LikeLengths.END_WHERE_ZEROS_BEGIN
    is_a_sequence = n_steps > 1 and (sequences.ndim == 3 or not sequences.is_floating_point())
    if not is_a_sequence:
        return _LikeLengths.NOT
    return _LikeLengths.LONGEST_FILLS_THE_BATCH if values.max() == n_steps else _LikeLengths.IN_RANGE
