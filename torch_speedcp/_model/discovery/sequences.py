"""Finding which label belongs to which position of a sequence model's output.

A tagger's output at position t is for label t. A causal language model's is for label t + 1, and its loss does the
shifting. A decoder's is for label t, but it must be given the labels before t. The model's behaviour tells which it is.
"""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, replace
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

# Labels are compared with the input tokens on at least and at most so many positions.
_FEWEST_TOKENS = 10
_ENOUGH_TOKENS = 10_000
_PROBED_TOKENS = 512


@dataclass(frozen=True)
class _Influence:
    """Which outputs change when one input token does: those before its position, at it, and after it."""

    before: bool
    at: bool
    after: bool


def shortened(batch: Any) -> Any:
    """Return a few texts of a tokenizer's batch, since their logits are large and show as much as all would.

    Any other batch stays as it is.
    """
    if not isinstance(batch, Mapping) or not all(isinstance(value, Tensor) and value.ndim for value in batch.values()):
        return batch
    labels = next((batch[key] for key in TARGET_KEYS if key in batch), None)
    if not _are_tokens(labels) or labels.shape[1] < 3 or len(set(map(len, batch.values()))) > 1:
        return batch
    n_texts = max(2, _PROBED_TOKENS // labels.shape[1])
    return first_rows(batch, n_texts, len(labels)) if labels[:n_texts].max() > 1 else batch


def needs_labels(trial: Trial) -> bool:
    """Return whether ``forward`` ran without the labels, but gives its predictions for them only when it gets them."""
    target = trial.target
    output = trial.output
    if trial.reader.plan.form.reads_target or trial.reader.code.split_batch:
        return False
    if not _are_tokens(target) or output.ndim != 3:
        return False
    n_classes = output.shape[-1]
    returned = _first_row_with_labels(trial, _counting_labels(target, n_classes)[:1])
    with_labels = _tensors_of_shape(returned, (1, target.shape[1], n_classes))
    if not with_labels:
        return False
    if output.shape[1] != target.shape[1]:
        return True

    # Both outputs have the labels' length, so only their values can tell.
    without_labels = trial.output_for(_first_row(trial))
    is_repeatable = torch.equal(without_labels, trial.output_for(_first_row(trial)))
    has_a_loss = bool(_tensors_of_shape(returned, ()))
    if not has_a_loss or not is_repeatable or any(torch.equal(tensor, without_labels) for tensor in with_labels):
        return False

    def output_given(labels: Tensor) -> Tensor:
        return _tensors_of_shape(_first_row_with_labels(trial, labels), without_labels.shape)[0]

    return _reads_only_earlier_labels(output_given, target, n_classes)


def is_teacher_forced(trial: Trial) -> bool:
    """For a model that is given the labels: return whether each output reads earlier labels, and no others."""
    target = trial.target
    if not _are_tokens(target) or target.shape != trial.output.shape[:-1]:
        return False

    def output_given(labels: Tensor) -> Tensor:
        of_all_rows = labels.expand_as(target).contiguous()
        call = trial.reader.plan.form.call(trial.feed.batch, trial.runner.signature, lambda: of_all_rows)
        return trial.output_for(_first_row(trial, call))

    return _reads_only_earlier_labels(output_given, target.to(trial.runner.device), trial.output.shape[-1])


def shift_of(trial: Trial, layout: Layout, feeds: Iterable[Feed], ignored: float) -> int:
    """Return 1 if the output at each position is for the next label, and otherwise 0.

    The model's loss and the labels of ``feeds`` tell. Labels of the value ``ignored`` do not count.
    """
    output = layout.classes_last(trial.output)
    if layout.numbers or not layout.class_axis or output.ndim != 3 or trial.reader.plan.form.teacher_forced:
        return 0
    shift_of_loss = _shift_of_the_loss(trial, output[:1])
    if shift_of_loss == 0 or (shift_of_loss is None and output.shape[-1] <= 3):
        return 0
    offset = _offset_of_the_labels(feeds, ignored)
    if offset == 1:  # the user has shifted the labels already
        return 0
    if offset is None:  # the user may have, in split_batch
        return int(shift_of_loss == 1 and not trial.reader.code.split_batch)
    if shift_of_loss == 1:
        return 1

    influence = _influence_of_a_token(trial, layout, _with_ignored_negative(trial.target, ignored))
    if influence is None or influence.before or not influence.after:
        raise ValueError(
            "the labels equal the input tokens, as for a language model that shifts them itself, but neither a loss "
            "nor the model's reading of earlier tokens shows that; pass split_batch= that gives each position the "
            "next token as its label, and −100 at the end"
        )
    return int(influence.at)


def padding_mask(trial: Trial) -> str | None:
    """For an output that has a value for each of the input's positions: name the input that marks the real ones."""
    shape = trial.output.shape[:2]
    positions = trial.target.reshape(len(trial.target), -1).long().clamp(0, shape[1] - 1)
    names = []
    for name, value in trial.feed.call.kwargs.items():
        if "mask" in name and isinstance(value, Tensor) and value.shape == shape and is_binary(value):
            marks_the_answers = value.cpu().gather(1, positions).float().mean() > 0.5
            if marks_the_answers:
                names.append(name)
    return names[0] if len(names) == 1 else None


def _shift_of_the_loss(trial: Trial, output: Tensor) -> int | None:
    """Return by how many places the model's own loss shifts the labels, or None if it has no loss that tells.

    A loss is least for the likeliest labels, and greatest for the unlikeliest, if they stand where it wants them.
    """
    likeliest = output.argmax(-1)
    unlikeliest = output.argmin(-1)
    trials = [
        likeliest,
        unlikeliest,
        torch.cat([unlikeliest[:, :1], likeliest[:, :-1]], 1),
        torch.cat([likeliest[:, :1], unlikeliest[:, :-1]], 1),
    ]
    losses = []
    for labels in trials:
        scalars = _tensors_of_shape(_first_row_with_labels(trial, labels), ())
        if not scalars:
            return None
        losses.append(float(scalars[0]))
    best, worst, shifted_best, shifted_worst = losses
    behaves_as_a_loss = best < worst or shifted_best < shifted_worst
    if not behaves_as_a_loss or (best, worst) == (shifted_best, shifted_worst):
        return None
    return int(shifted_best <= best and shifted_worst >= worst)


def _offset_of_the_labels(feeds: Iterable[Feed], ignored: float) -> int | None:
    """Return 0 if every label is the input's token at its own position, 1 if it is the next token, or else None."""
    offsets = {0, 1}
    n_labels = 0
    n_before_the_end = 0
    for feed in feeds:
        if not _are_tokens(feed.target):
            return None
        labels = _with_ignored_negative(feed.target, ignored)
        inputs = _token_inputs(feed)
        offsets = {offset for offset in offsets if any(_repeats(labels, tokens, offset) for tokens in inputs)}
        n_labels += int((labels >= 0).sum())
        n_before_the_end += int((labels[:, :-1] >= 0).sum())
        if not offsets or (len(offsets) == 1 and n_labels >= _ENOUGH_TOKENS):
            break
    if len(offsets) == 2 and not n_before_the_end:  # a label in the last column has no next token to match
        offsets.remove(1)
    return offsets.pop() if len(offsets) == 1 and n_labels >= _FEWEST_TOKENS else None


def _repeats(labels: Tensor, tokens: Tensor, offset: int) -> bool:
    """Return whether each label that counts equals the token ``offset`` places later."""
    labels = labels[:, : labels.shape[1] - offset]
    return bool(((tokens.cpu()[:, offset:] == labels) | (labels < 0)).all())


def _influence_of_a_token(trial: Trial, layout: Layout, labels: Tensor) -> _Influence | None:
    """Change one token of the input that the ``labels`` repeat. None means that there is no such input."""
    inputs = [tokens for tokens in _token_inputs(trial.feed) if _repeats(labels, tokens, 0)]
    if not inputs or labels.shape[1] < 2:
        return None
    tokens = max(inputs, key=lambda candidate: len(candidate.unique()))
    # Just before the last label there is no padding on either side.
    labelled_places = (labels >= 0).nonzero()[:, 1].tolist()
    place = max([1, *labelled_places]) - 1
    other_tokens = tokens.clone()
    other_tokens[:, place] = (tokens[:, place] + 1) % max(2, int(tokens.max()) + 1)
    other_call = map_tensors(trial.feed.call, lambda tensor: other_tokens if tensor is tokens else tensor)
    usual = layout.classes_last(trial.output_for(trial.feed.call))
    other = layout.classes_last(trial.output_for(other_call))

    def differs(places: slice) -> bool:
        return not same_but_for_rounding(usual[:, places], other[:, places])

    return _Influence(
        before=differs(slice(place)), at=differs(slice(place, place + 1)), after=differs(slice(place + 1, None))
    )


def _reads_only_earlier_labels(output_given: Callable[[Tensor], Tensor], target: Tensor, n_classes: int) -> bool:
    """Return whether the output depends on the labels, but up to each position only on the labels before it."""
    length = target.shape[1]
    usual = output_given(_counting_labels(target, n_classes)[:1])
    for place in (0, length // 2, length - 1):
        other = output_given(_counting_labels(target, n_classes, changed_from=place)[:1])
        if place == 0 and torch.equal(usual, other):
            return False
        if not same_but_for_rounding(usual[:, : place + 1], other[:, : place + 1]):
            return False
    return True


def _counting_labels(target: Tensor, n_classes: int, changed_from: int | None = None) -> Tensor:
    """Return the labels 2, 3, 4, … in the shape of ``target``, whose own labels may all be padding."""
    labels = torch.arange(target.shape[1], device=target.device) + 2
    if changed_from is not None:
        labels[changed_from:] += 1
    return (labels % n_classes).expand_as(target)


def _first_row_with_labels(trial: Trial, labels: Tensor) -> Any:
    """Return what ``forward`` returns for the batch's first row with these ``labels``, or None if it takes none."""
    form = trial.reader.plan.form
    signature = trial.runner.signature
    labels = labels.to(trial.runner.device)
    parameters = [name for name in (form.target_key, *TARGET_KEYS) if name in signature.names]
    if signature.takes_kwargs:
        parameters.append(form.target_key or "labels")
    go_into_the_batch = (
        form.reads_target or (form.target_key and not parameters)
    ) and not trial.reader.code.split_batch
    if not (go_into_the_batch or parameters):
        return None
    try:
        if go_into_the_batch:
            call = _first_row(trial, replace(form, reads_target=True).call(trial.feed.batch, signature, lambda: labels))
        else:
            args, kwargs = _first_row(trial)
            call = Call(args, kwargs | {parameters[0]: labels})
        return trial.returned(call, [], None)
    except Exception:  # it takes no such labels after all
        return None


def _with_ignored_negative(labels: Tensor, ignored: float) -> Tensor:
    return labels.long().masked_fill(labels.double() == ignored, -1)


def _token_inputs(feed: Feed) -> list[Tensor]:
    """Return the inputs that are whole numbers in the shape of the labels."""
    assert feed.target is not None
    by_name = [value for name, value in feed.call.kwargs.items() if name not in TARGET_KEYS]
    inputs = tensors_in([feed.call.args, by_name])
    return [tensor for tensor in inputs if _are_tokens(tensor) and tensor.shape == feed.target.shape]


def _are_tokens(value: Any) -> TypeGuard[Tensor]:
    return isinstance(value, Tensor) and value.ndim == 2 and not value.is_floating_point() and value.numel() > 0


def _first_row(trial: Trial, call: Call | None = None) -> Call:
    return first_rows(call or trial.feed.call, 1, len(trial.output))


def _tensors_of_shape(returned: Any, shape: tuple[int, ...]) -> list[Tensor]:
    """Return the tensors of this ``shape`` among what the model ``returned``."""
    if isinstance(returned, tuple | list):
        items = list(returned)
    elif fields := fields_of(returned):
        items = list(fields.values())
    else:
        items = [returned]
    return [item for item in items if isinstance(item, Tensor) and item.shape == shape]
