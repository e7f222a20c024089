"""Intervals for counts. After an update, each of them holds a whole number.

An interval between two whole numbers misses for certain. Where most targets are the same count, such as 0, moving the
cutoffs would otherwise produce such intervals just to use up the allowed misses.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch

from torch_speedcp._calibrators.online.groups import Flags, restored, stored
from torch_speedcp._sets.results import Intervals
from torch_speedcp._sets.rows import by_row
from torch_speedcp._solver.arrays import Floats


@dataclass(frozen=True)
class WholeNumbers:
    """For each target (t,): whether any of its values so far had a fraction, and whether any was not 0."""

    has_fraction: Flags
    has_nonzero: Flags

    @staticmethod
    def unknown(n_targets: int) -> WholeNumbers:
        return WholeNumbers(np.zeros(n_targets, bool), np.zeros(n_targets, bool))

    @property
    def is_count(self) -> Flags:
        """Which targets are taken to be counts. A run of zeros does not show that."""
        return self.has_nonzero & ~self.has_fraction

    def updated(self, targets: Floats) -> WholeNumbers:
        """``targets`` (m, t) are NaN where they are missing."""
        targets = np.nan_to_num(targets)
        has_fraction = (targets != targets.round()).any(0)
        return WholeNumbers(self.has_fraction | has_fraction, self.has_nonzero | (targets != 0).any(0))

    def widened(self, intervals: Intervals, bounds: list[float]) -> Intervals:
        """Return ``intervals`` in which a count's holds at least the whole number nearest to its middle."""
        if not self.is_count.any():
            return intervals
        lower = intervals.lower
        upper = intervals.upper
        holds_none = (lower.ceil() > upper) & torch.from_numpy(self.is_count).view(lower.shape[1:])
        low, high = bounds
        nearest = ((lower + upper) / 2).round().clamp(np.ceil(low), np.floor(high))
        return replace(
            intervals,
            lower=lower.minimum(nearest).where(holds_none, lower),
            upper=upper.maximum(nearest).where(holds_none, upper),
        )

    def cannot_shrink(self, intervals: Intervals) -> Flags:
        """Return which rows (m,) have a count whose interval holds just one whole number."""
        holds_one = by_row(intervals.upper.floor() <= intervals.lower.ceil()).numpy()
        return (holds_one & self.is_count).any(1)

    def state_dict(self) -> dict[str, Any]:
        return {"has_fraction": stored(self.has_fraction), "has_nonzero": stored(self.has_nonzero)}

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> WholeNumbers:
        return WholeNumbers(restored(state["has_fraction"]), restored(state["has_nonzero"]))
