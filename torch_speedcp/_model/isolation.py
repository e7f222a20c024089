"""Keeping what a user's step writes, while it runs on a replica, from the model and its helpers."""

from __future__ import annotations

import copy
import pickle
import random
from collections import deque
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._python_dispatch import TorchDispatchMode

_GENERATORS = (np.random.Generator, np.random.RandomState, random.Random, torch.Generator)
_DEEPEST, _LARGEST_NESTED = 3, 1 << 16


class Copies:
    """Makes private copies of a module's attributes. What was one object stays one."""

    def __init__(self) -> None:
        self._made: dict[int, tuple[Any, Any]] = {}
        self._generators: list[tuple[Any, bytes]] = []

    def of(self, value: Any, depth: int = 0) -> Any:
        if id(value) not in self._made:
            self._made[id(value)] = value, value  # for a cycle
            self._made[id(value)] = value, self._copy(value, depth)
        return self._made[id(value)][1]

    def view_of(self, weight: Any) -> Any:
        """Another parameter on the same memory, whose ``data`` can be replaced."""
        if type(weight) is nn.Parameter and id(weight) not in self._made:
            self._made[id(weight)] = weight, nn.Parameter(weight.detach(), weight.requires_grad)
        return self._made.get(id(weight), (weight, weight))[1]

    def drew_numbers(self) -> bool:
        return any(pickle.dumps(generator) != before for generator, before in self._generators)

    def _copy(self, value: Any, depth: int) -> Any:
        if isinstance(value, Tensor):
            if depth and value.numel() > _LARGEST_NESTED:  # data, which a step only reads
                return value
            clone = value.detach().clone()
            return nn.Parameter(clone, value.requires_grad) if type(value) is nn.Parameter else clone
        twin: Any
        if type(value) in _GENERATORS:
            twin = copy.deepcopy(value)
            self._generators.append((twin, pickle.dumps(twin)))
            return twin
        if isinstance(value, list | dict | set | deque):
            twin = copy.copy(value)
            if depth < _DEEPEST and len(value) <= _LARGEST_NESTED and not isinstance(value, set):
                for key, item in list(value.items() if isinstance(value, dict) else enumerate(value)):
                    if (own := self.of(item, depth + 1)) is not item:
                        twin[key] = own
            return twin
        if depth < _DEEPEST and _is_plain_object(value):  # such as a meter
            twin = object.__new__(type(value))
            vars(twin).update({name: self.of(part, depth + 1) for name, part in vars(value).items()})
            return twin
        return value


class WeightsKept(TorchDispatchMode):
    """Sends this thread's writes to a model's weights, as of an average that a step updates, to copies instead."""

    def __init__(self, model: nn.Module) -> None:
        super().__init__()
        self._addresses = set(map(_address, model.parameters())) - {0}

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        args, kwargs = list(args), dict(kwargs or {})
        for place, argument in enumerate(func._schema.arguments if func._schema.is_mutable else ()):
            if argument.alias_info is not None and argument.alias_info.is_write:
                if place < len(args):
                    args[place] = self._spared(args[place])
                elif argument.name in kwargs:
                    kwargs[argument.name] = self._spared(kwargs[argument.name])
        return func(*args, **kwargs)

    def _spared(self, value: Any) -> Any:
        if isinstance(value, list | tuple):
            return [self._spared(each) for each in value]
        return value.clone() if isinstance(value, Tensor) and _address(value) in self._addresses else value


def _address(tensor: Tensor) -> int:
    has_memory = type(tensor) in (Tensor, nn.Parameter) and tensor.layout == torch.strided
    return tensor.untyped_storage().data_ptr() if has_memory else 0


def _is_plain_object(value: Any) -> bool:
    """Whether all that it is lies in its attributes, and it holds nothing that must be released."""
    kind = type(value)
    is_special = any(hasattr(kind, name) for name in ("__del__", "__slots__", "__enter__", "__getattr__"))
    is_simple = kind.__new__ is object.__new__ and hasattr(value, "__dict__") and not is_special
    return is_simple and not isinstance(value, nn.Module)
