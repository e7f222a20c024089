"""Checking, before each request, that a model is still the function that was calibrated.

1. A ``Stamp`` says cheaply whether anything has changed. If nothing has, the request is one plain pass.
2. If a weight has changed, the ``Fingerprint`` decides.
3. If an attribute differs from the ``Record``, the output decides, since most attributes change nothing. A
   ``Comparison`` runs the request's own batch with the recorded values first, and undoes whatever that writes.

What the model writes to itself as it runs is its state, and not a change. A check that cannot tell warns once.
"""

from __future__ import annotations

from collections import Counter
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torch_speedcp._common.warning import warn
from torch_speedcp._model.reading.embedding_hooks import HOOKS
from torch_speedcp._model.reading.reader import Feed, Origin, Reader
from torch_speedcp._model.runner import NOTHING, Runner, alone_with
from torch_speedcp._model.sharding import reshard, sharded_modules
from torch_speedcp._model.staleness.attributes import Record, Sketched, in_words, sketches_in
from torch_speedcp._model.staleness.comparison import Comparison, Verdict, same_predictions
from torch_speedcp._model.staleness.contents import KIND, Key
from torch_speedcp._model.staleness.mentions import assigned_by_forward, may_be_read
from torch_speedcp._model.staleness.put_back import can_put_back, is_cut_short
from torch_speedcp._model.staleness.stamp import Stamp
from torch_speedcp._model.staleness.survey import Large, Opaque, Survey, is_within, same_value
from torch_speedcp._model.staleness.tensor_marks import TensorMarks
from torch_speedcp._model.staleness.weights import Fingerprint, StaleCalibrationError, UsedTensors, WeightChanges
from torch_speedcp._sets.rows import Predictions

OTHER_WEIGHTS = (
    "the model's weights are not those that this calibration was made for, so its guarantee would not hold; load "
    "those weights, or calibrate again with head.calibrate(model)"
)
# A changed attribute may matter for some inputs only, so it is tried on this many different rows.
_ROWS_TO_TRUST = 256
# An attribute that has changed so often to no effect is a counter.
_CHANGES_TO_TRUST = 8
_ABSENT = Opaque("absent")


@dataclass
class Inspection:
    """What is known about a model while its ``stamp`` is current.

    Attributes:
        weights: None if the model has other weights than the calibrated ones.
        assignable: recorded attributes that the model's code may assign, although no pass was seen to.
        is_settled: whether its attributes need no further check.
    """

    runner: Runner
    stamp: Stamp
    weights: WeightChanges | None
    assignable: set[Key]
    is_settled: bool = False


