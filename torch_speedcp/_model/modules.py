"""The parts of a user's module, and the process's random state around it."""

from __future__ import annotations

import random
from collections.abc import Iterator
from contextlib import contextmanager
from functools import lru_cache

import numpy as np
import torch
from torch import nn


def unwrapped(model: nn.Module) -> nn.Module:
    """The module inside ``torch.compile`` and data-parallel wrappers."""
    if not isinstance(model, nn.Module):
        raise TypeError(
            f"model must be a torch.nn.Module, not {type(model).__name__}; for any other model, use ConformalLayer"
        )
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrapped(model.module)
    return unwrapped(model.get_submodule("_orig_mod")) if "_orig_mod" in model._modules else model


def plain_name(name: str) -> str:
    """A layer's or tensor's name as it is when nothing is compiled."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod")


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


def random_state() -> tuple[object, ...]:
    """Of the global generators on the CPU, in a form that can be compared."""
    _, key, *rest = np.random.get_state()
    return random.getstate(), np.asarray(key).tobytes(), rest, torch.get_rng_state().numpy().tobytes()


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
