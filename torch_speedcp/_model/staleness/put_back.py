"""Giving a model its recorded attributes for the length of one pass, and then restoring its present ones.

A *key* is a layer's name and an attribute's name, and a ``Slot`` is the place ``holder[member]`` where a value is kept.
Every change registers its reversal with the ``undo`` stack.
"""

from __future__ import annotations

import copy
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_speedcp._model.framework import Framework
from torch_speedcp._model.reading.embedding_hooks import HOOKS
from torch_speedcp._model.staleness import contents
from torch_speedcp._model.staleness.attributes import Record, Sketched
from torch_speedcp._model.staleness.contents import KIND, TRAINER, Key
from torch_speedcp._model.staleness.survey import (
    ARRAY,
    FUNCTION,
    KNOWN_FUNCTIONS,
    TENSOR,
    Opaque,
    Slot,
    Survey,
    is_within,
    tag_of,
)
from torch_speedcp._model.staleness.weights import sketch

_ABSENT = object()


def can_put_back(key: Key, record: Record, survey: Survey) -> bool:
    """Return whether a pass can show the effect of the change at ``key``."""
    path, name = key
    old = record.values.get(key, _ABSENT)
    now = survey.values.get(key)
    if name == KIND:
        is_composite = path in survey.layers and has_parts(survey.layers[path])
        return bool(path) and not is_composite and _old_layer(key, record) is not None
    if key in record.originals or old is _ABSENT:
        return True
    if name in HOOKS:  # later hooks can be left out, but one that was removed is gone
        if not isinstance(now, Opaque):
            return False
        if isinstance(old, Opaque):
            return now.identity[: len(old.identity)] == old.identity
        return len(now.summary) > len(old)
    return not isinstance(old, Opaque)


@contextmanager
def put_back(keys: list[Key], record: Record, survey: Survey, framework: Framework) -> Iterator[dict[str, nn.Module]]:
    """Give the model the recorded values at ``keys``, and yield its layers as they then are."""
    with ExitStack() as undo:
        layers = dict(survey.layers)
        layer_keys = [key for key in keys if key[1] == KIND]
        for path, _ in layer_keys:
            parent_path, _, name = path.rpartition(".")
            layers[path] = _old_layer((path, KIND), record)  # type: ignore[assignment]
            children = {**layers[parent_path]._modules, name: layers[path]}
            _swap(undo, Slot(vars(layers[parent_path]), "_modules", None), children)
        if layer_keys:
            survey = Survey(layers, framework)
            # A layer that was built anew has the default settings, so it needs all of the recorded ones.
            keys = sorted({*keys, *(key for key in record.values if (key[0], KIND) in layer_keys)})
        # A tuple that is put back as a whole may lack a position that it has now.
        tuples = {key for key in keys if isinstance(record.originals.get(key), tuple)}
        for key in keys:
            if is_within(key, tuples - {key}):
                continue
            if key[1] in HOOKS:
                _put_hooks_back(undo, key, record, layers[key[0]])
            elif key[1] != KIND and not key[1].startswith(TRAINER):
                _put_value_back(undo, key, record, survey)
        yield layers


@contextmanager
def emptied(caches: set[Key], layers: dict[str, nn.Module]) -> Iterator[None]:
    """Set the ``caches`` to None, so that the model computes them again from the tensors that it has now."""
    with ExitStack() as undo:
        for path, name in caches:
            if path in layers and name in vars(layers[path]):
                _swap(undo, Slot(vars(layers[path]), name, None), None)
        yield


def has_parts(layer: nn.Module) -> bool:
    """Return whether a layer has parameters or layers of its own. Only one without can be exchanged for a pass."""
    return bool(layer._parameters or layer._modules)


def is_cut_short(old: Any, now: Any) -> bool:
    """Return whether a large tensor is smaller than it was, so that what it lacks cannot be known."""
    if not isinstance(old, Sketched) or not hasattr(now, "shape") or len(old.shape) != len(now.shape):
        return False
    return old.shape != now.shape and all(size <= before for size, before in zip(now.shape, old.shape, strict=True))


def is_extended(old: Any, now: Any) -> bool:
    """Return whether a recorded tensor has only been added to, so that it still begins with its old values."""
    shape = old.shape if isinstance(old, Sketched) else np.shape(old[1])
    if not isinstance(now, Tensor) or now.ndim != len(shape):
        return False
    leading = now.detach()[tuple(map(slice, shape))].cpu()
    if isinstance(old, Sketched):
        return old.matches(Sketched(tuple(leading.shape), sketch(leading)))
    return leading.tolist() == old[1]


