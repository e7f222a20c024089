"""The scores of several targets, with the rows that they share."""

from __future__ import annotations

from dataclasses import dataclass, replace

from torch import Tensor

from torch_speedcp._calibrators.inputs import Rows, check_rows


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
        rows = Rows(self.z, scores, self.groups, features_of(self.features, number), self.subjects)
        rows = rows.take((~scores.isnan()).nonzero()[:, 0]) if scores.isnan().any() else rows
        if len(rows) == 0:
            return rows
        return replace(check_rows(rows.z, rows.scores, rows.groups, rows.features), subjects=rows.subjects)


def features_of(features: Tensor | None, number: int) -> Tensor | None:
    return features if features is None or features.ndim == 2 else features[:, number]
