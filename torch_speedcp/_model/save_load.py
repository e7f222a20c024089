"""Saving and loading a model's calibration. A file of its own and a Lightning checkpoint hold it under the same key."""

from __future__ import annotations

import os
from collections.abc import Callable
from typing import Any

import torch
from torch import nn

from torch_speedcp._model.binding import Binding
from torch_speedcp._model.module_utils import unwrapped
from torch_speedcp._model.predictor import SetPredictor, attach, bindings_of, predictor_of
from torch_speedcp._model.reading.reader import Code
from torch_speedcp._sets.layer import layer_from_state
from torch_speedcp._storage.files import KEY, is_free_or_ours, replacing, reporting_damage, stored_calibration


def save_calibration(model: nn.Module, path: str | os.PathLike[str]) -> None:
    """Write the model's calibration, without its weights. An interrupted write leaves the old file whole.

    Args:
        model: a calibrated model.
        path: a path or an fsspec URL. It must be new, or hold an earlier calibration and nothing else.

    Raises:
        FileExistsError: if the file holds anything else, such as a checkpoint.
        StaleCalibrationError: if the model's weights have changed since it was calibrated.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalHead, save_calibration
        >>> model = torch.nn.Linear(2, 1)
        >>> predictor = ConformalHead([(torch.randn(200, 2), torch.randn(200, 1))]).calibrate(model)
        >>> save_calibration(model, "memory://calibration.pt")
    """
    predictor = predictor_of(model)
    if predictor is None:
        raise ValueError(
            "this model has no calibration to save; fit it with ConformalHead or call head.calibrate(model)"
        )
    binding, _ = bindings_of(predictor).require_current()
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
    read_output: int | str | Callable[[Any], Any] | None = None,
    embed: Callable[[Any, Any], Any] | None = None,
    groups: str | Callable[[Any], Any] | None = None,
    features: Callable[[Any], Any] | None = None,
    score: Any = None,
    kernel: Any = None,
    embedding: Any = None,
    datamodule: Any = None,
) -> SetPredictor:
    """Give a model the ``predict_set`` that a file holds. After an error, the model keeps the one that it had.

    Files hold no code, so pass again whichever functions and objects of your own the calibration used. The error names
    any that is missing.

    Args:
        model: a model with the weights that the calibration was made for.
        path: a file of ``save_calibration``, or a checkpoint written with ``ConformalHead``. It may be an fsspec URL.
        split_batch: as for ``ConformalHead``.
        read_output: as for ``ConformalHead``.
        embed: as for ``ConformalHead``.
        groups: as for ``ConformalHead``.
        features: as for ``ConformalHead``.
        score: a score object of your own class.
        kernel: your own kernel function.
        embedding: your own fitted embedding.
        datamodule: the datamodule, if it has batch hooks.

    Returns:
        The predictor, which is also ``model.predict_set``.

    Raises:
        StaleCalibrationError: if the model has other weights.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalHead, load_calibration, save_calibration
        >>> model = torch.nn.Linear(2, 1)
        >>> predictor = ConformalHead([(torch.randn(200, 2), torch.randn(200, 1))]).calibrate(model)
        >>> save_calibration(model, "memory://calibration.pt")
        >>> len(load_calibration(model, "memory://calibration.pt")(torch.randn(5, 2)))
        5
    """
    state = stored_calibration(path)
    if isinstance(state, dict) and "options" in state and "reader" not in state:
        raise ValueError(f"{path} holds a ConformalLayer, which knows of no model; open it with ConformalLayer.load")
    code = Code(split_batch, _unless_stored(read_output), embed, _unless_stored(groups), features)
    return restore(model, state, code, datamodule, score, kernel, embedding)


def restore(
    model: nn.Module, state: Any, code: Code, datamodule: Any, score: Any, kernel: Any, embedding: Any
) -> SetPredictor:
    """Attach a stored calibration. If that fails, the one in place stays."""
    layer = layer_from_state(state, score, kernel, embedding)
    with reporting_damage():
        binding = Binding.around(layer, state, code, datamodule)
    predictor = SetPredictor(unwrapped(model), [binding])
    bindings_of(predictor).require_current()
    attach(predictor, model)
    return predictor


def _unless_stored(option: int | str | Callable[[Any], Any] | None) -> Callable[[Any], Any] | None:
    """Return an option if it is a function, and otherwise None.

    A name or a position is stored with the calibration, so it may be passed again but is not needed.
    """
    return None if isinstance(option, int | str) else option
