"""A finished calibration, which turns predictions into sets, and its stored form."""

from __future__ import annotations

import math
from dataclasses import asdict, dataclass, field
from typing import Any, cast

import torch.distributed as dist
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.descriptions import named_group
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import check_number
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.online.starting import Original
from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.class_names import ClassNames, class_in_words
from torch_speedcp._sets.distribution import Distribution
from torch_speedcp._sets.older_versions import upgraded
from torch_speedcp._sets.outlook import Outlook
from torch_speedcp._sets.p_values import p_values
from torch_speedcp._sets.plan import FitPlan
from torch_speedcp._sets.results import LabelSets, Result, nested
from torch_speedcp._sets.rows import Predictions, checked_points
from torch_speedcp._sets.task_types.base import Request, Task
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout
from torch_speedcp._sets.task_types.registry import task_from_state
from torch_speedcp._sets.task_types.regression import Regression
from torch_speedcp._sets.update_state import Updates

_POSITIONS_AT_ONCE = 1 << 13


@dataclass
class Calibration:
    """All that a fit leaves behind.

    Attributes:
        task: turns predictions into scores, and cutoffs into sets.
        rule: gives the cutoffs.
        plan: what the fit chose.
        alpha: the share of misses allowed, unless a request names another.
        draws: the random numbers of a randomised score.
        n_outputs: the model's outputs for one row or position, or 0 if their number varies from batch to batch.
        layout: where the positions lie in the output, for pixels and tokens.
        names: the columns of the arguments that were frames.
        classes: the names of a classifier's outputs, if it has any.
        updates: what is kept of the rows that were labelled after the fit.
        distribution: the predictive distribution, if one was asked for.
        original: what updates test new rows against. The first one makes it, and it is not stored.
        outlook: how large the sets of some held-out rows were. Format versions up to 3 did not store it.
    """

    task: Task
    rule: PerTarget
    plan: FitPlan
    alpha: float
    draws: Draws
    n_outputs: int
    layout: Layout | None
    names: dict[str, list[str]] = field(default_factory=dict)
    updates: Updates = field(default_factory=Updates)
    distribution: Distribution | None = None
    original: Original | None = None
    classes: ClassNames | None = None
    outlook: Outlook | None = None

    def __post_init__(self) -> None:
        for calibrator in self.rule.calibrators:
            calibrator._layers_group_names = self._names_of_class_groups(calibrator)

    def _names_of_class_groups(self, calibrator: Calibrator) -> dict[int, str] | None:
        """Return the words for each group, if the groups are the true or the predicted classes."""
        if self.task.grouped_by is None:
            return None
        first_label: int = self.task.first_label  # type: ignore[attr-defined]
        n_classes: int = getattr(self.task, "n_classes", self.n_outputs)
        kind = "class" if self.task.grouped_by == "label" else "predicted class"
        labels = range(first_label, first_label + n_classes)
        names = {label: f"{kind} {class_in_words(label, self.classes)}" for label in labels}
        groups = calibrator._rows_by_group() if self.plan.recall and not self.plan.latent_groups else {}
        if all(group in names for group in groups):
            return names

        # Recall in the user's groups, or in overlapping masks, has a group for each class within each of those.
        outer_groups = sorted({(group - first_label) // n_classes for group in groups})
        return {
            outer * n_classes + label: f"{name} in {named_group(outer)}"
            for outer in outer_groups
            for label, name in names.items()
        }

    def sets(
        self, rows: Predictions, randomize: bool | None, alpha: Any, nests: bool = True, target: Tensor | None = None
    ) -> Any:
        """Return one result, or for a list of ``alpha`` a list of them, which are nested if ``nests``.

        A ``target`` says that the sets are only wanted for its p-values; see ``Request``.
        """
        is_list = isinstance(alpha, list | tuple) or getattr(alpha, "ndim", 0) == 1
        alphas = self._requested_levels(alpha, is_list)
        if randomize is None:
            randomize = self.rule.calibrators[0].randomize

        # Ranks must not repeat one another's draws.
        stream = dist.get_rank() if dist.is_available() and dist.is_initialized() else 0
        self.draws = self.draws.on_stream(stream)
        request = Request(self.rule, alphas, bool(randomize), self.draws, stream)
        # Another thread may replace the updates, and one request must see one state of them.
        updates = self.updates
        if updates.moves_cutoffs and any(level != self.alpha for level in alphas):
            warn(
                f"update follows only the calibration's own alpha = {self.alpha:g}, so sets at another level have no "
                "guarantee. For that level, calibrate and update a second calibration with it."
            )
        if self.layout is None:
            self.require_outputs(rows)
            request.target = None if updates.moves_cutoffs else target
            results = updates.sets(self.task, checked_points(rows), request)
        else:
            results = self._sets_of_positions(self.layout, rows, request)

        for result, level in zip(results, alphas, strict=True):
            result.issued_at = updates.n_rows
            result.alpha = level
            if self.task.has_target_columns:
                result.target_names = self.names.get("target")
            if self.classes is not None and isinstance(result, LabelSets):
                result.classes = self.classes.names
        if not is_list:
            return results[0]
        return nested(results, alphas) if nests else results

    def _requested_levels(self, alpha: Any, is_list: bool) -> list[float]:
        """Return the checked levels that a request asks for, or the calibration's own if it names none."""
        if alpha is None:
            return [self.alpha]
        if is_list and len(alpha) > 0:
            return [check_number(level, "alpha", 0, 1) for level in alpha]
        # An empty list is refused here too, since it is no number.
        return [check_number(alpha, "alpha", 0, 1)]

    def row_sets(self, rows: Predictions, request: Request) -> list[Result]:
        """Return the task's sets at each level, by the request's own rule."""
        self.require_outputs(rows)
        return self.task.sets(checked_points(rows), request)

    def p_values(self, rows: Predictions, target: Tensor | None, randomize: bool | None) -> Tensor:
        """Return the p-value of each label, or those of ``target``, with NaN where that is missing."""
        if self.updates.moves_cutoffs:
            warn("after update, p-values keep their guarantee only at the calibration's own alpha, in the long run.")

        def sets_at(levels: list[float], judged_target: Tensor | None) -> list[Result]:
            return self.sets(rows, randomize, levels, nests=False, target=judged_target)

        return p_values(self.task, self.rule.calibrators, self.alpha, sets_at, target)

    def quantiles(self, rows: Predictions, levels: Any) -> Tensor:
        """Return the targets' quantiles at ``levels``."""
        distribution = self._distribution_for(rows)
        return distribution.quantiles(
            cast(Regression, self.task), self.rule.calibrators[0], checked_points(rows), levels
        )

    def cdf(self, rows: Predictions, values: Any) -> Tensor:
        """Return the chance that each target is at most its value."""
        distribution = self._distribution_for(rows)
        return distribution.cdf(cast(Regression, self.task), self.rule.calibrators[0], checked_points(rows), values)

    def _distribution_for(self, rows: Predictions) -> Distribution:
        """Return the predictive distribution, or say why it cannot answer for ``rows``."""
        if not self.task.gives_intervals:
            raise ValueError("quantiles and cdf are for regression; for a classifier's labels, use p_values")
        if self.distribution is None:
            raise ValueError(
                "quantiles and cdf need a calibration with distribution=True; pass it, and calibrate again"
            )
        if self.updates.moves_cutoffs:
            warn("update does not move quantiles and cdf, which are still the original calibration's.")
        self.require_outputs(rows)
        return self.distribution

    def require_outputs(self, rows: Predictions) -> None:
        """Refuse an output of another width than the calibration's."""
        if self.n_outputs not in (0, math.prod(rows.output.shape[1:])):
            raise ValueError(
                f"the output has shape {tuple(rows.output.shape)}, but each calibration row had {self.n_outputs} "
                "value(s); pass the same model's output, with one row for each input"
            )

    def _sets_of_positions(self, layout: Layout, rows: Predictions, request: Request) -> list[Result]:
        """Turn pixels or tokens into rows, a block at a time, and lay their sets out as the output is."""
        block_size = rows.output.numel() + 1 if self.task.makes_its_own_blocks else _POSITIONS_AT_ONCE
        images_at_once = max(1, block_size // max(1, layout.extent(rows.output).numel()))
        by_block = []
        for start in range(0, max(1, len(rows)), images_at_once):
            positions = layout.at(rows, slice(start, start + images_at_once))
            by_block += [self.row_sets(block, request) for block in positions.blocks(block_size)]
        by_level = zip(*by_block, strict=True)
        return [layout.assembled(list(blocks), rows.output, self.task.ignore_index) for blocks in by_level]

    def state_dict(self) -> dict[str, Any]:
        """Return the calibration as tensors and builtins."""
        return {**self.own_state(), "calibrators": [calibrator.state_dict() for calibrator in self.rule.calibrators]}

    def own_state(self) -> dict[str, Any]:
        """Return all of the state but the calibrators, which a pickle holds as objects."""
        return {
            "format_version": FORMAT_VERSION,
            "task": {"kind": self.task.kind, **self.task.state_dict()},
            "plan": asdict(self.plan),
            "alpha": self.alpha,
            "draws": self.draws.state_dict(),
            "n_outputs": self.n_outputs,
            "layout": None if self.layout is None else asdict(self.layout),
            "names": self.names,
            "classes": None if self.classes is None else asdict(self.classes),
            "outlook": None if self.outlook is None else asdict(self.outlook),
            "distribution": None if self.distribution is None else self.distribution.state_dict(),
            "updates": self.updates.state_dict() if self.updates.n_rows else None,
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any], score: Any, kernel: Any, embedding: Any) -> Calibration:
        """Rebuild a calibration. A state holds no code, so the last three are the user's own, if any were used."""
        require_known_version(state)
        calibrators = [
            Calibrator.from_state_dict(stored, kernel=kernel, embedding=embedding) for stored in state["calibrators"]
        ]
        return Calibration.around(calibrators, state, score)

    @staticmethod
    def around(calibrators: list[Calibrator], state: dict[str, Any], score: Any) -> Calibration:
        """Rebuild a calibration from its ``calibrators`` and what ``own_state`` returned, in any format version."""
        require_known_version(state)
        state = upgraded(state, calibrators[0])
        calibration = Calibration(
            task=task_from_state(state["task"], score),
            rule=PerTarget(calibrators).prepared(),
            plan=FitPlan(**state["plan"]),
            alpha=state["alpha"],
            draws=Draws(**state["draws"]),
            n_outputs=state["n_outputs"],
            layout=Layout(**state["layout"]) if state["layout"] else None,
            names=state.get("names", {}),
            classes=ClassNames(**state["classes"]) if state.get("classes") else None,
            outlook=Outlook(**state["outlook"]) if state.get("outlook") else None,
        )
        if state.get("updates"):
            calibration.updates = Updates.from_state_dict(state["updates"])
        if state.get("distribution"):
            calibration.distribution = Distribution.from_state_dict(state["distribution"])
        return calibration
