"""Reading from a fitted calibrator what a tracker and an alarm start from."""

from __future__ import annotations

from dataclasses import dataclass
from typing import cast

from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import levels
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.online.alarm import Alarm
from torch_speedcp._calibrators.online.groups import Members
from torch_speedcp._calibrators.online.ridge import Inputs
from torch_speedcp._calibrators.online.tracker import Points, Tracker
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._solver.arrays import Floats, as_array

#: Updates draw from this stream, on which no process predicts.
UPDATE_STREAM = 2**31
#: Scores closer to their cutoffs than this share of the calibration scores' spread tie with them.
_TIE = 1e-9


@dataclass(frozen=True)
class Watch:
    """The alarms of one column: for all its rows, and for each of its groups. Within ``tie`` a score ties."""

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


def tracker_of(calibrator: Calibrator, floor_level: float | None, inputs: Inputs | None) -> Tracker:
    """Return a tracker that moves nothing yet. The last two arguments are those of ``Tracker.starting_from``."""
    rows = _rows_of(calibrator)
    cutoffs = cast(SpeedCP, calibrator)._fit_at(calibrator.alpha).fitted_values
    points = Points(cutoffs.numpy(), rows.z.numpy(), as_array(rows.groups))
    alphas = row_alphas(calibrator, rows.groups, len(rows))
    return Tracker.starting_from(points, rows.scores.numpy(), calibrator.alpha, alphas, floor_level, inputs)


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
