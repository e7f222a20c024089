"""From held-out examples to a calibration: read, plan, split, learn, score, and fit the rule."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import MAX_ROWS, MIN_TUNING_ROWS, Calibrator
from torch_speedcp._calibrators.defaults import default_calibrator
from torch_speedcp._calibrators.draws import Draws, fitting_generator, some_of
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.splitting import Split
from torch_speedcp._sets.class_names import ClassNames, not_a_classifier
from torch_speedcp._sets.data_warnings import shares_rows, warn_of_constant_embedding, warn_of_dependent_rows
from torch_speedcp._sets.distribution import Distribution
from torch_speedcp._sets.fit_warnings import FinishedFit, warn_of_drift, warn_of_few_rows, warn_of_unused_rows
from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.outlook import outlook_on, sample_for_outlook
from torch_speedcp._sets.plan import FitPlan
from torch_speedcp._sets.planning import calibrator_for_rows, count_units, make_plan, pooled_calibrator, reconsidered
from torch_speedcp._sets.rows import Examples, by_row, checked_points
from torch_speedcp._sets.sampling import position_weights, thinned
from torch_speedcp._sets.settings import Settings, warn_of_no_effect
from torch_speedcp._sets.splitting import one_row_of_each_subject, sparing_what_is_rare, split
from torch_speedcp._sets.task_types.base import Task
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout
from torch_speedcp._sets.task_types.registry import task_for

#: A learned score looks at no more of the model's training rows than this.
MAX_TRAINING_ROWS = 4000


@dataclass(frozen=True)
class _Division:
    """The held-out ``rows``, and where the rows to learn on come from.

    They are those of the ``split``, or the ``given`` tuning rows, or with ``in_sample`` the held-out rows themselves.
    """

    rows: Examples
    split: Split | None = None
    given: Examples | None = None
    in_sample: bool = False

    def rows_to_learn_on(self) -> Examples | None:
        """Return the tuning rows, or None if there are too few."""
        tuning = self.given
        if self.split is not None:
            tuning = self.rows.take(self.split.tuning)
        elif self.in_sample:
            tuning = self.rows
        return tuning if tuning is not None and len(tuning) >= MIN_TUNING_ROWS else None

    def count_calibration_units(self) -> int:
        if self.split is None:
            return count_units(self.rows)
        if self.rows.subjects is None:
            return len(self.split.calibration)
        return len(self.rows.subjects[self.split.calibration].unique())


@dataclass(frozen=True)
class _Scored:
    """The task once it has learned, the scores that calibrate and that tune, and the ``strata`` of the former."""

    task: Task
    calibration: Rows
    tuning: Rows | None
    strata: Tensor | None
    learned_in_sample: bool


def fit(
    settings: Settings,
    parts: list[Examples],
    training: Examples | None,
    layout: Layout | None,
    output_columns: list[str] | None = None,
) -> Calibration:
    """Calibrate on ``parts``, which are the held-out rows and then any tuning rows.

    The list is emptied, to free the outputs of a wide model before the solver runs. ``training`` holds the model's own
    training rows, for a learned score. With a ``layout``, all rows are positions sampled from images or sentences.
    ``output_columns`` are those of an output that was a frame, which name a classifier's classes.
    """
    _require_usable(settings, parts[0], layout)
    if layout is not None:
        parts[:] = [thinned(rows, settings) for rows in parts]
        settings = layout.applied_to(settings)
    n_outputs = _count_outputs(settings, parts[0])
    task, parts[:] = task_for(settings, parts[0]).read(settings, parts)
    parts[:] = [checked_points(rows) for rows in parts]
    classes = None if settings.classes is None else named_classes(settings.classes, task, n_outputs)
    if output_columns is not None and layout is None and not task.gives_intervals:
        classes = named_classes(output_columns, task, n_outputs)

    plan = make_plan(settings, task, parts[0])
    for_rows = calibrator_for_rows(plan, settings, task, count_units(parts[0]))
    template = pooled_calibrator(plan, settings, task, parts[0]) if plan.rule == "pooled" else for_rows
    _review_inputs(settings, parts, task, template)
    training = _usable_training_rows(training, parts[0])

    division = _divide(settings, plan, task, template, parts)
    scored = _learn_and_score(settings, plan, task, template, division, training)
    draws = _draws_of_the_score(scored.task, parts[0], template.seed)
    for_distribution = list(parts) if settings.distribution else None
    # The fit passes through some calibration rows, so tuning rows are more like new ones.
    for_outlook = sample_for_outlook(division.rows_to_learn_on() or parts[0], task, template.seed)
    del division
    parts.clear()

    plan = replace(plan, learned_in_sample=scored.learned_in_sample)
    plan = reconsidered(plan, template, scored.tuning, count_units(scored.calibration))
    if plan.rule == "one row":
        template = for_rows
    task, rule = _fit_rule(settings, plan, template, scored, classes)

    calibration = Calibration(task, rule, plan, template.alpha, draws, n_outputs, layout, classes=classes)
    if for_outlook is not None:
        calibration.outlook = outlook_on(for_outlook, task, rule, template.alpha)
    if for_distribution is not None:
        calibration.distribution = Distribution.fit(task, for_distribution, training, rule.calibrators[0])  # type: ignore[arg-type]
    return calibration


def named_classes(names: list[Any], task: Task, n_outputs: int) -> ClassNames:
    """Return ``names`` as those of a task's classes, or refuse them if they do not fit its outputs."""
    if task.gives_intervals:
        raise not_a_classifier()
    if n_outputs == 0:
        raise ValueError("the classes are positions of the input, which vary from row to row; leave classes= out")
    is_multilabel = task.family == "multilabel"
    n_classes = n_outputs if is_multilabel else max(2, n_outputs)  # one logit stands for two classes
    if len(names) != n_classes:
        raise ValueError(
            f"classes has {len(names)} names, but the outputs stand for {n_classes} classes; give one name for each, "
            "in the order of the outputs"
        )
    return ClassNames(names, task.first_label, is_multilabel)  # type: ignore[attr-defined]