def _old_layer(key: Key, record: Record) -> nn.Module | None:
    """Return the layer that stood at ``key``, a new one of its class, or None if there is no way to get one."""
    if key in record.originals:
        return record.originals[key].eval()
    old = record.values.get(key, "Identity")
    class_name = old.summary if isinstance(old, Opaque) else old
    try:
        layer = getattr(nn, class_name)()
    except (AttributeError, TypeError):  # it is not one of torch's, or it needs arguments
        return None
    return None if layer._parameters else layer.eval()


def _put_hooks_back(undo: ExitStack, key: Key, record: Record, layer: nn.Module) -> None:
    """Give a layer its recorded hooks. If those were not kept, leave out the ones that were added since."""
    table = vars(layer)[key[1]]
    if key in record.originals:
        hooks = record.originals[key]
    else:
        old = record.values.get(key, [])
        n_old = len(old.summary if isinstance(old, Opaque) else old)
        added = contents.hooks_in(table)[n_old:]
        hooks = {handle: hook for handle, hook in table.items() if not any(hook is new for new in added)}
    _swap(undo, Slot(vars(layer), key[1], None), type(table)(hooks))


def _put_value_back(undo: ExitStack, key: Key, record: Record, survey: Survey) -> None:
    """Give an attribute its recorded value, or remove it if it had none."""
    path, name = key
    slot = survey.slots.get(key)
    if slot is None:
        holder_name, _, member = name.rpartition(".")
        holder: Any = vars(survey.layers[path])
        if holder_name:
            holder = survey.slots[path, holder_name].value if (path, holder_name) in survey.slots else None
        if not isinstance(holder, dict):
            return
        slot = Slot(holder, member, None)
    old = record.values.get(key, _ABSENT)
    if key in record.originals:
        original = record.originals[key]
        _swap(undo, slot, original.copy() if type(original) in (list, dict) else original)
    elif not isinstance(old, Opaque):
        _swap(undo, slot, _rebuilt(old, slot.value))


def _swap(undo: ExitStack, slot: Slot, value: Any) -> None:
    """Put ``value`` into a slot until ``undo`` closes. A tuple is replaced as a whole."""
    if isinstance(slot.holder, tuple):
        assert slot.parent is not None
        items = list(slot.parent.holder[slot.parent.member])
        items[slot.member] = value
        # A named tuple keeps its class through ``_make``.
        _swap(undo, slot.parent, getattr(slot.holder, "_make", tuple)(items))
    elif isinstance(slot.holder, list):
        undo.callback(slot.holder.__setitem__, slot.member, slot.holder[slot.member])
        slot.holder[slot.member] = value
    else:
        undo.callback(_set_in_dict, slot.holder, slot.member, dict.get(slot.holder, slot.member, _ABSENT))
        _set_in_dict(slot.holder, slot.member, value)


def _set_in_dict(table: dict[Any, Any], member: Any, value: Any) -> None:
    if value is _ABSENT:
        table.pop(member, None)
    elif member in table:
        dict.__setitem__(table, member, value)  # a configuration may be read-only
    else:
        table[member] = value


def _rebuilt(old: Any, now: Any) -> Any:
    """Return the value that ``old`` describes, in the dtype and on the device of what is there ``now``."""
    if isinstance(old, Sketched):
        if isinstance(now, np.ndarray):
            return _stand_in(old, torch.from_numpy(now.copy())).numpy()
        return _stand_in(old, now.detach())
    tag = tag_of(old)
    if tag == TENSOR:
        return now.new_tensor(old[1]) if isinstance(now, Tensor) else torch.tensor(old[1], device="cpu")
    if tag == ARRAY:
        return np.array(old[1], now.dtype if isinstance(now, np.ndarray) else None)
    if tag == FUNCTION:
        return next(function for function, description in KNOWN_FUNCTIONS.items() if description == old)
    return old if old is _ABSENT else copy.copy(old)


def _stand_in(old: Sketched, now: Tensor) -> Tensor:
    """Return a tensor of the old shape, in place of a large one whose values were not kept.

    A table that has only grown or shrunk keeps its leading values, so a cache gives the same output as before. Any
    other tensor is known to have had other values. Its stand-in differs from it everywhere, so that any use shows.
    """
    stand_in = now.new_ones(old.shape)
    if len(old.shape) != now.ndim:
        return stand_in
    overlap = tuple(slice(min(sizes)) for sizes in zip(old.shape, now.shape, strict=True))
    leading = now[overlap]
    if is_cut_short(old, now) or is_extended(old, now):
        stand_in[overlap] = leading
    else:
        stand_in[overlap] = (leading == 0).to(now.dtype)
    return stand_in
