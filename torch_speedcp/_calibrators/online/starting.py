"""Reading from a fitted calibrator what a tracker and an alarm start from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

import numpy as np
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import levels
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.online.alarm import Alarm
from torch_speedcp._calibrators.online.groups import GroupTable, Members
from torch_speedcp._calibrators.online.ridge import Inputs, Ridge
from torch_speedcp._calibrators.online.scale import Scale
from torch_speedcp._calibrators.online.tracker import ACCOUNT, Tracker, account_keys, members_of
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._solver.arrays import Floats, as_array

#: Updates draw from this stream, on which no process predicts.
UPDATE_STREAM = 2**31
#: Scores closer to their cutoffs than this share of the calibration scores' spread tie with them.
_TIE = 1e-9


@dataclass(frozen=True)
class Watch:
    """The alarms of one column: one for all its rows, and one for each of its groups.

    A score that is within ``tie`` of its cutoff counts as equal to it.
    """

    overall: Alarm
    by_group: Alarm
    tie: float


@dataclass(frozen=True)
class Original:
    """The calibration as it was fitted, against which new rows are tested, and the alarms of each of its columns."""

    rule: PerTarget
    watches: list[Watch]

    @staticmethod
    def of(rule: PerTarget) -> Original:
        watches = [_watch_of(calibrator, 1 / len(rule.calibrators)) for calibrator in rule.calibrators]
        return Original(rule.with_own_draws(UPDATE_STREAM), watches)

    def rule_at(self, position: int) -> PerTarget:
        """Return the rule with its draws at ``position``, so that a reloaded calibration draws the same."""
        for twin in self.rule.calibrators:
            twin._draws = Draws(twin.seed, UPDATE_STREAM, position, twin._draws.knots)
        return self.rule


def _watch_of(calibrator: Calibrator, share: float) -> Watch:
    """Return a calibrator's alarms, which have that ``share`` of the chance of a false alarm."""
    n_rows = calibrator.n_calibration_
    groups = calibrator._group_labels()
    alphas = row_alphas(calibrator, groups, n_rows)
    everyone = Members.all_in_one(n_rows)
    nobody = Members.all_in_one(0)
    if groups is None:
        overall = Alarm.for_groups(everyone, alphas, share)
        by_group = Alarm.for_groups(nobody, alphas, 0)
    else:
        # With group_alpha, the miss rate of all rows depends on the mix of groups.
        overall = Alarm.for_groups(nobody if calibrator._group_alpha else everyone, alphas, share / 2)
        by_group = Alarm.for_groups(Members.of(groups.numpy()), alphas, share / 2)
    rows = calibrator._calibration_rows()
    spread = 0.0 if rows is None else float(rows.scores.numpy().std()) or 1.0
    return Watch(overall, by_group, _TIE * spread)


def tracker_of(calibrator: Calibrator, floor_level: float | None, is_width: bool, inputs: Inputs | None) -> Tracker:
    """Return a tracker that moves nothing yet. Without ``inputs`` it learns no shape.

    With a ``floor_level``, the scores are sizes, which are measured from that quantile of theirs. With None they are
    log-odds or the logarithms of sizes. ``is_width`` says that a cutoff sets an interval's width, so that narrow rows
    get a second account.
    """
    rows = _rows_of(calibrator)
    scores = rows.scores.numpy()
    cutoffs = cast(SpeedCP, calibrator)._fit_at(calibrator.alpha).fitted_values.numpy()
    members = members_of(as_array(rows.groups), len(rows))
    if floor_level is None:
        scale = Scale.of_log_odds(scores, cutoffs)
    else:
        scale = Scale.of_sizes(scores, members, floor_level, calibrator.alpha)

    records = np.zeros(len(members.keys), ACCOUNT)
    records["is_calibrated"] = True
    records["n_rows"] = members.sizes
    records["narrow_below"] = scale.narrow_below(scores, members) if is_width else -np.inf
    group_alphas = members.sums(row_alphas(calibrator, rows.groups, len(rows))) / members.sizes
    has_enough = (members.sizes + 1) * group_alphas >= 1 - 1e-9
    narrow_records = records.copy()
    n_narrow = members.sums(cutoffs < members.largest_by_row(records["narrow_below"]))
    narrow_records["n_rows"] = np.maximum(n_narrow, 1 / group_alphas)
    labels = members.keys[has_enough]
    accounts = GroupTable(account_keys(labels, False), records[has_enough])

    return Tracker(
        alpha=calibrator.alpha,
        scale=scale,
        accounts=accounts.with_records(account_keys(labels, True), narrow_records[has_enough]),
        overall=GroupTable(np.zeros(1, np.int64), np.zeros(1, ACCOUNT)),
        inputs=inputs or Inputs(np.zeros(0), np.ones(1)),
        shape=None if inputs is None else Ridge.empty(inputs.width + 1),
        usual_start=float(scale.positions(cutoffs.clip(scale.lowest, scale.highest)).mean()),
        largest=float(scale.positions(scores).max()),
    )


def inputs_of(calibrator: Calibrator) -> Inputs:
    """Return the inputs of the regressions on this calibrator's latent points."""
    return Inputs.around(_rows_of(calibrator).z.numpy())


def row_alphas(calibrator: Calibrator, groups: Tensor | None, n_rows: int) -> Floats:
    """Return each row's miscoverage."""
    return levels(calibrator.alpha, calibrator._group_alpha, groups, n_rows).numpy()


def _rows_of(calibrator: Calibrator) -> Rows:
    rows = calibrator._calibration_rows()
    assert rows is not None, "only a calibrator that keeps its rows can adapt"
    return rows
