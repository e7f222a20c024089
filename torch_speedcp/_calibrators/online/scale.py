"""The scale on which a column's cutoffs are moved, so that one step size suits every task and every unit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_speedcp._calibrators.online.groups import Flags, Members
from torch_speedcp._solver.arrays import Floats

#: Positions are logarithmic above this quantile of the scores' sizes, in the group with the smallest ones.
_LINEAR_SHARE = 0.1
#: The mean excess of log |x| over its 0.9 quantile, for a normal x. Other scores are scaled to match it.
_USUAL_EXCESS = 0.2
#: A row is certain if its cutoff is under this share of the mean size.
_CERTAIN_SHARE = 0.5
#: Covers the rounding of a score on its way to a position and back, which must not part it from a tied cutoff.
_ROUNDING = 1e-10
#: Keeps sinh finite.
_LARGEST_POSITION = 200.0


@dataclass(frozen=True)
class Scale:
    """A rising map from scores to positions.

    A score that is a size, such as an absolute error, has the position asinh((score − ``floor``)/``unit``). That is
    the logarithm of the size, except that it passes through 0. So moving a position multiplies a width, and a low
    enough position gives an empty interval. Log-odds and logarithms have no floor, and the position score/``unit``.

    ``lowest`` and ``highest`` are the range of the calibration's scores. ``certain_below`` is set if many of those
    were exactly at the floor, as for solar power at night. Rows with a smaller cutoff are then taken to be certain.
    ``is_whole`` says that such scores were all whole numbers, as where a count is forecast by a count.
    """

    floor: float | None
    unit: float
    lowest: float
    highest: float
    certain_below: float | None = None
    is_whole: bool = False

    @staticmethod
    def of_sizes(scores: Floats, members: Members, floor_level: float, alpha: float) -> Scale:
        """Return the scale of scores that are sizes above their ``floor_level`` quantile, or else above 0."""
        floor = float(np.quantile(scores, floor_level)) if floor_level else min(float(scores.min()), 0.0)
        sizes = np.abs(scores - floor)
        unit = _smallest_usual_size(sizes, members)
        lowest = min(floor, float(scores.min()))
        highest = float(scores.max())
        if np.count_nonzero(sizes == 0) < max(2, alpha * len(sizes)):
            return Scale(floor, unit, lowest, highest)
        certain_below = floor + _CERTAIN_SHARE * (float(sizes.mean()) or unit)
        return Scale(floor, unit, lowest, highest, certain_below, bool((scores == scores.round()).all()))

    @staticmethod
    def of_log_odds(scores: Floats, cutoffs: Floats) -> Scale:
        """Return the scale of scores that drift shifts. ``cutoffs`` are the calibration's own for these rows."""
        spread = float(scores.std()) or 1.0
        excess = scores - cutoffs
        excess = excess[excess > 1e-6 * spread]
        unit = float(excess.mean()) / _USUAL_EXCESS if len(excess) else spread
        return Scale(None, unit, float(scores.min()), float(scores.max()))

    @property
    def has_ties(self) -> bool:
        return self.certain_below is not None

    def is_certain(self, cutoffs: Floats) -> Flags:
        """Return which rows are expected to have no error, by the calibration's ``cutoffs`` for them."""
        if self.certain_below is None:
            return np.zeros(cutoffs.shape, bool)
        return cutoffs < self.certain_below

    def positions(self, scores: Floats) -> Floats:
        if self.floor is None:
            return scores / self.unit
        return np.arcsinh((scores - self.floor) / self.unit)

    def cutoffs(self, positions: Floats) -> Floats:
        """Return the cutoffs at ``positions``, which inverts ``positions``."""
        positions = positions + _ROUNDING
        if self.floor is None:
            return positions * self.unit
        cutoffs = self.floor + self.unit * np.sinh(positions.clip(-_LARGEST_POSITION, _LARGEST_POSITION))
        if self.is_whole:
            # A cutoff just under a whole number would lose every row with that score, for hardly any width.
            cutoffs = np.maximum(cutoffs, np.floor(cutoffs + 0.25))
        return cutoffs


def _smallest_usual_size(sizes: Floats, members: Members) -> float:
    """Return the least, over the groups, of a low quantile of the positive sizes. It is 1 if none is positive."""
    is_positive = sizes[members.rows] > 0
    if not is_positive.any():
        return 1.0
    members = Members.of_pairs(members.rows[is_positive], members.slots[is_positive])
    values = sizes[members.rows]
    ranks = members.ranks(np.lexsort((values, members.slots)))
    return float(values[ranks == (_LINEAR_SHARE * members.sizes[members.slots]).astype(int)].min())
