"""What ``update`` reports, and the counts behind it."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.group_names import group_name, reading_order
from torch_speedcp._calibrators.online.groups import GroupTable, Members, Records, restored, stored
from torch_speedcp._solver.arrays import Floats

#: The recent coverage is an exponential moving average over about this many rows.
_RECENT_ROWS = 200
#: The history has stretches of at least this many rows, and merges them so as to keep at most that many.
_SHORTEST_STRETCH = 50
_MOST_STRETCHES = 512

#: The targets that were covered and those that were judged: in all, and fading with age.
_COUNTS = np.dtype([(name, np.float64) for name in ("covered", "judged", "recent_covered", "recent_judged")])
#: The columns of a stretch: its rows, covered and judged targets, sum of finite sizes, and number of those sizes.
_ROWS, _COVERED, _JUDGED, _SIZE, _FINITE = range(5)


@dataclass(frozen=True)
class UpdateReport:
    """What ``update`` has seen so far. Coverage is that of the sets that were issued.

    Attributes:
        alarm: whether the rows have contradicted the original calibration. It stays True.
        n_rows: the number of rows that ``update`` has been given.
        coverage: the share of all their targets that was covered.
        recent_coverage: the same over about the last 200 rows.
        group_coverage, recent_group_coverage: the same two figures for each group.
        alpha: the share of misses that is allowed.
        history: (k, 3). For stretches of rows, the number of the last one, the coverage and the mean size.
        alarms: each group that has raised the alarm, with the number of the row at which it did, from 1 and in the
            order of those rows. The key None stands for all rows together.

    Example:
        >>> from torch_speedcp import ConformalLayer
        >>> output, shop = torch.randn(1200), torch.arange(1200) % 3
        >>> noise = torch.randn(1200)
        >>> layer = ConformalLayer().fit(None, output[:900], (output + noise)[:900], groups=shop[:900])
        >>> target = output + noise * torch.where(shop == 2, 10, 1)
        >>> report = layer.update(None, output[900:], target[900:], groups=shop[900:])
        >>> report.alarm, 2 in report.alarms
        (True, True)
    """

    alarm: bool
    n_rows: int
    coverage: float
    recent_coverage: float
    group_coverage: dict[int | str, float]
    recent_group_coverage: dict[int | str, float]
    alpha: float
    history: Tensor = field(repr=False)
    alarms: dict[int | str | None, int] = field(default_factory=dict)


class Verdicts(NamedTuple):
    """For each of m rows: how many of its targets were ``covered`` and ``judged``, and its sets' mean size."""

    covered: Floats
    judged: Floats
    sizes: Floats


