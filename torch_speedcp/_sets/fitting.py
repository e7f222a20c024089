"""From held-out examples to a calibration."""

from __future__ import annotations

from dataclasses import replace

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import MAX_ROWS, MIN_TUNING_ROWS, Calibrator
from torch_speedcp._calibrators.baselines.split import SplitCP
from torch_speedcp._calibrators.defaults import for_positions
from torch_speedcp._calibrators.draws import Draws, fitting_generator, some_of
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.pooled import PooledSpeedCP
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._sets.data_warnings import shares_rows, warn_of_constant_embedding, warn_of_dependent_rows
from torch_speedcp._sets.distribution import Distribution
from torch_speedcp._sets.fit_warnings import warn_of_empty_intervals, warn_of_few_rows, warn_of_poor_sets
from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.rows import Examples, by_row, checked_points
from torch_speedcp._sets.sampling import position_weights, thinned
from torch_speedcp._sets.settings import Settings, warn_of_no_effect
from torch_speedcp._sets.splitting import one_row_of_each_subject, sparing_rare_targets, sparing_small_classes, split
from torch_speedcp._sets.subjects import one_row_is_better, pooled_calibrator
from torch_speedcp._sets.task_types.base import Task
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout
from torch_speedcp._sets.task_types.registry import task_for
from torch_speedcp._sets.task_types.regression import Regression

#: A learned score looks at no more of the model's training rows than this.
MAX_TRAINING_ROWS = 4000


def fit(settings: Settings, parts: list[Examples], training: Examples | None, layout: Layout | None) -> Calibration:
    """``parts`` are the held-out rows and then any tuning rows. It is emptied, to free the outputs of a wide model.

    With a ``layout``, all rows are sampled positions.
    """
    if layout is None and len(parts[0]) > MAX_ROWS:
        raise ValueError(f"{len(parts[0]):,} rows are past the limit of {MAX_ROWS:,}; pass a random subset")
    if len(parts[0]) == 0:
        raise ValueError(f"every target of {parts[0].name} is the ignore_index; pass labelled rows")
    if layout is not None and layout.numbers and settings.distribution:
        raise ValueError("distribution=True is for rows of targets, not for maps; leave it out, or pass tails=")
    if layout is not None:
        settings, parts[:] = layout.applied_to(settings), [thinned(part, settings) for part in parts]
    n_outputs = 0 if settings.classes_vary else parts[0].n_classes or parts[0].output[0].numel()
    task, parts[:] = task_for(settings, parts[0]).read(settings, parts)
    parts[:] = map(checked_points, parts)
    plain = task.calibrator(settings, _count(parts[0]))
    if layout and settings.calibrator is None and isinstance(plain, SpeedCP):
        plain = for_positions(plain, _count(parts[0]))
    template = pooled_calibrator(settings, parts[0], plain) or plain
    _review(settings, parts, task, template)
    training = training and checked_points(_finite(training))
    training = None if training and shares_rows(parts[0], training) else training
    has_subjects = parts[0].subjects is not None
    task, table, tuning, strata = _tables(settings, parts, training, task, template)
    keys = task.draw_keys(parts[0].take(some_of(torch.arange(len(parts[0]), device="cpu"))))
    kept = list(parts) if settings.distribution else []
    parts.clear()
    if table.subjects is not None:
        if one_row_is_better(settings, tuning, len(table.subjects.unique()), layout is not None):
            template = plain
        if not isinstance(template, PooledSpeedCP):
            table = one_row_of_each_subject(table, template.seed)
    task, levels = task.calibrated_on(table, template), task.levels(template.alpha, table.scores.shape[1])
    columns = PerTarget.fit(template, levels, table, tuning, settings.progress)
    warn_of_few_rows(columns, "subjects" if has_subjects else "rows")
    warn_of_poor_sets(task, columns, table, strata, layout is not None)
    warn_of_empty_intervals(task, columns, table if tuning is None else tuning)
    notes = [_unit(settings, layout, columns.calibrators[0])] if has_subjects else []
    if task.learns and tuning is None and template.tune_fraction == 0 and len(table.scores) >= MIN_TUNING_ROWS:
        notes.append("caveat: the score was learned on the calibration rows, so coverage is approximate only")
    seed = _score_seed(template, "test")
    draws = Draws(seed) if keys is None else Draws.for_rows_like(seed, keys)
    distribution = (
        Distribution.fit(task, kept, training, columns.calibrators[0])
        if isinstance(task, Regression) and kept
        else None
    )
    return Calibration(task, columns, template.alpha, draws, n_outputs, layout, notes, distribution=distribution)


