"""The default calibrator for many targets at once, which share the split, the embedding and the bandwidth."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS, Calibrator
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.speedcp import SpeedCP, Tuning
from torch_speedcp._common.progress import stage
from torch_speedcp._solver.fitting.multi_target_start import starts_in_lockstep

# Fewer targets are tuned one by one.
_LEAST_TARGETS = 8
_N_PILOTS = 3
# One target's request is mostly calls, but that of many is arithmetic, which grows as the square of the elbow.
_ELBOW_PRICE = 2.0


def fit_together(
    template: Calibrator, alphas: Sequence[float], calibration: Rows, tuning: Rows | None
) -> dict[int, Calibrator]:
    """The calibrators of those columns that are fitted together. A column that few rows have makes its own split."""
    count = (~calibration.scores.isnan()).sum(0).tolist()
    members = [number for number, rows in enumerate(count) if 2 * rows > len(calibration.scores)]
    if len(members) < _LEAST_TARGETS or type(template) is not SpeedCP or template.selection != "guided":
        return {}
    # Row numbers stand in for the scores, to tell how the rows were split.
    tables, strictest = [calibration, tuning or calibration], copy.copy(template)
    strictest.alpha = min(alphas)
    numbered = [replace(each, scores=torch.from_numpy(np.arange(len(each.z), dtype=float))[:, None]) for each in tables]
    n_tuning = len(tuning.z) if tuning else (template.tune_fraction or 1) * len(calibration.z)
    if min(n_tuning, len(calibration.z) - rows_needed(min(alphas))) < 2 * MIN_TUNING_ROWS:
        return {}
    prepared, *halves = strictest.prepared(numbered[0].column(0), numbered[1].column(0) if tuning else None)
    for part, (table, rows) in enumerate(zip(tables, halves, strict=True)):
        assert rows is not None
        index = rows.scores.long()
        features = None if table.features is None else table.features[index]
        tables[part] = Rows(
            prepared.latent_of(rows.z).clone(), table.scores[index], rows.groups, features, rows.subjects
        )
    present = [(~table.scores.isnan()).sum(0).tolist() for table in tables]
    members = [n for n in members if present[0][n] >= rows_needed(alphas[n]) and present[1][n] >= MIN_TUNING_ROWS]
    columns = [(tables[0].column(number), tables[1].column(number)) for number in members]
    return dict(zip(members, _fit_columns(prepared, [alphas[number] for number in members], columns), strict=True))


def _fit_columns(prepared: SpeedCP, alphas: Sequence[float], columns: Sequence[tuple[Rows, Rows]]) -> list[SpeedCP]:
    """Copies of ``prepared``, each fitted on its column's calibration and tuning rows, whose z are latent points.

    Each learns its own difficulty. Of the targets that have the same α and agree on having a difficulty, three are
    cross-validated, and all take the pair (γ, λ) of the most typical of these, with λ in their own unit. No target's
    calibration rows may tune another, so each keeps its guarantee.
    """
    calibrators, tunings, kinds = [], [], dict[object, list[int]]()
    with stage("Learning each target's difficulty", len(columns)) as advance:
        for number, (alpha, (calibration, tuning)) in enumerate(zip(alphas, columns, strict=True)):
            calibrator, pending = prepared.for_target(alpha, calibration, tuning)
            calibrators.append(calibrator)
            tunings.append(pending)
            if tunings[-1] is not None:
                kinds.setdefault((alpha, calibrator.difficulty_ is None), []).append(number)
            advance(1)
    for members in kinds.values():
        _share_a_kernel([(calibrators[number], each) for number in members if (each := tunings[number])])
    regressions = [
        calibrator.regression_for(rows.z, rows) for calibrator, (rows, _) in zip(calibrators, columns, strict=True)
    ]
    with stage("Fitting each target", len(columns)) as advance:
        for number, start in starts_in_lockstep([regression.problem for regression in regressions]):
            calibrators[number].solve(regressions[number], start)
            advance(1)
    return calibrators


def _share_a_kernel(members: list[tuple[SpeedCP, Tuning]]) -> None:
    places = (np.arange(_N_PILOTS) + 0.5) * len(members) / _N_PILOTS
    pilots = [members[place] for place in sorted(set(places.astype(int).tolist()))]
    for calibrator, tuning in pilots:
        calibrator.choose_kernel(tuning, _ELBOW_PRICE)
    chosen = [(each, each.gamma_, each.lam_ * tuning.spread) for each, tuning in pilots if each.gamma_ and each.lam_]
    typical, gamma, penalty = None, None, 0.0
    if 2 * len(chosen) > len(pilots):
        logs = np.log([each[1:] for each in chosen])
        typical, gamma, penalty = chosen[int(np.abs(logs[:, None] - logs).sum((1, 2)).argmin())]
    for calibrator, tuning in members:
        if calibrator is not typical:
            calibrator.gamma_, calibrator.cross_validation_ = gamma, None
            calibrator.lam_ = None if gamma is None else calibrator.lam or penalty / tuning.spread
