"""What the callback needs from a Trainer: its loaders, its device and a safe place for the weights."""

from __future__ import annotations

import atexit
import time
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist

from torch_speedcp._calibrators.base import CalibrationWarning
from torch_speedcp._model.ranks import is_distributed
from torch_speedcp._model.storage import replacing
from torch_speedcp._model.transfer import defines

_SHARDED_STRATEGIES = {"FSDPStrategy", "DeepSpeedStrategy", "ModelParallelStrategy", "XLAFSDPStrategy"}


def require_supported(trainer: Any, heads: list[Any]) -> None:
    if len(heads) > 1:
        raise ValueError("a Trainer takes one ConformalHead; for other levels, pass alpha= to predict_set")
    if _SHARDED_STRATEGIES & {kind.__name__ for kind in type(trainer.strategy).__mro__}:
        raise ValueError(
            f"ConformalHead needs whole weights on each rank, which {type(trainer.strategy).__name__} does not keep; "
            "train without the callback, load the checkpoint in one process, and call head.calibrate(model)"
        )


def is_spawned(trainer: Any) -> bool:
    return hasattr(trainer.strategy.launcher, "_start_method")


def end_gloo_at_exit() -> None:
    """Have the Trainer's process group ended before the interpreter is, which Lightning does for NCCL alone.

    A gloo thread that still holds a collective's tensors by then aborts the process, and ours come just before it ends.
    """
    if is_distributed() and dist.get_backend() == "gloo":
        atexit.register(_end_process_group)


def _end_process_group() -> None:
    if is_distributed():
        dist.destroy_process_group()


def find_loaders(calibration: Any, tuning: Any, owners: list[Any], trainer: Any, warn: bool) -> tuple[Any, Any]:
    """The calibration loader and any tuning loader, from names or conventional methods of ``owners``."""

    def called(name: str) -> Any:
        methods = [getattr(owner, name) for owner in owners if defines(owner, name)]
        return methods[0]() if methods else None

    def resolved(given: Any, default: str) -> Any:
        if given is not None and not isinstance(given, str):
            return given
        loader = called(given or default)
        if given and loader is None:
            raise ValueError(f"neither the datamodule nor the model has a method {given!r}; pass a loader or its name")
        return loader

    loader = resolved(calibration, "calibration_dataloader")
    if loader is None:
        loader = getattr(trainer, "val_dataloaders", None)
        loader = called("val_dataloader") if loader is None else loader
        if isinstance(loader, list | tuple) and len(loader) == 1 and isinstance(loader[0], torch.utils.data.DataLoader):
            loader = loader[0]
        if loader is None or isinstance(loader, list | tuple | dict):
            raise ValueError(
                "there is no calibration data: pass ConformalHead(calibration_loader), or give the datamodule a "
                "calibration_dataloader() or a single validation loader"
            )
        if warn:
            warnings.warn(
                "ConformalHead calibrates on the validation loader. If that data also chose the checkpoint or stopped "
                "training, coverage is a little optimistic. Pass a loader of its own, or accept this with "
                'calibration_loader="val_dataloader".',
                CalibrationWarning,
                stacklevel=1,
            )
    return loader, resolved(tuning, "tuning_dataloader")


@contextmanager
def on_accelerator(trainer: Any) -> Iterator[None]:
    """By the end of fit the strategy has moved the model to the CPU."""
    model = trainer.lightning_module
    device = model.device
    try:
        model.to(trainer.strategy.root_device)
        yield
    finally:
        model.to(device)


@contextmanager
def rescuing_weights(trainer: Any) -> Iterator[None]:
    """An error here ends the user's script before it can save anything, so save the trained weights first."""
    try:
        yield
    except Exception as error:
        if trainer.is_global_zero:
            path = Path(trainer.default_root_dir) / f"uncalibrated-weights-{time.strftime('%Y%m%d-%H%M%S')}.pt"
            try:
                with replacing(path) as draft:
                    torch.save(trainer.lightning_module.state_dict(), draft)
                error.add_note(f"Training finished. The model keeps its weights, and its state dict is in {path}.")
            except (OSError, RuntimeError) as failure:
                error.add_note(f"Training finished. The model keeps its weights, but saving them failed: {failure}")
        raise
