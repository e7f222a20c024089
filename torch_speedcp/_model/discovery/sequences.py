"""Which label belongs to which position of a sequence model's output."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, TypeGuard

import torch
from torch import Tensor

from torch_speedcp._model.discovery.trial import Trial
from torch_speedcp._model.reading.forward_arguments import TARGET_KEYS, Call
from torch_speedcp._model.reading.nested_tensors import (
    fields_of,
    first_rows,
    map_tensors,
    same_but_for_rounding,
    tensors_in,
)
from torch_speedcp._model.reading.reader import Feed
from torch_speedcp._sets.task_types.labels import is_binary
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout

_FEWEST_TOKENS, _ENOUGH_TOKENS, _PROBED_TOKENS = 10, 10_000, 512


def shortened(batch: Any) -> Any:
    """A few texts of a tokenizer's batch, since their logits are large and show as much as all would."""
    if not isinstance(batch, Mapping) or not all(isinstance(each, Tensor) and each.ndim for each in batch.values()):
        return batch
    labels = next((batch[key] for key in TARGET_KEYS if key in batch), None)
    if not _are_tokens(labels) or labels.shape[1] < 3 or len(set(map(len, batch.values()))) > 1:
        return batch
    count = max(2, _PROBED_TOKENS // labels.shape[1])
    return first_rows(batch, count, len(labels)) if labels[:count].max() > 1 else batch


def needs_labels(trial: Trial) -> bool:
    """Whether ``forward`` ran without the labels, but gives its predictions for them only when it gets them."""
    target, output, form = trial.target, trial.output, trial.reader.plan.form
    if form.reads_target or trial.reader.code.split_batch or not _are_tokens(target) or output.ndim != 3:
        return False
    returned = _given_labels(trial, _counting(target, output.shape[-1])[:1])
    outputs = [each for each in _parts(returned) if each.shape == (1, target.shape[1], output.shape[-1])]
    if not outputs or output.shape[1] != target.shape[1]:
        return bool(outputs)
    own, has_loss = trial.output_for(_first_row(trial)), any(each.ndim == 0 for each in _parts(returned))
    is_repeatable = torch.equal(own, trial.output_for(_first_row(trial)))
    if not has_loss or not is_repeatable or any(torch.equal(each, own) for each in outputs):
        return False
    return _sees_only_earlier(lambda labels: _parts(_given_labels(trial, labels), own.shape)[0], target, own.shape[-1])


def is_teacher_forced(trial: Trial) -> bool:
    """For a model that is given the labels: whether its output at each position reads earlier ones, and no others."""
    form, target = trial.reader.plan.form, trial.target
    if not _are_tokens(target) or target.shape != trial.output.shape[:-1]:
        return False

    def output(labels: Tensor) -> Tensor:
        call = form.call(trial.feed.batch, trial.runner.signature, lambda: labels.expand_as(target).contiguous())
        return trial.output_for(_first_row(trial, call))

    return _sees_only_earlier(output, target.to(trial.runner.device), trial.output.shape[-1])


def shift_of(trial: Trial, layout: Layout, feeds: Iterable[Feed], ignored: float) -> int:
    """1 if the output at each position is for the next label. The model's loss and the labels of ``feeds`` tell."""
    output = layout.classes_last(trial.output)
    if layout.numbers or not layout.class_axis or output.ndim != 3 or trial.reader.plan.form.teacher_forced:
        return 0
    by_loss = _shift_of_the_loss(trial, output[:1])
    if by_loss == 0 or (by_loss is None and output.shape[-1] <= 3):
        return 0
    offset = _offset_of_the_labels(feeds, ignored)
    if offset != 0:  # the user has shifted them, in the loader or perhaps in split_batch
        return int(offset is None and by_loss == 1 and not trial.reader.code.split_batch)
    if by_loss == 1:
        return 1
    moved = _moved_by_a_token(trial, layout, _marked(trial.target, ignored))
    if moved is None or moved[0] or not moved[2]:
        raise ValueError(
            "the labels equal the input tokens, as for a language model that shifts them itself, but neither a loss "
            "nor the model's reading of earlier tokens shows that; pass split_batch= that gives each position the "
            "next token as its label, and −100 at the end"
        )
    return int(moved[1])


def padding_mask(trial: Trial) -> str | None:
    """For an output that has a value for each of the input's positions: the input that marks the real ones."""
    labels, shape = trial.target, trial.output.shape[:2]
    masks = [
        name
        for name, each in trial.feed.call[1].items()
        if "mask" in name and isinstance(each, Tensor) and each.shape == shape and is_binary(each)
        if each.cpu().gather(1, labels.reshape(len(labels), -1).long().clamp(0, shape[1] - 1)).float().mean() > 0.5
    ]
    return masks[0] if len(masks) == 1 else None


def _shift_of_the_loss(trial: Trial, output: Tensor) -> int | None:
    """A loss is least for the likeliest labels and greatest for the unlikeliest, at the places where it wants them."""
    best, worst = output.argmax(-1), output.argmin(-1)
    later = [torch.cat([other[:, :1], own[:, :-1]], 1) for own, other in ((best, worst), (worst, best))]
    losses = []
    for labels in (best, worst, *later):
        scalars = _parts(_given_labels(trial, labels), ())
        if not scalars:
            return None
        losses.append(float(scalars[0]))
    if not (losses[0] < losses[1] or losses[2] < losses[3]) or losses[:2] == losses[2:]:
        return None
    return int(losses[2] <= losses[0] and losses[3] >= losses[1])


def _offset_of_the_labels(feeds: Iterable[Feed], ignored: float) -> int | None:
    """0 if every label is the input's token at its own position, 1 if it is the next token, and otherwise None."""
    offsets, count, before_the_end = {0, 1}, 0, 0
    for feed in feeds:
        if not _are_tokens(feed.target):
            return None
        labels, inputs = _marked(feed.target, ignored), [each.cpu() for each in _token_inputs(feed)]
        for offset in list(offsets):
            own = labels[:, : labels.shape[1] - offset]
            if not any(bool(((each[:, offset:] == own) | (own < 0)).all()) for each in inputs):
                offsets.remove(offset)
        count += int((labels >= 0).sum())
        before_the_end += int((labels[:, :-1] >= 0).sum())
        if not offsets or (len(offsets) == 1 and count >= _ENOUGH_TOKENS):
            break
    if len(offsets) == 2 and not before_the_end:  # a label in the last column has no next token to match
        offsets.remove(1)
    return offsets.pop() if len(offsets) == 1 and count >= _FEWEST_TOKENS else None


def _moved_by_a_token(trial: Trial, layout: Layout, labels: Tensor) -> list[bool] | None:
    """Whether the outputs before, at and after a position change with the input's token there."""
    found = [each for each in _token_inputs(trial.feed) if ((each.cpu() == labels) | (labels < 0)).all()]
    if not found or labels.shape[1] < 2:
        return None
    # Just before the last label, where there is no padding on either side.
    place = max([1, *(labels >= 0).nonzero()[:, 1].tolist()]) - 1
    tokens = max(found, key=lambda each: len(each.unique()))
    other, call = tokens.clone(), trial.feed.call
    other[:, place] = (tokens[:, place] + 1) % max(2, int(tokens.max()) + 1)
    changed = map_tensors(call, lambda each: other if each is tokens else each)
    before, after = (layout.classes_last(trial.output_for(each)) for each in (call, changed))
    spans = slice(place), slice(place, place + 1), slice(place + 1, None)
    return [not same_but_for_rounding(before[:, each], after[:, each]) for each in spans]


def _sees_only_earlier(output: Callable[[Tensor], Tensor], target: Tensor, n_classes: int) -> bool:
    length = target.shape[1]
    whole = output(_counting(target, n_classes)[:1])
    others = {t: output(_counting(target, n_classes, t)[:1]) for t in (0, length // 2, length - 1)}
    is_causal = all(same_but_for_rounding(whole[:, : t + 1], each[:, : t + 1]) for t, each in others.items())
    return is_causal and not torch.equal(whole, others[0])


def _counting(target: Tensor, n_classes: int, changed_from: float = torch.inf) -> Tensor:
    """Labels of our own, since a batch's may all be padding."""
    places = torch.arange(target.shape[1], device=target.device)
    return ((places + 2 + (places >= changed_from)) % n_classes).expand_as(target)


def _given_labels(trial: Trial, labels: Tensor) -> Any:
    """What ``forward`` returns for the first row with these labels; None if it takes none."""
    form, signature, labels = trial.reader.plan.form, trial.runner.signature, labels.to(trial.runner.device)
    names = [name for name in (form.target_key, *TARGET_KEYS) if name in signature.names]
    names += [form.target_key or "labels"] * signature.takes_kwargs
    has_a_place = (form.reads_target or (form.target_key and not names)) and not trial.reader.code.split_batch
    if not (has_a_place or names):
        return None
    try:
        if has_a_place:
            call = _first_row(trial, replace(form, reads_target=True).call(trial.feed.batch, signature, lambda: labels))
        else:
            args, kwargs = _first_row(trial)
            call = Call(args, kwargs | {names[0]: labels})
        return trial.returned(call, [], None)
    except Exception:  # it takes no such labels after all
        return None


def _marked(labels: Tensor, ignored: float) -> Tensor:
    """With a negative number for each that is skipped."""
    return labels.long().masked_fill(labels.double() == ignored, -1)


def _token_inputs(feed: Feed) -> list[Tensor]:
    inputs = tensors_in(
        [feed.call[0], {name: value for name, value in feed.call[1].items() if name not in TARGET_KEYS}]
    )
    return [each for each in inputs if _are_tokens(each) and each.shape == feed.target.shape]  # type: ignore[union-attr]


def _are_tokens(value: Any) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.ndim == 2 and not value.is_floating_point() and value.numel() > 0


def _first_row(trial: Trial, call: Call | None = None) -> Call:
    return first_rows(call or trial.feed.call, 1, len(trial.output))


def _parts(returned: Any, shape: tuple[int, ...] | None = None) -> list[Tensor]:
    parts = returned if isinstance(returned, tuple | list) else (fields_of(returned) or {"": returned}).values()
    return [each for each in parts if isinstance(each, Tensor) and shape in (None, each.shape)]
