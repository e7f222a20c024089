"""Coverage and size over ``trainer.test``, for the user's logger."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DistributedSampler

from torch_speedcp._common.warning import warn
from torch_speedcp._evaluation.outcomes import judge, recalls
from torch_speedcp._lightning.framework import Lightning
from torch_speedcp._model.data.loaders import members
from torch_speedcp._model.discovery.step_inputs import StepInputs, warn_of_other_inputs
from torch_speedcp._model.discovery.trial import Trial
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.predictor import SetPredictor, bindings_of
from torch_speedcp._model.reading.graphs import test_rows, without_last_sample
from torch_speedcp._model.reading.nested_tensors import map_tensors
from torch_speedcp._model.reading.reader import Origin
from torch_speedcp._model.runner import Runner
from torch_speedcp._model.staleness.weights import StaleCalibrationError
from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.layer import ConformalLayer
from torch_speedcp._sets.results import LabelSets, Result, distinct_class_names
from torch_speedcp._sets.update_state import Updates


class TestLog:
    """Counts covered targets and set sizes for each test loader.

    The precision plugin, the hooks and the step may each change a batch, so it is copied before the first of them.
    For that the plugin's ``convert_input`` is wrapped until ``close`` is called.

    Args:
        predictor: the model's ``predict_set``.
        trainer: the Trainer, which is about to test.
        mask: the callback's option. The rows that it names have calibrated, and so must not be tested.
    """

    def __init__(self, predictor: SetPredictor, trainer: Any, mask: Any) -> None:
        self._predictor = predictor
        self._mask = mask
        self._totals = [_Totals() for _ in trainer.num_test_batches]
        test_loaders = members(trainer.test_dataloaders, Lightning())
        self._padded_batches = {number: _padded_batch(loader) for number, loader in enumerate(test_loaders)}
        self._is_stale = False

        # These two are recorded before each step.
        self._untouched_batch: list[Any] = []  # at most one
        self._updates_before_step: dict[int, Updates] = {}  # by the id of the layer

        self._plugin = trainer.precision_plugin
        self._earlier_override = vars(self._plugin).get("convert_input")
        convert_input = self._plugin.convert_input

        def record_and_convert(batch: Any) -> Any:
            self._record_before_step(batch)
            return convert_input(batch)

        self._plugin.convert_input = record_and_convert

    def close(self) -> None:
        """Leave the precision plugin as it was."""
        del self._plugin.convert_input
        if self._earlier_override is not None:
            self._plugin.convert_input = self._earlier_override

    def update(self, batch: Any, batch_number: int, loader_number: int, watched: list[StepInputs]) -> None:
        """Count the sets of the batch whose step has just run.

        ``batch`` is used only where a step takes an iterator, since the Trainer then converts nothing and we have no
        copy. ``watched`` records what the module's own steps gave to the network.
        """
        bindings = bindings_of(self._predictor)
        origin = Origin(loader_number, stage="test")
        if self._untouched_batch:
            batch = self._untouched_batch.pop()
        try:
            layer, rows, feed = bindings.read(batch, origin)
        except StaleCalibrationError as error:  # the user's own test can still go on
            self._is_stale = True
            warn(f"no coverage is logged, since during this test {error}.")
            return
        if batch_number == 0 and loader_number == 0:
            trial = Trial(Runner(bindings.model), bindings.likeliest().reader, batch, origin)
            warn_of_other_inputs(trial, watched)
        target = feed.target
        if target is None:
            return

        kept = test_rows(feed.batch, self._mask, len(rows))
        if batch_number == self._padded_batches.get(loader_number):
            kept = without_last_sample(feed.batch, kept, len(rows))
        if kept is not None:
            rows = rows.take(kept)
            target = target[kept]
        if len(rows) > 0:
            calibration = self._calibration_before_step(layer)
            self._totals[loader_number].count(calibration, calibration.sets(rows, None, None), target)

    def compute(self, ranks: Ranks, device: torch.device) -> dict[str, Tensor]:
        """Return the values to log, over all ranks. There are none if the weights changed during the test."""
        if any(ranks.all(lambda: self._is_stale)):
            return {}
        totals_by_rank = ranks.all(lambda: self._totals)
        n_loaders = len(self._totals)
        values = {}
        for loader_number in range(n_loaders):
            totals = _Totals()
            for rank_totals in totals_by_rank:
                totals.add(rank_totals[loader_number])
            suffix = f"/dataloader_idx_{loader_number}" if n_loaders > 1 else ""
            for name, value in totals.metrics().items():
                values[f"test_{name}{suffix}"] = torch.tensor(value, dtype=torch.float32, device=device)
        return values

    def _record_before_step(self, batch: Any) -> None:
        self._untouched_batch = [map_tensors(batch, torch.clone)]
        layers = [binding.layer for binding in bindings_of(self._predictor).all]
        self._updates_before_step = {id(layer): layer._fitted.updates for layer in layers}

    def _calibration_before_step(self, layer: ConformalLayer) -> Calibration:
        """Return the calibration without the latest step's ``update``, which has seen the targets to be tested."""
        calibration = layer._fitted
        updates = self._updates_before_step.get(id(layer), calibration.updates)
        if updates is calibration.updates:
            return calibration
        return replace(calibration, updates=updates)


