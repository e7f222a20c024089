"""What Lightning does between a loader and a step. Lightning is not imported here, as that takes seconds."""

from __future__ import annotations

import inspect
import re
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import lru_cache, partial
from typing import Any

import torch
from torch import nn

from torch_speedcp._lightning.staged_trainer import Scene, staged
from torch_speedcp._model.framework import Framework

_BEFORE_TRANSFER = "on_before_batch_transfer"
_TRANSFER = "transfer_batch_to_device"
_AFTER_TRANSFER = "on_after_batch_transfer"
_HOOKS = (_BEFORE_TRANSFER, _TRANSFER, _AFTER_TRANSFER)
# Lightning's classes that define a method only so that the user can override it.
_PLACEHOLDER_OWNERS = ("DataHooks.", "ModelHooks.", "CheckpointHooks.", "LightningModule.")
# The methods that only a Trainer calls, and forward never does.
_ENTRY_POINTS = re.compile(r"^(on_|configure_|setup$|teardown$|__)|(_step|_dataloader)$")
_PROGRESS = frozenset(("current_epoch", "global_step"))
_ASKS_THE_TRAINER = _PROGRESS | {"trainer", "log", "log_dict"}
_TRUE_PRECISIONS = ("64-true", "16-true", "bf16-true")
_AUTOCAST_DTYPES = {"16-mixed": torch.float16, "bf16-mixed": torch.bfloat16}


class Lightning(Framework):
    """Gives a batch the treatment that a Trainer would. The datamodule's batch hooks win over the model's."""

    bookkeeping = frozenset(
        {
            "_compiler_ctx",
            "_current_fx_name",
            "_device_mesh",
            "_example_input_array",
            "_fabric",
            "_fabric_optimizers",
            "_hparams_initial",
            "_hparams_name",
            "_metric_attributes",
            "_param_requires_grad_state",
            "_trainer",
            "log",
            "log_dict",
        }
    )

    def __init__(self, datamodule: Any = None) -> None:
        self.datamodule_hooks = [name for name in _HOOKS if defines(datamodule, name)]
        self.datamodule = datamodule if self.datamodule_hooks else None

    def has_hooks(self, model: nn.Module) -> bool:
        model_class: type = type(model)
        return self.datamodule is not None or _has_hooks(model_class) or not vars(model).keys().isdisjoint(_HOOKS)

    def is_in_a_step(self, model: nn.Module) -> bool:
        running = vars(model).get("_current_fx_name") or ""
        if not (running.endswith("_step") or "_batch_" in running) or not self.has_hooks(model):
            return False
        # That name is one for all threads, and stays in place when a step is interrupted. The stack does not.
        return _hook_on_the_stack() == running

    def sets_default_dtype(self, model: nn.Module) -> bool:
        return _precision_of(model) in _TRUE_PRECISIONS

    def autocast_dtype(self, model: nn.Module) -> torch.dtype | None:
        return _AUTOCAST_DTYPES.get(_precision_of(model))

    def in_stage(
        self, model: nn.Module, stage: str | None, progress: dict[str, int] | None = None
    ) -> AbstractContextManager[Any]:
        of_model: AbstractContextManager[Any] = nullcontext()
        if self._may_use_the_trainer(model):
            of_model = staged(model, "_trainer", self.datamodule, Scene(stage, progress))
        if "trainer" not in getattr(self.datamodule, "__dict__", ()):
            return of_model
        return _both(staged(self.datamodule, "trainer", self.datamodule, Scene(stage, progress)), of_model)

    def progress(self, model: nn.Module) -> dict[str, int]:
        if "_trainer" not in vars(model):
            return {}
        model_class: type = type(model)
        return {name: getattr(model, name) for name in _PROGRESS & _names_in_helpers(model_class)}

    def transfer(self, batch: Any, model: nn.Module, device: torch.device, loader: int) -> Any:
        def hook(name: str) -> Callable[..., Any] | None:
            return getattr(self.datamodule if name in self.datamodule_hooks else model, name, None)

        if before := hook(_BEFORE_TRANSFER):
            batch = before(batch, loader)
        move = hook(_TRANSFER)
        batch = move(batch, device, loader) if move else super().transfer(batch, model, device, loader)
        if after := hook(_AFTER_TRANSFER):
            batch = after(batch, loader)
        return batch

    def steps(self, model: nn.Module) -> dict[str, Callable[[Any], Any]]:
        if "_trainer" not in vars(model):
            return {}
        names = [name for name in ("validation_step", "training_step") if defines(model, name)]
        return {name: partial(self._run_step, model, name) for name in names}

    def members(self, loader: Any) -> list[Any] | None:
        is_combined = any(base.__name__ == "CombinedLoader" for base in type(loader).__mro__)
        return list(loader.flattened) if is_combined else None

    def own_sampler(self, sampler: Any) -> Any:
        return getattr(getattr(sampler, "dataset", None), "_sampler", sampler)

    def _may_use_the_trainer(self, model: nn.Module) -> bool:
        if "_trainer" not in vars(model):
            return False
        # With a real Trainer, log raises outside its loops, and any function that forward calls may use it.
        if vars(model)["_trainer"] is not None or self.has_hooks(model):
            return True
        model_class: type = type(model)
        return not _ASKS_THE_TRAINER.isdisjoint(_names_in_helpers(model_class))

    def _run_step(self, model: nn.Module, name: str, batch: Any) -> Any:
        """Call a step with 0 for each index that it wants after the batch."""
        step = getattr(model, name)
        parameters = list(inspect.signature(step).parameters.values())[1:]
        n_indices = sum(
            parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD
            for parameter in parameters
        )
        with staged(model, "_trainer", self.datamodule, Scene("validate", None)):
            return step(batch, *[0] * n_indices)


