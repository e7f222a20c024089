"""What the framework around a model does on its way to evaluating it. The Lightning layer supplies its own."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, ClassVar

import torch
from torch import nn

from torch_speedcp._model.containers import map_tensors

#: Where a replica holds the datamodule, whose hooks are a part of the model's function.
DATAMODULE = "<datamodule>"


class Host:
    """No framework at all. The latest subclass takes its place, so this layer need not import one."""

    _latest: ClassVar[type[Host]]
    #: The framework's own attributes of a module, which say nothing of the function that it computes.
    bookkeeping: ClassVar[frozenset[str]] = frozenset()

    def __init_subclass__(cls) -> None:
        Host._latest = cls

    def __init__(self, datamodule: Any = None) -> None:
        #: The names of the datamodule's batch hooks. It is kept only if it has any.
        self.datamodule_hooks: list[str] = []
        self.datamodule: Any = None

    @staticmethod
    def around(datamodule: Any = None) -> Host:
        return Host._latest(datamodule)

    def has_hooks(self, model: nn.Module) -> bool:
        return False

    def is_in_a_step(self, model: nn.Module) -> bool:
        """Whether this thread is in one of the framework's steps, whose batch has been through the hooks."""
        return False

    def sets_default_dtype(self, model: nn.Module) -> bool:
        """Whether the framework runs ``model`` with its dtype as torch's default."""
        return False

    def enter_stage(self, copy: nn.Module, stage: str | None) -> None:
        """Let a shallow ``copy`` of a model see that it is being evaluated, in "validate" or "test"."""

    def note_progress(self, copy: nn.Module, settings: dict[tuple[str, str], Any]) -> None:
        """If a replica in a stage asks how far training has come, have the answer added to its ``settings``."""

    def transfer(self, batch: Any, copy: nn.Module, device: torch.device, stage: str | None, loader: int) -> Any:
        """``batch`` through the hooks, which may write to it. ``copy`` has entered the stage."""
        return map_tensors(batch, lambda tensor: tensor.to(device))

    def steps(self, copy: nn.Module) -> dict[str, Callable[[Any], Any]]:
        """The model's own ways from a batch to its prediction, by name, the most telling first."""
        return {}

    def enter_own_eval_mode(self, copy: nn.Module) -> bool:
        """Put a replica into the mode in which the model validates, and say whether it has one of its own."""
        return False

    def members(self, loader: Any) -> list[Any] | None:
        """The loaders inside one of the framework's collections."""
        return None

    def own_sampler(self, sampler: Any) -> Any:
        """The user's sampler inside any wrapper of the framework's."""
        return sampler


Host._latest = Host
