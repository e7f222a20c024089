"""Finds the cutoffs that a p-value needs, and no others.

A p-value is set by the highest level whose cutoff admits the target's score. So the levels are tried from the top, and
a row is dropped once its score is admitted. Its lower levels get the cutoff +∞, which admits the score too, as a nested
set would. A true target needs about six levels, and only outliers reach the lowest ones.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator, layout_of
from torch_speedcp._calibrators.cutoffs import Candidates, Cutoffs
from torch_speedcp._calibrators.inputs import features_of
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._solver.arrays import as_array

_ROWS_AT_ONCE = 16384


def cutoffs_from_the_top(
    calibrators: list[Calibrator],
    z: Tensor,
    groups: Tensor | None,
    features: Tensor | None,
    alphas: Sequence[Sequence[float]],
    randomize: bool,
    stream: int,
    scores: Tensor,
) -> Cutoffs:
    """Return cutoffs as ``Rule.cutoffs`` does, for falling ``alphas`` (L, t) and the targets' ``scores`` (m, t).

    The calibrators must follow paths and have no ``group_alpha``.
    """
    answers = []
    for column, calibrator in enumerate(calibrators):
        calibrator.use_stream(stream)
        column_features = features_of(features, column)
        calibrator._require_layout(layout_of(z, groups, column_features))
        levels = [level[column] for level in alphas]
        answers.append(_descend(calibrator, z, groups, column_features, levels, randomize, scores[:, column]))
    return Cutoffs(torch.cat([answer.values for answer in answers], 2), answers[0].latent)


def true_label_cutoffs_from_the_top(
    calibrator: Calibrator,
    z: Tensor,
    features: Tensor | None,
    alphas: Sequence[float],
    randomize: bool,
    stream: int,
    candidates: Candidates,
    true_columns: Tensor,
) -> Cutoffs:
    """Return the cutoffs (L, m, 1) of the candidates in ``true_columns`` (m,), each with its label as the group."""
    labels, scores, counts = candidates
    assert counts is not None
    true_scores = scores.gather(1, true_columns[:, None])
    levels = [[alpha] for alpha in alphas]
    answer = cutoffs_from_the_top(
        [calibrator], z, labels[true_columns], features, levels, randomize, stream, true_scores
    )
    is_scarce = torch.stack([calibrator._scarce_labels(labels, counts, alpha) for alpha in alphas])
    answer.values.masked_fill_(is_scarce[:, true_columns, None], torch.inf)
    return answer


def _descend(
    calibrator: Calibrator,
    z: Tensor,
    groups: Tensor | None,
    features: Tensor | None,
    alphas: list[float],
    randomize: bool,
    scores: Tensor,
) -> Cutoffs:
    """Return one calibrator's cutoffs (L, m, 1). A row has one draw for all of its levels."""
    speedcp = cast(SpeedCP, calibrator)
    latent = speedcp._latent_of(z)
    points = latent.numpy()
    all_groups = as_array(speedcp._all_groups(latent, groups))
    all_features = speedcp._all_features(points, as_array(features))
    no_draws = np.ones(len(points))
    draws = speedcp._draws_for(z, latent) if randomize and speedcp._may_draw(alphas[0]) else no_draws

    values = np.full((len(alphas), len(points)), np.inf)
    open_rows = np.arange(len(points))
    for cutoffs, alpha in zip(values, alphas, strict=True):
        duals = (draws if speedcp._may_draw(alpha) else no_draws) - alpha
        for start in range(0, len(open_rows), _ROWS_AT_ONCE):
            rows = open_rows[start : start + _ROWS_AT_ONCE]
            fit = speedcp._fit_at(alpha)
            cutoffs[rows] = fit.cutoffs(points[rows], _at(all_groups, rows), _at(all_features, rows), duals[rows])
        is_admitted = scores.numpy()[open_rows] <= cutoffs[open_rows]
        open_rows = open_rows[~is_admitted]
    return Cutoffs(torch.from_numpy(values[:, :, None]), latent)


def _at(values: np.ndarray | None, rows: np.ndarray) -> np.ndarray | None:
    return None if values is None else values[rows]
