"""A finished calibration, and its stored form."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from typing import Any

import torch.distributed as dist
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.descriptions import BUILT_FROM, where_it_holds
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import check_number
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.online.tracker import WINDOW
from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._sets import p_values, predictive
from torch_speedcp._sets.distribution import Distribution
from torch_speedcp._sets.results import Intervals, Result, nested
from torch_speedcp._sets.rows import Predictions, checked_points
from torch_speedcp._sets.task_types.base import Request, Task
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout
from torch_speedcp._sets.task_types.registry import task_from_state
from torch_speedcp._sets.task_types.vocabulary import Vocabulary
from torch_speedcp._sets.update_state import TrackedTargets, Updates

_POSITIONS_AT_ONCE = 1 << 13


@dataclass
class Calibration:
    """``draws`` are those of a randomised score. ``n_outputs`` counts the model's for a row or position, or is 0.

    That stands for a number that varies from batch to batch. ``names`` are the columns of the arguments that were
    frames.
    """

    task: Task
    columns: PerTarget
    alpha: float
    draws: Draws
    n_outputs: int
    layout: Layout | None
    notes: list[str]
    names: dict[str, list[str]] = field(default_factory=dict)
    updates: Updates = field(default_factory=Updates)
    distribution: Distribution | None = None
    #: Copies of the calibrators, against which the alarm tests new rows.
    original: PerTarget | None = None

    def sets(self, rows: Predictions, randomize: bool | None, alpha: Any, nests: bool = True) -> Any:
        """One result, or a list of nested ones for a list of ``alpha``."""
        several = isinstance(alpha, list | tuple) or getattr(alpha, "ndim", 0) == 1
        alphas = [self.alpha] if alpha is None else list(alpha) if several else [alpha]
        if alpha is not None:
            alphas = [check_number(each, "alpha", 0, 1) for each in alphas or [alpha]]
        # Ranks must not repeat one another's draws.
        stream = dist.get_rank() if dist.is_available() and dist.is_initialized() else 0
        self.draws, updates = self.draws.on_stream(stream), self.updates
        randomize = self.columns.calibrators[0].randomize if randomize is None else bool(randomize)
        columns = TrackedTargets(self.columns.calibrators, updates.trackers) if updates.trackers else self.columns
        request = Request(columns, alphas, randomize, self.draws, stream, updates.centre)
        results = self.row_sets(rows, request) if self.layout is None else self._positions(self.layout, rows, request)
        for result, level in zip(results, alphas, strict=True):
            result.issued_at, result.alpha = updates.n_rows, level
            if isinstance(result, Intervals) or result.multilabel:
                result.target_names = self.names.get("target")
        return results[0] if not several else nested(results, alphas) if nests else results

    def p_values(self, rows: Predictions, target: Tensor | None, randomize: bool | None) -> Tensor:
        return p_values.p_values(self, rows, target, randomize)

    def quantiles(self, rows: Predictions, levels: Any) -> Tensor:
        return predictive.quantiles(self, rows, levels)

    def cdf(self, rows: Predictions, values: Any) -> Tensor:
        return predictive.cdf(self, rows, values)

    def summary(self) -> str:
        lines, calibrators = [f"task: {self.task.describe()}", *self.notes], self.columns.calibrators
        levels = [each.alpha for each in calibrators]
        shown = sorted({levels.index(level) for level in levels})
        for number in shown:
            lines += [f"for {self.task.column_name(number)}:"] * (len(levels) > 1) + [calibrators[number].summary()]
        if len(levels) > len(shown):
            lines.append(f"and {len(levels) - len(shown)} more like that, each with its own summary in calibrators")
        if self.distribution is not None:
            count = max(len(each.scores) for each in self.distribution.ranked)
            lines.append(f"distribution: quantiles and cdf, calibrated on {count:,} rows, overall and in each group")
        if self.updates.trackers:
            outdated = ("guarantee:", BUILT_FROM, "kernel:")
            lines = [line for line in "\n".join(lines).splitlines() if not line.startswith(outdated)]
            where = where_it_holds(True, getattr(calibrators[0], "group_alpha", None))
            lines += [
                f"updates: {self.updates.n_rows:,} rows so far; the cutoffs follow the last {WINDOW:,}",
                f"guarantee: long-run coverage {1 - self.alpha:g}, {where}, on any sequence with "
                "bounded scores; no longer for each single row",
            ]
        if self.updates.alarm:
            lines.append("alarm: the rows given to update contradict the original calibration")
        return "\n".join(lines)

    def state_dict(self) -> dict[str, Any]:
        return {**self.own_state(), "calibrators": [each.state_dict() for each in self.columns.calibrators]}

    def own_state(self) -> dict[str, Any]:
        """All but the calibrators."""
        return {
            "format_version": FORMAT_VERSION,
            "task": {"kind": self.task.kind, **self.task.state_dict()},
            "alpha": self.alpha,
            "draws": self.draws.state_dict(),
            "n_outputs": self.n_outputs,
            "layout": self.layout and dict(vars(self.layout)),
            "notes": list(self.notes),
            "names": self.names,
            "distribution": self.distribution and self.distribution.state_dict(),
            "updates": self.updates.state_dict() if self.updates.n_rows else None,
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any], score: Any, kernel: Any, embedding: Any) -> Calibration:
        """A state holds no code, so the last three are the user's own, if any were used."""
        require_known_version(state)
        calibrators = [
            Calibrator.from_state_dict(one, kernel=kernel, embedding=embedding) for one in state["calibrators"]
        ]
        return Calibration.around(calibrators, state, score)

    @staticmethod
    def around(calibrators: list[Calibrator], state: dict[str, Any], score: Any) -> Calibration:
        require_known_version(state)
        state = _from_version_1(state, calibrators[0].alpha) if state["format_version"] == 1 else state
        updates = state.get("updates")
        return Calibration(
            task_from_state(state["task"], score),
            PerTarget(calibrators).prepared(),
            state["alpha"],
            Draws(**state["draws"]),
            state["n_outputs"],
            state["layout"] and Layout(**state["layout"]),
            list(state["notes"]),
            state.get("names", {}),
            Updates.from_state_dict(updates) if updates else Updates(),
            Distribution.from_state_dict(state["distribution"]) if state.get("distribution") else None,
        )

    def require_outputs(self, rows: Predictions) -> None:
        if self.n_outputs not in (0, math.prod(rows.output.shape[1:])):
            raise ValueError(
                f"the output has shape {tuple(rows.output.shape)}, but each calibration row had {self.n_outputs} "
                "value(s); pass the same model's output, with one row for each input"
            )

    def row_sets(self, rows: Predictions, request: Request) -> list[Result]:
        self.require_outputs(rows)
        return self.task.sets(checked_points(rows), request)

    def _positions(self, layout: Layout, rows: Predictions, request: Request) -> list[Result]:
        # A vocabulary's task makes its own blocks, and its logits are too large to join.
        size = rows.output.numel() + 1 if isinstance(self.task, Vocabulary) else _POSITIONS_AT_ONCE
        step, parts = max(1, size // max(1, layout.extent(rows.output).numel())), []
        for start in range(0, max(1, len(rows)), step):
            parts += [
                self.row_sets(block, request) for block in layout.at(rows, slice(start, start + step)).blocks(size)
            ]
        return [layout.assembled(list(each), rows.output, self.task.ignore_index) for each in zip(*parts, strict=True)]


def _from_version_1(state: dict[str, Any], alpha: float) -> dict[str, Any]:
    task, plan = dict(state["task"]), state["reader"]["plan"]
    n_outputs = math.prod(plan["output_shape"])
    if task["kind"] == "classification":
        form = "probabilities" if task.pop("probabilities") else "activated" if plan["logits"] else "logits"
        grouped_by = "predicted_label" if state["by_predicted_label"] else None
        task |= {"form": form, "n_classes": max(2, n_outputs), "grouped_by": grouped_by}
    return {**state, "task": task, "alpha": alpha, "n_outputs": n_outputs, "layout": None, "notes": []}
