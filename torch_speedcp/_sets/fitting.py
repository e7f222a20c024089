"""From held-out examples to a calibration."""

from __future__ import annotations

import math
from dataclasses import replace

import torch

from torch_speedcp._calibrators.base import MAX_ROWS, MIN_TUNING_ROWS, Calibrator
from torch_speedcp._calibrators.baselines.split import SplitCP
from torch_speedcp._calibrators.defaults import for_positions
from torch_speedcp._calibrators.draws import Draws, fitting_generator, some_of
from torch_speedcp._calibrators.inputs import Rows, check_points
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.data_warnings import shares_rows, warn_of_constant_embedding, warn_of_dependent_rows
from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.rows import Examples, by_row
from torch_speedcp._sets.settings import Settings, warn_of_no_effect
from torch_speedcp._sets.splitting import one_row_of_each_subject, split
from torch_speedcp._sets.task_types.base import Task
from torch_speedcp._sets.task_types.pixels_and_tokens import KEPT_POSITIONS, Layout
from torch_speedcp._sets.task_types.registry import task_for

#: A learned score looks at no more of the model's training rows than this.
MAX_TRAINING_ROWS = 4000


def fit(settings: Settings, parts: list[Examples], training: Examples | None, layout: Layout | None) -> Calibration:
    """``parts`` are the held-out rows and then any tuning rows. It is emptied, to free the outputs of a wide model.

    With a ``layout``, all rows are sampled positions.
    """
    if len(parts[0]) > MAX_ROWS * (KEPT_POSITIONS if layout else 1):
        raise ValueError(f"{len(parts[0]):,} rows are past the limit of {MAX_ROWS:,}; pass a random subset")
    settings = replace(settings, task="classification") if layout else settings
    n_outputs, own_subjects = parts[0].output[0].numel(), parts[0].subjects is not None
    task, parts[:] = task_for(settings, parts[0]).read(settings, parts)
    parts[:] = map(_checked, parts)
    template = task.calibrator(settings, _count(parts[0]))
    if layout and settings.calibrator is None and isinstance(template, SpeedCP):
        template = for_positions(template, _count(parts[0]))
    _review(settings, parts, task, template)
    training = training and _checked(_finite(training))
    training = None if training and shares_rows(parts[0], training) else training
    task, table, tuning = _tables(settings, parts, training, task, template)
    keys = task.draw_keys(parts[0].take(some_of(torch.arange(len(parts[0]), device="cpu"))))
    parts.clear()

    task, levels = task.calibrated_on(table, template), task.levels(template.alpha, table.scores.shape[1])
    columns = PerTarget.fit(template, levels, table, tuning, settings.progress)
    _warn_of_few_rows(columns, "subjects" if own_subjects else "rows")
    seed = _score_seed(template, "test")
    notes = []
    if own_subjects:
        unit = "a random labelled position of a new image or sentence" if layout else "a random row of a new subject"
        notes.append(f"unit: {unit}; one row of each of {columns.calibrators[0].n_calibration_:,} subjects calibrates")
    if task.learns and tuning is None and template.tune_fraction == 0 and len(table.scores) >= MIN_TUNING_ROWS:
        notes.append("caveat: the score was learned on the calibration rows, so coverage is approximate only")
    draws = Draws(seed) if keys is None else Draws.for_rows_like(seed, keys)
    return Calibration(task, columns, template.alpha, draws, n_outputs, layout, notes)


