"""Seeded k-means, which finds latent groups and landmarks, and the assignment of points to its centres."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

_BLOCK_ENTRIES = 2**18
# Lloyd's rounds stop once one of them gains less than this share of the squared error.
_MIN_GAIN = 1e-4
_N_CANDIDATES = 4


def kmeans(points: Tensor, k: int, generator: np.random.Generator) -> Tensor:
    """Return ``k`` float64 centres of CPU ``points`` (n, d), or one for each distinct point if those are fewer."""
    if len(points) == 0 or k < 1:
        raise ValueError(f"k-means needs at least one point and one centre, not {len(points)} and {k}")
    points = points.double()
    centres = _initial_centres(points, k, generator)
    previous_error = torch.inf
    while True:
        labels = nearest(points, centres)
        offsets = points - centres[labels]
        error = float(offsets.square().sum())
        if not error < (1 - _MIN_GAIN) * previous_error:
            return centres
        previous_error = error
        sizes = labels.bincount(minlength=len(centres)).clamp_min(1)
        centres = centres + torch.zeros_like(centres).index_add_(0, labels, offsets) / sizes[:, None]


def nearest(points: Tensor, centres: Tensor) -> Tensor:
    """Return the int64 index of each point's nearest centre; a tie goes to the first."""
    blocks = points.split(max(1, _BLOCK_ENTRIES // len(centres)))
    return torch.cat([distances(block.double(), centres.double()).argmin(1) for block in blocks])


def distances(points: Tensor, others: Tensor) -> Tensor:
    """Return Euclidean distances (m, n). They are taken from differences, so neither origin nor batch rounds them."""
    return torch.cdist(points, others, compute_mode="donot_use_mm_for_euclid_dist")


def _initial_centres(points: Tensor, k: int, generator: np.random.Generator) -> Tensor:
    """Choose centres by greedy k-means++, which draws candidates by their squared distance and keeps the best."""
    chosen = [int(generator.integers(len(points)))]
    squared_gaps = distances(points[chosen], points)[0].square()
    while len(chosen) < k and squared_gaps.sum() > 0:
        chances = (squared_gaps / squared_gaps.sum()).numpy()
        candidates = generator.choice(len(points), size=_N_CANDIDATES, p=chances).tolist()
        gaps_with_candidate = distances(points[candidates], points).square().minimum(squared_gaps)
        best = int(gaps_with_candidate.sum(1).argmin())
        chosen.append(candidates[best])
        squared_gaps = gaps_with_candidate[best]
    return points[chosen]
