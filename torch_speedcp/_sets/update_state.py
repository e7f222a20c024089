"""What a calibration keeps of the rows that are labelled after it: counts, alarms, and corrections to its sets."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple, cast

from torch_speedcp._calibrators.descriptions import GroupInWords
from torch_speedcp._calibrators.group_names import group_name, names_of, remember
from torch_speedcp._calibrators.online import version_3
from torch_speedcp._calibrators.online.alarm import BETS
from torch_speedcp._calibrators.online.centre import Centre
from torch_speedcp._calibrators.online.groups import GroupTable
from torch_speedcp._calibrators.online.moved_rule import MovedRule
from torch_speedcp._calibrators.online.tracker import Tracker
from torch_speedcp._calibrators.rule import Rule
from torch_speedcp._sets.results import Intervals, Result
from torch_speedcp._sets.rows import Predictions
from torch_speedcp._sets.task_types.base import Request, Task
from torch_speedcp._sets.update_report import Tally, UpdateReport
from torch_speedcp._sets.whole_numbers import WholeNumbers

__all__ = ["Bets", "UpdateReport", "Updates"]

_ALARMS_IN_A_SUMMARY = 5


class Bets(NamedTuple):
    """The alarm's bets on one column of scores: on all its rows (under the key 0), and on each group."""

    overall: GroupTable = GroupTable.empty(BETS)
    by_group: GroupTable = GroupTable.empty(BETS)


@dataclass(frozen=True)
class Updates:
    """It is replaced as a whole, so a thread that predicts sees all of an update or none.

    ``alarms`` has the row at which each group raised the alarm, and under None that of all rows. ``bets`` and
    ``trackers`` have an entry for each column of scores. ``version_3_trackers`` are stored trackers of format version
    3, which answer until the next update that adapts.
    """

    n_rows: int = 0
    tally: Tally = field(default_factory=Tally)
    alarms: dict[int | None, int] = field(default_factory=dict)
    bets: list[Bets] = field(default_factory=list)
    trackers: list[Tracker] = field(default_factory=list)
    centre: Centre | None = None
    whole_numbers: WholeNumbers | None = None
    version_3_trackers: list[dict[str, Any]] = field(default_factory=list)

    @property
    def moves_cutoffs(self) -> bool:
        """Whether the long-run guarantee has replaced the calibration's own."""
        return bool(self.trackers or self.version_3_trackers)

    @cached_property
    def old_trackers(self) -> list[version_3.OldTracker]:
        return [version_3.OldTracker(state) for state in self.version_3_trackers]

    def sets(self, task: Task, rows: Predictions, request: Request) -> list[Result]:
        """Return the task's sets for checked ``rows``, as the updates so far have moved them."""
        if not self.moves_cutoffs:
            return task.sets(rows, request)
        rule: Rule = MovedRule(request.rule, self.trackers)
        if self.version_3_trackers:
            rule = version_3.OldRule(request.rule.calibrators, self.old_trackers)
        results = task.sets(rows, replace(request, rule=rule, centre=self.centre))
        if self.whole_numbers is None:
            return results
        return [self.whole_numbers.widened(cast(Intervals, result), task.target_bounds) for result in results]

    def report(self, alpha: float) -> UpdateReport:
        return self.tally.report(self.n_rows, alpha, self.alarms)

    def summary_lines(self, alpha: float, group_alpha: dict[int, float] | None, in_words: GroupInWords) -> list[str]:
        """Return what a calibration's summary says of updates. That is the guarantee too, if ``moves_cutoffs``."""
        lines = []
        if self.moves_cutoffs:
            where = "overall and in each group"
            if group_alpha:
                by_name = {group_name(group): level for group, level in group_alpha.items()}
                where = f"in each group, but at alpha = {by_name} in those groups"
            lines.append(
                f"guarantee: long-run coverage {1 - alpha:g}, {where}, on any sequence with bounded scores; no longer "
                "for each single row"
            )
            lines.append(f"updates: {self.n_rows:,} rows so far have moved the cutoffs; all below is from before them")
        if self.alarms:
            places = [_alarm_in_words(label, row, in_words) for label, row in self.alarms.items()]
            shown = "; ".join(places[:_ALARMS_IN_A_SUMMARY])
            if len(places) > _ALARMS_IN_A_SUMMARY:
                shown += f"; and {len(places) - _ALARMS_IN_A_SUMMARY} more"
            lines.append(f"alarm: the rows given to update contradict the original calibration ({shown})")
        return lines

    def state_dict(self) -> dict[str, Any]:
        return {
            "n_rows": self.n_rows,
            "tally": self.tally.state_dict(),
            "group_names": names_of(self.tally.by_group.keys.tolist()),
            "alarms": [[label, row] for label, row in self.alarms.items()],
            "bets": [[table.state_dict() for table in bets] for bets in self.bets],
            "trackers": [tracker.state_dict() for tracker in self.trackers],
            "centre": None if self.centre is None else self.centre.state_dict(),
            "whole_numbers": None if self.whole_numbers is None else self.whole_numbers.state_dict(),
            "version_3_trackers": self.version_3_trackers,
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Updates:
        if "tally" not in state:
            return _from_version_3(state)
        remember(state["group_names"])
        centre = state["centre"]
        whole_numbers = state["whole_numbers"]
        return Updates(
            n_rows=state["n_rows"],
            tally=Tally.from_state_dict(state["tally"]),
            alarms=dict(state["alarms"]),
            bets=[Bets(*(GroupTable.from_state_dict(table, BETS) for table in bets)) for bets in state["bets"]],
            trackers=[Tracker.from_state_dict(tracker) for tracker in state["trackers"]],
            centre=None if centre is None else Centre.from_state_dict(centre),
            whole_numbers=None if whole_numbers is None else WholeNumbers.from_state_dict(whole_numbers),
            version_3_trackers=state["version_3_trackers"],
        )


def _alarm_in_words(label: int | None, row: int, in_words: GroupInWords) -> str:
    place = "all rows" if label is None else in_words(label)
    return f"{place} at row {row:,}"


def _from_version_3(state: dict[str, Any]) -> Updates:
    """Convert the updates that format version 3 stored.

    That version did not record where its alarm fired, so the alarm is entered for all rows, at the last row.
    """
    n_columns = 1 + max((column for column, _, _ in state["bets"]), default=-1)
    by_column: list[dict[Any, tuple[float, list[float]]]] = [{} for _ in range(n_columns)]
    for column, label, (n_rows, *wealth) in state["bets"]:
        by_column[column][label] = n_rows, wealth
    bets = []
    for by_group in by_column:
        overall = {0: by_group.pop(None)} if None in by_group else {}
        bets.append(Bets(GroupTable.of(overall, BETS), GroupTable.of(by_group, BETS)))
    return Updates(
        n_rows=state["n_rows"],
        tally=Tally.from_version_3(state),
        alarms={None: state["n_rows"]} if state["alarm"] else {},
        bets=bets,
        centre=None if state["centre"] is None else version_3.centre_from(state["centre"]),
        version_3_trackers=state["trackers"],
    )
