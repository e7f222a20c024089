"""Running a user's module and leaving it, and the process, as they were."""

from __future__ import annotations

import random
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager

import numpy as np
import torch
from torch import nn


def unwrapped(model: nn.Module) -> nn.Module:
    """The module inside ``torch.compile`` and data-parallel wrappers."""
    if not isinstance(model, nn.Module):
        raise TypeError(f"model must be a torch.nn.Module, not {type(model).__name__}")
    if isinstance(model, nn.parallel.DistributedDataParallel | nn.DataParallel):
        return unwrapped(model.module)
    inner = model._modules.get("_orig_mod")
    return model if inner is None else unwrapped(inner)


def plain_name(name: str) -> str:
    """A layer's or tensor's name as it is when nothing is compiled."""
    return ".".join(part for part in name.split(".") if part != "_orig_mod")


def layers_by_name(model: nn.Module) -> dict[str, nn.Module]:
    return {plain_name(name): module for name, module in model.named_modules(remove_duplicate=False)}


def entry_point(model: nn.Module) -> nn.Module:
    """The module to call: the model, or its one network if it is a wrapper with no ``forward`` of its own."""
    owner = next(kind for kind in type(model).__mro__ if "forward" in vars(kind))
    if owner is not nn.Module and owner.__name__ != "LightningModule":
        return model
    networks = [child for child in model.children() if next(child.parameters(), None) is not None]
    if len(networks) != 1:
        raise ValueError(f"{type(model).__name__} has no forward method; give it one that takes inputs to predictions")
    return entry_point(unwrapped(networks[0]))


def device_and_dtype(model: nn.Module) -> tuple[torch.device, torch.dtype]:
    for tensors in (model.parameters(), model.buffers()):
        for tensor in tensors:
            if tensor.is_floating_point():
                return tensor.device, tensor.dtype
    return torch.device("cpu"), torch.float32


@contextmanager
def evaluating(model: nn.Module, device: torch.device) -> Iterator[None]:
    """The same conditions for calibration and prediction: eval mode, no autocast, and no compiled graph."""
    flags = [(module, module.training) for module in model.modules()]
    with ExitStack() as stack:
        # Tensors made in inference mode, such as a lazy layer's or a cache's, would break later training.
        stack.enter_context(torch.inference_mode(False))
        stack.enter_context(torch.no_grad())
        if torch.amp.is_autocast_available(device.type) and torch.is_autocast_enabled(device.type):
            stack.enter_context(torch.autocast(device.type, enabled=False))
        if "torch._dynamo" in sys.modules:  # a compiled graph never calls hooks that were added later
            stack.enter_context(torch.compiler.set_stance("force_eager"))
        try:
            if any(flag for _, flag in flags):
                model.eval()
            yield
        finally:
            # Through train(), since a module may do more there, as an adapter does that merges its weights.
            for module, flag in flags:
                if module.training != flag:
                    module.train(flag)
                    module.training = flag


@contextmanager
def random_state_kept(device: torch.device) -> Iterator[None]:
    """Loaders and data sets draw from the global generators, even when they do not shuffle."""
    python_state, numpy_state = random.getstate(), np.random.get_state()
    accelerator = device.type != "cpu"
    try:
        with torch.random.fork_rng([device] if accelerator else [], device_type=device.type if accelerator else "cuda"):
            yield
    finally:
        random.setstate(python_state)
        np.random.set_state(numpy_state)
