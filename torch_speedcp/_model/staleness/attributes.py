"""The record of a model's attributes at calibration: how it is made, stored, and compared with the model of today.

A *key* is a layer's name and an attribute's name. A value is *private* if a file may not hold it, such as a path.
"""

from __future__ import annotations

import copy
import re
from collections.abc import Collection
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from torch_speedcp._model.host_copies import on_host
from torch_speedcp._model.module_utils import plain_name
from torch_speedcp._model.reading.embedding_hooks import HOOKS
from torch_speedcp._model.staleness import contents
from torch_speedcp._model.staleness.contents import DATAMODULE, KIND, TRAINER, Key
from torch_speedcp._model.staleness.mentions import mentions_in
from torch_speedcp._model.staleness.survey import (
    ARRAY,
    TENSOR,
    Items,
    Large,
    Opaque,
    Survey,
    is_within,
    same_value,
    tag_of,
)
from torch_speedcp._model.staleness.undo import reachable_from
from torch_speedcp._model.staleness.weights import Sketch, same_sketch, sketch

# Rounding to bfloat16 moves a sketch by about a thousandth of the tensor's norm.
SKETCH_TOLERANCE = 1e-2
# A tensor that is larger than this and took no part in the output is a data set, and would take seconds to sketch.
_LARGEST_UNUSED_TENSOR = 1 << 20
_LONGEST_STORED_LIST = 64
_WORD = re.compile(r"([A-Za-z_]\w{0,23})?")
_SECRET = re.compile("key|token|secret|passw|auth", re.IGNORECASE)
_STORABLE_NAME = re.compile(rf"({DATAMODULE}|{TRAINER}|\w+)(\.\w+)*")


@dataclass(frozen=True)
class Sketched:
    """What is recorded of a large tensor or array."""

    shape: tuple[int, ...]
    sketch: Sketch

    def matches(self, other: Sketched) -> bool:
        """Return whether both are of the same values, up to rounding."""
        return self.shape == other.shape and same_sketch(self.sketch, other.sketch, SKETCH_TOLERANCE)


