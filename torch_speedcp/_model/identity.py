"""What makes a model the function that was calibrated, besides the weights that it used then.

An adapter can be switched, or a temperature set, with no change to any weight. Most plain attributes, though, change
nothing. So a difference counts only if the model gives another output with the old values put back.
"""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_speedcp._model.attributes import (
    HOOKS,
    Key,
    in_words,
    private_keys,
    put_back,
    same_but_for_precision,
    spoiled,
    storable,
)
from torch_speedcp._model.containers import same_but_for_rounding
from torch_speedcp._model.fingerprint import StaleCalibrationError
from torch_speedcp._model.running import View

Rerun = Callable[[Callable[[View], None]], Tensor]
_ABSENT = object()
# A changed number that the model uses may matter for some inputs only, so it is tried on this many.
_ROWS_TO_TRUST = 256
# An attribute that has had so many harmless values is a counter.
_VALUES_TO_TRUST = 8


class Attributes:
    """The attributes of a model when it was calibrated. ``volatile`` ones are set by ``forward``, or not stored."""

    def __init__(self, values: dict[Key, Any], volatile: set[Key]) -> None:
        private = private_keys(values)
        self._values = storable({key: value for key, value in values.items() if key not in private})
        self._volatile = volatile | private
        self._harmless: dict[Key, set[str]] = {}
        self._rows_tried: set[tuple[str, float]] = set()
        self._accepted = self._values

    def require_same_function(self, found: dict[Key, Any], output: Tensor, rerun: Rerun) -> None:
        """``output`` came from a model with the attributes ``found``. ``rerun`` gives it again, after an edit."""
        if found == self._accepted:
            return
        keys = (found.keys() | self._values.keys()) - self._volatile
        changed = [
            k for k in sorted(keys) if not same_but_for_precision(found.get(k, _ABSENT), self._values.get(k, _ABSENT))
        ]
        if all(self._is_harmless(key, found) for key in changed):
            self._accepted = storable(found)
        elif len(output):
            self._require_same_output(changed, found, output, rerun)
            if self._is_enough(changed, found, output, rerun):
                for key in changed:
                    self._harmless.setdefault(key, set()).add(repr(found.get(key)))

    def state_dict(self) -> dict[str, Any]:
        values = [[*key, value] for key, value in sorted(self._values.items())]
        return {"values": values, "volatile": sorted(map(list, self._volatile))}

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Attributes:
        values = {(layer, name): value for layer, name, value in state["values"]}
        return Attributes(values, {(layer, name) for layer, name in state["volatile"]})

    def _is_harmless(self, key: Key, found: dict[Key, Any]) -> bool:
        known = self._harmless.get(key, set())
        return repr(found.get(key)) in known or (len(known) >= _VALUES_TO_TRUST and key[1] not in HOOKS)

    def _require_same_output(self, changed: list[Key], found: dict[Key, Any], output: Tensor, rerun: Rerun) -> None:
        try:
            old = rerun(lambda view: put_back(view.layers, changed, self._values))
        except Exception:  # the old values no longer fit the model, so they cannot show a difference
            return
        if same_but_for_rounding(old, output) or not _is_beyond_noise(old, output, rerun(lambda view: None)):
            return
        key = min(changed, key=lambda key: (key not in found or key not in self._values, key[1].startswith("__")))
        raise StaleCalibrationError(
            f"the model has its calibrated weights but computes another function: {'.'.join(filter(None, key))} is "
            f"{in_words(key, found)} and was {in_words(key, self._values)}"
            + (f", among {len(changed)} changed attributes" if changed[1:] else "")
            + "; undo the change, such as a switch of adapter, or calibrate again with head.calibrate(model)"
        )

    def _is_enough(self, changed: list[Key], found: dict[Key, Any], output: Tensor, rerun: Rerun) -> bool:
        """Whether the batches so far settle it. One of zeros, as in a warm-up, hides a changed factor."""
        numbers = {key: spoiled(self._values[key]) for key in changed if key in self._values}
        numbers = {key: value for key, value in numbers.items() if value != self._values[key]}
        change = repr([(key, found.get(key)) for key in numbers])
        tried = {each for each in self._rows_tried if each[0] == change}
        if not tried:
            with suppress(Exception):  # a NaN that raises is one that is used
                if not numbers or not rerun(lambda view: put_back(view.layers, list(numbers), numbers)).isnan().any():
                    return True
        sums = output.reshape(len(output), -1).double().nan_to_num().sum(1)
        self._rows_tried = tried | {(change, each) for each in sums[:_ROWS_TO_TRUST].tolist()}
        return len(self._rows_tried) >= _ROWS_TO_TRUST


def _is_beyond_noise(old: Tensor, output: Tensor, again: Tensor) -> bool:
    """Whether ``old`` differs from ``output`` far more than the same model does ``again``."""
    if same_but_for_rounding(again, output) or old.shape != output.shape:
        return again.shape == output.shape
    change, noise = ((each.float() - output.float()).abs().nan_to_num(0, 0, 0).mean() for each in (old, again))
    return output.numel() >= 16 and bool(change > 5 * noise)


def poison(view: View, names: list[str]) -> None:
    """Put NaN in place of these weights of a replica, so that any use of them shows."""
    for name in names:
        path, _, own = name.rpartition(".")
        attributes = vars(view.layers[path]) if path in view.layers else {}
        for kind in ("_parameters", "_buffers"):
            tensor = attributes[kind].get(own) if type(attributes.get(kind)) is dict else None
            if tensor is not None and tensor.is_floating_point():
                attributes[kind] = {**attributes[kind], own: tensor.new_full((), torch.nan).expand(tensor.shape)}
                break
        else:
            if tensor is None and own not in attributes.get("_parameters", ()):
                raise StaleCalibrationError(f"the model has a new weight, {name}; calibrate again")


def idle_weights(view: View, called: set[str], run: Callable[[], Any]) -> list[str]:
    """The weights of modules that were not ``called``, and which no operator touches during ``run``."""
    busy = {id(view.layers[name]) for name in called} | {id(view.root)}
    idle = {
        f"{path}.{name}": tensor
        for path, module in view.layers.items()
        if id(module) not in busy and not isinstance(module, torch.jit.ScriptModule)
        for name, tensor in (*module.named_parameters(recurse=False), *module.named_buffers(recurse=False))
    }
    if not idle:
        return []
    with _Touched() as touched:
        run()
    shared = {id(each) for module in view.layers.values() if id(module) in busy for each in _tensors_of(module)}
    return [name for name, tensor in idle.items() if id(tensor) not in touched.ids | shared]


class _Touched(TorchFunctionMode):
    def __init__(self) -> None:
        super().__init__()
        self.ids: set[int] = set()

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        # Asking for a weight's shape, dtype or device is no use of it.
        if isinstance(result, Tensor) or getattr(func, "__name__", "") not in ("__get__", "is_floating_point", "size"):
            for value in (*args, *(kwargs or {}).values()):
                self.ids.update(map(id, value if isinstance(value, tuple | list) else [value]))
        return result


def _tensors_of(module: nn.Module) -> list[Tensor]:
    return [*module.parameters(recurse=False), *module.buffers(recurse=False)]
