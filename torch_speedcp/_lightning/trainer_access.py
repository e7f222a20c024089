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

from torch_speedcp._common.warning import warn
from torch_speedcp._lightning.framework import defines
from torch_speedcp._model.distributed import Ranks, is_distributed
from torch_speedcp._model.sharding import sharded_modules
from torch_speedcp._storage.files import is_free_or_ours, replacing

_SHARDED_STRATEGIES = {"FSDPStrategy", "DeepSpeedStrategy", "XLAFSDPStrategy"}


def require_supported(trainer: Any, heads: list[Any]) -> None:
    if len(heads) > 1:
        raise ValueError("a Trainer takes one ConformalHead; for other levels, pass alpha= to predict_set")
    if _SHARDED_STRATEGIES & {kind.__name__ for kind in type(trainer.strategy).__mro__}:
        raise ValueError(
            f"ConformalHead needs whole weights on each rank or fully_shard, which {type(trainer.strategy).__name__} "
            "does not give; use ModelParallelStrategy, or train without the callback, load the checkpoint in one "
            "process, and call head.calibrate(model)"
        )


def ranks_of(trainer: Any) -> Ranks:
    """A process group may outlive the Trainer that made it, so only the strategy can tell who takes part."""
    return Ranks(trainer.global_rank, trainer.world_size, trainer.strategy.broadcast)


def is_spawned(trainer: Any) -> bool:
    return hasattr(trainer.strategy.launcher, "_start_method")


def path_for_the_parent(trainer: Any) -> str:
    """Where a spawned run leaves its calibration."""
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
    """A loader as it was given, or from the method of ``owners`` that it names, or else from ``usual_name``."""
    if given is not None and not isinstance(given, str):
        return given
    name = given or usual_name
    for owner in owners:
        if name and defines(owner, name):
            return _loader_from(owner, name)
    loader = _validation_loader(trainer) if given == "val_dataloader" else None
    loader = getattr(trainer, "train_dataloader", None) if given == "train_dataloader" else loader
    if given and loader is None:
        raise ValueError(f"neither the datamodule nor the model has a method {given!r}; pass a loader or its name")
    return loader


def calibration_loader(given: Any, owners: list[Any], trainer: Any, warns: bool) -> Any:
    loader = resolved(given, "calibration_dataloader", owners, trainer)
    if loader is not None:
        return loader
    loader = _validation_loader(trainer)
    loader = resolved(None, "val_dataloader", owners, trainer) if loader is None else loader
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
    """Of the latest fit, if that was in this process."""
    return getattr(trainer, "train_dataloader", None)


def _loader_from(owner: Any, name: str) -> Any:
    try:
        return getattr(owner, name)()
    except (AttributeError, TypeError) as error:
        if hasattr(owner, "setup"):
            error.add_note(f'If {type(owner).__name__}.setup makes the data for {name}(), call setup("fit") first.')
        raise


def _validation_loader(trainer: Any) -> Any:
    """What the Trainer was handed, even if no validation has run yet. A module's own method is not called here."""
    if trainer is None:
        return None
    for loop in (trainer.fit_loop.epoch_loop.val_loop, trainer.validate_loop):
        if loop._data_source.instance is not None and not loop._data_source.is_module():
            return loop._data_source.instance
    return None


@contextmanager
def on_accelerator(trainer: Any) -> Iterator[None]:
    """By the end of fit the strategy has moved the model to the CPU."""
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
    """An error here ends the user's script before it can save anything, so save the trained weights first."""
    try:
        yield
    except Exception as error:
        if trainer.is_global_zero and not sharded_modules(trainer.lightning_module.modules()):
            path = _new_path(trainer, "uncalibrated-weights")
            try:
                with replacing(path) as draft:
                    torch.save(trainer.lightning_module.state_dict(), draft)
                error.add_note(f"Training finished. The model keeps its weights, and its state dict is in {path}.")
            except (OSError, RuntimeError) as failure:
                error.add_note(f"Training finished. The model keeps its weights, but saving them failed: {failure}")
        raise


def _new_path(trainer: Any, stem: str) -> str:
    return f"{trainer.default_root_dir}/{stem}-{time.strftime('%Y%m%d-%H%M%S')}-{secrets.token_hex(3)}.pt"
