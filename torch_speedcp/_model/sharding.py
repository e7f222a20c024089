"""Models under ``fully_shard``, whose every forward pass needs all ranks."""

from __future__ import annotations

import sys
from collections.abc import Iterable
from typing import Any

from torch import Tensor, nn


def sharded_modules(modules: Iterable[nn.Module]) -> list[Any]:
    """Return those of the modules to which ``fully_shard`` was applied."""
    sharded_class = _fsdp_class("FSDPModule")
    return [module for module in modules if isinstance(module, sharded_class)]


def reshard(sharded: list[Any]) -> None:
    """Shard the weights again. A forward pass leaves the root's gathered, for a backward pass that will not come."""
    for module in sharded:
        module.reshard()


def require_data_parallel(model: nn.Module, n_ranks: int) -> None:
    """Refuse a model that is divided over ranks by anything but ``fully_shard``, or over more than ``n_ranks``.

    We give different batches to each rank, which ranks that share one layer's arithmetic cannot take.
    """
    older_wrapper = _fsdp_class("FullyShardedDataParallel")
    if any(isinstance(module, older_wrapper) for module in model.modules()):
        raise ValueError("FullyShardedDataParallel flattens the weights; shard the model with fully_shard instead")
    sharded = sharded_modules(model.modules())
    reshard(sharded)
    sharded_weights = {id(weight) for module in sharded for weight in module.parameters()}
    for name, weight in model.named_parameters():
        mesh = getattr(weight, "device_mesh", None)
        if mesh is None:
            continue
        if id(weight) not in sharded_weights or _is_tensor_parallel(weight, mesh):
            raise ValueError(
                f"{name} is divided by tensor parallelism, and only fully_shard is served; load the checkpoint into a "
                "model that is whole or only fully sharded, and call head.calibrate(model)"
            )
        if mesh.size() > n_ranks:
            raise ValueError(
                "a sharded model needs all ranks; call head.calibrate(model) on each, with distributed=True"
            )


def _is_tensor_parallel(weight: Tensor, mesh: Any) -> bool:
    """Return whether the mesh has an axis for tensor parallelism, or the weight is divided along a second axis."""
    if not {"tp", "tensor_parallel"}.isdisjoint(mesh.mesh_dim_names or ()):
        return True
    outer_placements = getattr(weight, "placements", ())[:-1]
    return not all(placement.is_replicate() for placement in outer_placements)


def _fsdp_class(name: str) -> type | tuple[()]:
    """Return a class of FSDP for ``isinstance``, without its slow import. If nobody imported it, nothing matches."""
    return getattr(sys.modules.get("torch.distributed.fsdp"), name, ())
