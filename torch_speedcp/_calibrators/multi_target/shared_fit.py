"""Fitting the default calibrator for many targets at once, which share the split, the embedding and the bandwidth."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
import torch

from torch_speedcp._calibrators.base import MIN_TUNING_ROWS, Calibrator
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._calibrators.selection.difficulty import DifficultyLearner
from torch_speedcp._calibrators.speedcp import SpeedCP, Tuning
from torch_speedcp._calibrators.splitting import random_split
from torch_speedcp._common.progress import stage
from torch_speedcp._solver.fitting.multi_target_start import starts_in_lockstep

# Fewer targets are tuned one by one.
_LEAST_TARGETS = 8
_N_PILOTS = 3
# One target's request is mostly calls, but that of many is arithmetic, which grows as the square of the elbow.
_ELBOW_PRICE = 2.0


class _Target(NamedTuple):
    """One target's level and rows, whose ``z`` are latent points."""

    alpha: float
    calibration: Rows
    tuning: Rows


class _Untuned(NamedTuple):
    """A calibrator whose kernel is still to be chosen, with the rows to choose it on."""

    calibrator: SpeedCP
    tuning: Tuning


def fit_together(
    template: Calibrator, alphas: Sequence[float], calibration: Rows, tuning: Rows | None
) -> dict[int, Calibrator]:
    """Return the calibrators of the columns that can be fitted together. The others are left to the caller."""
    n_rows = len(calibration)
    columns = [column for column, count in enumerate(_rows_per_column(calibration)) if 2 * count > n_rows]
    if len(columns) < _LEAST_TARGETS or not template._follows_paths:
        return {}
    strictest = copy.copy(cast(SpeedCP, template))
    strictest.alpha = min(alphas)
    n_tuning = len(tuning) if tuning else (template.tune_fraction or 1) * n_rows
    n_spare = n_rows - rows_needed(strictest.alpha)
    if strictest.selection != "guided" or min(n_tuning, n_spare) < 2 * MIN_TUNING_ROWS:
        return {}

    tunes_in_sample = not tuning and template.tune_fraction == 0
    if tunes_in_sample:
        tuning = calibration
    elif not tuning:
        split = random_split(torch.arange(n_rows, device="cpu"), template.tune_fraction, template.seed, strictest.alpha)
        tuning = calibration.take(split.tuning)
        calibration = calibration.take(split.calibration)
    assert tuning is not None
    prepared, _, _ = strictest._prepared(
        _without_scores(calibration), None if tunes_in_sample else _without_scores(tuning)
    )
    calibration = prepared._in_latent_space(calibration)
    tuning = prepared._in_latent_space(tuning)

    n_calibrating = _rows_per_column(calibration)
    n_tuning_rows = _rows_per_column(tuning)
    targets = {
        column: _Target(alphas[column], calibration.column(column), tuning.column(column))
        for column in columns
        if n_calibrating[column] >= rows_needed(alphas[column]) and n_tuning_rows[column] >= MIN_TUNING_ROWS
    }
    return dict(zip(targets, _fit_targets(prepared, list(targets.values())), strict=True))


def _rows_per_column(table: Rows) -> list[int]:
    return (~table.scores.isnan()).sum(0).tolist()


def _without_scores(table: Rows) -> Rows:
    """Return all rows as one column, for the steps that look at no score."""
    return replace(table, scores=table.scores.new_zeros(len(table), 1)).column(0)


def _fit_targets(prepared: SpeedCP, targets: list[_Target]) -> list[SpeedCP]:
    """Fit a copy of ``prepared`` for each target.

    Each learns its own difficulty. Targets that have the same α, and agree on having a difficulty, share a kernel.
    No target's calibration rows tune another, so each keeps its guarantee.
    """
    calibrators = []
    learner = DifficultyLearner()
    alike: dict[tuple[float, bool], list[_Untuned]] = {}
    with stage("Learning each target's difficulty", len(targets)) as advance:
        for target in targets:
            calibrator, tuning = prepared._for_target(target.alpha, target.calibration, target.tuning, learner)
            calibrators.append(calibrator)
            if tuning is not None:
                key = (target.alpha, calibrator._difficulty is None)
                alike.setdefault(key, []).append(_Untuned(calibrator, tuning))
            advance(1)
    for members in alike.values():
        _share_a_kernel(members)

    regressions = [
        calibrator._regression_for(target.calibration) for calibrator, target in zip(calibrators, targets, strict=True)
    ]
    with stage("Fitting each target", len(targets)) as advance:
        for number, start in starts_in_lockstep([regression.problem for regression in regressions]):
            calibrators[number]._solve(regressions[number], start)
            advance(1)
    return calibrators


def _share_a_kernel(members: list[_Untuned]) -> None:
    """Cross-validate a few targets, and give all the (γ, λ) of the most typical of these, with λ in their own unit."""
    places = (np.arange(_N_PILOTS) + 0.5) * len(members) / _N_PILOTS
    pilots = [members[place] for place in sorted(set(places.astype(int).tolist()))]
    with_kernel = []
    choices = []
    for calibrator, tuning in pilots:
        calibrator._choose_kernel(tuning, _ELBOW_PRICE)
        if calibrator.gamma_ and calibrator.lam_:
            with_kernel.append(calibrator)
            choices.append((calibrator.gamma_, calibrator.lam_ * tuning.spread))

    if 2 * len(with_kernel) <= len(pilots):
        for calibrator, _ in members:
            calibrator.gamma_ = None
            calibrator.lam_ = None
            calibrator.cross_validation_ = None
        return

    logs = np.log(choices)
    typical = int(np.abs(logs[:, None] - logs).sum((1, 2)).argmin())
    gamma, penalty = choices[typical]
    for calibrator, tuning in members:
        if calibrator is not with_kernel[typical]:
            calibrator.gamma_ = gamma
            calibrator.lam_ = calibrator.lam or penalty / tuning.spread
            calibrator.cross_validation_ = None
