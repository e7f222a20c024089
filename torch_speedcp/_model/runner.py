"""Calling a user's module in the same conditions every time, and leaving it and the process as they were."""

from __future__ import annotations

import threading
from collections.abc import Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_speedcp._common.switches import SharedSwitch
from torch_speedcp._model.module_utils import device_and_dtype, entry_point, has_compiled_parts, layers_by_name
from torch_speedcp._model.reading.forward_arguments import Signature, signature_of
from torch_speedcp._model.saved_state import SavedState
from torch_speedcp._model.sharding import reshard, sharded_modules

_EXPLICIT_CASTS = (Tensor.float, Tensor.type, Tensor.to)
# Observers, counters and data-dependent initialisation write to small tensors.
_LARGEST_SAVED = 1 << 16


class Runner:
    """The facts about a model that a call needs. They hold until its modules, device or dtype change.

    Whatever a call writes to the weights of the ``protected`` modules is undone, and ``written`` collects those
    modules. Calls run one at a time if ``is_exclusive``, as for a model that keeps a batch's tensors on itself.
    """

    def __init__(self, model: nn.Module) -> None:
        self.model, self.layers, self.modules = model, layers_by_name(model), list(model.modules())
        self.device, self.dtype = device_and_dtype(model)
        self.sharded = sharded_modules(self.modules)
        self.is_compiled = has_compiled_parts(self.modules)
        self.protected: list[nn.Module] = []
        self.written: set[int] = set()
        self.is_exclusive = False
        self._has_autocast = torch.amp.is_autocast_available(self.device.type)

    @cached_property
    def entry(self) -> nn.Module:
        """The module to call."""
        return entry_point(self.model)

    @cached_property
    def signature(self) -> Signature:
        return signature_of(self.entry)

    def evaluating(self) -> AbstractContextManager[Any]:
        """In eval mode, uncompiled, and without gradients, autocast or inference mode."""
        with ExitStack() as stack:
            if torch.is_inference_mode_enabled():  # tensors made in it, such as a cache's, would break later training
                stack.enter_context(torch.inference_mode(False))
            if self._has_autocast and torch.is_autocast_enabled(self.device.type):
                stack.enter_context(torch.autocast(self.device.type, enabled=False))
            stack.enter_context(torch.set_grad_enabled(False))
            if self.is_exclusive or self.protected:
                stack.enter_context(self.alone())
            if self.protected:
                stack.callback(self._restore, SavedState(self.protected, _LARGEST_SAVED))
            if self.sharded:
                stack.callback(reshard, self.sharded)
            if self.is_compiled:  # a compiled graph never calls hooks that were added later
                stack.enter_context(SharedSwitch("stance", lambda: torch.compiler.set_stance("force_eager")))
            stack.enter_context(SharedSwitch(id(self.model), self._eval_mode))
            return stack.pop_all()

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Holds the model's lock."""
        with SharedSwitch((id(self.model), "lock"), lambda: nullcontext(threading.RLock())) as lock, lock:
            yield

    def _restore(self, saved: SavedState) -> None:
        self.written.update(map(id, saved.restore()))

    def _eval_mode(self) -> AbstractContextManager[Any]:
        flags = [getattr(module, "training", False) for module in self.modules]
        return _switched_to_eval(self.modules, flags) if any(flags) else nullcontext()


@contextmanager
def _switched_to_eval(modules: list[nn.Module], flags: list[bool]) -> Iterator[None]:
    """Through ``train``, since a module may do more there. That of an exported module raises."""
    try:
        try:
            modules[0].eval()
        except NotImplementedError:
            for module in modules:
                module.training = False
        yield
    finally:
        for module, flag in zip(modules, flags, strict=True):
            if getattr(module, "training", False) != flag:
                with suppress(NotImplementedError):
                    module.train(flag)
                module.training = flag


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