class Monitor:
    """Reads batches with a model for as long as it is the calibrated function. Format version 1 has no ``record``."""

    def __init__(self, reader: Reader, fingerprint: Fingerprint, record: Record | None) -> None:
        self.fingerprint = fingerprint
        self.record = record
        self._reader = reader
        self._latest: Inspection | None = None
        self._rewritten_marks: TensorMarks | None = None
        self._is_exclusive = bool(fingerprint.rewritten or fingerprint.carried or (record and record.is_exclusive))
        # The model's own state, logs and counters.
        self._skipped: set[Key] = set() if record is None else set(record.state)
        # The changed values that need no further pass, and the evidence on those that do.
        self._accepted: dict[Key, Any] = {}
        self._under_trial: dict[Key, Any] = {}
        self._rows_tried: set[float] = set()
        self._n_changes: Counter[Key] = Counter()
        self._sketches: dict[Key, tuple[Large, Sketched]] = {}
        self._warned_of: set[str] = set()

    def state_dict(self) -> dict[str, Any]:
        """Return the keys that identify the model in a stored calibration."""
        attributes = None if self.record is None else self.record.state_dict()
        return {**self.fingerprint.state_dict(), "attributes": attributes}

    @staticmethod
    def from_state_dict(state: dict[str, Any], reader: Reader) -> Monitor:
        """Rebuild the monitor of a stored calibration of any version."""
        record = Record.from_state_dict(state["attributes"]) if state.get("attributes") else None
        return Monitor(reader, Fingerprint.from_state_dict(state), record)

    def use_record(self, record: Record | None) -> None:
        """Replace the record that a state gave with the fuller one of the process that calibrated."""
        self.record = record
        self._skipped = set() if record is None else set(record.state)

    def accept(self, model: nn.Module) -> None:
        """Take note that the fingerprint and the record have just been made of ``model``."""
        runner = self._runner_for(model)
        self._latest = Inspection(runner, self._stamp_of(runner), WeightChanges(), self._assignable(runner), True)
        self._rewritten_marks = self._marks_of_rewritten(runner)

    def has_same_weights(self, model: nn.Module) -> bool:
        """Return whether the model has the calibrated weights. This leaves what is known for requests as it is."""
        return self.fingerprint.differing(model) is not None

    def inspect(self, model: nn.Module) -> Inspection | None:
        """Look at the model without running it. Return None if it has other weights."""
        latest = self._latest
        reshard(sharded_modules(model.modules()) if latest is None else latest.runner.sharded)
        if latest is None or self.fingerprint.rewritten or not latest.stamp.is_current():
            # Another thread may have the recorded values in place for a moment.
            with alone_with(model):
                latest = self._latest = self._inspect_anew(model)
        return None if latest.weights is None else latest

    def read(self, inspection: Inspection, batch: Any, origin: Origin) -> tuple[Predictions, Feed]:
        """Run the inspected model on a batch.

        Raises:
            StaleCalibrationError: if the model turns out to be another function.
        """
        model = inspection.runner.model
        if not inspection.is_settled:
            with alone_with(model):
                comparison = self._comparison_for(inspection, batch, origin)
                if comparison is not None:
                    return self._compared_pass(inspection, comparison)
        with alone_with(model) if self._is_exclusive else NOTHING:
            result = self._users_pass(inspection, batch, origin)
        if inspection.assignable and not inspection.stamp.is_current():
            with alone_with(model):
                self._take_note_of_caches(inspection)
        return result

    def _take_note_of_caches(self, inspection: Inspection) -> None:
        """Treat as the model's state what the pass has just assigned. Any other change may be another thread's."""
        assert self.record is not None
        survey = Survey(inspection.runner.layers, self._reader.framework, frozenset(self._skipped))
        changed = self.record.changed_keys(survey, self._sketches_in(survey, self.record), self._skipped)
        assigned = [key for key in changed if is_within(key, inspection.assignable)]
        self._skip({key for key in assigned if not self._is_accepted(key, survey)}, inspection)

    def _inspect_anew(self, model: nn.Module) -> Inspection:
        latest = self._latest
        if latest is not None and self.fingerprint.rewritten:
            if self._marks_of_rewritten(latest.runner) != self._rewritten_marks:
                latest = None
            elif latest.stamp.is_current():
                return latest
        runner = self._runner_for(model)
        stamp = self._stamp_of(runner)
        if latest is not None and stamp.weight_marks == latest.stamp.weight_marks:
            # With no record, it is not known who has changed an attribute. It may be the model, in every pass.
            self._is_exclusive = self._is_exclusive or self.record is None
            return Inspection(runner, stamp, latest.weights, self._assignable(runner))
        weights = self.fingerprint.differing(model)
        self._rewritten_marks = self._marks_of_rewritten(runner)
        for name in weights.doubtful if weights else ():
            self._warn_once(name, "the model also writes to it as it runs")
        return Inspection(runner, stamp, weights, self._assignable(runner))

    def _users_pass(self, inspection: Inspection, batch: Any, origin: Origin) -> tuple[Predictions, Feed]:
        """Make the one plain pass that the user asked for."""
        assert inspection.weights is not None
        if inspection.weights.foreign:
            with UsedTensors() as used:
                result = self._reader.read(inspection.runner, batch, origin)
            if not used.ids.isdisjoint(map(id, _weights_named(inspection.weights.foreign, inspection.runner))):
                raise StaleCalibrationError(OTHER_WEIGHTS)
        else:
            result = self._reader.read(inspection.runner, batch, origin)
        if self.fingerprint.rewritten:
            self._rewritten_marks = self._marks_of_rewritten(inspection.runner)
        return result

    def _comparison_for(self, inspection: Inspection, batch: Any, origin: Origin) -> Comparison | None:
        """Find out what has changed. Return None, and settle the inspection, if no further pass is called for."""
        record = self.record
        runner = inspection.runner
        if record is None or inspection.is_settled:
            inspection.is_settled = True
            return None
        survey = Survey(runner.layers, self._reader.framework, frozenset(self._skipped))
        self._skip(record.grown_lists(survey), inspection)
        changed = record.changed_keys(survey, self._sketches_in(survey, record), self._skipped)
        testable = [key for key in changed if not runner.sharded and can_put_back(key, record, survey)]
        for key in changed:
            if key not in testable:
                self._warn_of_untested(key, record, survey, bool(runner.sharded))
        if all(self._is_accepted(key, survey) for key in testable):
            inspection.is_settled = True
            return None
        written_weights = _weights_named([*self.fingerprint.rewritten, *self.fingerprint.carried], runner)
        has_foreign = bool(inspection.weights and inspection.weights.foreign)
        return Comparison(self._reader, runner, record, survey, testable, batch, origin, written_weights, has_foreign)

    def _compared_pass(self, inspection: Inspection, comparison: Comparison) -> tuple[Predictions, Feed]:
        """Run the batch with the recorded values, and then as the user asked."""
        survey = comparison.survey
        start = comparison.snapshot()
        old = comparison.run(comparison.changed)
        rows, feed = self._users_pass(inspection, comparison.batch, comparison.origin)
        written = Survey(inspection.runner.layers, self._reader.framework, survey.skipped).written_since(survey)
        verdict = Verdict.SAME
        needs_a_closer_look = old is None or not same_predictions(old, rows)
        if needs_a_closer_look:
            start.restore()
            verdict = comparison.judge(written)

        # What the passes wrote is the model's own state, which the calibration data did not happen to touch.
        self._skip(written, inspection)
        self._is_exclusive = self._is_exclusive or bool(written)
        keys = [key for key in comparison.changed if not is_within(key, written)]
        if verdict is Verdict.DIFFERENT:
            raise StaleCalibrationError(_another_function(keys, comparison.record, survey))
        if needs_a_closer_look:
            rows, feed = self._users_pass(inspection, comparison.batch, comparison.origin)

        keys = [key for key in keys if not self._is_accepted(key, survey)]
        for key in keys:
            if key in survey.slots and is_cut_short(comparison.record.values.get(key), survey.slots[key].value):
                self._warn_once(_name_of(key), "it is smaller than it was, which is harmless for a cache")
        if verdict is Verdict.UNKNOWN and keys:
            self._warn_once(_name_of(keys[0]), "no pass with its old value could be compared with the present one")
        if self._is_enough_evidence(keys, survey, rows) or verdict is Verdict.UNKNOWN:
            self._accept(keys, survey, inspection)
        return rows, feed

    def _accept(self, keys: list[Key], survey: Survey, inspection: Inspection) -> None:
        """Trust the present values at ``keys``, and any value of one that has shown itself to be a counter."""
        self._accepted |= {key: survey.values.get(key, _ABSENT) for key in keys}
        self._under_trial = {}
        inspection.is_settled = True
        frequent = {key for key in keys if self._n_changes[key] >= _CHANGES_TO_TRUST}
        self._skip({key for key in frequent if key[1] not in (KIND, *HOOKS)}, inspection)

    def _skip(self, keys: set[Key], inspection: Inspection) -> None:
        if keys:
            self._skipped |= keys
            inspection.stamp.expire()  # the next one leaves these out

    def _is_enough_evidence(self, keys: list[Key], survey: Survey, rows: Predictions) -> bool:
        """Count a batch on which the changes at ``keys`` had no effect, and return whether that settles them.

        One batch is not enough for an attribute that the model reads. A warm-up with zeros would hide a changed factor.
        """
        if not self._under_trial.keys() >= set(keys):
            self._rows_tried = set()
        values = {key: survey.values.get(key, _ABSENT) for key in keys}
        self._n_changes.update(key for key in keys if not same_value(self._under_trial.get(key, _ABSENT), values[key]))
        self._under_trial = values
        if len(rows) > 0:
            row_sums = rows.output[:_ROWS_TO_TRUST].double().nan_to_num().reshape(-1, rows.output[0].numel()).sum(1)
            self._rows_tried.update(row_sums.tolist())
        needs_many_rows = any(may_be_read(key, survey) for key in keys)
        return not keys or len(self._rows_tried) >= (_ROWS_TO_TRUST if needs_many_rows else 1)

    def _warn_of_untested(self, key: Key, record: Record, survey: Survey, is_sharded: bool) -> None:
        path, name = key
        if is_sharded:
            # Sharding itself changes classes and hooks.
            if key in record.values and key in survey.values and name not in (KIND, *HOOKS):
                self._warn_once(_name_of(key), "a further pass of a sharded model would need all ranks")
            return
        if name == KIND:
            # A layer's weights speak for it. A file knows only torch's classes, for which a subclass may stand in.
            had_weights = any(weight.startswith(f"{path}.") for weight in self.fingerprint.digests)
            is_from_a_file = not isinstance(record.values.get(key), Opaque)
            has_parts = path in survey.layers and _has_parts(survey.layers[path])
            if (is_from_a_file and has_parts) or (had_weights and not has_parts):
                return
        is_emptied_cache = survey.values.get(key) is None and key in assigned_by_forward(survey.layers)
        if may_be_read(key, survey) and not is_emptied_cache:
            self._warn_once(_name_of(key), "what it was before was not kept")

    def _warn_once(self, name: str, reason: str) -> None:
        if name not in self._warned_of:
            self._warned_of.add(name)
            warn(
                f"the model's {name} has changed since it was calibrated, and it cannot be told whether that matters: "
                f"{reason}. If it changes the model's output, the guarantee is lost; calibrate again with "
                "head.calibrate(model)."
            )

    def _is_accepted(self, key: Key, survey: Survey) -> bool:
        return key in self._accepted and same_value(self._accepted[key], survey.values.get(key, _ABSENT))

    def _sketches_in(self, survey: Survey, record: Record) -> dict[Key, Sketched]:
        """Return sketches of the recorded large tensors as they are now. Each is computed once for each change."""
        large = {
            key: value
            for key, value in survey.values.items()
            if isinstance(value, Large) and isinstance(record.values.get(key), Sketched)
        }
        outdated = [key for key, value in large.items() if key not in self._sketches or self._sketches[key][0] != value]
        for key, sketched in sketches_in(survey, outdated).items():
            self._sketches[key] = (large[key], sketched)
        return {key: self._sketches[key][1] for key in large}

    def _runner_for(self, model: nn.Module) -> Runner:
        runner = Runner(model)
        owners = {name.rpartition(".")[0] for name in self.fingerprint.rewritten}
        runner.merging_layers = [
            path for path, layer in runner.layers.items() if path in owners and type(layer).train is not nn.Module.train
        ]
        return runner

    def _assignable(self, runner: Runner) -> set[Key]:
        if self.record is None:
            return set()
        return (assigned_by_forward(runner.layers) & self.record.values.keys()) - self._skipped

    def _stamp_of(self, runner: Runner) -> Stamp:
        written_weights = map(_key_of_weight, [*self.fingerprint.rewritten, *self.fingerprint.carried])
        return Stamp(runner.layers, self._reader.framework, [*self._skipped, *written_weights])

    def _marks_of_rewritten(self, runner: Runner) -> TensorMarks | None:
        if not self.fingerprint.rewritten:
            return None
        return TensorMarks(_weights_named(list(self.fingerprint.rewritten), runner))


