"""Putting a calibration into the checkpoints that were written before there was one."""

from __future__ import annotations

import inspect
import pickle
from collections.abc import Callable
from functools import partial
from typing import Any

from torch_speedcp._common.warning import muted, warn
from torch_speedcp._lightning.checkpoint_weights import loaded, shareable
from torch_speedcp._lightning.framework import defines
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.predictor import Binding
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.sharding import sharded_modules
from torch_speedcp._storage.files import KEY, located, opened, read_file, replacing
from torch_speedcp._storage.foreign_checkpoints import copy_with_entry, holds_objects

#: What tells one version of each file from the next, by path.
Versions = dict[str, Any]


def stored_calibration(trainer: Any, path: Any) -> dict[str, Any] | None:
    return _read(trainer, str(path)).get(KEY)


def unmet_options(options: Options, stored: Binding) -> list[str]:
    """Which of the options that shape the guarantee or the sets a stored calibration does not follow."""
    wanted, found, calibration = options.settings, stored.layer.settings, stored.layer.calibration
    own, theirs, code, their_code = wanted.template, found.template, options.code, stored.reader.code
    groups = [
        (code.groups, their_code.groups),
        (wanted.groups in ("label", "predicted_label") and wanted.groups, found.groups),
    ]
    groups += [(getattr(own, name, None), getattr(theirs, name, None)) for name in ("latent_groups", "group_alpha")]
    unmet = {
        "alpha": own.alpha != theirs.alpha,
        "calibrator": type(own) is not type(theirs),
        "randomize": theirs.randomize and not own.randomize,
        "groups": any(asked and asked != there for asked, there in groups),
        "features": code.features and not their_code.features,
        "subjects": options.subjects and not calibration.plan.has_subjects,
        "task": wanted.task not in (None, calibration.task.family),
        "score": wanted.score not in (None, found.score or calibration.task.given_score),
        "classes": wanted.classes not in (None, found.classes),
        "bounds": wanted.bounds not in (None, found.bounds),
        "risk": wanted.risk not in (None, found.risk),
        "distribution": wanted.distribution and not found.distribution,
        "tails": wanted.tails not in (None, found.tails),
        "allow_empty": found.allow_empty and not wanted.allow_empty,
        "multi_target": wanted.multi_target == "joint" and found.multi_target != "joint" and calibration.n_outputs > 1,
    }
    return [name for name, differs in unmet.items() if differs]


def versions(trainer: Any) -> Versions:
    """Of each best and last checkpoint that exists."""
    return {path: _version(path) for path, _ in _candidates(trainer)}


def add_calibrations(
    trainer: Any, live: Binding, calibrated: Callable[[], Binding], ranks: Ranks, before: Versions | None
) -> list[Binding]:
    """Give each best and last checkpoint of this run a calibration for its own weights, and return the new ones.

    ``calibrated`` calibrates the model as it then is. ``before`` has the files as training began, if it did.
    """
    model, made = trainer.lightning_module, [live]
    if sharded_modules(model.modules()):
        if trainer.checkpoint_callbacks and ranks.rank == 0:
            warn(
                "a sharded model's earlier checkpoints get no calibration. For its final weights, call "
                "trainer.save_checkpoint(path) or save_calibration(model, path) on every rank."
            )
        return []
    ranks.first(trainer.strategy.checkpoint_io.teardown)  # waits for an asynchronous write
    for path, is_new in ranks.first(lambda: _own_paths(trainer, before)):
        checkpoint: Any = ranks.each(partial(_read, trainer, path) if ranks.rank == 0 else dict)
        if ranks.first(partial(lambda content, new: KEY in content and not new, checkpoint, is_new)):
            continue
        with loaded(model, ranks.first(partial(shareable, model, checkpoint, path)), ranks) as is_loaded:
            if not is_loaded:
                continue
            # What a hook restores is no part of the weights.
            same = [] if defines(model, "on_load_checkpoint") else made
            number = ranks.first(partial(_matching, same, model))
            if number is None:
                with muted():  # the live weights' calibration gave these
                    made.append(calibrated())
            state = made[-1 if number is None else number].state_dict()
        ranks.first(partial(_write, trainer, path, checkpoint, state))
    return made[1:]


def _matching(bindings: list[Binding], model: Any) -> int | None:
    return next((number for number, each in enumerate(bindings) if each.monitor.inspect(model)), None)


def _candidates(trainer: Any) -> list[tuple[str, Any]]:
    found = {}
    for callback in trainer.checkpoint_callbacks:
        for name in ("best_model_path", "last_model_path"):
            path = str(getattr(callback, name, "") or "")
            system, own_name = located(path)
            if path and system.isfile(own_name):
                found[path if "://" in path else own_name] = callback
    return list(found.items())


def _own_paths(trainer: Any, before: Versions | None) -> list[tuple[str, bool]]:
    """With whether this fit wrote each. A resumed callback also remembers the files of the run that it came from."""
    paths = []
    for path, callback in _candidates(trainer):
        is_new = before is not None and before.get(path) != _version(path)
        folder = located(str(getattr(callback, "dirpath", None) or path))[1]
        if is_new or located(path)[1].startswith(folder.rstrip("/") + "/"):
            paths.append((path, is_new))
    return paths


def _version(path: str) -> Any:
    system, name = located(path)
    system.invalidate_cache(name)
    return repr(sorted(system.info(name).items(), key=str))


def _read(trainer: Any, path: str) -> dict[str, Any]:
    load = trainer.strategy.checkpoint_io.load_checkpoint
    parameters = inspect.signature(load).parameters.values()
    if not any(each.name == "weights_only" or each.kind is each.VAR_KEYWORD for each in parameters):
        return load(path)  # the user's own plugin, which decides how its files are read
    try:
        return load(path, weights_only=True)
    except pickle.UnpicklingError:
        return read_file(path)


def _write(trainer: Any, path: str, checkpoint: dict[str, Any], state: dict[str, Any]) -> None:
    with replacing(path) as draft:
        if holds_objects(checkpoint):
            with opened(path) as source, open(draft, "wb") as target:
                copy_with_entry(source, target, KEY, state)
        else:
            trainer.strategy.checkpoint_io.save_checkpoint({**checkpoint, KEY: state}, draft)
            trainer.strategy.checkpoint_io.teardown()
