"""What ``forward`` writes to a replica, and which of that the model itself should get."""

from __future__ import annotations

import operator
from collections import OrderedDict, defaultdict
from typing import Any

import torch
from torch import Tensor, nn

from torch_speedcp._model.attributes import HOOKS

# Observers, counters and scratch space are small. Quantised weights may be buffers too, and are too large to copy.
_LARGEST_BUFFER, _LONGEST_CONTAINER = 1 << 16, 1024
_ABSENT = object()


class Writes:
    """Watches the copies in ``pairs`` of (module, copy) from now on, but for their ``unread`` attributes.

    A copy shares the model's buffers, lists and dicts unless it is made ``private``.
    """

    def __init__(self, pairs: list[tuple[nn.Module, nn.Module]], unread: frozenset[str], private: bool) -> None:
        self._pairs, self._unread = pairs, unread
        # Each original, its copy, and what the copy held at first.
        self._buffers: list[tuple[dict[str, Any], dict[str, Any], dict[str, Any]]] = []
        self._containers: dict[int, tuple[Any, Any, Any]] = {}
        # Containers within those, and what they held.
        self._shared: list[tuple[Any, Any]] = []
        self._kept_tensors = self._bypassed = False
        for _, twin in pairs if private else ():
            self._make_private(vars(twin))
        self._snapshots, self._n_hooks = [vars(twin).copy() for _, twin in pairs], self._count_hooks()

    def needed_privacy(self) -> bool:
        """Whether the run changed a buffer or a hook, or kept tensors in a list or a dict for a later step."""
        return self._kept_tensors or self._keeps_tensors() or self._changed_state()

    def bypassed(self) -> bool:
        """Whether the run wrote to one of the model's own lists or dicts, which no copy then kept apart."""
        watched = [(original, before) for original, _, before in self._containers.values()] + self._shared
        return self._bypassed or any(not _same_items(*pair) for pair in watched)

    def publish(self) -> list[tuple[nn.Module, str]]:
        """Hand what ``forward`` set, such as caches, to the model, as if it had run itself, and say what that was.

        Buffers and hooks are never handed over. If they changed then nothing is, lest a flag come without them.
        """
        written = []
        for (module, twin), before in zip(self._pairs, self._snapshots, strict=True):
            now = vars(twin)
            try:
                if now == before:  # quick, since it compares by identity first
                    continue
            except Exception:  # a tensor or an array has been replaced
                pass
            names = [name for name in now.keys() - self._unread if now[name] is not before.get(name, _ABSENT)]
            written += [(module, twin, name) for name in names]
            before.update(now)
        if (written or self._containers) and not self._changed_state():
            self._kept_tensors, self._bypassed = self._kept_tensors or self._keeps_tensors(), self.bypassed()
            for module, twin, name in written:
                vars(module)[name] = vars(twin)[name]
            for original, own, before in self._containers.values():
                _merge(original, own, before)
        counts = zip(self._pairs, self._count_hooks(), self._n_hooks, strict=True) if written else ()
        hooked = [(twin, name) for (_, twin), now, before in counts if now != before for name in HOOKS]
        return [(twin, name) for _, twin, name in written] + hooked

    def _make_private(self, attributes: dict[str, Any]) -> None:
        original, passing = attributes["_buffers"], attributes["_non_persistent_buffers_set"]
        small = [name for name, each in original.items() if type(each) is Tensor and each.numel() <= _LARGEST_BUFFER]
        if clones := {name: original[name].clone() for name in small if name not in passing}:
            attributes["_buffers"] = original | clones
            self._buffers.append((original, attributes["_buffers"], original | clones))
        for name in attributes.keys() - self._unread:
            value = attributes[name]
            if _is_container(value):
                attributes[name] = self._containers.setdefault(id(value), (value, value.copy(), value.copy()))[1]
                self._shared += [(item, item.copy()) for item in _items(value) if _is_container(item)]

    def _keeps_tensors(self) -> bool:
        changed = [own for _, own, before in self._containers.values() if not _same_items(own, before)]
        return any(isinstance(item, Tensor | list | tuple) for each in changed for item in _items(each))

    def _changed_state(self) -> bool:
        for original, own, before in self._buffers:
            clones = {name: each for name, each in before.items() if each is not original.get(name, each)}
            if not _same_items(own, before):
                return True
            if any(each._version or not same_tensor(each, original[name]) for name, each in clones.items()):
                return True
        return self._count_hooks() != self._n_hooks

    def _count_hooks(self) -> list[int]:
        return [len(twin._forward_hooks) + len(twin._forward_pre_hooks) for _, twin in self._pairs]


def same_tensor(a: Tensor, b: Tensor | None) -> bool:
    if b is None or a.requires_grad != b.requires_grad or a.shape != b.shape:
        return False
    return a.layout != torch.strided or torch.equal(a, b)


def _is_container(value: Any) -> bool:
    return type(value) in (list, dict, OrderedDict, defaultdict) and len(value) <= _LONGEST_CONTAINER


def _items(container: Any) -> list[Any]:
    return list(container.values() if isinstance(container, dict) else container)


def _same_items(a: Any, b: Any) -> bool:
    return len(a) == len(b) and all(map(operator.is_, _items(a), _items(b)))


def _merge(original: Any, own: Any, before: Any) -> None:
    """In place, since the user may hold ``original``. Afterwards ``before`` is up to date."""
    if _same_items(own, before):
        return
    if isinstance(own, dict):
        original.update({key: value for key, value in own.items() if value is not before.get(key, _ABSENT)})
        for key in before.keys() - own.keys():
            original.pop(key, None)
        before.clear()
        before.update(own)
        return
    if _same_items(own[: len(before)], before):
        original.extend(own[len(before) :])
    else:
        original[:] = own
    before[:] = own