def _divide(settings: Settings, plan: FitPlan, task: Task, template: Calibrator, parts: list[Examples]) -> _Division:
    """Decide which rows tune. This is the only place where a layer's rows are split."""
    rows, *given = parts
    if given:
        return _Division(rows, given=given[0])

    calibrator_tunes = template._needs_tuning_rows()
    has_missing_targets = not plan.has_subjects and task.has_missing_targets(rows)
    # If the targets share no learned score, each calibrator splits the rows that have its target, in the same way.
    if not task.learns and (has_missing_targets or not calibrator_tunes):
        return _Division(rows)

    fraction = template.tune_fraction
    if fraction == 0 and calibrator_tunes:
        return _Division(rows, in_sample=True)
    if fraction == 0 and settings.tune_fraction is None:
        # A calibrator that never tunes has no fraction of its own.
        fraction = default_calibrator(settings.recipe, 0).tune_fraction

    least_alpha = min(task.levels(template.alpha, task.columns_per_target))
    halves = split(rows, fraction, template.seed, least_alpha)
    if halves is not None:
        halves, rows = sparing_what_is_rare(halves, rows, plan, has_missing_targets, least_alpha)
    return _Division(rows, split=halves)


def _learn_and_score(
    settings: Settings, plan: FitPlan, task: Task, template: Calibrator, division: _Division, training: Examples | None
) -> _Scored:
    """Let the task learn on the tuning rows, and compute the scores of all rows."""
    tuning_rows = division.rows_to_learn_on()
    learned_in_sample = task.learns and division.in_sample and tuning_rows is not None
    if task.learns:
        task = task.learn(tuning_rows, training, settings)
    task = task.for_calibration_on(_count_fitted_rows(plan, division, tuning_rows), tuning_rows, settings)

    draws = Draws(_score_seed(template.seed, "calibration")) if template.randomize else None

    def table_of(rows: Examples) -> Rows:
        return replace(task.table(rows, draws), weights=position_weights(rows, settings))

    calibration = table_of(division.rows)
    tuning = None if division.given is None else table_of(division.given)
    strata = task.strata(division.rows)
    if not plan.has_subjects:
        warn_of_dependent_rows(calibration.scores[:, 0], strata)
    if division.split is not None:
        tuning = calibration.take(division.split.tuning)
        calibration = calibration.take(division.split.calibration)
        strata = None if strata is None else strata[division.split.calibration]

    if tuning is not None:
        tuning = task.expanded(tuning)
    return _Scored(task, task.expanded(calibration), tuning, strata, learned_in_sample)


