"""Calling a user's module in the same conditions every time, and leaving it and the process as they were."""

from __future__ import annotations

import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext, suppress
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_speedcp._common.switches import SharedSwitch
from torch_speedcp._model.module_utils import device_and_dtype, entry_point, has_compiled_parts, layers_by_name
from torch_speedcp._model.reading.embedding_hooks import HOOKS, users_hooks
from torch_speedcp._model.reading.forward_arguments import Signature, signature_of
from torch_speedcp._model.saved_state import SavedState
from torch_speedcp._model.sharding import reshard, sharded_modules

NOTHING = nullcontext()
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
        self._autocast_type = self.device.type if torch.amp.is_autocast_available(self.device.type) else None

    @cached_property
    def forward(self) -> Callable[..., Any]:
        """What to call. For mixed precision, accelerate replaces ``forward`` with one under autocast."""
        module = entry_point(self.model)
        needs_hooks = not module._modules or any(users_hooks(vars(module).get(name, {})) for name in HOOKS)
        return module if needs_hooks else vars(module).get("_original_forward", module)

    @cached_property
    def signature(self) -> Signature:
        return signature_of(entry_point(self.model))

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """In eval mode, uncompiled, and without gradients, autocast or inference mode."""
        is_autocast = self._autocast_type and torch.is_autocast_enabled(self._autocast_type)
        with (
            # Tensors made in inference mode, such as a cache's, would break later training.
            torch.inference_mode(False) if torch.is_inference_mode_enabled() else NOTHING,
            torch.autocast(self.device.type, enabled=False) if is_autocast else NOTHING,
            torch.set_grad_enabled(False),
            self._with_care() if self.is_exclusive or self.protected or self.sharded or self.is_compiled else NOTHING,
            SharedSwitch(id(self.model), self._eval_mode),
        ):
            yield

    @contextmanager
    def alone(self) -> Iterator[None]:
        """Holds the model's lock."""
        with SharedSwitch((id(self.model), "lock"), lambda: nullcontext(threading.RLock())) as lock, lock:
            yield

    @contextmanager
    def _with_care(self) -> Iterator[None]:
        # A compiled graph never calls hooks that were added later.
        eager = (
            SharedSwitch("stance", lambda: torch.compiler.set_stance("force_eager")) if self.is_compiled else NOTHING
        )
        with self.alone() if self.is_exclusive or self.protected else NOTHING, eager:
            saved = SavedState(self.protected, _LARGEST_SAVED)
            try:
                yield
            finally:
                reshard(self.sharded)
                self.written.update(map(id, saved.restore()))

    def _eval_mode(self) -> AbstractContextManager[Any]:
        flags = [getattr(module, "training", False) for module in self.modules]
        return _switched_to_eval(self.modules, flags) if any(flags) else NOTHING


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
