"""The scale on which a column's cutoffs are moved, so that one step size suits every task and every unit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from torch_speedcp._calibrators.online.groups import Members
from torch_speedcp._solver.arrays import Floats

#: Positions are logarithmic above this quantile of the scores' sizes, in the group with the smallest ones.
_LINEAR_SHARE = 0.1
#: The mean excess of log |x| over its 0.9 quantile, for a normal x. Other scores are scaled to match it.
_USUAL_EXCESS = 0.2
#: A row is narrow if its cutoff is under this share of its group's mean size. An ordinary row's is twice that mean.
_NARROW_SHARE = 0.5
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

    ``lowest`` and ``highest`` are the range of the calibration's scores. It ``has_ties`` if many of those were exactly
    at the floor, as for solar power at night. ``is_whole`` says that such scores were also all whole numbers, as where
    a count is forecast by a count.
    """

    floor: float | None
    unit: float
    lowest: float
    highest: float
    has_ties: bool = False
    is_whole: bool = False

    @staticmethod
    def of_sizes(scores: Floats, members: Members, floor_level: float, alpha: float) -> Scale:
        """Return the scale of scores that are sizes above their ``floor_level`` quantile, or else above 0."""
        floor = float(np.quantile(scores, floor_level)) if floor_level else min(float(scores.min()), 0.0)
        sizes = np.abs(scores - floor)
        unit = _smallest_usual_size(sizes, members)
        lowest = min(floor, float(scores.min()))
        highest = float(scores.max())
        has_ties = bool(np.count_nonzero(sizes == 0) >= max(2, alpha * len(sizes)))
        is_whole = has_ties and bool((scores == scores.round()).all())
        return Scale(floor, unit, lowest, highest, has_ties, is_whole)

    @staticmethod
    def of_log_odds(scores: Floats, cutoffs: Floats) -> Scale:
        """Return the scale for scores such as log-odds, which drift shifts and does not multiply.

        ``cutoffs`` are those that the calibration gives the same rows.
        """
        spread = float(scores.std()) or 1.0
        excess = scores - cutoffs
        excess = excess[excess > 1e-6 * spread]
        unit = float(excess.mean()) / _USUAL_EXCESS if len(excess) else spread
        return Scale(None, unit, float(scores.min()), float(scores.max()))

    def narrow_below(self, scores: Floats, members: Members) -> Floats:
        """Return for each group the cutoff (g,) under which a row is narrow. Scores are sizes or their logarithms."""
        if self.floor is None:
            return np.log(_NARROW_SHARE * members.sums(np.exp(scores)) / members.sizes)
        mean_sizes = members.sums(np.abs(scores - self.floor)) / members.sizes
        return self.floor + _NARROW_SHARE * np.where(mean_sizes > 0, mean_sizes, self.unit)

    def positions(self, scores: Floats) -> Floats:
        if self.floor is None:
            return scores / self.unit
        return np.arcsinh((scores - self.floor) / self.unit)

    def cutoffs(self, positions: Floats) -> Floats:
        """Return the cutoffs at these positions. This is the inverse of the method ``positions``."""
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
