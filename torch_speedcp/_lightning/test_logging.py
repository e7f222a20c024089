"""Coverage and size over ``trainer.test``, for the user's logger."""

from __future__ import annotations

from collections import defaultdict
from dataclasses import replace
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
from torch_speedcp._sets.results import distinct_class_names
from torch_speedcp._sets.update_state import Updates


class TestLog:
    """Sums for each test loader. ``mask`` is the callback's, whose rows calibrated and so must not be tested.

    The precision plugin, the hooks and the step may each change a batch, so it is copied before the first of them.
    """

    def __init__(self, predictor: SetPredictor, trainer: Any, mask: Any) -> None:
        self._predictor, self._mask, self._plugin = predictor, mask, trainer.precision_plugin
        self._sums: list[dict[Any, float]] = [defaultdict(float) for _ in trainer.num_test_batches]
        test_loaders = members(trainer.test_dataloaders, Lightning())
        self._padded = defaultdict(int, enumerate(map(_padded_length, test_loaders)))
        self._untouched: list[Any] = []
        self._before: dict[int, Updates] = {}
        self._is_stale = False
        self._own_method, convert = vars(self._plugin).get("convert_input"), self._plugin.convert_input

        def copy_and_convert(batch: Any) -> Any:
            self._untouched = [map_tensors(batch, torch.clone)]
            self._before = {id(each.layer): each.layer._fitted.updates for each in bindings_of(predictor).all}
            return convert(batch)

        self._plugin.convert_input = copy_and_convert

    def close(self) -> None:
        del self._plugin.convert_input
        if self._own_method is not None:
            self._plugin.convert_input = self._own_method

    def update(self, batch: Any, number: int, loader: int, watched: list[StepInputs]) -> None:
        """``batch`` is used only where a step takes an iterator, and the Trainer therefore converts nothing."""
        bindings, origin = bindings_of(self._predictor), Origin(loader, stage="test")
        batch = self._untouched.pop() if self._untouched else batch
        try:
            layer, rows, feed = bindings.read(batch, origin)
        except StaleCalibrationError as error:  # the user's own test can still go on
            self._is_stale = True
            warn(f"no coverage is logged, since during this test {error}.")
            return
        if number == loader == 0:
            warn_of_other_inputs(Trial(Runner(bindings.model), bindings.likeliest().reader, batch, origin), watched)
        target, task = feed.target, layer._fitted.task
        if target is None:
            return
        kept = test_rows(feed.batch, self._mask, len(rows))
        if number + 1 == self._padded[loader]:
            kept = without_last_sample(feed.batch, kept, len(rows))
        rows, target = (rows, target) if kept is None else (rows.take(kept), target[kept])
        if len(rows) == 0:
            return
        fitted = layer._fitted
        if (before := self._before.get(id(layer), fitted.updates)) is not fitted.updates:
            fitted = replace(fitted, updates=before)  # the step has given these very targets to update
        result = fitted.sets(rows, None, None)
        outcomes, each = (judge(result, target, task.ignore_index, joint) for joint in (None, False))
        size = each.size[each.counted]
        sums: dict[Any, Any] = {
            "covered": outcomes.covered.sum(),
            "judged": outcomes.counted.sum(),
            "sets": size.numel(),
        }
        sums |= {"size": size[size.isfinite()].sum(), "finite": size.isfinite().sum()}
        for name, (hits, counted) in task.details(result, target, outcomes.covered, outcomes.counted).items():
            sums |= {(name, "hits"): hits, (name, "of"): counted}
        if fitted.plan.recall:
            by_class = fitted.plan.groups == "label"
            shares, counts = recalls(result, target, task.ignore_index, by_class)
            class_names = distinct_class_names(result)
            for column in counts.nonzero()[:, 0].tolist():
                name = f"recall_class_{class_names[column]}" if by_class else "recall"
                sums |= {(name, "hits"): shares[column], (name, "of"): counts[column]}
        for key, value in sums.items():
            self._sums[loader][key] += float(value)

    def compute(self, ranks: Ranks, device: torch.device) -> dict[str, Tensor]:
        """The mean size is that of the finite sets; the share of infinite ones is logged if there are any."""
        values: dict[str, float] = {}
        if any(ranks.all(lambda: self._is_stale)):
            return {}
        for loader, parts in enumerate(zip(*ranks.all(lambda: self._sums), strict=True)):
            sums: dict[Any, float] = {key: sum(part[key] for part in parts) for key in set().union(*parts)}
            own = {}
            if sums.get("judged"):
                own["coverage"] = sums["covered"] / sums["judged"]
                own["set_size"] = sums["size"] / sums["finite"] if sums["finite"] else torch.inf
                if sums["finite"] < sums["sets"]:
                    own["infinite_fraction"] = 1 - sums["finite"] / sums["sets"]
            details = sorted(key[0] for key in sums if key[1:] == ("of",) and sums[key])
            own |= {name: sums[name, "hits"] / sums[name, "of"] for name in details}
            if by_class := [value for name, value in own.items() if name.startswith("coverage_class_")]:
                own["worst_class_coverage"] = min(by_class)
            if by_class := [value for name, value in own.items() if name.startswith("recall_class_")]:
                own |= {"recall": sum(by_class) / len(by_class), "worst_class_recall": min(by_class)}
            suffix = f"/dataloader_idx_{loader}" if len(self._sums) > 1 else ""
            values |= {f"test_{name}{suffix}": value for name, value in own.items()}
        return {name: torch.tensor(value, dtype=torch.float32, device=device) for name, value in values.items()}


def _padded_length(loader: Any) -> int:
    """Its number of batches if this rank's last sample only repeats another, to make the shares equal. Otherwise 0."""
    sampler = getattr(getattr(loader, "batch_sampler", None), "sampler", None)
    if not isinstance(sampler, DistributedSampler) or sampler.drop_last:
        return 0
    is_padded = len(range(sampler.rank, len(sampler.dataset), sampler.num_replicas)) < sampler.num_samples  # type: ignore[arg-type]
    is_dropped = (
        getattr(loader.batch_sampler, "drop_last", False) and sampler.num_samples % loader.batch_sampler.batch_size
    )
    return len(loader) if is_padded and not is_dropped else 0
