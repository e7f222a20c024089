"""Cutoffs for one column of scores that follow the latest rows.

The calibration stays as it is, with its kernel and its learned score. A tracker moves the cutoff that it gives, on a
``Scale`` on which a move multiplies the width of an interval:

    position of the cutoff = position of the calibration's cutoff + level + shape + feedback

- The level is that of the row's group, see ``levels.py``. It follows the noise of each series by itself.
- The shape is a ridge regression on the latent point and on the calibration's cutoff. It learns where the calibration
  has become too wide or too narrow.
- The feedback comes from the group's debt of misses, see ``debts.py``. It alone gives the guarantee, and the other two
  keep the sets small.

Each group has an account that holds its level and its debt. Rows to which the calibration gives far narrower
intervals than to the rest of their group have a second account. They are often certain, like solar power at night, and
their hits must not pay for misses of the others. A batch is one step, in which the order of rows does not matter. No
row is kept.
"""

from __future__ import annotations

from dataclasses import asdict, dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from torch_speedcp._calibrators.online import debts, levels
from torch_speedcp._calibrators.online.evidence import pinball
from torch_speedcp._calibrators.online.groups import Flags, GroupTable, Integers, Members, Records
from torch_speedcp._calibrators.online.ridge import SHARES, Inputs, Ridge, bounded
from torch_speedcp._calibrators.online.scale import Scale
from torch_speedcp._solver.arrays import Floats

#: The fields of an account. ``is_calibrated`` says that the calibration had enough rows of the group to give it
#: cutoffs. A row whose cutoff is under ``narrow_below`` is *narrow*, and goes to the second account. ``in_flight``
#: counts the rows that were predicted without knowing the latest targets.
ACCOUNT = np.dtype(
    [("is_calibrated", bool), ("narrow_below", np.float64), ("in_flight", np.float64), *levels.FIELDS, *debts.FIELDS]
)
#: About log 2, so no cutoff passes twice the largest score so far. A wider set would repay a debt no faster.
_HEADROOM = 0.7
#: The shape moves a position by at most this much.
_LARGEST_SHAPE = 2.0
#: In the shape's regression a score counts as at most this many times its cutoff. One spike can do no more.
_LARGEST_RATIO = 2.0


class Points(NamedTuple):
    """What is known of m rows before their targets are.

    ``cutoffs`` (m,) are the calibration's own, and ``latent`` is (m, k). ``groups`` holds labels (m,) or memberships
    (m, g), or is None.
    """

    cutoffs: Floats
    latent: Floats
    groups: np.ndarray | None


class Outcomes(NamedTuple):
    """What the targets of m rows showed: their ``scores``, and which issued sets ``missed``. All are (m,).

    ``alpha`` is each row's miscoverage. A set ``cannot_shrink`` if a lower cutoff would still leave something in it.
    """

    scores: Floats
    missed: Flags
    alpha: Floats
    cannot_shrink: Flags


class _Placement(NamedTuple):
    """The accounts of some rows, and the position (m,) from which each cutoff is moved.

    A row ``is_certain`` if it is narrow and such rows often had no error at all. It ``is_new`` if the calibration knows
    too little of its group.
    """

    members: Members
    accounts: Records
    start: Floats
    is_certain: Flags
    is_new: Flags


