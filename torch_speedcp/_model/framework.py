"""What the framework around a model does on its way to evaluating it.

This layer may not import Lightning. So it asks a ``Framework``, of which the Lightning layer supplies a subclass.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, ClassVar

import torch
from torch import nn

from torch_speedcp._model.reading.devices import to_device


class Framework:
    """The answers for a plain module, which has no framework around it.

    Attributes:
        bookkeeping: the framework's own attributes of a module, which say nothing of the function that it computes.
        datamodule_hooks: the names of the datamodule's batch hooks.
        datamodule: the datamodule, which is kept only if it has any.
    """

    bookkeeping: ClassVar[frozenset[str]] = frozenset()

    def __init__(self, datamodule: Any = None) -> None:
        self.datamodule_hooks: list[str] = []
        self.datamodule: Any = None

    def has_hooks(self, model: nn.Module) -> bool:
        """Return whether the model or the datamodule has batch hooks of the user's."""
        return False

    def is_in_a_step(self, model: nn.Module) -> bool:
        """Return whether this thread is in one of the framework's steps, whose batch has been through the hooks."""
        return False

    def sets_default_dtype(self, model: nn.Module) -> bool:
        """Return whether the framework runs ``model`` with its dtype as torch's default."""
        return False

    def autocast_dtype(self, model: nn.Module) -> torch.dtype | None:
        """Return the dtype of the autocast under which the framework runs ``model``, if it does."""
        return None

    def in_stage(
        self, model: nn.Module, stage: str | None, progress: dict[str, int] | None = None
    ) -> AbstractContextManager[Any]:
        """Return a context in which this thread sees the ``stage`` "validate" or "test", and perhaps a ``progress``."""
        return nullcontext()

    def progress(self, model: nn.Module) -> dict[str, int]:
        """Return how far training has come, as far as the model's own code may ask that."""
        return {}

    def transfer(self, batch: Any, model: nn.Module, device: torch.device, loader: int) -> Any:
        """Return ``batch`` on ``device``, after the batch hooks. They may write to it."""
        return to_device(batch, device)

    def steps(self, model: nn.Module) -> dict[str, Callable[[Any], Any]]:
        """Return the model's own validation and training steps by name, each as a function of a batch."""
        return {}

    def members(self, loader: Any) -> list[Any] | None:
        """Return the loaders inside one of the framework's collections, or None for anything else."""
        return None

    def own_sampler(self, sampler: Any) -> Any:
        """Return the user's sampler inside any wrapper of the framework's."""
        return sampler


_installed = [Framework]


def install(framework_class: type[Framework]) -> None:
    """Name the framework that stored calibrations are to be read with."""
    _installed[0] = framework_class


def installed(datamodule: Any) -> Framework:
    return _installed[0](datamodule)
