"""Calibrations in files: one of their own, or a Lightning checkpoint, under the same key."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torch_speedcp._model.module_utils import unwrapped
from torch_speedcp._model.predictor import Binding, SetPredictor, attach, predictor_of
from torch_speedcp._model.reading.reader import Code
from torch_speedcp._sets.layer import layer_from_state
from torch_speedcp._storage.files import KEY, is_free_or_ours, replacing, reporting_damage, stored_calibration


def save_calibration(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write the model's calibration, without its weights. An interrupted write leaves the old file whole.

    ``path`` may be an fsspec URL. It must be new, or hold an earlier calibration and nothing else.
    """
    predictor = predictor_of(model)
    if predictor is None:
        raise ValueError(
            "this model has no calibration to save; fit it with ConformalHead or call head.calibrate(model)"
        )
    binding, _ = predictor.bindings.require_current()
    if not is_free_or_ours(path):
        raise FileExistsError(
            f"{path} holds something other than a whole calibration, which this would destroy; choose another path, "
            "or remove it first"
        )
    with replacing(path) as draft:
        torch.save({KEY: binding.state_dict()}, draft)


def load_calibration(
    model: nn.Module,
    path: str | os.PathLike[str],
    *,
    split_batch: Callable[[Any], Any] | None = None,
    read_output: Callable[[Any], Any] | None = None,
    embed: Callable[[Any, Any], Any] | None = None,
    groups: Callable[[Any], Any] | None = None,
    features: Callable[[Any], Any] | None = None,
    score: Any = None,
    kernel: Any = None,
    embedding: Any = None,
    datamodule: Any = None,
) -> None:
    """Attach ``predict_set`` from a file of ``save_calibration``, or from a checkpoint written with ``ConformalHead``.

    The model must have the weights that the calibration was made for. Files hold no code, so pass again whichever
    functions and objects of your own the calibration used; the error names any that is missing.
    """
    state = stored_calibration(path)
    if isinstance(state, dict) and "options" in state and "reader" not in state:
        raise ValueError(f"{path} holds a ConformalLayer, which knows of no model; open it with ConformalLayer.load")
    # A name or a position is stored with the calibration, so it may be passed again but is not needed.
    reading, grouping = (None if isinstance(each, int | str) else each for each in (read_output, groups))
    restore(model, state, Code(split_batch, reading, embed, grouping, features), datamodule, score, kernel, embedding)


def restore(
    model: nn.Module, state: Any, code: Code, datamodule: Any, score: Any, kernel: Any, embedding: Any
) -> SetPredictor:
    """Attach a stored calibration. If that fails, the one in place stays."""
    layer, inner = layer_from_state(state, score, kernel, embedding), unwrapped(model)
    with reporting_damage():
        predictor = SetPredictor(inner, [Binding.around(layer, state, code, datamodule)])
    predictor.bindings.require_current()
    attach(predictor, model)
    return predictor
