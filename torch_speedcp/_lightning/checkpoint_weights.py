"""Giving a module the state of a checkpoint for a while, as ``load_from_checkpoint`` would, and then its own again."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._common.warning import warn
from torch_speedcp._lightning.framework import defines
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.saved_state import SavedState
from torch_speedcp._storage.files import KEY
from torch_speedcp._storage.foreign_checkpoints import holds_objects, is_record_of

Checkpoint = dict[str, Any]

_ONLY_FOR_TRAINING = ("optimizer_states", "lr_schedulers", KEY)


def needed_for_loading(model: Any, checkpoint: Checkpoint, path: str) -> Checkpoint | None:
    """Return the entries of a checkpoint that loading needs, to be sent to all ranks.

    Entries that hold pickled objects are left out, since we never unpickle those. If the checkpoint cannot be loaded,
    warn and return None.
    """
    obstacle = _obstacle_to_loading(model, checkpoint)
    if obstacle is not None:
        warn_of_no_calibration(path, obstacle)
        return None
    if not defines(model, "on_load_checkpoint"):
        return {"state_dict": checkpoint["state_dict"]}
    entries = {key: value for key, value in checkpoint.items() if not holds_objects(value)}
    return entries | {key: [] for key in _ONLY_FOR_TRAINING if key in entries}


def warn_of_no_calibration(path: str, cause: str) -> None:
    """Say that a checkpoint is left as it is. The ``cause`` continues a sentence whose subject is the file."""
    warn(f"{path} {cause}, so it gets no calibration; load it, and call head.calibrate(model) and save_calibration.")


@contextmanager
def loaded(model: Any, checkpoint: Checkpoint, ranks: Ranks) -> Iterator[None]:
    """Give the model the checkpoint's weights, and whatever its ``on_load_checkpoint`` restores, inside the block."""
    has_hook = defines(model, "on_load_checkpoint")
    live_entries: Checkpoint = {}
    if has_hook:
        live_entries = copy.deepcopy(ranks.each(lambda: _saved_by_the_hook(model, checkpoint)))
    # The live objects stand in for those in the file, which were found to be the same.
    hyperparameters = {model.CHECKPOINT_HYPER_PARAMS_KEY: dict(model.hparams)}
    completed = hyperparameters | copy.deepcopy(live_entries) | checkpoint
    saved = SavedState(model.modules())
    extra_state = copy.deepcopy({name: value for name, value in model.state_dict().items() if _is_extra(name, value)})

    def load(content: Checkpoint) -> None:
        if has_hook:
            model.on_load_checkpoint(content)
        model.load_state_dict(content["state_dict"], strict=False)

    try:
        ranks.each(lambda: load(dict(completed)))
        yield
    finally:
        try:
            if has_hook:  # it has changed the model, so call it again with what the live model had saved
                load({**completed, "state_dict": model.state_dict(), **live_entries})
        finally:
            with torch.no_grad():
                saved.restore(everywhere=True)
            if extra_state:
                model.load_state_dict(extra_state, strict=False)


def _obstacle_to_loading(model: Any, checkpoint: Checkpoint) -> str | None:
    """Return why the checkpoint's weights cannot be put into the model, as the end of a sentence, or None."""
    weights = checkpoint.get("state_dict")
    if weights is None or holds_objects(weights):
        return "has no weights that can be read without building objects"
    names = model.state_dict().keys()
    # A module may leave frozen weights out of its checkpoints, so missing names alone are no obstacle.
    if names - weights.keys() and weights.keys() - names:
        return f"names its weights otherwise than the model ({min(weights.keys() - names)!r})"
    if defines(model, "on_load_checkpoint"):
        # An object that the hook saved cannot be built, so the live one must be the same.
        live_entries = _saved_by_the_hook(model, checkpoint)
        for key, value in checkpoint.items():
            if key in live_entries and holds_objects(value) and not is_record_of(value, live_entries[key]):
                return f"holds an object under {key!r} that has changed since, and we build no object from a file"
    return None


def _saved_by_the_hook(model: Any, checkpoint: Checkpoint) -> Checkpoint:
    """Return what ``on_save_checkpoint`` would add to such a checkpoint now."""
    given = {key: copy.copy(value) for key, value in checkpoint.items()} | {"state_dict": model.state_dict()}
    written = dict(given)
    model.on_save_checkpoint(written)
    return {key: value for key, value in written.items() if value is not given.get(key) and key != "state_dict"}


def _is_extra(name: str, value: Any) -> bool:
    """Return whether an entry of a state dict is something other than a parameter or a buffer."""
    return name.endswith("_extra_state") or not isinstance(value, Tensor)
