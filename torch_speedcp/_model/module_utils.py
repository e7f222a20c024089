"""Looking inside a user's module: its wrappers, layers, weights and device. Keeping the global random state."""

from __future__ import annotations

import random
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from functools import lru_cache
from types import FunctionType, MethodType

import numpy as np
import torch
from torch import Tensor, nn

# The names under which wrappers hold the user's module.
_WRAPPED = ("_orig_mod", "_original_module", "_forward_module", "_checkpoint_wrapped_module")


def unwrapped(model: nn.Module) -> nn.Module:
    """Return the user's module from inside ``torch.compile``, Fabric's wrapper and the data-parallel ones."""
    return with_wrappers(model)[-1]


def with_wrappers(model: nn.Module) -> list[nn.Module]:
    """Return the model's wrappers from the outermost inwards, and the user's module last."""
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model must be a torch.nn.Module, not {type(model).__name__}; for any other model, use ConformalLayer"
        )
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return [model, *with_wrappers(model.module)]
    for name in _WRAPPED:
        if name in model._modules:
            return [model, *with_wrappers(model.get_submodule(name))]
    return [model]


def plain_name(name: str) -> str:
    """Return the name that a layer or a tensor would have if nothing were wrapped."""
    return ".".join(step for step in name.split(".") if step not in _WRAPPED)


def layers_by_name(model: nn.Module) -> dict[str, nn.Module]:
    """Return every layer by its plain name. A layer that is used in two places appears under both."""
    return {plain_name(name): module for name, module in model.named_modules(remove_duplicate=False)}


def entry_point(model: nn.Module) -> nn.Module:
    """Return the module to call: the model, or its only network if the model has no ``forward``."""
    kind: type = type(model)
    if _has_forward(kind) or "forward" in vars(model):
        return model
    networks = [child for child in model.children() if next(child.parameters(), None) is not None]
    if len(networks) != 1:
        raise ValueError(f"{type(model).__name__} has no forward method; give it one that takes inputs to predictions")
    return entry_point(unwrapped(networks[0]))


@lru_cache(maxsize=256)
def _has_forward(kind: type) -> bool:
    """Return whether a class has a ``forward`` other than the stubs of ``nn.Module`` and ``LightningModule``."""
    owner = next(base for base in kind.__mro__ if "forward" in vars(base))
    return owner is not nn.Module and owner.__name__ != "LightningModule"


def device_and_dtype(model: nn.Module) -> tuple[torch.device, torch.dtype]:
    """Return the device and dtype of the model's first floating-point tensor, or the CPU and float32 if it has none."""
    for tensors in (model.parameters(), model.buffers()):
        for tensor in tensors:
            if tensor.is_floating_point():
                return tensor.device, tensor.dtype
    return torch.device("cpu"), torch.float32


@contextmanager
def random_state_kept(device: torch.device) -> Iterator[None]:
    """Restore the global generators afterwards. Loaders and data sets draw from them even when they do not shuffle."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()
    if device.type in ("cpu", "meta"):
        torch_state_kept = torch.random.fork_rng([], device_type="cuda")  # no devices, so only the CPU's generator
    else:
        torch_state_kept = torch.random.fork_rng([device], device_type=device.type)
    try:
        with torch_state_kept:
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def own_weights(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Yield a module's parameters and persistent buffers, but not its children's or any that are still lazy."""
    not_persistent = getattr(module, "_non_persistent_buffers_set", ())
    for name, tensor in (*module._parameters.items(), *module._buffers.items()):
        if tensor is not None and name not in not_persistent and not nn.parameter.is_lazy(tensor):
            yield name, tensor


def has_compiled_parts(modules: Iterable[nn.Module]) -> bool:
    """Return whether ``torch.compile`` was applied to any of the modules, or to a method or function that one has."""
    if "torch._dynamo" not in sys.modules:
        return False
    for module in modules:
        if "_orig_mod" in module._modules or vars(module).get("_compiled_call_impl") is not None:
            return True
        if _has_compiled_method(type(module)):  # type: ignore[arg-type]
            return True
        attributes = list(vars(module).values())  # a copy, since another thread may add one
        if any(map(_is_compiled, attributes)):
            return True
    return False


@lru_cache(maxsize=512)
def _has_compiled_method(kind: type) -> bool:
    return any(_is_compiled(value) for base in kind.__mro__ for value in vars(base).values())


def _is_compiled(value: object) -> bool:
    return isinstance(value, FunctionType | MethodType) and hasattr(value, "_torchdynamo_orig_callable")