@dataclass
class _Totals:
    """The sums over one test loader.

    ``hits`` and ``trials`` are the numerators and denominators of further rates, such as each class's coverage.
    """

    n_covered: float = 0.0
    n_judged: float = 0.0
    n_sets: float = 0.0
    n_finite_sets: float = 0.0
    finite_size: float = 0.0
    hits: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))
    trials: defaultdict[str, float] = field(default_factory=lambda: defaultdict(float))

    def count(self, calibration: Calibration, result: Result, target: Tensor) -> None:
        """Add one batch's sets."""
        task = calibration.task
        outcomes = judge(result, target, task.ignore_index, None)
        self.n_covered += float(outcomes.covered.sum())
        self.n_judged += float(outcomes.counted.sum())

        # Sizes are those of single targets, even where a row's targets are covered jointly.
        by_target = judge(result, target, task.ignore_index, False)
        sizes = by_target.size[by_target.counted]
        self.n_sets += sizes.numel()
        self.n_finite_sets += float(sizes.isfinite().sum())
        self.finite_size += float(sizes[sizes.isfinite()].sum())

        for name, (hits, trials) in task.details(result, target, outcomes.covered, outcomes.counted).items():
            self._add_rate(name, float(hits), float(trials))
        if calibration.plan.recall:
            assert isinstance(result, LabelSets)
            self._count_recalls(result, target, task.ignore_index, by_class=calibration.plan.groups == "label")

    def add(self, other: _Totals) -> None:
        """Add the sums of another rank."""
        self.n_covered += other.n_covered
        self.n_judged += other.n_judged
        self.n_sets += other.n_sets
        self.n_finite_sets += other.n_finite_sets
        self.finite_size += other.finite_size
        for name, trials in other.trials.items():
            self._add_rate(name, other.hits[name], trials)

    def metrics(self) -> dict[str, float]:
        """Return the metrics by name. The mean size is that of the finite sets, and the others' share is given too."""
        metrics = {}
        if self.n_judged:
            metrics["coverage"] = self.n_covered / self.n_judged
            metrics["set_size"] = self.finite_size / self.n_finite_sets if self.n_finite_sets else torch.inf
            if self.n_finite_sets < self.n_sets:
                metrics["infinite_fraction"] = 1 - self.n_finite_sets / self.n_sets
        for name, trials in sorted(self.trials.items()):
            if trials:
                metrics[name] = self.hits[name] / trials

        class_coverages = [value for name, value in metrics.items() if name.startswith("coverage_class_")]
        if class_coverages:
            metrics["worst_class_coverage"] = min(class_coverages)
        class_recalls = [value for name, value in metrics.items() if name.startswith("recall_class_")]
        if class_recalls:
            metrics["recall"] = sum(class_recalls) / len(class_recalls)
            metrics["worst_class_recall"] = min(class_recalls)
        return metrics

    def _count_recalls(self, sets: LabelSets, target: Tensor, ignore_index: float | None, by_class: bool) -> None:
        shares, counts = recalls(sets, target, ignore_index, by_class)
        class_names = distinct_class_names(sets)
        for column in counts.nonzero()[:, 0].tolist():
            name = f"recall_class_{class_names[column]}" if by_class else "recall"
            self._add_rate(name, float(shares[column]), float(counts[column]))

    def _add_rate(self, name: str, hits: float, trials: float) -> None:
        self.hits[name] += hits
        self.trials[name] += trials


def _padded_batch(loader: Any) -> int | None:
    """Return the number of the batch that ends in a repeated sample, or None if this rank has no such batch.

    A ``DistributedSampler`` repeats samples to make the shares of all ranks equal. They must not be counted twice.
    """
    batch_sampler: Any = getattr(loader, "batch_sampler", None)
    sampler = getattr(batch_sampler, "sampler", None)
    if not isinstance(sampler, DistributedSampler) or sampler.drop_last:
        return None
    n_real_samples = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas))  # type: ignore[arg-type]
    if n_real_samples >= sampler.num_samples:
        return None
    if getattr(batch_sampler, "drop_last", False) and sampler.num_samples % batch_sampler.batch_size:
        return None  # the repeated sample is dropped with the last batch
    return len(loader) - 1
