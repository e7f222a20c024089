"""Running a user's module in the same conditions every time, and leaving it and the process as they were."""

from __future__ import annotations

import copy
import operator
import threading
import weakref
from collections.abc import Callable, Collection, Iterator
from contextlib import ExitStack, contextmanager, nullcontext
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_speedcp._model.hosts import DATAMODULE, Host
from torch_speedcp._model.modules import layers_by_name
from torch_speedcp._model.replica import Replica, overrides_train

Outcome = TypeVar("Outcome")

_LOCKS: weakref.WeakKeyDictionary[nn.Module, threading.RLock] = weakref.WeakKeyDictionary()
_EXPLICIT_CASTS = (Tensor.float, Tensor.type, Tensor.to)


@dataclass(slots=True)
class View:
    """A model in eval mode. ``staged`` is its root as the framework's hooks and steps should see it.

    ``replica`` is None where the model itself has to run.
    """

    root: nn.Module
    staged: nn.Module
    layers: dict[str, nn.Module]
    replica: Replica | None


class Escaped(BaseException):
    """The copy has reached one of the model's own modules. No handler of the user's should take this for an error."""


class Runner:
    """Runs work on a replica of a model.

    Code may reach the model by a way that no copy can follow, such as a global name. The first run watches for that,
    or every run if they differ. From then on such a model runs itself, one call at a time, with its flags switched.
    It also watches for writes to buffers, lists and dicts. If there are any, each later run gets its own of those.
    """

    def __init__(self, host: Host, keeps_watching: bool = False) -> None:
        self.host, self._keeps_watching = host, keeps_watching
        self._in_place: bool | None = None
        self._eval_writes: bool | None = None
        self._is_private = False

    def run(
        self,
        model: nn.Module,
        work: Callable[[View], Outcome],
        device: torch.device,
        stage: str | None,
        hooked: Collection[str] | None = None,
    ) -> Outcome:
        """``hooked`` names all layers that ``work`` will touch, if that is known."""
        autocast = torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type)
        if autocast or torch.is_inference_mode_enabled():
            # Tensors made in inference mode, such as a cache's, would break later training.
            with torch.inference_mode(False), torch.autocast(device.type, enabled=False) if autocast else nullcontext():
                return self.run(model, work, device, stage, hooked)
        with torch.set_grad_enabled(False):
            if self._in_place is None and not any(map(nn.parameter.is_lazy, model.parameters())):
                return self._watched(model, work, stage)
            view = self._view(model, stage, hooked, self._is_private) if self._in_place is False else None
            return self._borrowed(model, work, stage) if view is None else work(view)

    def _view(self, model: nn.Module, stage: str | None, hooked: Collection[str] | None, private: bool) -> View | None:
        hooked = None if private else hooked
        replica = Replica(model, self.host.bookkeeping, hooked)
        if replica.shared and any(
            getattr(part, "training", False) for each in replica.shared for part in each.modules()
        ):
            return None
        if replica.was_training and any(overrides_train(type(module)) for module, _ in replica.pairs):
            replica = replica if hooked is None else Replica(model, self.host.bookkeeping)
            self._call_eval(replica)
        if replica.root is not model:
            self.host.enter_stage(replica.root, stage)
            self.host.note_progress(replica.root, replica.settings)
            if self.host.datamodule is not None:
                replica.add_settings(DATAMODULE, self.host.datamodule)
        replica.watch_writes(private)
        return View(replica.root, replica.root, replica.layers, replica)

    def _call_eval(self, replica: Replica) -> None:
        """A module may do more in ``eval()`` than set its flag, as an adapter does that merges its weights."""
        for module, twin in replica.pairs:
            vars(twin)["training"] = module.training
            for name in ("train", "eval"):  # an exported module has ones that raise
                vars(twin).pop(name, None)
        if self._eval_writes is not False:
            replica.detach(parameters=True)
        replica.root.eval()
        if self._eval_writes is None:
            self._eval_writes = replica.differs_from_the_model()

    def _watched(self, model: nn.Module, work: Callable[[View], Outcome], stage: str | None) -> Outcome:
        view, thread = self._view(model, stage, None, private=True), threading.get_ident()
        if view is None or view.replica is None:
            return self._borrowed(model, work, stage)
        pairs, writes = view.replica.pairs, view.replica.writes
        before = [vars(module).copy() for module, _ in pairs]

        def watch(*_: Any) -> None:
            if threading.get_ident() == thread:
                raise Escaped

        def was_bypassed() -> bool:
            """Whether the model was written to behind the copy's back, or the copy has grown a layer."""
            for (module, twin), old in zip(pairs, before, strict=True):
                for name, value in vars(module).copy().items():
                    if value is not old.get(name) and value is not vars(twin).get(name) and name != "training":
                        return True
            return writes.bypassed() or not all(
                operator.eq(twin._modules.keys(), module._modules.keys()) for module, twin in pairs
            )

        try:
            with ExitStack() as stack:
                for module, _ in pairs:
                    stack.enter_context(module.register_forward_pre_hook(watch))
                outcome = work(view)
            if not was_bypassed():
                self._is_private = self._is_private or writes.needed_privacy()
                self._in_place = None if self._keeps_watching else False
                return outcome
        except Escaped:
            pass
        except Exception:
            if not was_bypassed():
                raise
        self._in_place = True
        return self._borrowed(model, work, stage)

    def _borrowed(self, model: nn.Module, work: Callable[[View], Outcome], stage: str | None) -> Outcome:
        with _LOCKS.setdefault(model, threading.RLock()), _in_eval_mode(model):
            staged = model
            if not isinstance(model, torch.jit.ScriptModule):
                staged = object.__new__(type(model))
                vars(staged).update({name: copy.copy(v) if type(v) is list else v for name, v in vars(model).items()})
                self.host.enter_stage(staged, stage)
            return work(View(model, staged, layers_by_name(model), None))


class DefaultDtype(TorchFunctionMode):
    """Gives this thread the effect of ``torch.set_default_dtype(dtype)``, which would touch every other."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self._dtype = dtype

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if type(result) is not Tensor or result.dtype != torch.get_default_dtype() or func in _EXPLICIT_CASTS:
            return result
        return result if any(map(_names_a_dtype, (*args, *(kwargs or {}).values()))) else result.to(self._dtype)


def _names_a_dtype(value: Any) -> bool:
    if isinstance(value, tuple | list):
        return any(map(_names_a_dtype, value[:1]))
    return isinstance(value, torch.dtype | np.ndarray) or (isinstance(value, Tensor) and value.is_floating_point())


@contextmanager
def _in_eval_mode(model: nn.Module) -> Iterator[None]:
    flags = [(module, getattr(module, "training", False)) for module in model.modules()]
    try:
        if any(flag for _, flag in flags) and "eval" not in vars(model):
            model.eval()
        yield
    finally:
        # Through train(), since a module may do more there.
        for module, flag in flags:
            if getattr(module, "training", False) != flag:
                module.train(flag)
                module.training = flag