def _tables(
    settings: Settings, parts: list[Examples], training: Examples | None, task: Task, template: Calibrator
) -> tuple[Task, Rows, Rows | None]:
    """The task once it has learned, and the scores that calibrate and that tune."""
    rows, tuning, halves = parts[0], parts[1] if parts[1:] else None, None
    # A target that few rows have keeps them all if it makes its own split, which nothing shared then depends on.
    splits_itself = rows.subjects is None and bool(rows.target.isnan().any())
    if tuning is None and (task.learns or (template.needs_tuning_rows() and not splits_itself)):
        # A calibrator that never tunes has no fraction of its own.
        splitter = template if template.needs_tuning_rows() or template.tune_fraction else _with_fraction(settings)
        halves = split(rows, splitter, min(task.levels(template.alpha, 2)))
    if task.learns:
        if tuning is None and template.tune_fraction == 0 and template.needs_tuning_rows():
            tuning = rows
        learned_on = rows.take(halves[1]) if halves else tuning
        task = task.learn(learned_on if learned_on and len(learned_on) >= MIN_TUNING_ROWS else None, training, settings)
    calibrating = len(halves[0]) if halves else len(rows)
    if rows.subjects is not None:
        calibrating = len((rows.subjects[halves[0]] if halves else rows.subjects).unique())
    task = task.for_calibration_on(calibrating, settings)

    draws = Draws(_score_seed(template, "calibration")) if template.randomize else None
    table, tuning_table = task.table(rows, draws), task.table(parts[1], draws) if parts[1:] else None
    if rows.subjects is None:
        warn_of_dependent_rows(table.scores[:, 0], task.strata(rows))
    if halves:
        table, tuning_table = table.take(halves[0]), table.take(halves[1])
    return task, table if rows.subjects is None else one_row_of_each_subject(table, template.seed), tuning_table


def _with_fraction(settings: Settings) -> Calibrator:
    return replace(settings, calibrator=None, embedding=None, groups=None).template


def _checked(rows: Examples) -> Examples:
    z = by_row(rows.z) if rows.z.ndim > 2 and math.prod(rows.z.shape[1:]) == max(rows.z.shape[1:]) else rows.z
    z, groups, features = check_points(z, rows.groups, rows.features)
    return replace(rows, z=z, groups=groups, features=features)


def _finite(rows: Examples) -> Examples:
    """Training rows are only a help, so those that the model fails on are left out."""
    parts = [part for part in (rows.z, rows.output, rows.features) if part is not None and not part.is_sparse]
    return rows.without(torch.stack([~by_row(part).isfinite().all(1) for part in parts]).any(0))


def _count(rows: Examples) -> int:
    return len(rows) if rows.subjects is None else len(rows.subjects.unique())


def _review(settings: Settings, parts: list[Examples], task: Task, template: Calibrator) -> None:
    rows = parts[0]
    if template.needs_tuning_rows() or getattr(template, "kernel", None) is not None:
        warn_of_constant_embedding(rows.z)
    if rows.features is not None and type(template) is SplitCP:
        warn_of_no_effect("features=", "SplitCP gives one cutoff to each group")
    if not (task.learns or template.needs_tuning_rows()) and (parts[1:] or settings.tune_fraction):
        warn_of_no_effect("tuning data" if parts[1:] else "tune_fraction=", "this calibrator has nothing to learn")
    elif parts[1:] and settings.tune_fraction is not None:
        warn_of_no_effect("tune_fraction=", "there is tuning data")
    for other in parts[1:]:
        shares_rows(rows, other)
        if rows.subjects is not None and other.subjects is not None and torch.isin(rows.subjects, other.subjects).any():
            raise ValueError(
                f"{rows.name} and {other.name} share subjects, so what is learned would depend on those that "
                "calibrate; give each subject to one of them, or leave the tuning data out"
            )


def _warn_of_few_rows(columns: PerTarget, unit: str) -> None:
    for number, calibrator in enumerate(columns.calibrators):
        needed = rows_needed(calibrator.alpha)
        if calibrator.n_calibration_ < needed:
            which = f"cutoff in column {number}" if len(columns.calibrators) > 1 else "cutoff"
            warn(
                f"{calibrator.n_calibration_} calibration {unit} are too few for alpha = {calibrator.alpha:g}, so "
                f"every {which} will be infinite; at least {needed} are needed."
            )
            return


def _score_seed(calibrator: Calibrator, rows: str) -> int:
    return int(fitting_generator(calibrator.seed, f"{rows} scores").integers(2**62))
