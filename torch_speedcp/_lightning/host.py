"""What Lightning does between a loader and a step. Lightning is not imported here, as that takes seconds."""

from __future__ import annotations

import copy
import inspect
import sys
import weakref
from collections.abc import Callable
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import nn

from torch_speedcp._model.hosts import DATAMODULE, Host

_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_PLACEHOLDER_OWNERS = ("DataHooks.", "ModelHooks.", "CheckpointHooks.", "LightningModule.")
_PROGRESS = "<trainer>"
_FLAGS = {
    None: (),
    "validate": ("validating", "evaluating"),
    "test": ("testing", "evaluating"),
}
_ALL_FLAGS = ("training", "validating", "sanity_checking", "testing", "predicting", "evaluating")
_WITHOUT_A_TRAINER = {
    **dict.fromkeys(("current_epoch", "global_step", "global_rank", "local_rank"), 0),
    **dict.fromkeys(("logger", "datamodule"), None),
    "world_size": 1,
    "is_global_zero": True,
    "loggers": (),
}


def defines(owner: Any, name: str) -> bool:
    """Whether a module or datamodule has this method, other than as Lightning's placeholder."""
    kind: type = type(owner)
    return name in getattr(owner, "__dict__", ()) or _class_defines(kind, name)


@lru_cache(maxsize=1024)
def _class_defines(kind: type, name: str) -> bool:
    method = getattr(kind, name, None)
    is_lightnings = "lightning" in (getattr(method, "__module__", None) or "").partition(".")[0]
    return method is not None and not (is_lightnings and method.__qualname__.startswith(_PLACEHOLDER_OWNERS))


@lru_cache(maxsize=256)
def _has_hooks(kind: type) -> bool:
    return any(_class_defines(kind, name) for name in _HOOKS)


class StagedTrainer:
    """A Trainer as it would look in ``stage``, while the real one, if there is any, stays as it is."""

    def __init__(self, trainer: Any, stage: str | None, datamodule: Any, model: Any = None) -> None:
        self._real, self._stage, self._datamodule, self._model = trainer, stage, datamodule, model
        self._settings: dict[tuple[str, str], Any] | None = None

    @property
    def state(self) -> Any:
        state = copy.copy(getattr(self._real, "state", SimpleNamespace(fn=self._stage, status=None)))
        stages = getattr(sys.modules.get(type(state).__module__), "RunningStage", str)
        state.stage = self._stage and stages(self._stage)
        return state

    def __getattr__(self, name: str) -> Any:
        if name in _ALL_FLAGS:
            return name in _FLAGS[self._stage]
        if name.startswith("__") or name in ("_real", "_settings"):
            raise AttributeError(name)
        if name in ("model", "lightning_module") and self._model is not None:
            return self._model
        if name == "datamodule" and self._datamodule is not None:
            return self._datamodule
        is_missing = self._real is None and name in _WITHOUT_A_TRAINER
        value = _WITHOUT_A_TRAINER[name] if is_missing else getattr(self._real, name)
        if name in ("current_epoch", "global_step") and self._settings is not None:
            # A warm-up makes these a part of the function. The calibrated values may have been put back.
            value = self._settings["", f"{_PROGRESS}.{name}"] = vars(self._model)[_PROGRESS].get(name, value)
        return value


