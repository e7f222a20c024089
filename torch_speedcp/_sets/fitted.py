"""A finished calibration, and its stored form."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import torch.distributed as dist

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import check_number, check_points, squeezed
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._sets.results import Result, nested
from torch_speedcp._sets.rows import Predictions, by_row
from torch_speedcp._sets.task_types.base import Request, Task
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout
from torch_speedcp._sets.task_types.registry import task_from_state
from torch_speedcp._sets.task_types.vocabulary import Vocabulary

_POSITIONS_AT_ONCE = 1 << 13
_SUMMARISED_COLUMNS = 8


@dataclass
class Calibration:
    """``draws`` are those of a randomised score. ``n_outputs`` counts the model's for a row or position, or is 0.

    That stands for a number that varies from batch to batch.
    """

    task: Task
    columns: PerTarget
    alpha: float
    draws: Draws
    n_outputs: int
    layout: Layout | None
    notes: list[str]

    def sets(self, rows: Predictions, randomize: bool | None, alpha: Any) -> Any:
        """One result, or a list of nested ones for a list of ``alpha``."""
        several = isinstance(alpha, list | tuple) or getattr(alpha, "ndim", 0) == 1
        alphas = [self.alpha] if alpha is None else list(alpha) if several else [alpha]
        if alpha is not None:
            alphas = [check_number(each, "alpha", 0, 1) for each in alphas or [alpha]]
        # Ranks must not repeat one another's draws.
        stream = dist.get_rank() if dist.is_available() and dist.is_initialized() else 0
        self.draws = self.draws.on_stream(stream)
        randomize = self.columns.calibrators[0].randomize if randomize is None else bool(randomize)
        request = Request(self.columns, alphas, randomize, self.draws, stream)
        results = self._rows(rows, request) if self.layout is None else self._positions(self.layout, rows, request)
        return nested(results, alphas) if several else results[0]

    def summary(self) -> str:
        lines, calibrators = [f"task: {self.task.describe()}", *self.notes], self.columns.calibrators
        for number, calibrator in enumerate(calibrators[:_SUMMARISED_COLUMNS]):
            lines += [self.task.column_name(number)] * (len(calibrators) > 1) + [calibrator.summary()]
        if len(calibrators) > _SUMMARISED_COLUMNS:
            lines.append(f"and {len(calibrators) - _SUMMARISED_COLUMNS} more, each with its own summary in calibrators")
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
        return Calibration(
            task_from_state(state["task"], score),
            PerTarget(calibrators),
            state["alpha"],
            Draws(**state["draws"]),
            state["n_outputs"],
            state["layout"] and Layout(**state["layout"]),
            list(state["notes"]),
        )

    def _rows(self, rows: Predictions, request: Request) -> list[Result]:
        if self.n_outputs not in (0, math.prod(rows.output.shape[1:])):
            raise ValueError(
                f"the output has shape {tuple(rows.output.shape)}, but each calibration row had {self.n_outputs} "
                "value(s); pass the same model's output, with one row for each input"
            )
        z = by_row(rows.z) if rows.z.ndim > 2 and len(squeezed(rows.z.shape[1:])) <= 1 else rows.z
        z, groups, features = check_points(z, rows.groups, rows.features)
        return self.task.sets(Predictions(z, rows.output, rows.logits, groups, features), request)

    def _positions(self, layout: Layout, rows: Predictions, request: Request) -> list[Result]:
        # A vocabulary's task makes its own blocks, and its logits are too large to join.
        size = rows.output.numel() + 1 if isinstance(self.task, Vocabulary) else _POSITIONS_AT_ONCE
        step, parts = max(1, size // max(1, layout.extent(rows.output).numel())), []
        for start in range(0, max(1, len(rows)), step):
            parts += [self._rows(block, request) for block in layout.at(rows, slice(start, start + step)).blocks(size)]
        return [layout.assembled(list(each), rows.output, self.task.ignore_index) for each in zip(*parts, strict=True)]


def _from_version_1(state: dict[str, Any], alpha: float) -> dict[str, Any]:
    task, plan = dict(state["task"]), state["reader"]["plan"]
    n_outputs = math.prod(plan["output_shape"])
    if task["kind"] == "classification":
        form = "probabilities" if task.pop("probabilities") else "activated" if plan["logits"] else "logits"
        grouped_by = "predicted_label" if state["by_predicted_label"] else None
        task |= {"form": form, "n_classes": max(2, n_outputs), "grouped_by": grouped_by}
    return {**state, "task": task, "alpha": alpha, "n_outputs": n_outputs, "layout": None, "notes": []}
