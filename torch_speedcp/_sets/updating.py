"""One call of ``update``: judging the new rows, testing them, and following them."""

from __future__ import annotations

import threading
from dataclasses import replace
from typing import Any

import torch

from torch_speedcp._calibrators.base import layout_of
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import features_of
from torch_speedcp._calibrators.online.centre import Centre
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.results import Intervals, LabelSets, joined_on_cpu
from torch_speedcp._sets.rows import Examples, by_row, checked_points, is_ignored
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.base import Request
from torch_speedcp._sets.task_types.regression import Regression
from torch_speedcp._sets.task_types.vocabulary import Vocabulary, reduced
from torch_speedcp._sets.update_state import UPDATE_STREAM, TrackedTargets, UpdateReport, Updates, with_own_draws

_UPDATING = threading.Lock()
# Relative to their size, embeddings differ by far less than this through rounding.
_OTHER_ROWS = 0.1


def update(fitted: Calibration, rows: Examples, sets: Any, adapt: bool, settings: Settings) -> UpdateReport:
    """Nothing changes until all has been computed."""
    if not fitted.plan.rows_count_alone:
        raise ValueError(
            "update is for rows that each count by themselves, not for subjects, pixels, tokens or recall; "
            "calibrate again on recent ones instead"
        )
    if not all(each._follows_paths for each in fitted.rule.calibrators):
        raise ValueError("update needs SpeedCP; leave calibrator= out, or pass a SpeedCP")
    with _UPDATING, torch.inference_mode(False), torch.no_grad():
        fitted.updates = _updated(fitted, fitted.updates, rows, sets, adapt, settings) if len(rows) else fitted.updates
        return fitted.updates.report(fitted.alpha)


def _updated(
    fitted: Calibration, updates: Updates, given: Examples, sets: Any, adapt: bool, settings: Settings
) -> Updates:
    task, first, n_rows = fitted.task, fitted.rule.calibrators[0], len(given)
    original = fitted.original = with_own_draws(fitted.rule, updates.n_rows, fitted.original)
    columns = TrackedTargets(original.calibrators, updates.trackers) if updates.trackers else original
    draws = Draws(fitted.draws.seed, UPDATE_STREAM, 2 * updates.n_rows, fitted.draws.knots)
    request = Request(columns, [fitted.alpha], first.randomize, draws, UPDATE_STREAM, updates.centre)
    sets = fitted.row_sets(given, request)[0] if sets is None else _issued(sets, fitted, n_rows)
    fitted.require_outputs(given)
    has_target = ~is_ignored(by_row(given.target), task.ignore_index).all(1)
    if not has_target.any():
        return replace(updates, n_rows=updates.n_rows + n_rows)
    rows, kept = given.without(~has_target), has_target.nonzero()[:, 0]
    rows = checked_points(task.checked(reduced(rows, settings) if isinstance(task, Vocabulary) else rows))
    table = task.table(rows, draws if first.randomize else None)
    first.require_layout(layout_of(table.z, table.groups, features_of(table.features, 0)))
    sets, known = sets.take(kept), ~table.scores.isnan()
    missed, per_target = task.missed(sets, rows.target), 1 + all(getattr(task, "tails", None) or [0])
    covered, judged = ((each.view(len(rows), -1, per_target).all(2)).sum(1) for each in (known & ~missed, known))
    latent = first.latent_of(table.z)
    if sets.latent.shape == latent.shape and (sets.latent - latent).norm() > _OTHER_ROWS * latent.norm():
        warn(
            "the sets were issued for other embeddings than these rows have. Unless the model is random, they are in "
            "another order or for other rows, and the guarantee is lost; line them up with sets.take(rows)."
        )
    groups = first.all_groups(latent, table.groups)  # type: ignore[attr-defined]
    lag = n_rows + max(0, updates.n_rows - (updates.n_rows if sets.issued_at is None else sets.issued_at))
    sizes = by_row(sets.size).double().mean(1)
    after = updates.counted(n_rows, covered, judged, sizes, groups).tested(original, table)
    if not adapt:
        return after
    if isinstance(task, Regression) and task.is_symmetric:
        offset = torch.zeros_like(rows.target) if sets.offset is None else sets.offset.double().view_as(rows.target)
        centre = updates.centre or Centre.around(first.calibration_rows().z, table.scores.shape[1])  # type: ignore[attr-defined]
        parts = rows.target - task.point(rows.output.double()), offset, sets.size.double() / 2
        after = replace(after, centre=centre.updated(latent, *(by_row(each).numpy() for each in parts)))
        table = task.table(replace(rows, target=rows.target - offset), None)
    if not settings.allow_empty:  # a label that was added to an empty set must not lower the cutoffs without end
        alphas = [[each.alpha for each in original.calibrators]]
        missed |= (
            table.scores > columns.cutoffs(table.z, table.groups, table.features, alphas, True, UPDATE_STREAM)[0][0]
        )
    return after.adapted(original, table, missed, lag, task.floor_levels([each.alpha for each in original.calibrators]))


def _issued(sets: Any, fitted: Calibration, n_rows: int) -> Any:
    parts = list(sets) if isinstance(sets, list | tuple) else [sets]
    kind = Intervals if isinstance(fitted.task, Regression) else LabelSets
    are_own = all(isinstance(each, kind) and each.alpha in (None, fitted.alpha) for each in parts)
    if not are_own or sum(len(each.cutoff) for each in parts) != n_rows:
        raise ValueError(
            f"sets must be what was returned for these {n_rows} rows at the calibration's own alpha; pass a list for "
            "rows of several results, and sets.take(rows) for a part of one"
        )
    return joined_on_cpu(parts)
