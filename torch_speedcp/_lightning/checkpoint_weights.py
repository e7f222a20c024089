"""Giving a module the state of a checkpoint for a while, as ``load_from_checkpoint`` would, and then its own again."""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._common.warning import warn
from torch_speedcp._lightning.framework import defines
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.saved_state import SavedState
from torch_speedcp._storage.files import KEY
from torch_speedcp._storage.foreign_checkpoints import holds_objects, is_record_of

_ONLY_FOR_TRAINING = ("optimizer_states", "lr_schedulers", KEY)


def shareable(model: Any, checkpoint: dict[str, Any], path: str) -> dict[str, Any] | None:
    """What loading needs of ``checkpoint``, less any objects. None, with a warning, if it cannot be loaded."""
    weights, names, cause = checkpoint.get("state_dict"), model.state_dict().keys(), None
    if weights is None or holds_objects(weights):
        cause = "has no weights that can be read without building objects"
    elif names - weights.keys() and weights.keys() - names:  # a module may leave frozen weights out
        cause = f"names its weights otherwise than the model ({min(weights.keys() - names)!r})"
    elif not defines(model, "on_load_checkpoint"):
        return {"state_dict": weights}
    else:
        # An object that the hook saved cannot be built, so the live one stands in if it is the same.
        live = _saved_by_the_hook(model, checkpoint)
        objects = [key for key in checkpoint if holds_objects(checkpoint[key])]
        changed = [key for key in objects if key in live and not is_record_of(checkpoint[key], live[key])]
        if not changed:
            return {
                key: [] if key in _ONLY_FOR_TRAINING else checkpoint[key] for key in checkpoint if key not in objects
            }
        cause = f"holds an object under {changed[0]!r} that has changed since, and we build no object from a file"
    warn(f"{path} {cause}, so it gets no calibration; load it, and call head.calibrate(model) and save_calibration.")
    return None


@contextmanager
def loaded(model: Any, checkpoint: dict[str, Any] | None, ranks: Ranks) -> Iterator[bool]:
    if checkpoint is None:
        yield False
        return
    has_hook = defines(model, "on_load_checkpoint")
    live = copy.deepcopy(ranks.each(partial(_saved_by_the_hook, model, checkpoint))) if has_hook else {}
    checkpoint = {model.CHECKPOINT_HYPER_PARAMS_KEY: dict(model.hparams), **copy.deepcopy(live), **checkpoint}
    saved = SavedState(model.modules())
    extra_state = copy.deepcopy({name: value for name, value in model.state_dict().items() if _is_extra(name, value)})

    def load(content: dict[str, Any]) -> None:
        if has_hook:
            model.on_load_checkpoint(content)
        model.load_state_dict(content["state_dict"], strict=False)

    try:
        ranks.each(lambda: load(dict(checkpoint)))
        yield True
    finally:
        try:
            if has_hook:
                load({**checkpoint, "state_dict": model.state_dict(), **live})
        finally:
            with torch.no_grad():
                saved.restore(everywhere=True)
            if extra_state:
                model.load_state_dict(extra_state, strict=False)


def _saved_by_the_hook(model: Any, checkpoint: dict[str, Any]) -> dict[str, Any]:
    """What ``on_save_checkpoint`` would add to such a checkpoint now."""
    given = {key: copy.copy(value) for key, value in checkpoint.items()} | {"state_dict": model.state_dict()}
    written = dict(given)
    model.on_save_checkpoint(written)
    return {key: value for key, value in written.items() if value is not given.get(key) and key != "state_dict"}


def _is_extra(name: str, value: Any) -> bool:
    return name.endswith("_extra_state") or not isinstance(value, Tensor)
