"""Calling a user's module in the same conditions every time, and leaving its flags and the process as they were."""

from __future__ import annotations

import threading
import weakref
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager, nullcontext, suppress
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


class Runner:
    """The facts about a model that a call needs. They hold until its modules, device or dtype change.

    A runner lives from one request to the next. It refers to the layers weakly, so that one which the user removes
    frees its memory at once.

    Attributes:
        merging_layers: the names of layers that write to their weights in ``eval()``, as some adapters do.
    """

    def __init__(self, model: nn.Module) -> None:
        modules = list(model.modules())
        self.model = model
        self.device, self.dtype = device_and_dtype(model)
        self.sharded = sharded_modules(modules)
        self.is_compiled = has_compiled_parts(modules)
        self.merging_layers: list[str] = []
        self._layer_references = {name: weakref.ref(layer) for name, layer in layers_by_name(model).items()}
        self._module_references = [weakref.ref(module) for module in modules]
        self._has_autocast = torch.amp.is_autocast_available(self.device.type)
        self._device_type = self.device.type

    @property
    def layers(self) -> dict[str, nn.Module]:
        """The model's modules by name, as they are called when nothing is wrapped."""
        return {name: layer for name, reference in self._layer_references.items() if (layer := reference()) is not None}

    @property
    def modules(self) -> list[nn.Module]:
        """Each of the model's modules once, starting with the model."""
        return [module for reference in self._module_references if (module := reference()) is not None]

    @cached_property
    def forward(self) -> Callable[..., Any]:
        """What to call. For mixed precision, accelerate replaces ``forward`` with one under autocast."""
        module = entry_point(self.model)
        needs_hooks = not module._modules or any(users_hooks(vars(module).get(name, {})) for name in HOOKS)
        if needs_hooks:
            return module
        return vars(module).get("_original_forward", module)

    @cached_property
    def signature(self) -> Signature:
        """The inputs that ``forward`` takes."""
        return signature_of(entry_point(self.model))

    @contextmanager
    def evaluating(self) -> Iterator[None]:
        """Run the model in eval mode, uncompiled, and without gradients, autocast or inference mode."""
        is_autocast = self._has_autocast and torch.is_autocast_enabled(self._device_type)
        with (
            # Tensors made in inference mode, such as a cache's, would break later training.
            torch.inference_mode(False) if torch.is_inference_mode_enabled() else NOTHING,
            torch.autocast(self._device_type, enabled=False) if is_autocast else NOTHING,
            torch.set_grad_enabled(False),
            self._uncompiled_and_resharded() if self.sharded or self.is_compiled else NOTHING,
            SharedSwitch(id(self.model), self._eval_mode),
        ):
            yield

    @contextmanager
    def _uncompiled_and_resharded(self) -> Iterator[None]:
        with ExitStack() as stack:
            if self.is_compiled:  # a compiled graph never calls hooks that were added later
                stack.enter_context(SharedSwitch("stance", lambda: torch.compiler.set_stance("force_eager")))
            stack.callback(reshard, self.sharded)
            yield

    def _eval_mode(self) -> AbstractContextManager[Any]:
        for reference in self._module_references:
            if getattr(reference(), "training", False):
                return self._switched_to_eval()
        return NOTHING

    @contextmanager
    def _switched_to_eval(self) -> Iterator[None]:
        """Switch through ``train``, since a module may do more there. That method of an exported module raises."""
        flags = [(module, getattr(module, "training", False)) for module in self.modules]
        # Merging an adapter and taking it out again would leave rounding errors in the weights.
        unmerged = SavedState(self.layers[name] for name in self.merging_layers) if self.merging_layers else None
        try:
            try:
                self.model.eval()
            except NotImplementedError:
                for module, _ in flags:
                    module.training = False
            yield
        finally:
            for module, flag in flags:
                if getattr(module, "training", False) != flag:
                    with suppress(NotImplementedError):
                        module.train(flag)
                    module.training = flag
            if unmerged is not None:
                unmerged.restore()


@contextmanager
def alone_with(model: nn.Module) -> Iterator[None]:
    """Hold the model's lock. It exists only while it is wanted, so the model can still be copied and pickled."""
    with SharedSwitch((id(model), "lock"), lambda: nullcontext(threading.RLock())) as lock, lock:
        yield


class DefaultDtype(TorchFunctionMode):
    """Gives this thread the effect of ``torch.set_default_dtype(dtype)``, which would touch every other thread."""

    def __init__(self, dtype: torch.dtype) -> None:
        super().__init__()
        self._dtype = dtype

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        result = func(*args, **kwargs)
        if type(result) is not Tensor or result.dtype != torch.get_default_dtype() or func in _EXPLICIT_CASTS:
            return result
        if any(map(_names_a_dtype, (*args, *kwargs.values()))):
            return result
        return result.to(self._dtype)


def _names_a_dtype(argument: Any) -> bool:
    """Return whether an operator takes its result's dtype from this argument."""
    if isinstance(argument, tuple | list):
        return any(map(_names_a_dtype, argument[:1]))
    if isinstance(argument, Tensor):
        return argument.is_floating_point()
    return isinstance(argument, torch.dtype | np.ndarray)
