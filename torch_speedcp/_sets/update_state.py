"""What a calibration keeps of the rows that are labelled after it: counts, an alarm, and cutoffs that follow them."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.base import layout_of
from torch_speedcp._calibrators.descriptions import where_it_holds
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows, features_of
from torch_speedcp._calibrators.levels import levels
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.online import alarm
from torch_speedcp._calibrators.online.centre import Centre
from torch_speedcp._calibrators.online.tracker import WINDOW, Tracker, members_of
from torch_speedcp._calibrators.rule import Candidates, Cutoffs
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._common.warning import muted
from torch_speedcp._sets.results import Result
from torch_speedcp._sets.rows import Predictions
from torch_speedcp._sets.task_types.base import Request, Task

RECENT_ROWS = 200
_MOST_STRETCHES, _MOST_TESTED_GROUPS = 512, 32
# No process predicts on this stream of draws.
UPDATE_STREAM = 2**31


@dataclass(frozen=True)
class UpdateReport:
    """What ``update`` has seen so far. ``alarm`` is True once the rows contradict the original calibration.

    Coverage is that of the sets that were issued. The recent figures are over about the last 200 rows, of all or of a
    group. ``history`` (k, 3) has, for stretches of rows, the number of the last one, the coverage and the mean size.
    """

    alarm: bool
    n_rows: int
    coverage: float
    recent_coverage: float
    group_coverage: dict[int, float]
    recent_group_coverage: dict[int, float]
    alpha: float
    history: Tensor = field(repr=False)


@dataclass(frozen=True)
class Updates:
    """It is replaced as a whole, so a thread that predicts sees all of an update or none.

    ``counts`` has the covered and the judged targets, in all and fading with age, under None and under each group.
    Each of ``stretches`` is (rows, covered, judged, sum of sizes, sets). ``bets`` has, for each column and tested
    group, the rows so far and the alarm's wealth.
    """

    trackers: list[Tracker] = field(default_factory=list)
    centre: Centre | None = None
    n_rows: int = 0
    alarm: bool = False
    counts: dict[int | None, list[float]] = field(default_factory=dict)
    stretches: list[list[float]] = field(default_factory=list)
    bets: dict[tuple[int, int | None], list[float]] = field(default_factory=dict)

    @property
    def moves_cutoffs(self) -> bool:
        """Whether the long-run guarantee has replaced the calibration's own."""
        return bool(self.trackers)

    def sets(self, task: Task, rows: Predictions, request: Request) -> list[Result]:
        """Return the task's sets for checked ``rows``, as the updates so far have moved them."""
        if self.moves_cutoffs:
            columns = TrackedTargets(request.rule.calibrators, self.trackers)
            request = replace(request, rule=columns, centre=self.centre)
        return task.sets(rows, request)

    def summary_lines(self, alpha: float, group_alpha: dict[int, float] | None) -> list[str]:
        """Return the lines that end a calibration's summary. They hold the guarantee if ``moves_cutoffs``."""
        lines = []
        if self.moves_cutoffs:
            lines.append(f"updates: {self.n_rows:,} rows so far; the cutoffs follow the last {WINDOW:,}")
            lines.append(
                f"guarantee: long-run coverage {1 - alpha:g}, {where_it_holds(True, group_alpha)}, on any sequence "
                "with bounded scores; no longer for each single row"
            )
        if self.alarm:
            lines.append("alarm: the rows given to update contradict the original calibration")
        return lines

    def counted(self, n_rows: int, covered: Tensor, judged: Tensor, sizes: Tensor, groups: Tensor | None) -> Updates:
        """``covered``, ``judged`` and ``sizes`` are (m,), for those of ``n_rows`` that have a target."""
        counts, parts = dict(self.counts), torch.stack([covered, judged]).double().numpy()
        for name, chosen in members_of(groups).items():
            own, old = parts[:, chosen], np.array(counts.get(name, [0.0] * 4))
            ages = np.exp(-2 * np.arange(own.shape[1], -1, -1) / RECENT_ROWS)
            counts[name] = [*(old[:2] + own.sum(1)).tolist(), *(old[2:] * ages[0] + own @ ages[1:]).tolist()]
        finite = sizes.isfinite()
        table = torch.stack([torch.ones_like(sizes), covered, judged, sizes.where(finite, 0.0), finite], 1).double()
        stretches, length = list(self.stretches), max(RECENT_ROWS // 4, (self.n_rows + n_rows) // _MOST_STRETCHES * 2)
        for block in table.split(RECENT_ROWS // 4):
            stretches.append(block.sum(0).tolist())
            stretches = _merged(stretches, length) if len(stretches) > _MOST_STRETCHES else stretches
            if stretches[1:] and stretches[-2][0] < length:
                stretches[-2:] = [np.sum(stretches[-2:], 0).tolist()]
        return replace(self, n_rows=self.n_rows + n_rows, counts=counts, stretches=stretches)

    def tested(self, original: PerTarget, table: Rows) -> Updates:
        """With the alarm's bets on these scores, against the ``original`` calibration's cutoffs."""
        calibrators: list[Any] = original.calibrators
        bets, fired, alphas = dict(self.bets), self.alarm, [[each.alpha for each in calibrators]]
        with muted():  # these are not the cutoffs that were issued
            cutoffs = original.cutoffs(table.z, table.groups, table.features, alphas, True, UPDATE_STREAM)[0][0]
        for number, calibrator in enumerate(calibrators):
            rows, known = _column(table, number, calibrator)
            scores, cutoff = rows.scores.numpy(), cutoffs[known, number].numpy()
            ties = 1e-9 * (np.abs(scores) + calibrator.fit_at(calibrator.alpha).regression.scale)
            tests = _tests(calibrator)
            for name, chosen in members_of(rows.groups).items():
                if name in tests and len(rows):
                    count, *wealth = bets.get((number, name), [0, *[-np.inf] * alarm.N_BETS])
                    above, not_below = (scores > cutoff)[chosen], (scores >= cutoff - ties)[chosen]
                    alpha, n, share = tests[name]
                    share /= len(calibrators)
                    now, fires = alarm.bet(np.array(wealth), int(count), above, not_below, alpha, n, share)
                    bets[number, name], fired = [count + len(above), *now.tolist()], fired or fires
        return replace(self, bets=bets, alarm=fired)

    def adapted(self, columns: PerTarget, table: Rows, missed: Tensor, lag: int, floor_levels: list[Any]) -> Updates:
        """``missed`` (m, t) marks the misses of each column. ``floor_levels`` are as in ``Tracker``."""
        calibrators: list[Any] = columns.calibrators
        trackers = list(self.trackers) or list(map(Tracker.starting_from, calibrators, floor_levels))
        for number, calibrator in enumerate(calibrators):
            rows, known = _column(table, number, calibrator)
            if len(rows):
                alphas = levels(calibrator.alpha, calibrator.group_alpha, rows.groups, len(rows))
                excess = (missed[known, number].double() - alphas).numpy()
                trackers[number] = trackers[number].updated(rows, excess, lag)
        return replace(self, trackers=trackers)

    def report(self, alpha: float) -> UpdateReport:
        shares = {name: (each[0] / each[1], each[2] / each[3]) for name, each in self.counts.items()}
        overall = shares.pop(None, (np.nan, np.nan))
        rows, covered, judged, size, sets = (
            torch.tensor(self.stretches, dtype=torch.float64, device="cpu").view(-1, 5).T
        )
        groups: list[Any] = [{name: each[part] for name, each in sorted(shares.items())} for part in (0, 1)]
        history = torch.stack([rows.cumsum(0), covered / judged, size / sets], 1)
        return UpdateReport(self.alarm, self.n_rows, *overall, groups[0], groups[1], alpha, history)

    def state_dict(self) -> dict[str, Any]:
        state = {each.name: getattr(self, each.name) for each in fields(self)}
        lists = {
            "counts": [[name, each] for name, each in self.counts.items()],
            "bets": [[*key, each] for key, each in self.bets.items()],
        }
        trackers = [each.state_dict() for each in self.trackers]
        return state | lists | {"trackers": trackers, "centre": self.centre and self.centre.state_dict()}

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Updates:
        trackers = [Tracker.from_state_dict(each) for each in state["trackers"]]
        bets = {(number, name): each for number, name, each in state["bets"]}
        own = {"trackers": trackers, "centre": state["centre"] and Centre.from_state_dict(state["centre"])}
        return Updates(**{**state, **own, "counts": dict(state["counts"]), "bets": bets})


class TrackedTargets:
    """A ``Rule`` that gives the ``trackers``' cutoffs. The calibrators still give each input its point and groups."""

    def __init__(self, calibrators: list[Any], trackers: list[Tracker]) -> None:
        self.calibrators = calibrators
        self._pairs = list(zip(calibrators, trackers, strict=True))

    def cutoffs(
        self,
        z: Tensor,
        groups: Tensor | None,
        features: Tensor | None,
        alphas: Sequence[Sequence[float]],
        randomize: bool,
        stream: int,
        candidates: Candidates | None = None,
    ) -> Cutoffs:
        if candidates is not None:
            calibrator, tracker = self._pairs[0]
            latent = calibrator.transform(z)
            by_level = [tracker.cutoffs(latent, candidates.labels[None], features, calibrator, a) for (a,) in alphas]
            return Cutoffs(torch.from_numpy(np.stack(by_level)), latent)
        cutoffs = np.empty((len(alphas), len(z), len(self._pairs)))
        for number, (calibrator, tracker) in reversed(list(enumerate(self._pairs))):
            own = features_of(features, number)
            calibrator.require_layout(layout_of(z, groups, own))
            latent = calibrator.latent_of(z)
            labels = calibrator.all_groups(latent, groups)
            labels = labels if labels is None or labels.ndim == 2 else labels[:, None]
            for level, each in enumerate(alphas if len(z) else ()):
                cutoffs[level, :, number] = tracker.cutoffs(latent, labels, own, calibrator, each[number])[:, 0]
        return Cutoffs(torch.from_numpy(cutoffs), latent)


def with_own_draws(columns: PerTarget, position: int, earlier: PerTarget | None) -> PerTarget:
    """Copies of the calibrators, or the ``earlier`` ones, whose draws leave those of the predictions alone."""
    twins = earlier or PerTarget([copy.copy(each) for each in columns.calibrators])
    for each in twins.calibrators:
        each._draws = Draws(each.seed, UPDATE_STREAM, position, each._draws.knots)
    return twins


def _column(table: Rows, number: int, calibrator: Any) -> tuple[Rows, Tensor]:
    """As the ``calibrator`` keeps its own rows, and which rows of the table these are."""
    assert isinstance(calibrator, SpeedCP)
    rows = table.column(number)
    latent = calibrator.latent_of(rows.z)
    return replace(rows, z=latent, groups=calibrator.all_groups(latent, rows.groups)), ~table.scores[:, number].isnan()


def _merged(stretches: list[list[float]], length: int) -> list[list[float]]:
    merged = stretches[:1]
    for each in stretches[1:]:
        merged[-1:] = [np.add(merged[-1], each).tolist()] if merged[-1][0] < length else [merged[-1], each]
    return merged


def _tests(calibrator: SpeedCP) -> dict[int | None, tuple[float, int, float]]:
    """For all rows and for the largest groups: α, the calibration rows, and a share of the chance of a false alarm."""
    rows, alphas = calibrator.calibration_rows(), calibrator.group_alpha or {}
    sizes = {name: int(chosen.sum()) for name, chosen in members_of(rows.groups).items() if name is not None}
    largest = sorted(sizes, key=lambda name: -sizes[name])[:_MOST_TESTED_GROUPS]
    tests: dict[int | None, Any] = {} if alphas else {None: (calibrator.alpha, len(rows), 0.5 if sizes else 1.0)}
    return tests | {name: (alphas.get(name, calibrator.alpha), sizes[name], 0.5 / len(largest)) for name in largest}