def _count_fitted_rows(plan: FitPlan, division: _Division, tuning_rows: Examples | None) -> int:
    """Return how many rows the quantile regression will have, which decides whether they bear a slope."""
    if plan.rule != "pooled":
        return division.count_calibration_units()
    if tuning_rows is None or plan.recall:
        return 0
    if plan.groups is None and not plan.latent_groups:
        return len(tuning_rows)
    # A small group may yet make one row of each subject calibrate, and those must bear the slope too.
    return min(len(tuning_rows), count_units(division.rows) // 2)


def _fit_rule(
    settings: Settings, plan: FitPlan, template: Calibrator, scored: _Scored, classes: ClassNames | None
) -> tuple[Task, PerTarget]:
    """Fit a calibrator for each column of scores, and warn of what will disappoint."""
    table = scored.calibration
    if plan.rule == "one row":
        warn_of_unused_rows(plan, table, template)
        table = one_row_of_each_subject(table, template.seed)
    task = scored.task.calibrated_on(table, template, classes)
    alphas = task.levels(template.alpha, table.scores.shape[1])
    rule = PerTarget.fit(template, alphas, table, scored.tuning, settings.progress)

    finished = FinishedFit(plan, rule, table, scored.tuning, scored.strata, classes)
    warn_of_few_rows(finished)
    task.review(finished)
    warn_of_drift(finished)
    return task, rule


def _require_usable(settings: Settings, rows: Examples, layout: Layout | None) -> None:
    if layout is None and len(rows) > MAX_ROWS:
        raise ValueError(f"{len(rows):,} rows are past the limit of {MAX_ROWS:,}; pass a random subset")
    if len(rows) == 0:
        raise ValueError(f"every target of {rows.name} is the ignore_index; pass labelled rows")
    if layout is not None and layout.numbers and settings.distribution:
        raise ValueError("distribution=True is for rows of targets, not for maps; leave it out, or pass tails=")


def _count_outputs(settings: Settings, rows: Examples) -> int:
    """Return the model's outputs for one row, or 0 if their number varies."""
    if settings.classes_vary:
        return 0
    return rows.n_classes or rows.output[0].numel()


def _review_inputs(settings: Settings, parts: list[Examples], task: Task, template: Calibrator) -> None:
    """Warn of inputs that will have no effect, and refuse tuning rows that are not independent of the others."""
    rows, *given = parts
    calibrator_tunes = template._needs_tuning_rows()
    if calibrator_tunes or template._user_kernel is not None:
        warn_of_constant_embedding(rows.z)
    if rows.features is not None and not settings.template._uses_features:
        warn_of_no_effect("features=", f"{type(settings.template).__name__} gives one cutoff to each group")
    if not (task.learns or calibrator_tunes) and (given or settings.tune_fraction):
        warn_of_no_effect("tuning data" if given else "tune_fraction=", "this calibrator has nothing to learn")
    elif given and settings.tune_fraction is not None:
        warn_of_no_effect("tune_fraction=", "there is tuning data")

    for tuning in given:
        shares_rows(rows, tuning)
        if rows.subjects is None or tuning.subjects is None:
            continue
        if torch.isin(rows.subjects, tuning.subjects).any():
            raise ValueError(
                f"{rows.name} and {tuning.name} share subjects, so what is learned would depend on those that "
                "calibrate; give each subject to one of them, or leave the tuning data out"
            )


def _usable_training_rows(training: Examples | None, held_out: Examples) -> Examples | None:
    """Training rows are only a help, so those that the model fails on are left out, and all if they also calibrate."""
    if training is None or len(training) == 0:
        return training
    has_failed = torch.zeros(len(training), dtype=torch.bool, device="cpu")
    for values in (training.z, training.output, training.features):
        if values is not None and not values.is_sparse:
            has_failed |= ~by_row(values).isfinite().all(1)
    training = checked_points(training.without(has_failed))
    if len(training) > 0 and shares_rows(held_out, training):
        return None
    return training


def _draws_of_the_score(task: Task, rows: Examples, seed: int) -> Draws:
    """Return the draws with which a randomised score, such as APS, scores new rows."""
    keys = task.draw_keys(rows.take(some_of(torch.arange(len(rows), device="cpu"))))
    if keys is None:
        return Draws(_score_seed(seed, "test"))
    return Draws.for_rows_like(_score_seed(seed, "test"), keys)


def _score_seed(seed: int, rows: str) -> int:
    return int(fitting_generator(seed, f"{rows} scores").integers(2**62))
