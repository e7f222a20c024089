"""Coverage and size over ``trainer.test``, for the user's logger."""

from __future__ import annotations

import warnings
from collections import defaultdict
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import CalibrationWarning
from torch_speedcp._evaluation.outcomes import judge
from torch_speedcp._model.containers import map_tensors
from torch_speedcp._model.fingerprint import StaleCalibrationError
from torch_speedcp._model.graphs import test_rows
from torch_speedcp._model.predictor import SetPredictor
from torch_speedcp._model.ranks import Ranks


class TestLog:
    """Sums for each test loader. ``mask`` is the callback's, whose rows calibrated and so must not be tested.

    The precision plugin, the hooks and the step may each change a batch, so it is copied before the first of them.
    """

    def __init__(self, predictor: SetPredictor, trainer: Any, mask: Any) -> None:
        self._predictor, self._mask, self._plugin = predictor, mask, trainer.precision_plugin
        self._sums: list[dict[Any, float]] = [defaultdict(float) for _ in trainer.num_test_batches]
        self._untouched: list[Any] = []
        self._is_stale = False
        self._own_method, convert = vars(self._plugin).get("convert_input"), self._plugin.convert_input

        def copy_and_convert(batch: Any) -> Any:
            self._untouched = [map_tensors(batch, torch.clone)]
            return convert(batch)

        self._plugin.convert_input = copy_and_convert

    def close(self) -> None:
        del self._plugin.convert_input
        if self._own_method is not None:
            self._plugin.convert_input = self._own_method

    def update(self, batch: Any, loader: int) -> None:
        """``batch`` is used only where a step takes an iterator, and the Trainer therefore converts nothing."""
        try:
            binding, reading = self._predictor._read(self._untouched.pop() if self._untouched else batch, loader)
        except StaleCalibrationError as error:  # the user's own test can still go on
            self._is_stale = True
            warnings.warn(f"no coverage is logged, since during this test {error}.", CalibrationWarning, stacklevel=1)
            return
        rows, target, task = reading.rows, reading.feed.target, binding.layer._fitted().task
        if target is None:
            return
        kept = test_rows(reading.feed.batch, self._mask, len(rows))
        rows, target = (rows, target) if kept is None else (rows.take(kept), target[kept])
        result = binding.layer._sets(rows, torch.device("cpu"), None, None)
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
            suffix = f"/dataloader_idx_{loader}" if len(self._sums) > 1 else ""
            values |= {f"test_{name}{suffix}": value for name, value in own.items()}
        return {name: torch.tensor(value, dtype=torch.float32, device=device) for name, value in values.items()}