@dataclass(frozen=True)
class Tally:
    """The counts of all rows (under the key 0) and of each group, and the ``stretches`` (k, 5) of the history."""

    overall: GroupTable = field(default_factory=lambda: GroupTable.empty(_COUNTS))
    by_group: GroupTable = field(default_factory=lambda: GroupTable.empty(_COUNTS))
    stretches: Floats = field(default_factory=lambda: np.zeros((0, 5)))

    def counted(self, verdicts: Verdicts, groups: np.ndarray | None, n_rows_so_far: int) -> Tally:
        """Return the tally with one more batch, after which ``update`` has been given ``n_rows_so_far``."""
        overall = _counted(self.overall, Members.all_in_one(len(verdicts.sizes)), verdicts)
        by_group = self.by_group if groups is None else _counted(self.by_group, Members.of(groups), verdicts)
        length = max(_SHORTEST_STRETCH, n_rows_so_far // _MOST_STRETCHES * 2)
        return Tally(overall, by_group, _with_stretches(self.stretches, verdicts, length))

    def report(self, n_rows: int, alpha: float, alarms: dict[int | None, int]) -> UpdateReport:
        """Return the report. This is the one place where the numbers of groups become their names."""
        coverage, recent_coverage = _shares(self.overall.records)
        labels = self.by_group.keys.tolist()
        order = sorted(range(len(labels)), key=lambda place: reading_order(labels[place]))
        names = [group_name(labels[place]) for place in order]
        group_shares, recent_group_shares = _shares(self.by_group.records[order])
        stretches = torch.from_numpy(self.stretches).T
        history = [
            stretches[_ROWS].cumsum(0),
            stretches[_COVERED] / stretches[_JUDGED],
            stretches[_SIZE] / stretches[_FINITE],
        ]
        return UpdateReport(
            alarm=bool(alarms),
            n_rows=n_rows,
            coverage=coverage[0] if coverage else np.nan,
            recent_coverage=recent_coverage[0] if coverage else np.nan,
            group_coverage=dict(zip(names, group_shares, strict=True)),
            recent_group_coverage=dict(zip(names, recent_group_shares, strict=True)),
            alpha=alpha,
            history=torch.stack(history, 1),
            alarms={None if label is None else group_name(label): row for label, row in alarms.items()},
        )

    def state_dict(self) -> dict[str, Any]:
        return {
            "overall": self.overall.state_dict(),
            "by_group": self.by_group.state_dict(),
            "stretches": stored(self.stretches),
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Tally:
        return Tally(
            GroupTable.from_state_dict(state["overall"], _COUNTS),
            GroupTable.from_state_dict(state["by_group"], _COUNTS),
            restored(state["stretches"]),
        )

    @staticmethod
    def from_version_3(state: dict[str, Any]) -> Tally:
        counts = {label: tuple(values) for label, values in state["counts"]}
        overall = {0: counts.pop(None)} if None in counts else {}
        stretches = np.array(state["stretches"], float).reshape(-1, 5)
        return Tally(GroupTable.of(overall, _COUNTS), GroupTable.of(counts, _COUNTS), stretches)


def _counted(table: GroupTable, members: Members, verdicts: Verdicts) -> GroupTable:
    records = table.at(members.keys)
    sizes = members.sizes
    ages = sizes[members.slots] - 1 - members.ranks(members.slots.argsort(kind="stable"))
    weights = np.exp(-2 * ages / _RECENT_ROWS)
    kept = np.exp(-2 * sizes / _RECENT_ROWS)
    for name, values in (("covered", verdicts.covered), ("judged", verdicts.judged)):
        records[name] += members.sums(values)
        recent = np.bincount(members.slots, weights * values[members.rows], len(sizes))
        records[f"recent_{name}"] = kept * records[f"recent_{name}"] + recent
    return table.with_records(members.keys, records)


def _shares(records: Records) -> tuple[list[float], list[float]]:
    """Return each record's coverage in all, and of late."""
    in_all = records["covered"] / records["judged"]
    of_late = records["recent_covered"] / records["recent_judged"]
    return in_all.tolist(), of_late.tolist()


def _with_stretches(stretches: Floats, verdicts: Verdicts, length: int) -> Floats:
    """Return the ``stretches`` with these rows added. The last one is filled until it has ``length`` rows."""
    is_finite = np.isfinite(verdicts.sizes)
    finite_sizes = np.where(is_finite, verdicts.sizes, 0)
    rows = np.column_stack([np.ones(len(is_finite)), verdicts.covered, verdicts.judged, finite_sizes, is_finite])
    blocks = np.add.reduceat(rows, np.arange(0, len(rows), _SHORTEST_STRETCH))
    stretches = np.vstack([stretches[:-1], _merged(np.vstack([stretches[-1:], blocks]), length)])
    return _merged(stretches, length) if len(stretches) > _MOST_STRETCHES else stretches


def _merged(stretches: Floats, length: int) -> Floats:
    merged = [stretches[0]]
    for stretch in stretches[1:]:
        if merged[-1][_ROWS] < length:
            merged[-1] = merged[-1] + stretch
        else:
            merged.append(stretch)
    return np.stack(merged)