@dataclass
class Record:
    """A model's attributes at calibration.

    Attributes:
        values: each value as a survey describes it, or a ``Sketched`` for a large tensor.
        state: the attributes that the model itself writes to as it runs. They are no part of its identity.
        caches: those among the ``state`` that were None until the first pass filled them.
        is_exclusive: whether passes must run one at a time, because they write to the model.
        storable: the keys of the ``values`` that may go into a file. None means that this record came from one.
        originals: functions, hooks, layers and other objects that hold no tensor, so that they can be put back.
    """

    values: dict[Key, Any]
    state: set[Key]
    caches: set[Key]
    is_exclusive: bool
    storable: set[Key] | None = None
    originals: dict[Key, Any] = field(default_factory=dict)
    _latest_sketches: dict[Key, tuple[Large, Sketched]] = field(default_factory=dict)

    @staticmethod
    def of(survey: Survey, state: set[Key], caches: set[Key], used_tensors: Collection[int]) -> Record:
        """Record a survey, leaving out the model's own ``state``.

        ``used_tensors`` are the ids of the tensors that a pass gave to an operator. A very large tensor is recorded
        only if it is among them.
        """
        # A dict of which the model writes one member is known by its other members.
        partly_written = {(path, name.rpartition(".")[0]) for path, name in state}
        values = {
            key: value
            for key, value in survey.values.items()
            if not is_within(key, state) and key not in partly_written
        }
        large = [key for key, value in values.items() if isinstance(value, Large)]
        for key in large:
            is_used = id(survey.slots[key].value) in used_tensors
            if np.prod(values.pop(key).shape) <= _LARGEST_UNUSED_TENSOR or is_used:
                values[key] = None
        values |= _sketches_in(survey, [key for key in large if key in values])
        layer_names = {name for path in survey.layers for name in path.split(".")}
        storable = {key for key, value in values.items() if _is_storable(key, value, survey, layer_names)}
        return Record(values, state, caches, bool(state), storable, _originals(survey, values))

    def state_dict(self) -> dict[str, Any]:
        """Return what a file may hold of this record."""
        values = []
        tensors = []
        storable = self.storable
        if storable is None:
            storable = {key for key, value in self.values.items() if value is not _PRIVATE}
        for key in sorted(storable):
            value = self.values[key]
            if isinstance(value, Sketched):
                tensors.append([*key, [list(value.shape), value.sketch]])
            else:
                values.append([*key, value.summary if isinstance(value, Opaque) else value])
        # A private value is listed without its content, so that it does not pass for a new attribute after a load.
        private = [key for key in self.values.keys() - storable if "." not in key[1]]
        return {
            "values": values,
            "tensors": tensors,
            "volatile": _listed(self.state),
            "caches": _listed(self.caches),
            "private": _listed(private),
            "is_exclusive": self.is_exclusive,
        }

    @staticmethod
    def from_state_dict(stored: dict[str, Any]) -> Record:
        """Read a record of version 2 or later. Versions 2 and 3 list private values among the volatile ones."""
        values = {(plain_name(path), name): value for path, name, value in stored["values"]}
        for path, name, (shape, numbers) in stored.get("tensors", ()):
            values[plain_name(path), name] = Sketched(tuple(shape), numbers)
        state = _keys(stored["volatile"])
        # Those versions also recorded a whole dict although the model wrote to one of its members.
        partly_written = {(path, name.rpartition(".")[0]) for path, name in state}
        values = {
            key: value for key, value in values.items() if not is_within(key, state) and key not in partly_written
        }
        values |= dict.fromkeys(_keys(stored.get("private", ())), _PRIVATE)
        return Record(values, state, _keys(stored.get("caches", ())), stored.get("is_exclusive", bool(state)))

    def changed_keys(self, survey: Survey, skipped: Collection[Key]) -> list[Key]:
        """Return the keys at which the surveyed model differs."""
        sketched = self._present_sketches(survey)
        changed = []
        for key in sorted(self.values.keys() | survey.values.keys()):
            if is_within(key, skipped):
                continue
            if key not in self.values:
                has_changed = self._is_new_setting(key, survey)
            elif key not in survey.values:
                has_changed = self._is_missed(key, survey)
            else:
                has_changed = _differs(self.values[key], sketched.get(key, survey.values[key]))
            if has_changed:
                changed.append(key)
        return changed

    def grown_lists(self, survey: Survey) -> set[Key]:
        """Return the lists that have become longer, as logs and registries of callbacks do.

        Two kinds are left out, since they may well change the output: a list that has gained only names of layers, and
        one that was not empty and has gained only functions.
        """
        layer_names = {name for path in survey.layers for name in path.split(".")}
        grown = set()
        for key, old in self.values.items():
            now = survey.slots[key].value if key in survey.slots else None
            if type(now) is not list:
                continue
            if isinstance(old, Opaque) and isinstance(old.identity, Items):
                added = now[old.identity.count :]
            elif type(old) is list and contents.is_collection_of_scalars(now[: len(old)]) and now[: len(old)] == old:
                added = now[len(old) :]
            else:
                continue
            has_more_layers = all(type(item) is str and item in layer_names for item in added)
            is_longer_pipeline = len(added) < len(now) and all(map(callable, added))
            if not (has_more_layers or is_longer_pipeline):
                grown.add(key)
        return grown

    def _present_sketches(self, survey: Survey) -> dict[Key, Sketched]:
        """Return sketches of the recorded large tensors as they are now. Each is computed once for each change."""
        large = {
            key: value
            for key, value in survey.values.items()
            if isinstance(value, Large) and isinstance(self.values.get(key), Sketched)
        }
        sketches = {key: sketched for key, (was, sketched) in self._latest_sketches.items() if large.get(key) == was}
        sketches |= _sketches_in(survey, [key for key in large if key not in sketches])
        self._latest_sketches = {key: (large[key], sketches[key]) for key in large}
        return sketches

    def _is_new_setting(self, key: Key, survey: Survey) -> bool:
        """Return whether an attribute or layer that did not exist at calibration can change the output.

        The model ran without the attribute. So it can matter only if it hides a default of the class, or if the code
        asks for it by a string, as in ``getattr(self, "scale", 1)``.
        """
        path, name = key
        layer = survey.layers[path]
        if name == KIND:  # a new layer with weights is watched through those
            return next(layer.parameters(), None) is None and not layer._modules
        if (path, KIND) not in self.values or name.startswith(TRAINER):
            return False
        if name in HOOKS:
            return True
        holder_name, _, member = name.rpartition(".")
        if self.storable is None:
            # A file does not say which objects, or which members of an attribute, it has left out.
            if holder_name or isinstance(survey.values[key], Opaque | Large):
                return False
        elif holder_name and (path, holder_name) not in self.values:
            return False
        kind: type = type(layer)
        hides_a_default = not holder_name and hasattr(kind, name)
        is_asked_for = member in mentions_in(kind).texts and not isinstance(survey.values[key], Large)
        return hides_a_default or is_asked_for

    def _is_missed(self, key: Key, survey: Survey) -> bool:
        """Return whether a recorded key that is gone can matter."""
        path, name = key
        old = self.values[key]
        if name == KIND:
            parent = survey.layers.get(path.rpartition(".")[0])
            is_python = parent is not None and not isinstance(parent, torch.jit.ScriptModule)
            return is_python and path not in survey.layers and (key in self.originals or old not in ("", _PRIVATE))
        if (path, KIND) not in survey.values or old is _PRIVATE or isinstance(old, Sketched):
            return False
        if "." in name:
            holder_key = (path, name.rpartition(".")[0])
            return holder_key in survey.slots and isinstance(survey.slots[holder_key].value, dict)
        return True


