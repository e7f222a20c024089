"""Checking, before each request, that a model is still the function that was calibrated.

1. A ``Stamp`` says cheaply whether anything has changed. If nothing has, the request is one plain pass.
2. If a weight has changed, the ``Fingerprint`` decides.
3. If an attribute differs from the ``Record``, the output decides, since most attributes change nothing. A
   ``Comparison`` runs the request's own batch with the recorded values first, and undoes whatever that writes.
   ``Trials`` says when enough rows have shown no difference.

What the model writes to itself as it runs is its state, and not a change. A check that cannot tell warns once.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

from torch import Tensor, nn

from torch_speedcp._model.reading.embedding_hooks import HOOKS
from torch_speedcp._model.reading.reader import Feed, Origin, Reader
from torch_speedcp._model.runner import NOTHING, Runner, alone_with
from torch_speedcp._model.sharding import reshard, sharded_modules
from torch_speedcp._model.staleness.attributes import Record
from torch_speedcp._model.staleness.comparison import Comparison, Verdict, same_predictions
from torch_speedcp._model.staleness.contents import KIND, Key
from torch_speedcp._model.staleness.mentions import assigned_by_forward, is_read_by_forward, may_be_read
from torch_speedcp._model.staleness.messages import OTHER_WEIGHTS, Doubts, another_function
from torch_speedcp._model.staleness.put_back import can_put_back, has_parts, is_cut_short
from torch_speedcp._model.staleness.stamp import Stamp
from torch_speedcp._model.staleness.survey import Opaque, Survey, is_within
from torch_speedcp._model.staleness.tensor_marks import TensorMarks
from torch_speedcp._model.staleness.trials import Trials
from torch_speedcp._model.staleness.weights import Fingerprint, StaleCalibrationError, UsedTensors, WeightChanges
from torch_speedcp._sets.rows import Predictions


@dataclass
class Inspection:
    """What is known about a model for as long as it does not change.

    Attributes:
        rewritten_marks: the addresses and samples of any weights that the model writes to, after its latest pass.
        assignable: recorded attributes that the model's code may assign, although no pass was seen to.
        weights: the harmless differences from the calibrated weights, or None if the model has other weights.
        is_settled: whether its attributes need no further check.
    """

    runner: Runner
    stamp: Stamp
    rewritten_marks: TensorMarks | None
    assignable: set[Key]
    weights: WeightChanges | None = None
    is_settled: bool = False


class Monitor:
    """Runs a model on batches, and refuses once the model is no longer the calibrated function.

    A request calls ``inspect`` and then ``read``. The ``record`` is None for a calibration of format version 1.
    """

    def __init__(self, reader: Reader, fingerprint: Fingerprint, record: Record | None) -> None:
        self.fingerprint = fingerprint
        self._reader = reader
        self._latest: Inspection | None = None
        self._trials = Trials()
        self._doubts = Doubts()
        # Requests run one at a time on a model that writes to itself.
        self._is_exclusive = bool(fingerprint.written or (record and record.is_exclusive))
        self.use_record(record)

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
        """Compare the model with ``record`` from now on.

        A record made in this process knows more than one from a file, so a caller that has both should pass the former.
        """
        self.record = record
        # The model's own state, and later also its logs and counters.
        self._skipped: set[Key] = set() if record is None else set(record.state)

    def accept(self, model: nn.Module) -> None:
        """Take note that the fingerprint and the record have just been made of ``model``."""
        inspection = self._new_inspection(model)
        inspection.weights = WeightChanges()
        inspection.is_settled = True
        self._latest = inspection

    def has_same_weights(self, model: nn.Module) -> bool:
        """Return whether the model has the calibrated weights, without replacing the cached inspection."""
        return self.fingerprint.differing(model) is not None

    def inspect(self, model: nn.Module) -> Inspection | None:
        """Look at the model without running it. Return None if it has other weights."""
        latest = self._latest
        reshard(sharded_modules(model.modules()) if latest is None else latest.runner.sharded)
        if latest is None or not latest.stamp.is_current() or not self._has_rewritten_weights_of(latest):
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
                inspection.is_settled = True
        with alone_with(model) if self._is_exclusive else NOTHING:
            result = self._users_pass(inspection, batch, origin)
        if inspection.assignable and not inspection.stamp.is_current():
            with alone_with(model):
                self._skip_what_the_pass_assigned(inspection)
        return result

    def _new_inspection(self, model: nn.Module) -> Inspection:
        """Stamp the model as it is now. The caller still has to judge its weights."""
        runner = Runner(model)
        layers = runner.layers
        owners = {_key_of_weight(name)[0] for name in self.fingerprint.rewritten}
        runner.merging_layers = [path for path, layer in layers.items() if path in owners and has_own_train(layer)]
        stamp = Stamp(layers, self._reader.framework, [*self._skipped, *map(_key_of_weight, self.fingerprint.written)])
        assignable: set[Key] = set()
        if self.record is not None:
            assignable = (assigned_by_forward(layers) & self.record.values.keys()) - self._skipped
        return Inspection(runner, stamp, self._marks_of_rewritten(runner), assignable)

    def _inspect_anew(self, model: nn.Module) -> Inspection:
        """Inspect a model that has changed. Its weights are hashed only if they are among the changes."""
        latest = self._latest
        now = self._new_inspection(model)
        if latest is not None and _have_same_weights(now, latest):
            now.weights = latest.weights
            # With no record, it is not known who has changed an attribute. It may be the model, in every pass.
            self._is_exclusive = self._is_exclusive or self.record is None
            return now
        now.weights = self.fingerprint.differing(model)
        if now.weights is not None:
            for name in now.weights.doubtful:
                self._doubts.warn_once(_key_of_weight(name), "the model also writes to it as it runs")
        return now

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
        inspection.rewritten_marks = self._marks_of_rewritten(inspection.runner)
        return result

    def _comparison_for(self, inspection: Inspection, batch: Any, origin: Origin) -> Comparison | None:
        """Return the comparison that the changed attributes need, or None if they need none.

        Changes that no pass could judge get their warning here.
        """
        record = self.record
        runner = inspection.runner
        if record is None or inspection.is_settled:
            return None
        survey = self._survey(runner)
        grown_lists = record.grown_lists(survey)
        self._skip(grown_lists, inspection)
        for key in sorted(grown_lists):
            if is_read_by_forward(key, survey):
                self._doubts.warn_once(key, "it is a list that has grown, as a log does, but forward reads it")

        testable = []
        for key in record.changed_keys(survey, self._skipped):
            if runner.sharded:
                self._doubt_a_sharded_change(key, record, survey)
            elif can_put_back(key, record, survey):
                testable.append(key)
            elif self._may_matter(key, record, survey):
                self._doubts.warn_once(key, "what it was before was not kept")
        if all(self._trials.is_over(key, survey) for key in testable):
            return None
        written_weights = _weights_named(self.fingerprint.written, runner)
        has_foreign = bool(inspection.weights and inspection.weights.foreign)
        return Comparison(self._reader, runner, record, survey, testable, batch, origin, written_weights, has_foreign)

    def _compared_pass(self, inspection: Inspection, comparison: Comparison) -> tuple[Predictions, Feed]:
        """Run the batch with the recorded values, and then as the user asked."""
        start = comparison.snapshot()
        old = comparison.run(comparison.changed)
        rows, feed = self._users_pass(inspection, comparison.batch, comparison.origin)
        written = comparison.written_so_far()
        is_plainly_the_same = old is not None and same_predictions(old, rows)
        verdict = Verdict.SAME
        if not is_plainly_the_same:
            start.restore()
            verdict = comparison.judge(written)

        # What the passes wrote is the model's own state, which the calibration data did not happen to touch.
        self._skip(written, inspection)
        self._is_exclusive = self._is_exclusive or bool(written)
        keys = [key for key in comparison.changed if not is_within(key, written)]
        if verdict is Verdict.DIFFERENT:
            raise StaleCalibrationError(another_function(keys, comparison.record, comparison.survey))
        if not is_plainly_the_same:
            rows, feed = self._users_pass(inspection, comparison.batch, comparison.origin)
        self._weigh(keys, verdict, rows, comparison, inspection)
        return rows, feed

    def _weigh(
        self, keys: list[Key], verdict: Verdict, rows: Predictions, comparison: Comparison, inspection: Inspection
    ) -> None:
        """Record a ``verdict`` of SAME or UNKNOWN in the trials of the changed attributes at ``keys``.

        Once all of those trials are over, the inspection is settled and requests are single passes again.
        """
        survey = comparison.survey
        keys = [key for key in keys if not self._trials.is_over(key, survey)]
        for key in keys:
            if key in survey.slots and is_cut_short(comparison.record.values.get(key), survey.slots[key].value):
                self._doubts.warn_once(key, "it is smaller than it was, which is harmless for a cache")
            if verdict is Verdict.SAME:
                self._trials.count_rows(key, survey, rows.output)
            else:
                self._trials.give_up(key, survey)
        if verdict is Verdict.UNKNOWN and keys:
            self._doubts.warn_once(keys[0], "no pass with its old value could be compared with the present one")
        self._skip({key for key in keys if self._trials.is_counter(key, survey)}, inspection)
        inspection.is_settled = all(self._trials.is_over(key, survey) for key in keys)

    def _skip_what_the_pass_assigned(self, inspection: Inspection) -> None:
        """Treat as the model's state what the pass has just assigned. Any other change may be another thread's."""
        assert self.record is not None
        survey = self._survey(inspection.runner)
        changed = self.record.changed_keys(survey, self._skipped)
        assigned = [key for key in changed if is_within(key, inspection.assignable)]
        self._skip({key for key in assigned if not self._trials.is_over(key, survey)}, inspection)

    def _doubt_a_sharded_change(self, key: Key, record: Record, survey: Survey) -> None:
        """Warn of a changed attribute of a sharded model, on which no comparison can be run."""
        # Sharding itself changes classes and hooks, and adds attributes.
        if key in record.values and key in survey.values and key[1] not in (KIND, *HOOKS):
            self._doubts.warn_once(key, "a further pass of a sharded model would need all ranks")

    def _may_matter(self, key: Key, record: Record, survey: Survey) -> bool:
        """Return whether a change that cannot be put back is worth a warning."""
        path, name = key
        if name == KIND:
            is_composite = path in survey.layers and has_parts(survey.layers[path])
            is_from_a_file = not isinstance(record.values.get(key), Opaque)
            if is_composite and is_from_a_file:
                return False  # a file knows only torch's classes, for which a subclass may stand in
            if not is_composite and any(weight.startswith(f"{path}.") for weight in self.fingerprint.digests):
                return False  # its weights are gone and were not missed, so it was unused
        is_emptied_cache = survey.values.get(key) is None and key in assigned_by_forward(survey.layers)
        return may_be_read(key, survey) and not is_emptied_cache

    def _skip(self, keys: set[Key], inspection: Inspection) -> None:
        """Stop watching the attributes at ``keys``."""
        if keys:
            self._skipped |= keys
            inspection.stamp.expire()  # the next one leaves these out

    def _survey(self, runner: Runner) -> Survey:
        return Survey(runner.layers, self._reader.framework, frozenset(self._skipped))

    def _marks_of_rewritten(self, runner: Runner) -> TensorMarks | None:
        if not self.fingerprint.rewritten:
            return None
        return TensorMarks(_weights_named(self.fingerprint.rewritten, runner))

    def _has_rewritten_weights_of(self, inspection: Inspection) -> bool:
        """Return whether nothing but the model's passes has written to the weights that those rewrite."""
        if inspection.rewritten_marks is None:
            return True
        with alone_with(inspection.runner.model):  # another thread's pass may be rewriting them
            return inspection.rewritten_marks == self._marks_of_rewritten(inspection.runner)


def fingerprint_in(state: dict[str, Any]) -> Fingerprint:
    """Return the fingerprint of the weights that a stored calibration was made for."""
    return Fingerprint.from_state_dict(state)


def has_own_train(module: nn.Module) -> bool:
    """Return whether a module overrides ``train``. It may then write to its weights, as LoRA does to merge them."""
    return type(module).train is not nn.Module.train


def _have_same_weights(first: Inspection, second: Inspection) -> bool:
    return first.stamp.weight_marks == second.stamp.weight_marks and first.rewritten_marks == second.rewritten_marks


def _key_of_weight(name: str) -> Key:
    path, _, attribute = name.rpartition(".")
    return path, attribute


def _weights_named(names: Iterable[str], runner: Runner) -> list[Tensor]:
    layers = runner.layers
    weights = [getattr(layers.get(path), attribute, None) for path, attribute in map(_key_of_weight, names)]
    return [weight for weight in weights if isinstance(weight, Tensor)]
