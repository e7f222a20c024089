"""Giving modules their weights and attributes back, after something has written to them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._model.host_copies import as_bytes, is_dense, on_host
from torch_speedcp._model.module_utils import own_weights


@dataclass
class _SavedWeight:
    """A weight, the memory that it pointed to, and a copy of its values on the CPU if it was not too large."""

    module: nn.Module
    name: str
    tensor: Tensor
    memory: Tensor
    values: Tensor | None = None

    def is_in_place(self) -> bool:
        """Return whether the module still has this tensor, in the same memory."""
        is_held = dict(own_weights(self.module)).get(self.name) is self.tensor
        return is_held and self.tensor.data_ptr() == self.memory.data_ptr() and self.tensor.shape == self.memory.shape


class SavedState:
    """The weights and the attributes of some modules, as they are now.

    Only weights with up to ``largest`` values are copied. A larger one comes back if it was replaced, but not if it
    was overwritten.
    """

    def __init__(self, modules: Iterable[nn.Module], largest: float = math.inf) -> None:
        modules = list(modules)
        self._tables: list[tuple[nn.Module, dict[str, Any], dict[str, Any]]] = [
            (module, table, dict(table))
            for module in modules
            for table in (vars(module), module._parameters, module._buffers)
            if isinstance(table, dict)
        ]
        self._weights = [
            _SavedWeight(module, name, tensor, tensor.data)
            for module in modules
            for name, tensor in own_weights(module)
            if is_dense(tensor)
        ]
        self._copied = [weight for weight in self._weights if weight.tensor.numel() <= largest]
        for weight, values in zip(self._copied, on_host(weight.memory for weight in self._copied), strict=True):
            weight.values = values.clone() if weight.memory.is_cpu else values

    def restore(self, everywhere: bool = False) -> None:
        """Put the weights back, and the attributes of each module whose weights had changed.

        An attribute may say what a weight holds, as a flag does that it is initialised, so the two go back together.
        With ``everywhere``, all other modules get their attributes back as well.
        """
        overwritten = self._overwritten()
        displaced = [weight for weight in self._weights if not weight.is_in_place()]
        changed_modules = {id(weight.module) for weight in overwritten + displaced}
        for module, table, before in self._tables:
            if everywhere or id(module) in changed_modules:
                table.update({name: value for name, value in before.items() if name != "training"})
                for name in table.keys() - before.keys():
                    del table[name]
        for weight in displaced:
            weight.tensor.data = weight.memory
        for weight in overwritten:
            assert weight.values is not None
            with torch.inference_mode(weight.memory.is_inference()):
                weight.memory.copy_(weight.values)

    def _overwritten(self) -> list[_SavedWeight]:
        present = on_host(weight.memory for weight in self._copied)
        return [
            weight
            for weight, values in zip(self._copied, present, strict=True)
            if weight.values is not None and not torch.equal(as_bytes(values), as_bytes(weight.values))
        ]
