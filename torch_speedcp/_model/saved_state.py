"""Giving modules their weights and attributes back, after something has written to them."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._model.module_utils import own_weights


class SavedState:
    """The weights of ``modules``, of which only those with up to ``largest`` values are copied, and their attributes.

    A larger weight comes back only if it was replaced and not overwritten.
    """

    def __init__(self, modules: Iterable[nn.Module], largest: float = math.inf) -> None:
        self._saved: list[tuple[nn.Module, list[Any], list[Any]]] = []
        for module in modules:
            weights = [
                (name, each, each.data, each.detach().to("cpu", copy=True) if each.numel() <= largest else None)
                for name, each in own_weights(module)
                if each.layout == torch.strided and not each.is_meta
            ]
            tables = [vars(module), module._parameters, module._buffers]
            self._saved.append((module, weights, [(each, dict(each)) for each in tables if isinstance(each, dict)]))

    def __enter__(self) -> None:
        pass

    def __exit__(self, *_: Any) -> None:
        self.restore()

    def restore(self, everywhere: bool = False) -> list[nn.Module]:
        """Returns the modules whose weights had changed. Unless ``everywhere``, the others keep their attributes."""
        changed = []
        for module, weights, tables in self._saved:
            now = dict(own_weights(module)) if weights else {}
            differs = [not (_is_intact(each, data, old) and now.get(name) is each) for name, each, data, old in weights]
            changed += [module] * any(differs)
            # An attribute may say what a weight holds, as a flag does that it is initialised, so both go back.
            for table, before in tables if everywhere or any(differs) else ():
                table.update({name: value for name, value in before.items() if name != "training"})
                for name in table.keys() - before.keys():
                    del table[name]
            for (_, weight, data, values), is_changed in zip(weights, differs, strict=True):
                if is_changed:
                    weight.data = data
                    if not _is_intact(weight, data, values):
                        data.copy_(values)
        return changed


def _is_intact(weight: Tensor, data: Tensor, values: Tensor | None) -> bool:
    if weight.data_ptr() != data.data_ptr() or weight.shape != data.shape:
        return False
    if values is None or torch.equal(now := weight.detach().cpu(), values):
        return True
    return now.is_floating_point() and torch.allclose(now, values, rtol=0, atol=0, equal_nan=True)
