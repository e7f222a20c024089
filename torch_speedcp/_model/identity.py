"""What makes a model the function that was calibrated, besides the weights that it used then.

An adapter can be switched, or a temperature set, with no change to any weight. Most plain attributes, though, change
nothing. So a difference counts only if the model gives another output with the old values put back.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor, nn
from torch.overrides import TorchFunctionMode

from torch_speedcp._model.attributes import Key, in_words, put_back, storable
from torch_speedcp._model.containers import same_but_for_rounding
from torch_speedcp._model.fingerprint import StaleCalibrationError
from torch_speedcp._model.running import View

_ABSENT = object()
_REMEMBERED = 1024


class Attributes:
    """The plain attributes of a model's modules when it was calibrated. ``volatile`` ones are set by ``forward``."""

    def __init__(self, values: dict[Key, Any], volatile: set[Key]) -> None:
        self._values, self._volatile = storable(values), volatile
        self._harmless: set[tuple[Key, str]] = set()

    def require_same_function(
        self, found: dict[Key, Any], output: Tensor, rerun: Callable[[Callable[[View], None]], Tensor]
    ) -> None:
        """``output`` came from a model with the attributes ``found``. ``rerun`` gives it again, after an edit."""
        if found == self._values:
            return
        keys = (found.keys() | self._values.keys()) - self._volatile
        changes = {
            (key, repr(found.get(key))) for key in keys if found.get(key, _ABSENT) != self._values.get(key, _ABSENT)
        }
        if changes <= self._harmless or len(output) == 0:
            return
        changed = sorted(key for key, _ in changes)
        try:
            old = rerun(lambda view: put_back(view.layers, changed, self._values))
        except Exception:  # the old values no longer fit the model, so they cannot show a difference
            old = output
        if not same_but_for_rounding(old, output) and same_but_for_rounding(rerun(lambda view: None), output):
            key = min(changed, key=lambda key: (key not in found or key not in self._values, key[1].startswith("__")))
            raise StaleCalibrationError(
                f"the model has its calibrated weights but computes another function: {'.'.join(filter(None, key))} is "
                f"{in_words(key, found)} and was {in_words(key, self._values)}"
                + (f", among {len(changed)} changed attributes" if changed[1:] else "")
                + "; undo the change, such as a switch of adapter, or calibrate again with head.calibrate(model)"
            )
        self._harmless = changes | (self._harmless if len(self._harmless) < _REMEMBERED else set())

    def state_dict(self) -> dict[str, Any]:
        values = [[*key, value] for key, value in sorted(self._values.items())]
        return {"values": values, "volatile": sorted(map(list, self._volatile))}

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Attributes:
        values = {(layer, name): value for layer, name, value in state["values"]}
        return Attributes(values, {(layer, name) for layer, name in state["volatile"]})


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