@dataclass(frozen=True)
class Tracker:
    """The corrections that ``update`` has learned for one column of scores. It is never changed in place.

    ``accounts`` has a record for each group, and ``overall`` the count and debt of all rows. ``shape`` is None where
    the groups are the true labels. Its last input is a row's *start*, which is the position of the calibration's own
    cutoff, minus ``usual_start``. ``largest`` is the position of the largest score so far.
    """

    alpha: float
    scale: Scale
    accounts: GroupTable
    overall: GroupTable
    inputs: Inputs
    shape: Ridge | None
    usual_start: float
    largest: float

    def cutoffs(self, points: Points) -> Floats:
        """Return the moved cutoffs (m,). They are infinite in a group of which no row has been seen."""
        placement = self._placed(points)
        moves = self._group_moves(placement, points.groups)
        if self.shape is not None:
            predicted = _shape_at(self.shape, self._shape_inputs(points, placement))
            moves += np.where(placement.is_certain | placement.is_new, 0, self.shape.trust * predicted)
        cutoffs = self.scale.cutoffs(np.minimum(placement.start + moves, self.largest + _HEADROOM))
        if self.scale.has_ties:  # a certain row's set must still hold a target that has no error
            np.maximum(cutoffs, self.scale.floor, out=cutoffs, where=placement.is_certain)  # type: ignore[arg-type]
        cutoffs[placement.members.largest_by_row(placement.accounts["n_rows"]) == 0] = np.inf
        return cutoffs

    def label_moves(self, labels: Integers) -> Floats:
        """Return by how much the cutoff of each of the ``labels`` is moved, in the units of its log-odds scores."""
        points = Points(np.zeros(len(labels)), np.zeros((len(labels), 0)), labels)
        return self.scale.unit * self._group_moves(self._placed(points), labels)

    def updated(self, points: Points, outcomes: Outcomes, delay: int) -> Tracker:
        """Return the tracker after one batch. ``delay`` other rows have come in since its sets were issued."""
        placement = self._placed(points)
        members = placement.members
        n_rows = len(outcomes.scores)
        positions = self.scale.positions(outcomes.scores)
        residuals = positions - placement.start
        # A certain row without an error bears the calibration out. It is no reason to narrow any set.
        residuals[placement.is_certain & (outcomes.scores == self.scale.floor)] = 0

        is_shaped = ~(placement.is_certain | placement.is_new)
        inputs = self._shape_inputs(points, placement)
        shaping = np.zeros(n_rows)
        if self.shape is not None:
            shaping[is_shaped] = self.shape.trust * _shape_at(self.shape, inputs[is_shaped])

        accounts = placement.accounts
        accounts["in_flight"] = members.sizes + accounts["in_flight"] * delay / (n_rows + delay)
        group_alphas = members.sums(outcomes.alpha) / members.sizes
        overall = self.overall.records.copy()
        levels.renew_forecasts(accounts, float(overall["n_rows"][0]), delay)
        overall["n_rows"] += n_rows
        levels.learn_levels(accounts, members, residuals - shaping, group_alphas, accounts["in_flight"])

        excess = outcomes.missed - outcomes.alpha
        cannot_shrink = outcomes.cannot_shrink | self.scale.has_ties
        debts.book(
            accounts, members.sums(excess), members.sizes, accounts["in_flight"], members.sums(cannot_shrink) > 0
        )
        all_rows = np.full(1, n_rows)
        debts.book(overall, excess.sum(), all_rows, all_rows + float(delay), np.full(1, cannot_shrink.any()))

        shape = self.shape
        if shape is not None and is_shaped.any():
            # The levels have had their turn, so a jump of one group is not taken for a change of shape.
            residuals -= members.largest_by_row(levels.levels_of(accounts))
            shape = _learned(shape, inputs[is_shaped], residuals[is_shaped], self.alpha, n_rows + delay)
        return replace(
            self,
            accounts=self.accounts.with_records(members.keys, accounts),
            overall=replace(self.overall, records=overall),
            shape=shape,
            largest=max(self.largest, float(positions.max())),
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "alpha": self.alpha,
            "scale": asdict(self.scale),
            "accounts": self.accounts.state_dict(),
            "overall": self.overall.state_dict(),
            "inputs": self.inputs.state_dict(),
            "shape": None if self.shape is None else self.shape.state_dict(),
            "usual_start": self.usual_start,
            "largest": self.largest,
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Tracker:
        return Tracker(
            state["alpha"],
            Scale(**state["scale"]),
            GroupTable.from_state_dict(state["accounts"], ACCOUNT),
            GroupTable.from_state_dict(state["overall"], ACCOUNT),
            Inputs.from_state_dict(state["inputs"]),
            None if state["shape"] is None else Ridge.from_state_dict(state["shape"]),
            state["usual_start"],
            state["largest"],
        )

    def _placed(self, points: Points) -> _Placement:
        """Find each row's accounts, and the position from which its cutoff is moved."""
        groups = members_of(points.groups, len(points.cutoffs))
        first_accounts = self.accounts.at(account_keys(groups.keys, False))
        is_new = groups.largest_by_row(first_accounts["is_calibrated"].astype(float)) == 0
        # A cutoff far outside the calibration's scores is extrapolated or infinite, and no good start.
        cutoffs = np.where(is_new, self.scale.highest, points.cutoffs.clip(self.scale.lowest, self.scale.highest))
        is_narrow = (cutoffs < groups.largest_by_row(first_accounts["narrow_below"])) & ~is_new
        members = Members.of_pairs(groups.rows, account_keys(groups.keys[groups.slots], is_narrow[groups.rows]))
        is_certain = is_narrow & self.scale.has_ties
        return _Placement(members, self.accounts.at(members.keys), self.scale.positions(cutoffs), is_certain, is_new)

    def _group_moves(self, placement: _Placement, groups: np.ndarray | None) -> Floats:
        """Return each row's level plus its feedback, (m,)."""
        members = placement.members
        accounts = placement.accounts
        group_levels = levels.levels_of(accounts)
        # Until a new group has the rows that a quantile needs, its sets hold every score of the calibration.
        has_few_rows = (accounts["n_rows"] + 1) * self.alpha < 1
        group_levels[has_few_rows] = group_levels[has_few_rows].clip(0)
        moves = members.largest_by_row(group_levels)

        if groups is not None and groups.ndim == 2:
            # Groups overlap, so the feedback comes from the mean of the debts of a row's groups and of all rows.
            overall = self.overall.records
            total_debts = overall["debt"] + np.bincount(members.rows, accounts["debt"][members.slots], len(moves))
            n_debts = 1 + np.bincount(members.rows, minlength=len(moves))
            return moves + debts.feedback(total_debts / n_debts, debts.gain(overall))
        return moves + debts.feedback(accounts["debt"], debts.gain(accounts))[members.slots] + self._common_move

    @cached_property
    def _common_move(self) -> float:
        """The feedback that all groups share, from the debts of their first accounts."""
        is_first = self.accounts.keys % 2 == 0
        overall_gain = float(debts.gain(self.overall.records)[0])
        return debts.common_move(self.accounts.records["debt"][is_first], overall_gain)

    def _shape_inputs(self, points: Points, placement: _Placement) -> Floats:
        return np.column_stack([self.inputs.of(points.latent), bounded(2 * (placement.start - self.usual_start))])


def account_keys(labels: Integers, is_narrow: Flags | bool) -> Integers:
    """Return the keys of these groups' accounts: even for a first account, and odd for that of the narrow rows."""
    return 2 * labels + is_narrow


def members_of(groups: np.ndarray | None, n_rows: int) -> Members:
    """Return pairs that put every row into a group. Rows without a membership form one more group."""
    if groups is None:
        return Members.all_in_one(n_rows)
    if groups.ndim == 2:
        groups = np.column_stack([groups, ~groups.any(1)])
    return Members.of(groups)


def _shape_at(shape: Ridge, inputs: Floats) -> Floats:
    """Return the shape's prediction minus its recent mean, since the level already follows the mean."""
    return (inputs @ shape.coefficients - shape.mean_prediction).clip(-_LARGEST_SHAPE, _LARGEST_SHAPE)


def _learned(shape: Ridge, inputs: Floats, residuals: Floats, alpha: float, in_flight: int) -> Ridge:
    """Return the shape after rows with these ``residuals`` beyond their levels.

    A score is on average about half its cutoff, so 2·score/cutoff − 1 is the relative error of a row's cutoff. That
    averages over all rows, where a quantile would learn only from the misses.
    """
    predicted = _shape_at(shape, inputs)
    losses = pinball(residuals[:, None] - predicted[:, None] * SHARES, alpha)
    used = shape.trust * predicted
    ratios = np.exp(np.minimum(residuals - used, np.log(_LARGEST_RATIO)))
    return shape.updated(inputs, used + 2 * ratios - 1, np.ones(len(ratios)), losses, in_flight)
