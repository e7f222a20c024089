"""What the framework around a model does on its way to evaluating it. The Lightning layer supplies its own."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import torch
from torch import nn

from torch_speedcp._model.reading.devices import to_device


class Framework:
    """No framework at all."""

    #: The framework's own attributes of a module, which say nothing of the function that it computes.
    bookkeeping: ClassVar[frozenset[str]] = frozenset()

    def __init__(self, datamodule: Any = None) -> None:
        #: The names of the datamodule's batch hooks. It is kept only if it has any.
        self.datamodule_hooks: list[str] = []
        self.datamodule: Any = None

    def has_hooks(self, model: nn.Module) -> bool:
        return False

    def is_in_a_step(self, model: nn.Module) -> bool:
        """Whether this thread is in one of the framework's steps, whose batch has been through the hooks."""
        return False

    def sets_default_dtype(self, model: nn.Module) -> bool:
        """Whether the framework runs ``model`` with its dtype as torch's default."""
        return False

    def autocast_dtype(self, model: nn.Module) -> torch.dtype | None:
        """The dtype of the autocast under which the framework runs ``model``, if it does."""
        return None

    def in_stage(
        self, model: nn.Module, stage: str | None, progress: dict[str, int] | None = None
    ) -> AbstractContextManager[Any]:
        """This thread sees the model being evaluated, in "validate" or "test", and perhaps at another ``progress``."""
        return nullcontext()

    def progress(self, model: nn.Module) -> dict[str, int]:
        """How far training has come, if the model's own code may ask that."""
        return {}

    def transfer(self, batch: Any, model: nn.Module, device: torch.device, loader: int) -> Any:
        """``batch`` through the hooks, which may write to it."""
        return to_device(batch, device)

    def steps(self, model: nn.Module) -> dict[str, Callable[[Any], Any]]:
        """The model's own validation and training steps by name, each as a function of a batch."""
        return {}

    def members(self, loader: Any) -> list[Any] | None:
        """The loaders inside one of the framework's collections."""
        return None

    def own_sampler(self, sampler: Any) -> Any:
        """The user's sampler inside any wrapper of the framework's."""
        return sampler


_installed = [Framework]


def install(kind: type[Framework]) -> None:
    """Name the framework of stored calibrations, which this layer may not import."""
    _installed[0] = kind


def installed(datamodule: Any) -> Framework:
    return _installed[0](datamodule)
