"""``model.predict_set``."""

from __future__ import annotations

import copy
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from torch import Tensor, nn

from torch_speedcp._calibrators.base import FORMAT_VERSION, CalibrationWarning, Calibrator, require_known_version
from torch_speedcp._model.fingerprint import Fingerprint, Match, StaleCalibrationError
from torch_speedcp._model.identity import Attributes, poison
from torch_speedcp._model.modules import unwrapped
from torch_speedcp._model.reader import Code, Conditions, Reader, Reading
from torch_speedcp._model.running import View
from torch_speedcp._sets.eager import eagerly
from torch_speedcp._sets.layer import ConformalLayer

_STALE = (
    "the model's weights are not those that this calibration was made for, so its guarantee would not hold; load "
    "those weights, or calibrate again with head.calibrate(model)"
)


@dataclass(frozen=True)
class Binding:
    """A fitted ``layer``, how to read a model for it, and what identifies that model."""

    reader: Reader
    layer: ConformalLayer
    fingerprint: Fingerprint
    attributes: Attributes | None
    dtype: str

    def state_dict(self) -> dict[str, Any]:
        return {**self.layer.get_extra_state(), **self.own_state()}

    def own_state(self) -> dict[str, Any]:
        """All but the layer."""
        return {
            "format_version": FORMAT_VERSION,
            "weights": self.fingerprint.value,
            "unused_weights": self.fingerprint.unused,
            "attributes": self.attributes and self.attributes.state_dict(),
            "dtype": self.dtype,
            "reader": self.reader.state_dict(),
        }

    @staticmethod
    def around(layer: ConformalLayer, state: dict[str, Any], code: Code, datamodule: Any) -> Binding:
        require_known_version(state)
        attributes = state.get("attributes") and Attributes.from_state_dict(state["attributes"])
        reader = Reader.from_state_dict(state["reader"], code, datamodule)
        return Binding(reader, layer, fingerprint_in(state), attributes, state["dtype"])


class SetPredictor:
    """A calibration bound to its model. It lives outside the module tree, so state dicts do not change.

    ``bindings`` after the first are for other weights that the model may be given, such as its best checkpoint's.
    """

    def __init__(self, model: nn.Module, bindings: list[Binding]) -> None:
        self._model, self._bindings = model, bindings

    @property
    def layer(self) -> ConformalLayer:
        """The fitted layer, which takes the model's embedding and output to its sets."""
        return self._binding().layer

    @property
    def calibrators(self) -> list[Calibrator]:
        """One fitted calibrator, or one for each target and tail."""
        return self.layer.calibrators

    @eagerly
    def __call__(
        self, batch: Any, randomize: bool | None = None, *, alpha: float | Sequence[float] | None = None
    ) -> Any:
        """The set of each row of ``batch``, given as the loader gives it, with or without its target.

        ``randomize`` and ``alpha`` replace those of the calibration for this call. The result is ``Intervals`` or
        ``LabelSets``, or for a list of ``alpha`` a list of nested ones.
        """
        binding, reading = self._read(batch)
        return binding.layer._sets(reading.rows, reading.device, randomize, alpha)

    def summary(self) -> str:
        """What was inferred and chosen, and which guarantee holds."""
        binding = self._binding()
        task, *rest = binding.layer.summary().splitlines()
        no_tap = "from embed=" if binding.reader.code.embed else "none can be hooked, so the output is the embedding"
        return "\n".join([task, f"layer: {binding.reader.plan.embedding or no_tap}", *rest])

    def __repr__(self) -> str:
        return f"<predict_set\n{self.summary()}>"

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the versioned state, and beside it the user's own objects, which a state leaves out."""
        bindings = [
            (each.layer, each.own_state(), vars(each.reader.code), each.reader.runner.host.datamodule)
            for each in self._bindings
        ]
        return {"format_version": FORMAT_VERSION, "model": self._model, "bindings": bindings}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "format_version" not in pickled:
            from torch_speedcp._legacy import predictor_pickle

            pickled = predictor_pickle(pickled)
        require_known_version(pickled)
        # The model holds this object, so it may not be whole yet.
        self._model = pickled["model"]
        self._bindings = [
            Binding.around(layer, state, Code(**code), data) for layer, state, code, data in pickled["bindings"]
        ]

    def __deepcopy__(self, memo: dict[int, Any]) -> SetPredictor:
        """A copy of the model does not copy the datamodule."""
        for binding in self._bindings:
            datamodule = binding.reader.runner.host.datamodule
            memo.setdefault(id(datamodule), datamodule)
        twin = memo[id(self)] = object.__new__(SetPredictor)
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        return twin

    def _current(self) -> tuple[Binding, Match] | None:
        """The calibration for the weights that the model has now. It moves to the front, and so is tried first."""
        bindings = self._bindings
        for binding in bindings:
            match = binding.fingerprint.match(self._model)
            if match is not None:
                if binding is not bindings[0]:
                    self._bindings = [binding, *(each for each in bindings if each is not binding)]
                return binding, match
        return None

    def _binding(self) -> Binding:
        current = self._current() if self._bindings[1:] else None
        return self._bindings[0] if current is None else current[0]

    def _require_current(self) -> tuple[Binding, Match]:
        current = self._current()
        if current is None:
            raise StaleCalibrationError(_STALE)
        before, now = current[0].dtype, str(current[1].dtype)
        if now != before and "16" in now + before:
            warnings.warn(
                f"the model was calibrated in {before} and now computes in {now}, which moves its scores a little; "
                f"call model.to({before}), or calibrate again",
                CalibrationWarning,
                stacklevel=5,
            )
        return current

    def _read(self, batch: Any, test_loader: int | None = None) -> tuple[Binding, Reading]:
        """``test_loader`` is the number of a Trainer's, if the batch is straight from one."""
        binding, match = self._require_current()
        model, reader = self._model, binding.reader
        conditions = Conditions(match.device, match.dtype, reader.plan.stage)
        if test_loader is None:
            conditions.hooked = reader.runner.host.is_in_a_step(model)
        else:
            conditions = replace(conditions, stage="test", loader=test_loader)
        reading = reader.read(model, batch, conditions, partial(_guard, match.foreign) if match.foreign else None)
        if match.foreign and _has_nan(reading) and not _has_nan(reader.read(model, batch, conditions)):
            raise StaleCalibrationError(_STALE)
        if binding.attributes is not None and reading.attributes is not None:

            def rerun(edit: Any) -> Tensor:
                return reader.read(model, batch, conditions, edit).rows.output

            binding.attributes.require_same_function(reading.attributes, reading.rows.output, rerun)
        return binding, reading

    def _attach(self, model: nn.Module) -> None:
        # A data-parallel wrapper does not pass attributes on, and a compiled one does.
        for owner in (self._model, *([] if hasattr(model, "_orig_mod") else [model])):
            owner.__dict__["predict_set"] = self


def predictor_of(model: nn.Module) -> SetPredictor | None:
    found = unwrapped(model).__dict__.get("predict_set")
    return found if isinstance(found, SetPredictor) else None


def fingerprint_in(state: dict[str, Any]) -> Fingerprint:
    return Fingerprint(state["weights"], state.get("unused_weights", ()))


def _has_nan(reading: Reading) -> bool:
    return bool(reading.rows.output.isnan().any() or reading.rows.z.sum().isnan())


def _guard(foreign: list[str], view: View) -> None:
    """Weights that were idle in calibration may differ, as long as they stay idle."""
    if view.replica is None:
        raise StaleCalibrationError(_STALE)
    poison(view, foreign)