class _Private:
    """Stands for a value that a file did not hold."""

    def __repr__(self) -> str:
        return "a value that is not stored"


_PRIVATE = _Private()


def _sketches_in(survey: Survey, keys: list[Key]) -> dict[Key, Sketched]:
    """Sketch the large tensors and arrays at ``keys``."""
    values = [survey.slots[key].value for key in keys]
    tensors = (value if isinstance(value, Tensor) else torch.from_numpy(value.astype(np.float64)) for value in values)
    return {
        key: Sketched(tuple(tensor.shape), sketch(tensor)) for key, tensor in zip(keys, on_host(tensors), strict=True)
    }


def _differs(old: Any, now: Any) -> bool:
    """Return whether the description ``now`` differs from the recorded one. A private value cannot be compared."""
    if old is _PRIVATE:
        return False
    if isinstance(old, Sketched):
        if isinstance(now, Sketched):
            return not old.matches(now)
        # None in its place is a cache that has not been filled yet.
        return tag_of(now) in (TENSOR, ARRAY)
    return not same_value(old, now)


def _originals(survey: Survey, values: dict[Key, Any]) -> dict[Key, Any]:
    """Return the objects among ``values`` that can be kept without keeping a tensor alive."""
    originals: dict[Key, Any] = {}
    for key, value in values.items():
        if not isinstance(value, Opaque):
            continue
        path, name = key
        layer = survey.layers[path]
        if name == KIND:
            original: Any = layer
            held = [*layer._modules.values(), *layer._parameters.values(), layer._buffers, *vars(layer).values()]
            if layer._modules or not path:
                continue
        elif name in HOOKS:
            original = dict(vars(layer)[name])
            held = list(original.values())
        else:
            original = survey.slots[key].value
            held = [original]
            if isinstance(original, list | dict):
                if len(original) > _LONGEST_STORED_LIST or type(original) not in (list, dict):
                    continue
                original = copy.copy(original)
        if not any(_is_data(item, survey.layers[""]) for item in reachable_from(held)):
            originals[key] = original
    return originals


def _is_data(value: Any, model: nn.Module) -> bool:
    """Return whether keeping ``value`` could keep a tensor or a large array alive."""
    if isinstance(value, nn.Module):
        return value is not model
    if isinstance(value, np.ndarray):
        return value.size > contents.LARGEST_SMALL_TENSOR or value.base is not None
    # We do not look inside an optimiser, a loader or a frame, and those do hold data.
    return isinstance(value, Tensor) or type(value).__module__.startswith(("torch", "pandas"))


def _is_storable(key: Key, value: Any, survey: Survey, layer_names: set[str]) -> bool:
    """Return whether a file may hold this value. A path, a password or a list of ids belongs in none."""
    name = key[1]
    if not _STORABLE_NAME.fullmatch(name):
        return False
    if isinstance(value, Sketched):
        return True
    if isinstance(value, Opaque):
        return value.summary is not None
    if key in survey.slots and not survey.slots[key].is_setting:
        return tag_of(value) is not None and isinstance(survey.slots[key].value, Tensor)
    if tag_of(value):
        return True
    if isinstance(value, set | frozenset):
        return False
    items = [value]
    if isinstance(value, list | tuple | dict):
        if len(value) > _LONGEST_STORED_LIST:
            return False
        items = [*value, *value.values()] if isinstance(value, dict) else list(value)
    texts = [item for item in items if isinstance(item, str) and item not in layer_names]
    return not any(_SECRET.search(name) or not _WORD.fullmatch(text) for text in texts)


def _listed(keys: Collection[Key]) -> list[list[str]]:
    return sorted([path, name] for path, name in keys if _STORABLE_NAME.fullmatch(name))


def _keys(listed: Collection[list[str]]) -> set[Key]:
    return {(plain_name(path), name) for path, name in listed}
