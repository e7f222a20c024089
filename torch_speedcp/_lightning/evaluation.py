"""Coverage and size over ``trainer.test``, for the user's logger."""

from __future__ import annotations

from typing import Any

import torch

from torch_speedcp._model.batches import is_graph
from torch_speedcp._model.collection import masked_rows
from torch_speedcp._model.inference import labels_of
from torch_speedcp._model.predictor import SetPredictor
from torch_speedcp._model.ranks import Ranks
from torch_speedcp._model.tasks import Classification, Regression


class TestLog:
    """Sums for each test loader. ``mask`` is the callback's, whose rows calibrated and so must not be tested."""

    def __init__(self, predictor: SetPredictor, n_loaders: int, mask: Any) -> None:
        self._predictor, self._mask = predictor, mask
        self._sums = torch.zeros(n_loaders, 5, dtype=torch.float64, device="cpu")

    def update(self, batch: Any, loader: int) -> None:
        observation, batch = self._predictor._read(batch)
        task, target = self._predictor._task, observation.target
        if target is None:
            return
        rows = self._test_rows(batch, len(observation.output))
        if isinstance(task, Classification):
            target = labels_of(observation.output, target)
            rows = rows[target[rows] != task.ignore_index]
        target = target[rows]
        if len(rows) == 0:
            return
        if target.isnan().any():
            raise ValueError(f"the target is NaN in row {int(rows[target.isnan().nonzero()[0, 0]])} of a test batch")
        result = self._predictor._sets(observation.take(rows), None, None)
        covered, size = result.covers(target).reshape(len(rows), -1), result.size
        if isinstance(task, Regression) and task.scales is not None:
            covered = covered.all(1)
        finite = size[size.isfinite()]
        sums = [float(covered.sum()), covered.numel(), float(finite.sum()), finite.numel(), size.numel()]
        self._sums[loader] += self._sums.new_tensor(sums)

    def compute(self, ranks: Ranks) -> dict[str, float]:
        """The mean size is that of the finite sets; the share of infinite ones is logged if there are any."""
        values, totals = {}, torch.stack(ranks.all(lambda: self._sums)).sum(0).tolist()
        for loader, (covered, judged, size, n_finite, n_sets) in enumerate(totals):
            suffix = f"/dataloader_idx_{loader}" if len(totals) > 1 else ""
            if judged:
                values[f"test_coverage{suffix}"] = covered / judged
                values[f"test_set_size{suffix}"] = size / n_finite if n_finite else torch.inf
            if n_finite < n_sets:
                values[f"test_infinite_fraction{suffix}"] = 1 - n_finite / n_sets
        return values

    def _test_rows(self, batch: Any, n_rows: int) -> torch.Tensor:
        if not (is_graph(batch) and batch.num_nodes == n_rows) or "input_id" in batch:
            return masked_rows(batch, None, n_rows)
        if "test_mask" in batch:
            return masked_rows(batch, "test_mask", n_rows)
        unused = torch.ones(n_rows, dtype=torch.bool, device="cpu")
        for used in (self._mask, "train_mask" if "train_mask" in batch else None):
            if used is not None:
                unused[masked_rows(batch, used, n_rows)] = False
        return unused.nonzero()[:, 0]