class LightningHost(Host):
    """Gives a batch the treatment that a Trainer would. The datamodule's hooks win over the model's."""

    bookkeeping = frozenset(
        "_trainer _fabric _current_fx_name _compiler_ctx _metric_attributes _param_requires_grad_state "  # noqa: SIM905
        "_fabric_optimizers _hparams _hparams_initial _hparams_name _example_input_array _device_mesh".split()
    )

    def __init__(self, datamodule: Any = None) -> None:
        self.datamodule_hooks = [name for name in _HOOKS if defines(datamodule, name)]
        self.datamodule = datamodule if self.datamodule_hooks else None

    def has_hooks(self, model: nn.Module) -> bool:
        kind: type = type(model)
        return self.datamodule is not None or _has_hooks(kind) or not vars(model).keys().isdisjoint(_HOOKS)

    def is_in_a_step(self, model: nn.Module) -> bool:
        running = vars(model).get("_current_fx_name") or ""
        if not (running.endswith("_step") or "_batch_" in running) or not self.has_hooks(model):
            return False
        # That name is one for all threads, and stays in place when a step is interrupted. The stack does not.
        frame: Any = inspect.currentframe()
        while frame is not None:
            if frame.f_code.co_name.startswith("_call_") and frame.f_globals.get("__name__", "").endswith(
                "trainer.call"
            ):
                return frame.f_locals.get("hook_name") == running
            frame = frame.f_back
        return False

    def sets_default_dtype(self, model: nn.Module) -> bool:
        precision = getattr(vars(model).get("_trainer"), "precision", None)
        return precision in ("64-true", "16-true", "bf16-true")

    def enter_stage(self, copy: nn.Module, stage: str | None) -> None:
        attributes = vars(copy)
        if "_trainer" in attributes:
            attributes["_trainer"] = StagedTrainer(attributes["_trainer"], stage, self.datamodule, weakref.proxy(copy))
            attributes["log"] = attributes["log_dict"] = _nothing

    def note_progress(self, copy: nn.Module, settings: dict[tuple[str, str], Any]) -> None:
        if "_trainer" in vars(copy):
            vars(copy)[_PROGRESS], vars(copy)["_trainer"]._settings = {}, settings

    def transfer(self, batch: Any, model: nn.Module, device: torch.device, stage: str | None, loader: int) -> Any:
        datamodule = copy.copy(vars(model).get(DATAMODULE, self.datamodule))
        if hasattr(datamodule, "trainer"):
            datamodule.trainer = StagedTrainer(datamodule.trainer, stage, self.datamodule)
        owners = [datamodule if name in self.datamodule_hooks else model for name in _HOOKS]
        before, move, after = (getattr(owner, name, None) for owner, name in zip(owners, _HOOKS, strict=True))
        batch = before(batch, loader) if before else batch
        batch = move(batch, device, loader) if move else super().transfer(batch, model, device, stage, loader)
        return after(batch, loader) if after else batch

    def steps(self, copy: nn.Module) -> dict[str, Callable[[Any], Any]]:
        if "_trainer" not in vars(copy):
            return {}
        # None of these may reach the optimisers or the other ranks, or come back here.
        barred = ("optimizers", "lr_schedulers", "manual_backward", "all_gather", "predict_set")
        vars(copy).update(dict.fromkeys(barred, _barred), print=_nothing)
        vars(vars(copy)["_trainer"]).update(logger=None, loggers=[])
        names = ["validation_step", "test_step", "predict_step", "training_step"]
        return {name: partial(_step, getattr(copy, name)) for name in names if defines(copy, name)}

    def enter_own_eval_mode(self, copy: nn.Module) -> bool:
        if found := defines(copy, "on_validation_model_eval"):
            copy.on_validation_model_eval()  # type: ignore[operator]
        return found

    def members(self, loader: Any) -> list[Any] | None:
        is_combined = any(kind.__name__ == "CombinedLoader" for kind in type(loader).__mro__)
        return list(loader.flattened) if is_combined else None

    def own_sampler(self, sampler: Any) -> Any:
        return getattr(getattr(sampler, "dataset", None), "_sampler", sampler)


def _step(method: Callable[..., Any], batch: Any) -> Any:
    parameters = list(inspect.signature(method).parameters.values())[1:]
    indices = [each for each in parameters if each.default is each.empty and each.kind is not each.VAR_KEYWORD]
    return method(batch, *[0] * len(indices))


def _nothing(*_: Any, **__: Any) -> None:
    pass


def _barred(*_: Any, **__: Any) -> None:
    raise RuntimeError("this step is only being compared with the model's forward")
