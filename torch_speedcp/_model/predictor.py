"""``model.predict_set``."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._common.no_compile import eagerly
from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._common.warning import warn
from torch_speedcp._model.module_utils import entry_point, unwrapped, with_wrappers
from torch_speedcp._model.reading.forward_arguments import signature_of
from torch_speedcp._model.reading.graphs import graph_of
from torch_speedcp._model.reading.nested_tensors import is_graph
from torch_speedcp._model.reading.reader import Code, Feed, Origin, Reader
from torch_speedcp._model.staleness.monitor import OTHER_WEIGHTS, Inspection, Monitor
from torch_speedcp._model.staleness.weights import StaleCalibrationError
from torch_speedcp._model.version_1 import predictor_pickle
from torch_speedcp._sets.layer import ConformalLayer
from torch_speedcp._sets.results import on_device
from torch_speedcp._sets.rows import Examples, Predictions
from torch_speedcp._sets.update_state import UpdateReport
from torch_speedcp._sets.updating import update
from torch_speedcp._storage.conversion import as_builtins

_FROM_A_LOADER, _FROM_A_STEP = Origin(), Origin(hooked=True)


@dataclass(frozen=True)
class Binding:
    """A fitted ``layer``, how to read a model for it, and the check that it is still that model."""

    reader: Reader
    layer: ConformalLayer
    monitor: Monitor
    dtype: str

    def state_dict(self) -> dict[str, Any]:
        return as_builtins({**self.layer.get_extra_state(), **self.own_state()})

    def own_state(self) -> dict[str, Any]:
        """All but the layer."""
        own = {"dtype": self.dtype, "reader": self.reader.state_dict()}
        return {"format_version": FORMAT_VERSION, **self.monitor.state_dict(), **own}

    @staticmethod
    def around(layer: ConformalLayer, state: dict[str, Any], code: Code, datamodule: Any) -> Binding:
        require_known_version(state)
        reader = Reader.from_state_dict(state["reader"], code, datamodule)
        return Binding(reader, layer, Monitor.from_state_dict(state, reader), state["dtype"])


@dataclass
class Bindings:
    """A model's calibrations. Those after the first are for other weights, such as its best checkpoint's."""

    model: nn.Module
    all: list[Binding]

    def current(self) -> tuple[Binding, Inspection] | None:
        """The one for the weights that the model has now. It moves to the front, and so is tried first."""
        bindings = self.all
        for binding in bindings:
            seen = binding.monitor.inspect(self.model)
            if seen is not None:
                if binding is not bindings[0]:
                    self.all = [binding, *(each for each in bindings if each is not binding)]
                return binding, seen
        return None

    def likeliest(self) -> Binding:
        current = self.current() if self.all[1:] else None
        return self.all[0] if current is None else current[0]

    def require_current(self) -> tuple[Binding, Inspection]:
        current = self.current()
        if current is None:
            raise StaleCalibrationError(OTHER_WEIGHTS)
        before, now = current[0].dtype, str(current[1].runner.dtype)
        if now != before and "16" in now + before:
            warn(
                f"the model was calibrated in {before} and now computes in {now}, which moves its scores a little; "
                f"call model.to({before}), or calibrate again"
            )
        return current

    def read(self, batch: Any, origin: Origin | None = None) -> tuple[ConformalLayer, Predictions, Feed]:
        binding, seen = self.require_current()
        if origin is None:
            origin = _FROM_A_STEP if binding.reader.framework.is_in_a_step(self.model) else _FROM_A_LOADER
        return binding.layer, *binding.monitor.read(seen, batch, origin)


class SetPredictor:
    """A calibration bound to its model. It lives outside the module tree, so state dicts do not change."""

    def __init__(self, model: nn.Module, bindings: list[Binding]) -> None:
        self.bindings = Bindings(model, bindings)

    @property
    def layer(self) -> ConformalLayer:
        """The fitted layer, which takes the model's embedding and output to its sets."""
        return self.bindings.likeliest().layer

    @property
    def calibrators(self) -> list[Calibrator]:
        """One fitted calibrator, or one for each target and tail."""
        return self.layer.calibrators

    @eagerly
    def __call__(
        self,
        batch: Any = None,
        randomize: bool | None = None,
        *,
        alpha: float | Sequence[float] | None = None,
        **inputs: Any,
    ) -> Any:
        """The set of each row of ``batch``, given as the loader gives it, with or without its target.

        Or pass the ``inputs`` by name, as ``forward`` takes them. ``randomize`` and ``alpha`` replace those of the
        calibration for this call. The result is ``Intervals`` or ``LabelSets``, or for a list of ``alpha`` a list of
        nested ones.
        """
        if inputs or batch is None:
            batch = self._batch_of(inputs if batch is None else inputs | {"batch": batch})
        layer, rows, feed = self.bindings.read(batch)
        return on_device(layer.calibration.sets(rows, randomize, alpha), feed.device)

    @eagerly
    def quantiles(self, batch: Any, levels: Any) -> Tensor:
        """As ``ConformalLayer.quantiles``."""
        layer, rows, feed = self.bindings.read(batch)
        return on_device(layer.calibration.quantiles(rows, levels), feed.device)

    @eagerly
    def cdf(self, batch: Any, values: Any) -> Tensor:
        """As ``ConformalLayer.cdf``."""
        layer, rows, feed = self.bindings.read(batch)
        return on_device(layer.calibration.cdf(rows, values), feed.device)

    @eagerly
    def p_values(self, batch: Any, *, randomize: bool | None = None) -> Tensor:
        """Of the batch's targets if it has them, and otherwise of each label."""
        layer, rows, feed = self.bindings.read(batch)
        return on_device(layer.calibration.p_values(rows, feed.target, randomize), feed.device)

    @eagerly
    def update(self, batch: Any, *, sets: Any = None, adapt: bool = True) -> UpdateReport:
        """As ``ConformalLayer.update``, for a ``batch`` with its targets."""
        layer, rows, feed = self.bindings.read(batch)
        if feed.target is None or len(feed.target) != len(rows):
            raise ValueError(
                "update needs one target for each row; pass the batch with its targets, as the loader does"
            )
        if is_graph(feed.batch) and getattr(feed.batch, "num_graphs", 1) != len(rows):
            raise ValueError(
                "update takes every row of a batch, and some of a graph's nodes have trained or calibrated; pass "
                "the new "
                "nodes' embedding, output and target to predict_set.layer.update"
            )
        examples = Examples(**rows.tensors(), target=feed.target, name="the new rows")  # type: ignore[arg-type]
        return update(layer.calibration, examples, sets, bool(adapt), layer.settings)

    def summary(self) -> str:
        """What was inferred and chosen, and which guarantee holds."""
        binding, model = self.bindings.likeliest(), self.bindings.model
        task, *rest = binding.layer.summary().splitlines()
        no_tap = "from embed=" if binding.reader.code.embed else "none can be hooked, so the output is the embedding"
        lines = [task, f"layer: {binding.reader.plan.embedding or no_tap}", *rest]
        if (called := entry_point(model)) is not model:
            name = next(name for name, each in model.named_modules() if each is called)
            lines.insert(2, f"forward: the module has none, so the inputs are assumed to go straight to {name!r}")
        return "\n".join(lines)

    def _batch_of(self, inputs: dict[str, Any]) -> Any:
        reader, signature = self.bindings.likeliest().reader, signature_of(entry_point(self.bindings.model))
        if not inputs or ("batch" in inputs and "batch" not in signature.names):
            raise TypeError(f"predict_set takes one batch, or else forward's inputs by name, not {sorted(inputs)}")
        form = reader.plan.raw_form or reader.plan.form
        if "edge_index" in inputs and not (form.n_items or form.target_key or reader.code.split_batch):
            return graph_of(inputs)
        return form.from_names(inputs, signature)

    def __repr__(self) -> str:
        return f"<predict_set\n{self.summary()}>"

    def __getstate__(self) -> dict[str, Any]:
        """A pickle holds the versioned state, and beside it the user's own objects, which a state leaves out."""
        bindings = [
            (each.layer, each.own_state(), vars(each.reader.code), each.reader.framework.datamodule)
            for each in self.bindings.all
        ]
        return {"format_version": FORMAT_VERSION, "model": self.bindings.model, "bindings": bindings}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        pickled = pickled if "format_version" in pickled else predictor_pickle(pickled)
        require_known_version(pickled)
        # The model holds this object, so it may not be whole yet.
        bindings = [
            Binding.around(layer, state, Code(**code), data) for layer, state, code, data in pickled["bindings"]
        ]
        self.bindings = Bindings(pickled["model"], bindings)

    def __deepcopy__(self, memo: dict[int, Any]) -> SetPredictor:
        """A copy of the model shares the datamodule, and the rows by which a change is noticed."""
        originals = self.bindings.all
        for binding in originals:
            datamodule = binding.reader.framework.datamodule
            memo.setdefault(id(datamodule), datamodule)
        twin = memo[id(self)] = object.__new__(SetPredictor)
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        for own, original in zip(twin.bindings.all, originals, strict=True):
            own.monitor.record = original.monitor.record
        return twin


def attach(predictor: SetPredictor, model: nn.Module) -> None:
    # A data-parallel wrapper does not pass attributes on, and a compiled one does.
    for owner in (each for each in with_wrappers(model) if "_orig_mod" not in each._modules):
        owner.__dict__["predict_set"] = predictor


def predictor_of(model: nn.Module) -> SetPredictor | None:
    found = unwrapped(model).__dict__.get("predict_set")
    return found if isinstance(found, SetPredictor) else None
