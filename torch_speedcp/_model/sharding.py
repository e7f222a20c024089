"""Models under ``fully_shard``, whose every forward pass needs all ranks."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

from torch import nn


def sharded_modules(modules: Iterable[nn.Module]) -> list[Any]:
    kind = getattr(sys.modules.get("torch.distributed.fsdp"), "FSDPModule", ())
    return [module for module in modules if isinstance(module, kind)]


def reshard(sharded: list[Any]) -> None:
    """A forward pass leaves the root's weights gathered, for a backward pass that will not come."""
    for module in sharded:
        module.reshard()


def require_data_parallel(model: nn.Module, n_ranks: int) -> None:
    """Each rank gets batches of its own, which ranks that share one layer's arithmetic cannot take."""
    first_version = getattr(sys.modules.get("torch.distributed.fsdp"), "FullyShardedDataParallel", ())
    if any(isinstance(module, first_version) for module in model.modules()):
        raise ValueError("FullyShardedDataParallel flattens the weights; shard the model with fully_shard instead")
    sharded = sharded_modules(model.modules())
    reshard(sharded)
    managed = {id(weight) for module in sharded for weight in module.parameters()}
    for name, weight in model.named_parameters():
        if (mesh := getattr(weight, "device_mesh", None)) is None:
            continue
        is_for_tensors = not {"tp", "tensor_parallel"}.isdisjoint(mesh.mesh_dim_names or ())
        is_divided_twice = not all(each.is_replicate() for each in getattr(weight, "placements", ())[:-1])
        if id(weight) not in managed or is_for_tensors or is_divided_twice:
            raise ValueError(
                f"{name} is divided by tensor parallelism, and only fully_shard is served; load the checkpoint into a "
                "model that is whole or only fully sharded, and call head.calibrate(model)"
            )
        if mesh.size() > n_ranks:
            raise ValueError(
                "a sharded model needs all ranks; call head.calibrate(model) on each, with distributed=True"
            )
