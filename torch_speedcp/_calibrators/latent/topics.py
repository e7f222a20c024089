"""Topic proportions from counts, and the map that makes distances between proportions meaningful."""

from __future__ import annotations

from typing import Any, Self

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_matrix, check_count, check_number
from torch_speedcp._calibrators.latent.projections import Embedding, require_fitted, rows_to_fit, rows_to_map
from torch_speedcp._calibrators.latent.svd import RANK_TOLERANCE, leading_directions, project


class PLSI(Embedding):
    """Topic proportions of dense or sparse counts, by probabilistic latent semantic indexing.

    As in Klopp, Panov, Sigalla and Tsybakov (2023), the rows' frequencies are reduced by an SVD, and successive
    projection picks the purest row of each topic. A row's coordinates in terms of those are projected on the simplex,
    raised to ``floor`` so that they have logarithms, and rescaled to sum to 1. A row without counts gets equal
    proportions. ``topics_`` (n_topics, p) holds each topic's word frequencies.
    """

    topics_: Tensor
    projection_: Tensor

    def __init__(self, n_topics: int = 3, *, floor: float = 1e-3) -> None:
        self.n_topics = check_count(n_topics, "n_topics", 2)
        self.floor = check_number(floor, "floor", 0, 1 / self.n_topics)

    def fit(self, x: Any) -> Self:
        counts = rows_to_fit(x)
        totals = _row_totals(counts)
        if counts.is_sparse:
            frequencies = counts.double().clone()
            frequencies.values().div_(totals[counts.indices()[0]])
        else:
            frequencies = counts / totals[:, None]
        origin = totals.new_zeros(counts.shape[1])
        values, vectors = leading_directions(frequencies, origin, self.n_topics)
        rank = int((values > RANK_TOLERANCE * values[0]).sum())
        if rank < self.n_topics:
            raise ValueError(
                f"the frequencies of x have rank {rank}, too low for n_topics={self.n_topics}; ask for fewer topics "
                "or pass more varied rows"
            )
        coordinates = project(frequencies, origin, vectors / values)
        vertices = coordinates[_purest_rows(coordinates)]
        self.projection_ = torch.linalg.solve(vertices, vectors / values, left=False).contiguous()
        topics = (vertices * values @ vectors.T).clamp_min(0)
        self.topics_ = topics / topics.sum(1, keepdim=True)
        self.fitted = True
        return self

    def transform(self, x: Any) -> Tensor:
        require_fitted(self)
        counts = rows_to_map(x, len(self.projection_))
        totals = _row_totals(counts)
        weights = project(counts, totals.new_zeros(counts.shape[1]), self.projection_) / totals[:, None]
        proportions = onto_simplex(weights).clamp_min(self.floor)
        return proportions / proportions.sum(1, keepdim=True)

    def __repr__(self) -> str:
        return f"PLSI(n_topics={self.n_topics})"


class CLR(Embedding):
    """Aitchison's centred log-ratio of positive proportions: each logarithm less its row's mean logarithm."""

    fitted = True

    def fit(self, x: Any) -> Self:
        return self

    def transform(self, x: Any) -> Tensor:
        proportions = as_matrix(x, "x").to_dense().double()
        bad = (proportions <= 0).nonzero()
        if len(bad):
            raise ValueError(
                f"CLR needs positive entries, but row {int(bad[0, 0])} has {proportions[tuple(bad[0])].item():g}; "
                "raise zeros to a small floor, or use Chain(PLSI(n_topics), CLR()) for counts"
            )
        logarithms = proportions.log()
        return logarithms - logarithms.mean(1, keepdim=True)


def dominant_topic(proportions: Any) -> Tensor:
    """Each row's largest topic, as int64 labels for ``groups``. Proportions and their CLR give the same answer."""
    matrix = as_matrix(proportions, "proportions").to_dense()
    if matrix.shape[1] < 2:
        raise ValueError(f"proportions must have shape (rows, topics) with two topics or more, not {matrix.shape}")
    return matrix.argmax(1)


def onto_simplex(points: Tensor) -> Tensor:
    """The nearest vector to each row that is non-negative and sums to 1."""
    excess = points.sort(1, descending=True).values.cumsum(1) - 1
    shift = (excess / torch.ones_like(excess).cumsum(1)).amax(1, keepdim=True)
    return (points - shift).clamp_min(0)


def _row_totals(counts: Tensor) -> Tensor:
    """Each row's sum in float64, with 1 for an empty row so that it can divide."""
    entries = counts.values() if counts.is_sparse else counts
    if entries.numel() and entries.min() < 0:
        raise ValueError(
            f"PLSI needs counts or frequencies, but x holds {entries.min().item():g}; use PCA for signed features"
        )
    ones = torch.ones(counts.shape[1], 1, dtype=torch.float64, device="cpu")
    totals = project(counts, ones.new_zeros(len(ones)), ones)[:, 0]
    return totals.where(totals > 0, 1.0)


def _purest_rows(coordinates: Tensor) -> list[int]:
    """Successive projection: take the longest row, remove its direction from all rows, and repeat."""
    rows = []
    for _ in range(coordinates.shape[1]):
        rows.append(int(coordinates.norm(dim=1).argmax()))
        direction = coordinates[rows[-1]] / coordinates[rows[-1]].norm()
        coordinates = coordinates - (coordinates @ direction)[:, None] * direction
    return rows
