"""What the callback needs from a Trainer: its ranks, its loaders, its device and a safe place for the weights."""

from __future__ import annotations

import atexit
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
import torch.distributed as dist
from torch import nn

from torch_speedcp._common.warning import warn
from torch_speedcp._lightning.framework import defines
from torch_speedcp._model.distributed import Ranks, is_distributed
from torch_speedcp._model.sharding import sharded_modules
from torch_speedcp._storage.files import is_free_or_ours, replacing

_SHARDED_STRATEGIES = {"FSDPStrategy", "DeepSpeedStrategy", "XLAFSDPStrategy"}


def trainer_of(model: nn.Module) -> Any:
    """Return the Trainer that last ran the model, or None. Lightning's own property raises an error for None."""
    return vars(model).get("_trainer")


def require_supported(trainer: Any, n_heads: int) -> None:
    """Refuse a Trainer that has several ``ConformalHead`` callbacks, or a strategy that hides the weights from us."""
    if n_heads > 1:
        raise ValueError("a Trainer takes one ConformalHead; for other levels, pass alpha= to predict_set")
    strategy_classes = {base.__name__ for base in type(trainer.strategy).__mro__}
    if _SHARDED_STRATEGIES & strategy_classes:
        raise ValueError(
            f"ConformalHead needs whole weights on each rank or fully_shard, which {type(trainer.strategy).__name__} "
            "does not give; use ModelParallelStrategy, or train without the callback, load the checkpoint in one "
            "process, and call head.calibrate(model)"
        )


def ranks_of(trainer: Any) -> Ranks:
    """Return the Trainer's ranks. We ask its strategy, since a process group may be left from an earlier Trainer."""
    return Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.broadcast)


def is_spawned(trainer: Any) -> bool:
    """Return whether the Trainer runs in child processes, as under ``ddp_spawn`` and in notebooks."""
    return hasattr(trainer.strategy.launcher, "_start_method")


def path_for_the_parent(trainer: Any) -> str:
    """Return the path at which a spawned run leaves its calibration. It overwrites no file of the user's."""
    path = f"{trainer.default_root_dir}/calibration.pt"
    return path if is_free_or_ours(path) else _new_path(trainer, "calibration")


def end_gloo_at_exit(trainer: Any) -> None:
    """Have the Trainer's process group ended before the interpreter is, which Lightning does for NCCL alone.

    A gloo thread that still holds a collective's tensors by then aborts the process, and ours come just before it ends.
    """
    if trainer.world_size > 1 and is_distributed() and dist.get_backend() == "gloo":
        atexit.register(_end_process_group)


def _end_process_group() -> None:
    if is_distributed():
        dist.destroy_process_group()


def resolved(given: Any, usual_name: str | None, owners: list[Any], trainer: Any) -> Any:
    """Return the loader that an argument stands for, or None if there is none.

    Args:
        given: a loader, the name of a method that returns one, or None.
        usual_name: the method to look for if ``given`` is None.
        owners: the objects that may have the method, in the order in which to try them.
        trainer: the Trainer, if any. It may have been handed the loader in place of a method.
    """
    if given is not None and not isinstance(given, str):
        return given
    name = given or usual_name
    for owner in owners:
        if name and defines(owner, name):
            return _loader_from(owner, name)

    loader = None
    if given == "val_dataloader":
        loader = _validation_loader(trainer)
    elif given == "train_dataloader":
        loader = training_loader(trainer)
    if given and loader is None:
        raise ValueError(f"neither the datamodule nor the model has a method {given!r}; pass a loader or its name")
    return loader


def calibration_loader(given: Any, owners: list[Any], trainer: Any, warns: bool) -> Any:
    """Return the calibration data, as ``resolved`` does, or else the validation data, with a warning if ``warns``."""
    loader = resolved(given, "calibration_dataloader", owners, trainer)
    if loader is not None:
        return loader
    loader = _validation_loader(trainer)
    if loader is None:
        loader = resolved(None, "val_dataloader", owners, trainer)
    if loader is None or (isinstance(loader, list | tuple) and not loader):
        raise ValueError(
            "there is no calibration data: pass ConformalHead(calibration_loader), or give the datamodule a "
            "calibration_dataloader() or a validation loader"
        )
    if warns:
        warn(
            "ConformalHead calibrates on the validation loader. If that data also chose the checkpoint or stopped "
            "training, coverage is a little optimistic. Pass a loader of its own, or accept this with "
            'calibration_loader="val_dataloader".'
        )
    return loader


def training_loader(trainer: Any) -> Any:
    """Return the training data of the Trainer's latest fit, or None if it has not fitted in this process."""
    return getattr(trainer, "train_dataloader", None)


def _loader_from(owner: Any, name: str) -> Any:
    """Call the method ``name`` of a datamodule or model, and add advice if its data seem not to be set up."""
    try:
        return getattr(owner, name)()
    except (AttributeError, TypeError) as error:
        if hasattr(owner, "setup"):
            error.add_note(f'If {type(owner).__name__}.setup makes the data for {name}(), call setup("fit") first.')
        raise


def _validation_loader(trainer: Any) -> Any:
    """Return the validation loader that was passed to the Trainer itself, even if no validation has run yet."""
    if trainer is None:
        return None
    for loop in (trainer.fit_loop.epoch_loop.val_loop, trainer.validate_loop):
        source = loop._data_source
        if source.instance is not None and not source.is_module():
            return source.instance
    return None


@contextmanager
def on_accelerator(trainer: Any) -> Iterator[None]:
    """Put the model back on the Trainer's device for a while. By the end of a fit it has been moved to the CPU."""
    model = trainer.lightning_module
    if sharded_modules(model.modules()):  # it stays where it is
        yield
        return
    device = model.device
    try:
        trainer.strategy.model_to_device()
        yield
    finally:
        model.to(device)


@contextmanager
def rescuing_weights(trainer: Any) -> Iterator[None]:
    """Save the trained weights if the block fails, since its error ends the user's script before that can save them."""
    try:
        yield
    except Exception as error:
        if trainer.is_global_zero and not sharded_modules(trainer.lightning_module.modules()):
            error.add_note(_save_weights(trainer))
        raise


def _save_weights(trainer: Any) -> str:
    """Try to write the model's state dict to a new file, and return a note that tells the user how that went."""
    path = _new_path(trainer, "uncalibrated-weights")
    try:
        with replacing(path) as draft:
            torch.save(trainer.lightning_module.state_dict(), draft)
    except (OSError, RuntimeError) as failure:
        return f"Training finished. The model keeps its weights, but saving them failed: {failure}"
    return f"Training finished. The model keeps its weights, and its state dict is in {path}."


def _new_path(trainer: Any, stem: str) -> str:
    return f"{trainer.default_root_dir}/{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}.pt"
