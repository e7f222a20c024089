"""One calibrator for each column of scores, fitted and asked together."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.inputs import Rows, check_rows
from torch_speedcp._calibrators.levels import levels, rows_needed

_SLOW_FIT_SCORES = 4000


@dataclass(frozen=True)
class Table:
    """``z`` (n, p) and ``scores`` (n, t), which are NaN where a row has no such target.

    ``features`` are (n, f), or (n, t, f) where each column has its own. ``subjects`` (n,) marks dependent tuning rows.
    """

    z: Tensor
    scores: Tensor
    groups: Tensor | None = None
    features: Tensor | None = None
    subjects: Tensor | None = None

    def column(self, number: int) -> Rows:
        scores = self.scores[:, number]
        rows = Rows(self.z, scores, self.groups, _features_of(self.features, number), self.subjects)
        rows = rows.take((~scores.isnan()).nonzero()[:, 0]) if scores.isnan().any() else rows
        return replace(check_rows(rows.z, rows.scores, rows.groups, rows.features), subjects=rows.subjects)


class Columns:
    """Each of the ``calibrators`` keeps its own guarantee."""

    def __init__(self, calibrators: list[Calibrator]) -> None:
        self.calibrators = calibrators

    @staticmethod
    def fit(
        template: Calibrator, alphas: Sequence[float], calibration: Table, tuning: Table | None, progress: bool
    ) -> Columns:
        """Copies of ``template``, at each column's α. Without ``tuning`` rows they hold out their own."""
        is_long = progress and calibration.scores.numel() > _SLOW_FIT_SCORES
        calibrators = []
        for number, alpha in enumerate(tqdm(alphas, desc="Tuning and fitting", leave=False, disable=not is_long)):
            rows, calibrator = calibration.column(number), copy.copy(template)
            calibrator.alpha = alpha
            calibrators.append(calibrator._fit_rows(rows, None if tuning is None else tuning.column(number)))
        return Columns(calibrators)

    def cutoffs(
        self,
        z: Tensor,
        groups: Tensor | None,
        features: Tensor | None,
        alphas: Sequence[Sequence[float]],
        randomize: bool,
        stream: int,
    ) -> tuple[Tensor, Tensor]:
        """The cutoffs (L, m, t) at the levels ``alphas`` (L, t), and the first calibrator's latent points (m, k).

        The arguments are as ``check_points`` returns them. A row has one draw for all of its levels.
        """
        cutoffs = torch.empty(len(alphas), len(z), len(self.calibrators), dtype=torch.float64, device="cpu")
        for number, calibrator in enumerate(self.calibrators):
            calibrator.use_stream(stream)
            own = _features_of(features, number)
            share = calibrator._shares(z) if randomize and len(alphas) > 1 else None
            for level, alpha in enumerate(each[number] for each in alphas):
                # With so few rows a draw would give some inputs a finite bound that no data supports.
                drawn = randomize and calibrator.n_calibration_ >= rows_needed(alpha)
                u = None
                if drawn and share is not None:
                    u = share - levels(alpha, getattr(calibrator, "group_alpha", None), groups, len(z))
                cutoffs[level, :, number] = calibrator.cutoff(z, groups, own, u, alpha=alpha, randomize=drawn)
        return cutoffs, self.calibrators[0].transform(z)


def _features_of(features: Tensor | None, number: int) -> Tensor | None:
    return features if features is None or features.ndim == 2 else features[:, number]
