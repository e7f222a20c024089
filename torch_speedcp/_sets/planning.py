"""Choosing the unit, the groups and the rule of a fit, and the calibrator that carries them out.

Where a unit has several scores, pooling them all gives a steady cutoff with coverage of at least 1 − α. Drawing one
gives exactly 1 − α and works with any calibrator, but varies more between calibrations. No choice here looks at the
calibration rows' scores, or at the sizes of the subjects that calibrate.
"""

from __future__ import annotations

from dataclasses import replace

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS, Calibrator
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.pooled import Pooled, subject_weights
from torch_speedcp._sets.plan import FitPlan, Groups, OneRowReason, RuleKind, Unit
from torch_speedcp._sets.rows import Examples
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.base import Task

# A few subjects have rows enough to tune on, while every one that calibrates brings the coverage nearer to 1 − α.
_FEW_SUBJECTS = 200
_FRACTION_OF_FEW = 0.2
# Pooling gains little for so many subjects of so few rows.
_MANY_SUBJECTS = 1000
_ROWS_OF_A_SMALL_SUBJECT = 3
# An image takes tens of thousands of cutoffs, so beyond these numbers of images a cutoff's cost is kept from growing.
_FULL_DETAIL_UP_TO = 125
_FULL_KERNEL_UP_TO = 300
_LANDMARKS = 32
# With more targets than this, a pooled fit has no kernel.
_MOST_KERNELS = 8

_RECALL_REFUSED = {
    "features": "features=, whose guarantee needs one exchangeable row of each subject; leave features= out",
    "overlapping groups": "groups that overlap, since each needs a threshold of its own; pass one label for each row",
    "calibrator": "this calibrator, which cannot weigh its rows; leave calibrator= out, or pass SplitCP()",
}


def make_plan(settings: Settings, task: Task, rows: Examples) -> FitPlan:
    """Return the plan for the held-out ``rows``, or refuse options that cannot keep their guarantees together."""
    unit: Unit = "row"
    if rows.images is not None:
        unit = "image"
    elif rows.subjects is not None:
        unit = "subject"

    groups: Groups | None = task.grouped_by
    if groups is None and rows.groups is not None:
        groups = "labels" if rows.groups.ndim == 1 else "memberships"

    rule: RuleKind = "each row"
    obstacle = None
    if unit != "row" or task.recall:
        obstacle = _obstacle_to_pooling(settings, rows)
        rule = "pooled" if obstacle is None else "one row"
    if obstacle is not None and task.recall and groups == "label":
        raise ValueError(
            'risk="recall" weighs the rows of each class and gives the class one threshold, so it cannot be combined '
            f"with {_RECALL_REFUSED[obstacle]}"
        )
    return FitPlan(unit, task.recall, groups, settings.template._has_latent_groups, rule, obstacle)


def _obstacle_to_pooling(settings: Settings, rows: Examples) -> OneRowReason | None:
    """Return what a weighted quantile in each group could not honour, if anything."""
    if rows.groups is not None and rows.groups.ndim == 2:
        return "overlapping groups"
    if settings.calibrator is not None:
        return None if settings.template._can_be_pooled else "calibrator"
    # SpeedCP promises coverage under any shift that is linear in the features. A baseline makes no such promise.
    return None if rows.features is None else "features"


def reconsidered(plan: FitPlan, calibrator: Calibrator, tuning: Rows | None, n_subjects: int) -> FitPlan:
    """Return the plan with one row in place of pooling, if the ``tuning`` rows show that to be better.

    ``calibrator`` is the pooled one, and ``n_subjects`` counts those that calibrate.
    """
    if plan.rule != "pooled" or plan.recall or tuning is None or len(tuning) < MIN_TUNING_ROWS:
        return plan
    assert tuning.subjects is not None
    n_tuning_subjects = len(tuning.subjects.unique())

    small = _ROWS_OF_A_SMALL_SUBJECT if n_subjects >= _MANY_SUBJECTS else 1
    if plan.unit == "subject" and len(tuning) <= small * n_tuning_subjects:
        return replace(plan, rule="one row", one_row_reason="small subjects")

    groups = None if plan.groups == "label" else calibrator._groups_of_tuning_rows(tuning)
    if groups is not None:
        # A group that weighs less than this would have an infinite pooled cutoff.
        _, group_of_row = groups.unique(return_inverse=True)
        shares = group_of_row.bincount(subject_weights(tuning, by_group=False)) / n_tuning_subjects
        if float(shares.min()) * n_subjects < rows_needed(calibrator.alpha):
            return replace(plan, rule="one row", one_row_reason="small group")
    return plan


def calibrator_for_rows(plan: FitPlan, settings: Settings, task: Task, n_units: int) -> Calibrator:
    """Return the unfitted calibrator for one row of each of ``n_units`` held-out units."""
    calibrator = task.calibrator(settings, n_units)
    if plan.unit != "image" or settings.calibrator is not None:
        return calibrator
    # With a λ that grows as the images do, the elbow keeps its size.
    return calibrator._with_tuning(stiffness=max(1.0, n_units / _FULL_DETAIL_UP_TO))._with_landmarks(
        _LANDMARKS if n_units > _FULL_KERNEL_UP_TO else None
    )


def pooled_calibrator(plan: FitPlan, settings: Settings, task: Task, rows: Examples) -> Pooled:
    """Return the unfitted calibrator for all of the held-out ``rows``."""
    if settings.calibrator is not None:
        return Pooled(settings.template, by_group=plan.recall)

    changes: dict[str, object] = {}
    if settings.tune_fraction is None and plan.has_subjects and count_units(rows) < _FEW_SUBJECTS:
        changes["tune_fraction"] = _FRACTION_OF_FEW
    if plan.recall:
        # For a given recall, one threshold on the probabilities gives the smallest sets.
        changes |= {"kernel": None, "selection": "cv"}
    elif rows.target[0].numel() > _MOST_KERNELS:
        changes["kernel"] = None
    else:
        changes["landmarks"] = _LANDMARKS
    # A classifier's confidence is its difficulty, and an image has too many pixels to learn another for each.
    slopes = plan.unit != "image" or task.gives_intervals
    return Pooled(settings.template._replaced(changes)._with_tuning(slopes=slopes), by_group=plan.recall)


def count_units(rows: Examples | Rows) -> int:
    """Return the number of subjects, or of rows where there are no subjects."""
    return len(rows) if rows.subjects is None else len(rows.subjects.unique())
