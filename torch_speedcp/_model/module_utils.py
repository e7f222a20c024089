"""The parts of a user's module, and the process's random state around it."""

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
    return with_wrappers(model)[-1]


def with_wrappers(model: nn.Module) -> list[nn.Module]:
    """From ``torch.compile``, Fabric's wrapper and the data-parallel ones inwards, to the user's module."""
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model must be a torch.nn.Module, not {type(model).__name__}; for any other model, use ConformalLayer"
        )
    is_parallel = isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel)
    inside = ["module"] if is_parallel else [name for name in _WRAPPED if name in model._modules]
    return [model, *(with_wrappers(model.get_submodule(inside[0])) if inside else [])]


def plain_name(name: str) -> str:
    """A layer's or tensor's name as it is when nothing is wrapped."""
    return ".".join(part for part in name.split(".") if part not in _WRAPPED)


def layers_by_name(model: nn.Module) -> dict[str, nn.Module]:
    return {plain_name(name): module for name, module in model.named_modules(remove_duplicate=False)}


def entry_point(model: nn.Module) -> nn.Module:
    """The module to call: the model, or its one network if it is a wrapper with no ``forward`` of its own."""
    kind: type = type(model)
    if _has_forward(kind) or "forward" in vars(model):
        return model
    networks = [child for child in model.children() if next(child.parameters(), None) is not None]
    if len(networks) != 1:
        raise ValueError(f"{type(model).__name__} has no forward method; give it one that takes inputs to predictions")
    return entry_point(unwrapped(networks[0]))


@lru_cache(maxsize=256)
def _has_forward(kind: type) -> bool:
    owner = next(each for each in kind.__mro__ if "forward" in vars(each))
    return owner is not nn.Module and owner.__name__ != "LightningModule"


def device_and_dtype(model: nn.Module) -> tuple[torch.device, torch.dtype]:
    for tensors in (model.parameters(), model.buffers()):
        for tensor in tensors:
            if tensor.is_floating_point():
                return tensor.device, tensor.dtype
    return torch.device("cpu"), torch.float32


@contextmanager
def random_state_kept(device: torch.device) -> Iterator[None]:
    """Loaders and data sets draw from the global generators, even when they do not shuffle."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    accelerator = device.type not in ("cpu", "meta")
    try:
        with torch.random.fork_rng([device] if accelerator else [], device_type=device.type if accelerator else "cuda"):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)


def own_weights(module: nn.Module) -> Iterator[tuple[str, Tensor]]:
    """Its parameters and persistent buffers, without those of its children or any that are not initialised yet."""
    passing = getattr(module, "_non_persistent_buffers_set", ())
    for name, tensor in (*module._parameters.items(), *module._buffers.items()):
        if tensor is not None and name not in passing and not nn.parameter.is_lazy(tensor):
            yield name, tensor


def has_compiled_parts(modules: Iterable[nn.Module]) -> bool:
    if "torch._dynamo" not in sys.modules:
        return False
    for module in modules:
        if "_orig_mod" in module._modules or vars(module).get("_compiled_call_impl") is not None:
            return True
        if _has_compiled_method(type(module)) or any(map(_is_compiled, list(vars(module).values()))):  # type: ignore[arg-type]
            return True
    return False


@lru_cache(maxsize=512)
def _has_compiled_method(kind: type) -> bool:
    return any(_is_compiled(value) for each in kind.__mro__ for value in vars(each).values())


def _is_compiled(value: object) -> bool:
    return isinstance(value, FunctionType | MethodType) and hasattr(value, "_torchdynamo_orig_callable")