def defines(owner: Any, name: str) -> bool:
    """Return whether a module or datamodule has this method, other than as Lightning's placeholder."""
    owner_class: type = type(owner)
    return name in getattr(owner, "__dict__", ()) or _class_defines(owner_class, name)


@lru_cache(maxsize=1024)
def _class_defines(owner_class: type, name: str) -> bool:
    method = getattr(owner_class, name, None)
    if method is None:
        return False
    return not (_is_lightnings(method) and method.__qualname__.startswith(_PLACEHOLDER_OWNERS))


@lru_cache(maxsize=256)
def _has_hooks(model_class: type) -> bool:
    return any(_class_defines(model_class, name) for name in _HOOKS)


@lru_cache(maxsize=256)
def _names_in_helpers(model_class: type) -> frozenset[str]:
    """Return the attributes that a module's own methods name, apart from the methods that only a Trainer calls."""
    names: set[str] = set()
    for base in model_class.__mro__:
        if base is nn.Module or (_is_lightnings(base) and base is not model_class):
            continue
        for name, member in vars(base).items():
            method = getattr(member, "fget", member)  # a property's getter
            if inspect.isfunction(method) and not _ENTRY_POINTS.search(name):
                names.update(inspect.unwrap(method).__code__.co_names)
    return frozenset(names)


def _is_lightnings(definition: Any) -> bool:
    package, _, _ = (getattr(definition, "__module__", None) or "").partition(".")
    return "lightning" in package


def _precision_of(model: nn.Module) -> str:
    return getattr(vars(model).get("_trainer"), "precision", "")


def _hook_on_the_stack() -> str | None:
    """Return the name of the innermost step or hook that a Trainer has called in this thread."""
    frame = inspect.currentframe()
    while frame is not None:
        module_name = frame.f_globals.get("__name__", "")
        if frame.f_code.co_name.startswith("_call_") and module_name.endswith("trainer.call"):
            return frame.f_locals.get("hook_name")
        frame = frame.f_back
    return None


@contextmanager
def _both(first: AbstractContextManager[Any], second: AbstractContextManager[Any]) -> Iterator[None]:
    with first, second:
        yield
