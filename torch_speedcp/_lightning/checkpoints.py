"""Putting a calibration into the checkpoints that were written before there was one, and reading it from there."""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from torch_speedcp._common.warning import muted, warn
from torch_speedcp._lightning.checkpoint_weights import Checkpoint, loaded, needed_for_loading, warn_of_no_calibration
from torch_speedcp._lightning.framework import defines
from torch_speedcp._model.binding import Binding
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.sharding import sharded_modules
from torch_speedcp._storage.files import KEY, located, opened, read_file, replacing
from torch_speedcp._storage.foreign_checkpoints import copy_with_entry, holds_objects

#: For each path, what tells one version of the file from the next.
Versions = dict[str, str]


class _RunsFile(NamedTuple):
    """A best or last checkpoint of this run, and whether the present fit wrote it."""

    path: str
    is_new: bool


def stored_calibration(trainer: Any, path: Any) -> dict[str, Any] | None:
    """Return the calibration in a checkpoint, read as the Trainer reads it, or None if it has none."""
    return _read(trainer, str(path)).get(KEY)


def unmet_options(options: Options, stored: Binding) -> list[str]:
    """Return the names of the ``options`` that shape the sets, and that a stored calibration does not follow."""
    wanted = options.settings
    actual = stored.layer._settings
    calibration = stored.layer._fitted
    is_joint = actual.multi_target == "joint" or calibration.n_outputs <= 1
    unmet = {
        "alpha": wanted.template.alpha != actual.template.alpha,
        "calibrator": type(wanted.template) is not type(actual.template),
        "randomize": actual.template.randomize and not wanted.template.randomize,
        "groups": _has_other_groups(options, stored),
        "features": options.code.features and not stored.reader.code.features,
        "subjects": options.subjects and not calibration.plan.has_subjects,
        "task": wanted.task not in (None, calibration.task.family),
        "score": wanted.score not in (None, actual.score or calibration.task.given_score),
        "bounds": wanted.bounds not in (None, actual.bounds),
        "classes": wanted.classes not in (None, actual.classes),
        "risk": wanted.risk not in (None, actual.risk),
        "distribution": wanted.distribution and not actual.distribution,
        "tails": wanted.tails not in (None, actual.tails),
        "allow_empty": actual.allow_empty and not wanted.allow_empty,
        "multi_target": wanted.multi_target == "joint" and not is_joint,
    }
    return [name for name, differs in unmet.items() if differs]


def versions(trainer: Any) -> Versions:
    """Return the version of each best and last checkpoint that exists."""
    return {path: _version(path) for path in _callbacks_by_path(trainer)}


def add_calibrations(
    trainer: Any, live: Binding, calibrated: Callable[[], Binding], ranks: Ranks, before: Versions | None
) -> list[Binding]:
    """Give each best and last checkpoint of this run a calibration for its own weights, and return the new ones.

    Args:
        trainer: the Trainer whose fit has just ended.
        live: the calibration for the final weights.
        calibrated: calibrates the model with the weights that it then has.
        ranks: all of them calibrate, and rank 0 reads and writes the files.
        before: the files as training began, if it did.
    """
    model = trainer.lightning_module
    if sharded_modules(model.modules()):
        if trainer.checkpoint_callbacks and ranks.rank == 0:
            warn(
                "a sharded model's earlier checkpoints get no calibration. For its final weights, call "
                "trainer.save_checkpoint(path) or save_calibration(model, path) on every rank."
            )
        return []
    bindings = [live]
    ranks.first(trainer.strategy.checkpoint_io.teardown)  # waits for an asynchronous write
    for file in ranks.first(lambda: _files_of_this_run(trainer, before)):
        _add_calibration(trainer, file, bindings, calibrated, ranks)
    return bindings[1:]


def _add_calibration(
    trainer: Any, file: _RunsFile, bindings: list[Binding], calibrated: Callable[[], Binding], ranks: Ranks
) -> None:
    """Write one of the ``bindings`` into a checkpoint, after adding one for its weights if there is none."""
    model = trainer.lightning_module
    checkpoint: Checkpoint = {}  # it is read on rank 0 alone

    def read_for_loading() -> Checkpoint | None:
        try:
            checkpoint.update(_read(trainer, file.path))
        except Exception as error:  # the training has ended well, whatever is wrong with this file
            warn_of_no_calibration(file.path, f"cannot be read ({error})")
            return None
        if KEY in checkpoint and not file.is_new:
            return None
        return needed_for_loading(model, checkpoint, file.path)

    content = ranks.first(read_for_loading)
    if content is None:
        return
    with loaded(model, content, ranks):
        index = None
        if not defines(model, "on_load_checkpoint"):  # what such a hook restores is no part of the weights
            index = ranks.first(partial(_index_of_match, bindings, model))
        if index is None:
            with muted():  # the final weights' calibration has given the same warnings
                bindings.append(calibrated())
            index = len(bindings) - 1
    ranks.first(partial(_write, trainer, file.path, checkpoint, bindings[index]))


