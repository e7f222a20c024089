"""Which label belongs to which position of a sequence model's output. Only the model's own behaviour is evidence."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._model.discovery.trial import Trial
from torch_speedcp._model.module_utils import entry_point, random_state_kept
from torch_speedcp._model.reading.forward_arguments import TARGET_KEYS, Call, signature_of
from torch_speedcp._model.reading.nested_tensors import fields_of, map_tensors, same_but_for_rounding, tensors_in
from torch_speedcp._sets.task_types.labels import is_binary


def shift_of(trial: Trial) -> int:
    """1 if the model's own loss pairs each position with the next label, which shows in its ignoring the first."""
    form, (args, kwargs), output = trial.reader.plan.form, _first_row(trial), trial.output[:1]
    signature, name = signature_of(entry_point(trial.runner.model)), form.target_key
    if name is None or form.teacher_forced or trial.reader.code.split_batch:
        return 0
    if name not in signature.names and not signature.takes_kwargs:
        return 0
    # A loss may also skip padding, so there is none here.
    kwargs = {key: torch.ones_like(value) if _is_mask(key, value) else value for key, value in kwargs.items()}
    losses = []
    for first, rest in (
        (output.argmax(-1), output.argmax(-1)),
        (output.argmin(-1), output.argmax(-1)),
        (output.argmin(-1),) * 2,
    ):
        labels = torch.cat([first[:, :1], rest[:, 1:]], 1)
        try:
            with random_state_kept(trial.runner.device):
                returned = trial.returned((args, kwargs | {name: labels}), [], None)
        except (TypeError, ValueError, RuntimeError):  # it takes no labels after all
            return 0
        losses += [each.double().nan_to_num() for each in _parts(returned) if each.ndim == 0][:1]
    if len(losses) < 3 or not torch.equal(losses[0], losses[1]):
        return 0
    return int(output.shape[1] == 1 or not torch.equal(losses[1], losses[2]))


def sees_only_earlier_labels(trial: Trial) -> bool:
    """For a model that is given the labels: whether its output up to each position ignores those from there on."""
    form, target, n_classes = trial.reader.plan.form, trial.feed.target, trial.output.shape[-1]
    if target is None or target.shape != trial.output.shape[:-1] or target.ndim != 2 or target.is_floating_point():
        return False
    signature, length = signature_of(entry_point(trial.runner.model)), target.shape[1]
    places = torch.arange(length, device="cpu")

    def output(changed_from: int) -> Tensor:
        labels = ((places + 2 + (places >= changed_from)) % n_classes).expand_as(target).contiguous()
        call = form.call(trial.feed.batch, signature, lambda: labels.to(trial.runner.device))
        with random_state_kept(trial.runner.device):
            return trial.output_for(_first_row(trial, call))

    whole = output(length)
    return all(same_but_for_rounding(whole[:, : t + 1], output(t)[:, : t + 1]) for t in {0, length // 2, length - 1})


def with_varying_classes(trial: Trial) -> None:
    """For an output that has one value for each of the input's positions, and a label that names one of those."""
    masks = [
        name
        for name, value in trial.feed.call[1].items()
        if _is_mask(name, value) and value.shape == trial.output.shape
    ]
    trial.reader.plan = replace(trial.reader.plan, classes_vary=True, padding=masks[0] if len(masks) == 1 else None)


def repeated_tokens(call: Call, labels: Tensor) -> Tensor:
    """The number of labels that equal an input's token at their own position, and the number of all labels."""
    inputs = tensors_in([call[0], {name: value for name, value in call[1].items() if name not in TARGET_KEYS}])
    known = labels >= 0
    same = [
        ((each.cpu() == labels) & known).sum()
        for each in inputs
        if each.shape == labels.shape and not each.is_floating_point()
    ]
    return torch.stack([max(same, default=known.sum() * 0), known.sum()])


def _first_row(trial: Trial, call: Call | None = None) -> Call:
    n_rows = len(trial.output)
    return map_tensors(call or trial.feed.call, lambda each: each[:1] if each.shape[:1] == (n_rows,) else each)


def _is_mask(name: str, value: Any) -> bool:
    return "mask" in name and isinstance(value, Tensor) and is_binary(value)


def _parts(returned: Any) -> list[Tensor]:
    parts = returned if isinstance(returned, tuple | list) else (fields_of(returned) or {"": returned}).values()
    return [each for each in parts if isinstance(each, Tensor)]
