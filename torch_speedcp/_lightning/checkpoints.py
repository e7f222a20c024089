"""Putting a calibration into the checkpoints that were written before there was one."""

from __future__ import annotations

import os
import pickle
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any

import torch

from torch_speedcp._calibrators.base import CalibrationWarning
from torch_speedcp._model import storage
from torch_speedcp._model.fingerprint import digest
from torch_speedcp._model.options import Options
from torch_speedcp._model.predictor import SetPredictor
from torch_speedcp._model.ranks import Ranks


def stored_calibration(trainer: Any, path: Any) -> dict[str, Any] | None:
    return (_read(trainer, path) or {}).get(storage.KEY)


def unmet_options(options: Options, stored: SetPredictor) -> list[str]:
    """Which of the options that shape the guarantee or the sets a stored calibration does not follow."""
    own, theirs, task, code = options.calibrator, stored.calibrators[0], stored._task, stored._reader.code
    groups = [(options.code.groups, code.groups), (options.by_predicted_label, stored._by_predicted_label)]
    groups += [(getattr(own, name, None), getattr(theirs, name, None)) for name in ("latent_groups", "group_alpha")]
    unmet = {
        "alpha": own.alpha != theirs.alpha,
        "calibrator": type(own) is not type(theirs),
        "randomize": theirs.randomize and not own.randomize,
        "groups": any(wanted and wanted != found for wanted, found in groups),
        "features": options.code.features and not code.features,
        "score": options.score not in (None, task.score),
        "bounds": options.bounds not in (None, getattr(task, "bounds", None)),
        "allow_empty": task.allow_empty and not options.allow_empty,
        "multi_target": options.multi_target == "joint" and len(stored.calibrators) > 1,
    }
    return [name for name, differs in unmet.items() if differs]


def add_calibrations(trainer: Any, live: SetPredictor, calibrated: Callable[[], SetPredictor], ranks: Ranks) -> None:
    """Give each best and last checkpoint a calibration for its own weights, and put the live weights back.

    ``calibrated`` calibrates the model with whatever weights it then has.
    """
    model = trainer.lightning_module
    paths = ranks.first(lambda: _paths(trainer))
    if not paths:
        return
    states = {live._fingerprint.value: live._state_dict()}
    final_weights = {name: _copied(value) for name, value in model.state_dict().items()}
    try:
        for path in paths:
            checkpoint = ranks.each(partial(_read, trainer, path) if ranks.rank == 0 else dict)
            weights = ranks.first(partial(dict.get, checkpoint or {}, "state_dict"))
            if weights is None:
                continue
            # A module may leave frozen weights out of its checkpoints.
            missing, unexpected = ranks.each(partial(model.load_state_dict, weights, strict=False)) or ([], [])
            if missing and unexpected:
                warnings.warn(
                    f"{path} names its weights otherwise than the model ({unexpected[0]!r}), so it gets no "
                    "calibration; load it, and call head.calibrate(model) and save_calibration.",
                    CalibrationWarning,
                    stacklevel=1,
                )
                continue
            key = ranks.first(lambda: digest(model))
            if key not in states:
                with warnings.catch_warnings():
                    warnings.simplefilter("ignore", CalibrationWarning)  # the live weights' calibration gave these
                    states[key] = calibrated()._state_dict()
            ranks.first(partial(_write, trainer, path, {**(checkpoint or {}), storage.KEY: states[key]}))
    finally:
        model.load_state_dict(final_weights)


def _paths(trainer: Any) -> list[str]:
    names = ("best_model_path", "last_model_path")
    paths = [str(getattr(callback, name, "") or "") for callback in trainer.checkpoint_callbacks for name in names]
    local = [os.path.realpath(path) for path in paths if os.path.isfile(path)]
    return list(dict.fromkeys(local + [path for path in paths if "://" in path]))


def _read(trainer: Any, path: Any) -> dict[str, Any] | None:
    try:
        return trainer.strategy.checkpoint_io.load_checkpoint(path, weights_only=True)
    except pickle.UnpicklingError:
        warnings.warn(
            f"{path} holds objects other than tensors and builtins, so its calibration is neither read nor written. "
            "Allow their classes with torch.serialization.add_safe_globals, or load it and call head.calibrate(model).",
            CalibrationWarning,
            stacklevel=1,
        )
        return None


def _write(trainer: Any, path: str, checkpoint: dict[str, Any]) -> None:
    def write(target: Any) -> None:
        trainer.strategy.checkpoint_io.save_checkpoint(checkpoint, target)
        trainer.strategy.checkpoint_io.teardown()  # waits for an asynchronous write

    if "://" in path:
        write(path)
        return
    with storage.replacing(path) as draft:
        write(draft)


def _copied(value: Any) -> Any:
    return value.detach().to("cpu", copy=True) if isinstance(value, torch.Tensor) else value
