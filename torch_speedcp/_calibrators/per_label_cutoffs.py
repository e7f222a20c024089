"""A cutoff for each candidate label, where the calibration's groups are the true labels."""

from __future__ import annotations

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.levels import levels, rows_needed
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._solver.cutoffs.quick_bounds import cutoff_bounds, has_bounds

#: Up to this many classes every cutoff is traced.
_FEW_CLASSES = 8
_PAIRS_AT_ONCE = 1 << 14


def scarce_labels(calibrator: Calibrator, labels: Tensor, counts: Tensor, alpha: float) -> Tensor:
    """Which of ``labels`` (C,), with ``counts`` (C,) calibration rows, have too few for a finite cutoff."""
    needed = [rows_needed(level) for level in _levels(calibrator, labels, alpha).tolist()]
    return counts < counts.new_tensor(needed).clamp(min=1)


def label_cutoffs(
    calibrator: Calibrator,
    z: Tensor,
    features: Tensor | None,
    scores: Tensor,
    labels: Tensor,
    counts: Tensor,
    alphas: list[float],
    randomize: bool,
) -> Tensor:
    """(L, m, C): for each α, the cutoff of each point with each of ``labels`` as its group.

    It is infinite for a scarce label. With many classes, a bound stands in wherever it already tells on which side
    the label's score in ``scores`` (m, C) lies.
    """
    calibrator.require_layout({"z": z.shape[1], "features": None if features is None else features.shape[1]})
    share = calibrator.draw(z)[:, None] if randomize else scores.new_ones(len(z), 1)
    cutoffs = scores.new_full((len(alphas), *scores.shape), torch.inf)
    for cutoff, alpha in zip(cutoffs, alphas, strict=True):
        u = share - _levels(calibrator, labels, alpha)
        is_open = ~scarce_labels(calibrator, labels, counts, alpha).expand_as(scores)
        if len(labels) > _FEW_CLASSES and isinstance(calibrator, SpeedCP) and not calibrator.latent_groups:
            fit, seen = calibrator.fit_at(alpha), counts > 0
            if has_bounds(fit):
                floor, ceiling = torch.full_like(scores, -torch.inf), torch.full_like(scores, torch.inf)
                floor[:, seen], ceiling[:, seen] = cutoff_bounds(fit, calibrator.latent_of(z), u[:, seen])
                cutoff[is_open] = floor.where(scores <= floor, ceiling)[is_open]
                is_open = is_open & (scores > floor) & (scores <= ceiling)
        for pairs in is_open.nonzero().split(_PAIRS_AT_ONCE):
            row, label = pairs.unbind(1)
            own = None if features is None else features[row]
            cutoff[row, label] = calibrator.cutoff(
                z.index_select(0, row), labels[label], own, u[row, label], alpha=alpha
            )
    return cutoffs


def _levels(calibrator: Calibrator, labels: Tensor, alpha: float) -> Tensor:
    return levels(alpha, getattr(calibrator, "group_alpha", None), labels, len(labels))
