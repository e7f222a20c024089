"""What Lightning does between a loader and a step. Lightning is not imported here, as that takes seconds."""

from __future__ import annotations

import copy
import inspect
import re
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext
from functools import lru_cache, partial
from types import SimpleNamespace
from typing import Any

import torch
from torch import nn

from torch_speedcp._common.switches import SharedSwitch
from torch_speedcp._model.framework import Framework

_HOOKS = ("on_before_batch_transfer", "transfer_batch_to_device", "on_after_batch_transfer")
_PLACEHOLDER_OWNERS = ("DataHooks.", "ModelHooks.", "CheckpointHooks.", "LightningModule.")
_ENTRY_POINTS = re.compile(r"^(on_|configure_|setup$|teardown$|__)|(_step|_dataloader)$")
_PROGRESS = frozenset(("current_epoch", "global_step"))
_ASKS_THE_TRAINER = _PROGRESS | {"trainer", "log", "log_dict"}
_AUTOCAST_DTYPES = {"16-mixed": torch.float16, "bf16-mixed": torch.bfloat16}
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


@lru_cache(maxsize=256)
def _names_in_helpers(kind: type) -> frozenset[str]:
    """The attributes that a module's own methods name, apart from its steps and Lightning's other entry points."""
    owners = [each for each in kind.__mro__ if "lightning" not in each.__module__.partition(".")[0] or each is kind]
    methods = [
        getattr(value, "fget", value)
        for each in owners
        for name, value in vars(each).items()
        if each is not nn.Module and not _ENTRY_POINTS.search(name)
    ]
    codes = [inspect.unwrap(each).__code__ for each in methods if inspect.isfunction(each)]
    return frozenset(name for code in codes for name in code.co_names)


class StagedTrainer:
    """Stands in for a Trainer, which may be None. A thread in ``threads`` sees its own stage and progress there."""

    def __init__(self, trainer: Any, datamodule: Any) -> None:
        vars(self).update(real=trainer, own_datamodule=datamodule, threads={})

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "threads":
            raise AttributeError(name)
        if not (staged := self.threads.get(threading.get_ident())):
            return self._of_the_real_one(name)
        stage, progress = staged[-1]
        if name in _ALL_FLAGS:
            return name in _FLAGS[stage]
        if name == "state":
            state = copy.copy(getattr(self.real, "state", SimpleNamespace(fn=stage, status=None)))
            state.stage = stage and getattr(sys.modules.get(type(state).__module__), "RunningStage", str)(stage)
            return state
        if name == "datamodule" and self.own_datamodule is not None:
            return self.own_datamodule
        return progress[name] if progress and name in progress else self._of_the_real_one(name)

    def _of_the_real_one(self, name: str) -> Any:
        return (
            _WITHOUT_A_TRAINER[name] if self.real is None and name in _WITHOUT_A_TRAINER else getattr(self.real, name)
        )


@contextmanager
def _with_a_staged_trainer(owner: Any, attribute: str, datamodule: Any) -> Iterator[StagedTrainer]:
    """A staged thread's calls of ``log`` do nothing, since they are outside the Trainer's loops."""
    attributes, staged = vars(owner), StagedTrainer(vars(owner)[attribute], datamodule)

    def muted(method: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        if not staged.threads.get(threading.get_ident()):
            method(*args, **kwargs)

    logs = [name for name in ("log", "log_dict") if name not in attributes and callable(getattr(owner, name, None))]
    attributes.update({name: partial(muted, getattr(owner, name)) for name in logs}, **{attribute: staged})
    try:
        yield staged
    finally:
        for name in logs:
            del attributes[name]
        if attributes[attribute] is staged:
            attributes[attribute] = staged.real


class Lightning(Framework):
    """Gives a batch the treatment that a Trainer would. The datamodule's hooks win over the model's."""

    bookkeeping = frozenset(
        "_trainer _fabric _current_fx_name _compiler_ctx _metric_attributes _param_requires_grad_state "  # noqa: SIM905
        "_fabric_optimizers _hparams_initial _hparams_name _example_input_array _device_mesh log log_dict".split()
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

    def autocast_dtype(self, model: nn.Module) -> torch.dtype | None:
        return _AUTOCAST_DTYPES.get(getattr(vars(model).get("_trainer"), "precision", ""))

    def in_stage(
        self, model: nn.Module, stage: str | None, progress: dict[str, int] | None = None
    ) -> AbstractContextManager[Any]:
        owners = [(self.datamodule, "trainer")] if "trainer" in getattr(self.datamodule, "__dict__", ()) else []
        if "_trainer" in vars(model) and self._may_use_the_trainer(model):
            owners.append((model, "_trainer"))
        return self._staged(owners, stage, progress) if owners else nullcontext()

    def progress(self, model: nn.Module) -> dict[str, int]:
        names = _PROGRESS & _names_in_helpers(type(model)) if "_trainer" in vars(model) else ()  # type: ignore[arg-type]
        return {name: getattr(model, name) for name in names}

    def transfer(self, batch: Any, model: nn.Module, device: torch.device, loader: int) -> Any:
        owners = [self.datamodule if name in self.datamodule_hooks else model for name in _HOOKS]
        before, move, after = (getattr(owner, name, None) for owner, name in zip(owners, _HOOKS, strict=True))
        batch = before(batch, loader) if before else batch
        batch = move(batch, device, loader) if move else super().transfer(batch, model, device, loader)
        return after(batch, loader) if after else batch

    def steps(self, model: nn.Module) -> dict[str, Callable[[Any], Any]]:
        if "_trainer" not in vars(model):
            return {}
        names = [name for name in ("validation_step", "training_step") if defines(model, name)]
        return {name: partial(self._run_step, model, name) for name in names}

    def _may_use_the_trainer(self, model: nn.Module) -> bool:
        """With a real Trainer, ``log`` raises outside its loops, and any helper of ``forward`` may call it."""
        model_class: type = type(model)
        is_attached = vars(model)["_trainer"] is not None
        return is_attached or self.has_hooks(model) or not _ASKS_THE_TRAINER.isdisjoint(_names_in_helpers(model_class))

    def _run_step(self, model: nn.Module, name: str, batch: Any) -> Any:
        """Call a step with 0 for each index that it wants after the batch."""
        step = getattr(model, name)
        parameters = list(inspect.signature(step).parameters.values())[1:]
        n_indices = sum(
            parameter.default is parameter.empty and parameter.kind is not parameter.VAR_KEYWORD
            for parameter in parameters
        )
        with self._staged([(model, "_trainer")], "validate", None):
            return step(batch, *[0] * n_indices)

    @contextmanager
    def _staged(self, owners: list[tuple[Any, str]], stage: str | None, progress: Any) -> Iterator[None]:
        thread = threading.get_ident()
        with ExitStack() as stack:
            for owner, attribute in owners:
                switch = partial(_with_a_staged_trainer, owner, attribute, self.datamodule)
                stages = stack.enter_context(SharedSwitch((id(owner), attribute), switch)).threads.setdefault(
                    thread, []
                )
                stages.append((stage, progress))
                stack.callback(stages.pop)
            yield

    def members(self, loader: Any) -> list[Any] | None:
        is_combined = any(kind.__name__ == "CombinedLoader" for kind in type(loader).__mro__)
        return list(loader.flattened) if is_combined else None

    def own_sampler(self, sampler: Any) -> Any:
        return getattr(getattr(sampler, "dataset", None), "_sampler", sampler)
