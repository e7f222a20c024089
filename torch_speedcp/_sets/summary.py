"""The words of ``summary()``, built from a calibration's fields. Nothing reads them back.

A task describes itself in ``Task.describe``, and a calibrator in ``_calibrators/descriptions.py``.
"""

from __future__ import annotations

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._sets.fitted import Calibration

_WHY_ONE_ROW = {
    "features": "there are features",
    "overlapping groups": "the groups overlap",
    "calibrator": "the calibrator cannot weigh its rows",
    "small group": "a group is small",
    "small subjects": "subjects have few rows",
}


def summary_of(calibration: Calibration) -> str:
    """Say what was inferred and chosen, and which guarantee holds."""
    lines = [f"task: {calibration.task.describe()}"]
    if calibration.plan.has_subjects:
        lines.append(f"unit: {_unit(calibration)}; {_rows_of_a_unit(calibration)}")
    if calibration.plan.learned_in_sample:
        lines.append("caveat: the score was learned on the calibration rows, so coverage is approximate only")
    lines += _calibrators(calibration)
    if calibration.distribution is not None:
        count = max(len(ranked.scores) for ranked in calibration.distribution.ranked)
        lines.append(f"distribution: quantiles and cdf, calibrated on {count:,} rows, overall and in each group")
    lines += calibration.updates.summary_lines(calibration.alpha, calibration.rule.calibrators[0]._group_alpha)
    return "\n".join(lines)


def _unit(calibration: Calibration) -> str:
    """Say of what the guarantee holds."""
    plan = calibration.plan
    if plan.unit == "subject" and plan.recall and plan.groups == "label":
        return "a random row of each class, in a new subject that has it"
    if plan.unit == "subject":
        return "a random row of a new subject"
    if not plan.recall:
        return "a random labelled position of a new image or sentence"
    if calibration.layout is not None and calibration.layout.masks:
        return "a random position of each class, in each mask, in a new image or sentence that has it"
    return "a random position of each class in a new image or sentence that has it"


def _rows_of_a_unit(calibration: Calibration) -> str:
    plan = calibration.plan
    if plan.rule == "pooled":
        return "the rows of each are pooled"
    words = f"one row of each of {calibration.rule.calibrators[0].n_calibration_:,} subjects calibrates"
    if plan.one_row_reason is not None:
        words += f", since {_WHY_ONE_ROW[plan.one_row_reason]}"
    return words


def _calibrators(calibration: Calibration) -> list[str]:
    """Describe the first calibrator at each distinct level, and count the others."""
    calibrators = calibration.rule.calibrators
    first_at_level: dict[float, int] = {}
    for column, calibrator in enumerate(calibrators):
        first_at_level.setdefault(calibrator.alpha, column)

    lines = []
    for column in first_at_level.values():
        if len(calibrators) > 1:
            lines.append(f"for {calibration.task.column_name(column)}:")
        lines += _calibrator(calibrators[column], calibration.updates.moves_cutoffs)
    n_others = len(calibrators) - len(first_at_level)
    if n_others > 0:
        lines.append(f"and {n_others} more like that, each with its own summary in calibrators")
    return lines


def _calibrator(calibrator: Calibrator, is_updated: bool) -> list[str]:
    # After an update, the updates state the guarantee.
    return calibrator._description() if is_updated else [calibrator.summary()]
