"""Seeded k-means, and the Voronoi cells of its centres."""

from __future__ import annotations

import numpy as np
import torch
from torch import Tensor

_BLOCK_ENTRIES = 2**18
# Lloyd's rounds stop once one of them gains less than this share of the squared error.
_MIN_GAIN = 1e-4


def kmeans(points: Tensor, k: int, generator: np.random.Generator) -> Tensor:
    """Float64 centres of CPU ``points`` (n, d): ``k`` of them, or one per distinct point if those are fewer."""
    if len(points) == 0 or k < 1:
        raise ValueError(f"k-means needs at least one point and one centre, not {len(points)} and {k}")
    points = points.double()
    centres = _spread_out(points, k, generator)
    previous = torch.inf
    while True:
        labels = nearest(points, centres)
        offsets = points - centres[labels]
        error = float(offsets.square().sum())
        if not error < (1 - _MIN_GAIN) * previous:
            return centres
        previous = error
        sizes = labels.bincount(minlength=len(centres)).clamp_min(1)
        centres = centres + torch.zeros_like(centres).index_add_(0, labels, offsets) / sizes[:, None]


def nearest(points: Tensor, centres: Tensor) -> Tensor:
    """The int64 index of each point's nearest centre; a tie goes to the first."""
    blocks = points.split(max(1, _BLOCK_ENTRIES // len(centres)))
    return torch.cat([distances(block.double(), centres.double()).argmin(1) for block in blocks])


def distances(points: Tensor, others: Tensor) -> Tensor:
    """Euclidean distances (m, n), from differences, so that they depend on neither the origin nor the batch."""
    return torch.cdist(points, others, compute_mode="donot_use_mm_for_euclid_dist")


def _spread_out(points: Tensor, k: int, generator: np.random.Generator) -> Tensor:
    """Greedy k-means++: draw a few candidates in proportion to squared distance, and keep the best."""
    chosen = [int(generator.integers(len(points)))]
    gaps = distances(points[chosen], points)[0].square()
    while len(chosen) < k and gaps.sum() > 0:
        candidates = generator.choice(len(points), size=4, p=(gaps / gaps.sum()).numpy()).tolist()
        trials = distances(points[candidates], points).square().minimum(gaps)
        best = int(trials.sum(1).argmin())
        chosen.append(candidates[best])
        gaps = trials[best]
    return points[chosen]
