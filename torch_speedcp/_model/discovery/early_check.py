"""Trying the user's options on one batch before training starts, so that a mistake does not cost a whole run.

Neither the model nor its batch hooks run here, since that could change the training.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import nn

from torch_speedcp._calibrators.inputs import as_groups, as_matrix
from torch_speedcp._model.discovery.batch_forms import forms_of
from torch_speedcp._model.discovery.first_run import require_no_lone_tensor
from torch_speedcp._model.discovery.item_order import require_no_plain_swap
from torch_speedcp._model.module_utils import device_and_dtype, entry_point
from torch_speedcp._model.reading.batch_format import split_by_user
from torch_speedcp._model.reading.devices import apply_on_either_device
from torch_speedcp._model.reading.forward_arguments import signature_of
from torch_speedcp._model.reading.nested_tensors import map_tensors
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.reading.reader import as_target, rows_of
from torch_speedcp._sets.rows import as_subjects


def try_options_on(batch: Any, model: nn.Module, options: Options) -> None:
    """Raise the error that calibrating on batches like this one would raise, as far as it shows without the model."""
    code = options.code
    device, _ = device_and_dtype(model)
    batch = map_tensors(batch, lambda tensor: tensor.detach().clone())  # the functions may write to it

    def result_of(option: str, function: Callable[[Any], Any]) -> Any:
        try:
            with torch.no_grad(), _flagged_as_evaluating(model):
                return apply_on_either_device(function, batch, device)
        except Exception as error:
            raise ValueError(f"{option}= fails on a batch with {type(error).__name__}: {error}") from error

    if code.split_batch:
        require_no_lone_tensor(batch)
        _, target = result_of("split_batch", partial(split_by_user, split_batch=code.split_batch))
    else:
        signature = signature_of(entry_point(model))
        form = forms_of(batch, signature, options.subjects)[0]
        if form.n_items > 2:
            require_no_plain_swap(form.without_subjects(batch), signature)
        target = form.target_of(batch)
    if target is None:
        raise ValueError("the calibration batches have no target; add one, or say where it is with split_batch=")

    n_rows = len(as_target(target, options.settings.class_names))
    if code.groups:
        as_groups(rows_of(result_of("groups", code.groups), n_rows, "groups"), "groups")
    if code.features:
        as_matrix(rows_of(result_of("features", code.features), n_rows, "features"), "features")
    if options.subjects:
        rows_of(as_subjects(result_of("subjects", options.subjects)), n_rows, "subjects")


@contextmanager
def _flagged_as_evaluating(model: nn.Module) -> Iterator[None]:
    """Set every module's ``training`` flag to False for the length of the block.

    A function of the user's may call the model, and must then not move its batch statistics.

    Only the flags are set, since ``eval()`` may do more, such as merging an adapter's weights.
    """
    in_train_mode = [module for module in model.modules() if getattr(module, "training", False)]
    for module in in_train_mode:
        module.training = False
    try:
        yield
    finally:
        for module in in_train_mode:
            module.training = True