def _tables(
    settings: Settings, parts: list[Examples], training: Examples | None, task: Task, template: Calibrator
) -> tuple[Task, Rows, Rows | None, Tensor | None]:
    """The task once it has learned, the scores that calibrate and that tune, and the strata of the former."""
    rows, tuning, halves = parts[0], parts[1] if parts[1:] else None, None
    # A target that few rows have keeps them all if it makes its own split, which nothing shared then depends on.
    has_gaps = rows.subjects is None and isinstance(task, Regression) and bool(rows.target.isnan().any())
    tunes = template.needs_tuning_rows()
    if tuning is None and (task.learns or (tunes and not has_gaps)):
        # A calibrator that never tunes has no fraction of its own.
        fraction = (template if tunes or template.tune_fraction else _with_fraction(settings)).tune_fraction
        least = min(task.levels(template.alpha, 2))
        halves = split(rows, fraction, template.seed, least)
        if halves and has_gaps:
            halves, rows = sparing_rare_targets(halves, rows, least)
        elif halves and settings.groups == "label" and not (rows.subjects is not None or rows.features is not None):
            halves = sparing_small_classes(halves, rows.target, least) if rows.target.ndim == 1 else halves
        tuning = rows.take(halves[1]) if halves else rows if template.tune_fraction == 0 and tunes else None
    tuning = tuning if tuning is not None and len(tuning) >= MIN_TUNING_ROWS else None
    if task.learns:
        task = task.learn(tuning, training, settings)
    fitted_on = len(halves[0]) if halves else len(rows)
    if isinstance(template, PooledSpeedCP):
        fitted_on = 0 if tuning is None or settings.risk else len(tuning)
        fitted_on = fitted_on if rows.groups is None and settings.groups is None else min(fitted_on, _count(rows) // 2)
    elif rows.subjects is not None:
        fitted_on = len((rows.subjects[halves[0]] if halves else rows.subjects).unique())
    task = task.for_calibration_on(fitted_on, tuning, settings)
    draws = Draws(_score_seed(template, "calibration")) if template.randomize else None
    table, *others = (
        replace(task.table(part, draws), weights=position_weights(part, settings)) for part in (rows, *parts[1:])
    )
    strata = task.strata(rows)
    if rows.subjects is None:
        warn_of_dependent_rows(table.scores[:, 0], strata)
    if halves:
        table, others, strata = (
            table.take(halves[0]),
            [table.take(halves[1])],
            strata if strata is None else strata[halves[0]],
        )
    return task, task.expanded(table), task.expanded(others[0]) if others else None, strata


def _unit(settings: Settings, layout: Layout | None, calibrator: Calibrator) -> str:
    unit = "a random labelled position of a new image or sentence" if layout else "a random row of a new subject"
    if settings.risk and layout:
        unit = (
            f"a random position of each class{', in each mask,' * layout.masks} in a new image or sentence that has it"
        )
    count = calibrator.n_calibration_
    if isinstance(calibrator, PooledSpeedCP):
        return f"unit: {unit}; the rows of each are pooled"
    return f"unit: {unit}; one row of each of {count:,} subjects calibrates"


def _with_fraction(settings: Settings) -> Calibrator:
    return replace(settings, calibrator=None, embedding=None, groups=None).template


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


def _score_seed(calibrator: Calibrator, rows: str) -> int:
    return int(fitting_generator(calibrator.seed, f"{rows} scores").integers(2**62))