def fingerprint_in(state: dict[str, Any]) -> Fingerprint:
    """Return the fingerprint of the weights that a stored calibration was made for."""
    return Fingerprint.from_state_dict(state)


def _key_of_weight(name: str) -> Key:
    path, _, attribute = name.rpartition(".")
    return path, attribute


def _weights_named(names: list[str], runner: Runner) -> list[Tensor]:
    layers = runner.layers
    weights = [getattr(layers.get(path), attribute, None) for path, attribute in map(_key_of_weight, names)]
    return [weight for weight in weights if isinstance(weight, Tensor)]


def _has_parts(layer: nn.Module) -> bool:
    return bool(layer._parameters or layer._modules)


def _name_of(key: Key) -> str:
    return ".".join(filter(None, key))


def _another_function(keys: list[Key], record: Record, survey: Survey) -> str:
    """Return the error's message, which names the change that is likeliest to be the cause."""

    def implausibility(key: Key) -> tuple[bool, ...]:
        is_one_sided = key not in survey.values or key not in record.values
        return not may_be_read(key, survey), is_one_sided, key[1].startswith("__")

    key = min(keys, key=implausibility)
    now = in_words(survey.values[key]) if key in survey.values else "not set"
    before = in_words(record.values[key]) if key in record.values else "not set"
    change = "has changed" if now == before or key[1] in HOOKS else f"is {now} and was {before}"
    if len(keys) > 1:
        change += f", among {len(keys)} changed attributes"
    return (
        f"the model has its calibrated weights but computes another function: {_name_of(key)} {change}; undo the "
        "change, such as a switch of adapter, or calibrate again with head.calibrate(model)"
    )
