"""Moving a batch to the model's device, through Lightning's batch hooks where the user has any."""

from __future__ import annotations

import copy
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from types import SimpleNamespace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_speedcp._model.batches import is_graph

_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_STAGES = ("training", "validating", "sanity_checking", "testing", "predicting", "evaluating")


def map_tensors(value: Any, function: Callable[[Tensor], Tensor]) -> Any:
    """A copy of ``value`` with ``function`` applied to its tensors. The original is left as it is."""
    if isinstance(value, Tensor):
        return function(value)
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return function(torch.tensor(value))
    if is_graph(value):
        return copy.copy(value).apply(lambda item: function(item) if isinstance(item, Tensor) else item)
    if isinstance(value, Mapping):
        return {key: map_tensors(item, function) for key, item in value.items()}
    if type(value) in (tuple, list) or (isinstance(value, tuple) and hasattr(value, "_fields")):
        items = [map_tensors(item, function) for item in value]
        return type(value)(*items) if hasattr(value, "_fields") else type(value)(items)
    if hasattr(value, "__dataclass_fields__") and hasattr(value, "__dict__"):
        value = copy.copy(value)
        vars(value).update(map_tensors(vars(value), function))
    return value


def defines(owner: Any, name: str) -> bool:
    """Whether a module or datamodule has this method, other than as Lightning's placeholder."""
    return hasattr(owner, name) and "DataHooks" not in getattr(getattr(owner, name), "__qualname__", "")


def own_hooks(owner: Any) -> list[str]:
    return [name for name in _HOOKS if defines(owner, name)]


@contextmanager
def outside_any_stage(owner: Any) -> Iterator[None]:
    """Hooks ask ``self.trainer.training`` whether to augment. They get no, even where there is no Trainer."""
    name = "_trainer" if isinstance(owner, nn.Module) else "trainer"
    trainer = getattr(owner, name, False)
    changes: list[tuple[Any, str, Any]] = []
    if trainer is None:
        changes = [(owner, name, SimpleNamespace(**dict.fromkeys(_STAGES, False)))]
    elif hasattr(trainer, "state"):
        changes = [(trainer.state, "stage", None)]
    if hasattr(owner, "_current_fx_name"):
        changes.append((owner, "_current_fx_name", None))
    before = [getattr(target, attribute) for target, attribute, _ in changes]
    try:
        for change in changes:
            setattr(*change)
        yield
    finally:
        for (target, attribute, _), value in zip(changes, before, strict=True):
            setattr(target, attribute, value)


def _is_in_a_step(model: nn.Module) -> bool:
    # Lightning leaves the name in place when a step is interrupted.
    status = getattr(getattr(getattr(model, "_trainer", None), "state", None), "status", None)
    running = getattr(model, "_current_fx_name", None) or ""
    return status == "running" and (running.endswith("_step") or "_batch_" in running)


class Transfer:
    """Gives a batch the treatment that a Trainer would. The datamodule's hooks win over the model's."""

    def __init__(self, datamodule: Any = None) -> None:
        self.datamodule_hooks = own_hooks(datamodule)
        self._datamodule = datamodule if self.datamodule_hooks else None

    def __deepcopy__(self, memo: dict[int, Any]) -> Transfer:
        return self  # a copy of the model should not copy the data

    def hooks(self, model: nn.Module) -> dict[str, Callable[..., Any]]:
        # Inside one of the Trainer's steps the batch has been through them already.
        if _is_in_a_step(model):
            return {}
        hooks = {name: getattr(model, name) for name in own_hooks(model)}
        return hooks | {name: getattr(self._datamodule, name) for name in self.datamodule_hooks}

    def __call__(self, batch: Any, model: nn.Module, device: torch.device) -> Any:
        hooks = self.hooks(model)
        if not hooks:
            return map_tensors(batch, lambda tensor: tensor.to(device))
        before, move, after = (hooks.get(name) for name in _HOOKS)
        batch = map_tensors(batch, torch.clone)  # hooks may write to it, and the caller still holds it
        with outside_any_stage(model), outside_any_stage(self._datamodule):
            batch = before(batch, 0) if before else batch
            batch = move(batch, device, 0) if move else map_tensors(batch, lambda tensor: tensor.to(device))
            return after(batch, 0) if after else batch