def _has_other_groups(options: Options, stored: Binding) -> bool:
    wanted = options.settings
    actual = stored.layer._settings
    pairs: list[tuple[Any, Any]] = [(options.code.groups, stored.reader.code.groups)]
    if wanted.groups in ("label", "predicted_label"):
        pairs.append((wanted.groups, actual.groups))
    for name in ("latent_groups", "group_alpha"):
        pairs.append((getattr(wanted.template, name, None), getattr(actual.template, name, None)))
    return any(asked and asked != present for asked, present in pairs)


def _index_of_match(bindings: list[Binding], model: Any) -> int | None:
    """Return the position of the first binding that was made for the model's present weights."""
    for index, binding in enumerate(bindings):
        if binding.monitor.has_same_weights(model):
            return index
    return None


def _callbacks_by_path(trainer: Any) -> dict[str, Any]:
    """Return each best and last checkpoint that exists, with the callback that wrote it."""
    callbacks = {}
    for callback in trainer.checkpoint_callbacks:
        for attribute in ("best_model_path", "last_model_path"):
            path = str(getattr(callback, attribute, "") or "")
            system, full_name = located(path)
            if path and system.isfile(full_name):
                callbacks[path if "://" in path else full_name] = callback
    return callbacks


def _files_of_this_run(trainer: Any, before: Versions | None) -> list[_RunsFile]:
    """Return this run's checkpoints. A resumed callback also remembers those of the run that it came from."""
    files = []
    for path, callback in _callbacks_by_path(trainer).items():
        is_new = before is not None and before.get(path) != _version(path)
        _, folder = located(str(getattr(callback, "dirpath", None) or path))
        _, full_name = located(path)
        if is_new or full_name.startswith(folder.rstrip("/") + "/"):
            files.append(_RunsFile(path, is_new))
    return files


def _version(path: str) -> str:
    system, name = located(path)
    system.invalidate_cache(name)
    return repr(sorted(system.info(name).items(), key=str))


def _read(trainer: Any, path: str) -> Checkpoint:
    """Read a checkpoint through the Trainer's plugin, without building any object in it."""
    load = trainer.strategy.checkpoint_io.load_checkpoint
    parameters = inspect.signature(load).parameters
    takes_keywords = any(parameter.kind is parameter.VAR_KEYWORD for parameter in parameters.values())
    if "weights_only" not in parameters and not takes_keywords:
        return load(path)  # the user's own plugin, which decides how its files are read
    try:
        return load(path, weights_only=True)
    except pickle.UnpicklingError:
        return read_file(path)


def _write(trainer: Any, path: str, checkpoint: Checkpoint, binding: Binding) -> None:
    """Replace a checkpoint with a copy that holds a calibration, but only once that copy has been read back."""
    plugin = trainer.strategy.checkpoint_io
    try:
        state = binding.state_dict()
        with replacing(path) as draft:
            if holds_objects(checkpoint):
                with opened(path) as source, open(draft, "wb") as target:
                    copy_with_entry(source, target, KEY, state)
            else:
                plugin.save_checkpoint({**checkpoint, KEY: state}, draft)
                plugin.teardown()
            _require_readable(_read(trainer, str(draft)), checkpoint)
    except Exception as error:  # the file is still as it was, and the model has its calibration
        warn_of_no_calibration(path, f"could not be written again ({type(error).__name__}: {error})")


def _require_readable(written: Checkpoint, original: Checkpoint) -> None:
    """Raise unless the new file has all the old entries and a calibration, and no object that the old one lacked."""
    if missing := (original.keys() | {KEY}) - written.keys():
        raise ValueError(f"the new file lacks {sorted(map(str, missing))}")
    for key, value in written.items():
        if holds_objects(value) and (key == KEY or not holds_objects(original.get(key))):
            raise ValueError(f"torch.load would refuse the new file's {key!r}")
