"""A fitted layer bound to a model, and the choice among several such bindings by the model's present weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from torch import nn

from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._common.warning import warn
from torch_speedcp._model.reading.reader import Code, Feed, Origin, Reader
from torch_speedcp._model.staleness.messages import OTHER_WEIGHTS
from torch_speedcp._model.staleness.monitor import Inspection, Monitor
from torch_speedcp._model.staleness.weights import StaleCalibrationError
from torch_speedcp._sets.layer import ConformalLayer
from torch_speedcp._sets.rows import Predictions
from torch_speedcp._storage.conversion import as_builtins

_FROM_A_LOADER = Origin()
_FROM_A_STEP = Origin(hooked=True)


@dataclass(frozen=True)
class Binding:
    """One calibration of a model.

    Attributes:
        reader: how to get the embedding and the output from the model.
        layer: takes those to sets.
        monitor: checks that the model is still the one that was calibrated.
        dtype: the name of the dtype that the model then computed in.
    """

    reader: Reader
    layer: ConformalLayer
    monitor: Monitor
    dtype: str

    def state_dict(self) -> dict[str, Any]:
        """Return the calibration as builtins and tensors, as a file or a checkpoint holds it."""
        return self.layer.get_extra_state() | self.model_state()

    def model_state(self) -> dict[str, Any]:
        """Return the keys of the state that describe the model, and not the layer."""
        state = {"format_version": FORMAT_VERSION, "dtype": self.dtype, "reader": self.reader.state_dict()}
        return as_builtins(state | self.monitor.state_dict())

    @staticmethod
    def around(layer: ConformalLayer, state: dict[str, Any], code: Code, datamodule: Any) -> Binding:
        """Rebuild a binding from its stored ``state``, a layer that is loaded already, and the user's own code."""
        require_known_version(state)
        reader = Reader.from_state_dict(state["reader"], code, datamodule)
        return Binding(reader, layer, Monitor.from_state_dict(state, reader), state["dtype"])


@dataclass
class Bindings:
    """A model's calibrations. Those after the first are for other weights, such as its best checkpoint's."""

    model: nn.Module
    all: list[Binding]

    def current(self) -> tuple[Binding, Inspection] | None:
        """Return the binding for the weights that the model has now. It moves to the front, to be tried first."""
        bindings = self.all
        for binding in bindings:
            inspection = binding.monitor.inspect(self.model)
            if inspection is not None:
                if binding is not bindings[0]:
                    self.all = [binding, *(other for other in bindings if other is not binding)]
                return binding, inspection
        return None

    def likeliest(self) -> Binding:
        """Return the current binding, or else the one that was used last."""
        if len(self.all) > 1:
            self.current()
        return self.all[0]

    def require_current(self) -> tuple[Binding, Inspection]:
        """Return the current binding, or raise ``StaleCalibrationError`` if there is none."""
        current = self.current()
        if current is None:
            raise StaleCalibrationError(OTHER_WEIGHTS)
        binding, inspection = current
        dtype = str(inspection.runner.dtype)
        if dtype != binding.dtype and ("16" in dtype or "16" in binding.dtype):
            warn(
                f"the model was calibrated in {binding.dtype} and now computes in {dtype}, which moves its scores a "
                "little; calibrate again in this precision to be exact"
            )
        return current

    def read(self, batch: Any, origin: Origin | None = None) -> tuple[ConformalLayer, Predictions, Feed]:
        """Check the model and run it on ``batch``. Without an ``origin``, that is inferred."""
        binding, inspection = self.require_current()
        rows, feed = binding.monitor.read(inspection, batch, origin or self.present_origin())
        return binding.layer, rows, feed

    def present_origin(self) -> Origin:
        """Return the origin of a batch that is passed now. Inside a step it has been through the batch hooks."""
        is_in_a_step = self.all[0].reader.framework.is_in_a_step(self.model)
        return _FROM_A_STEP if is_in_a_step else _FROM_A_LOADER
