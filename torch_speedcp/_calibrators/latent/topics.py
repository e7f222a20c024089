"""Topic proportions from counts, and the map that makes distances between proportions meaningful."""

from __future__ import annotations

from typing import Any, Self

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_matrix, check_count, check_number
from torch_speedcp._calibrators.latent.projections import Embedding, require_fitted, rows_to_fit, rows_to_map
from torch_speedcp._calibrators.latent.svd import RANK_TOLERANCE, leading_directions, project


class PLSI(Embedding):
    """Maps dense or sparse counts to topic proportions, by probabilistic latent semantic indexing.

    As in Klopp, Panov, Sigalla and Tsybakov (2023), the rows' frequencies are reduced by an SVD, and successive
    projection picks the purest row of each topic. A row's coordinates in terms of those rows are then projected on the
    simplex. A row without counts gets equal proportions. After fitting, ``topics_`` (n_topics, p) holds each topic's
    word frequencies.

    Args:
        n_topics: the number of topics, at least 2.
        floor: proportions are raised to this, so that they have logarithms, and then rescaled to sum to 1.

    Example:
        >>> from torch_speedcp.embeddings import PLSI
        >>> counts = torch.tensor([[9, 1, 0], [0, 2, 8], [9, 3, 8]])
        >>> PLSI(n_topics=2).fit(counts).transform(counts[2:]).round(decimals=2)
        tensor([[0.5000, 0.5000]], dtype=torch.float64)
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
        singular_values, directions = leading_directions(frequencies, origin, self.n_topics)
        rank = int((singular_values > RANK_TOLERANCE * singular_values[0]).sum())
        if rank < self.n_topics:
            raise ValueError(
                f"the frequencies of x have rank {rank}, too low for n_topics={self.n_topics}; ask for fewer topics "
                "or pass more varied rows"
            )

        whitening = directions / singular_values
        coordinates = project(frequencies, origin, whitening)
        vertices = coordinates[_purest_rows(coordinates)]
        self.projection_ = torch.linalg.solve(vertices, whitening, left=False).contiguous()
        topics = (vertices * singular_values @ directions.T).clamp_min(0)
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
    """Maps positive proportions to Aitchison's centred log-ratio: each logarithm less its row's mean logarithm.

    It needs no fitting. Distances then compare proportions by their ratios, so that rare topics count too.

    Example:
        >>> from torch_speedcp.embeddings import CLR
        >>> CLR().transform([[0.2, 0.8]])
        tensor([[-0.6931,  0.6931]], dtype=torch.float64)
    """

    fitted = True

    def fit(self, x: Any) -> Self:
        return self

    def transform(self, x: Any) -> Tensor:
        proportions = as_matrix(x, "x").to_dense().double()
        if (proportions <= 0).any():
            row, column = (proportions <= 0).nonzero()[0].tolist()
            raise ValueError(
                f"CLR needs positive entries, but row {row} has {proportions[row, column].item():g}; "
                "raise zeros to a small floor, or use Chain(PLSI(n_topics), CLR()) for counts"
            )
        logarithms = proportions.log()
        return logarithms - logarithms.mean(1, keepdim=True)


def dominant_topic(proportions: Any) -> Tensor:
    """Return each row's largest topic, for use as ``groups``.

    Args:
        proportions: topic proportions (m, n_topics). Their centred log-ratios give the same answer.

    Returns:
        The topics' numbers (m,), as int64.

    Example:
        >>> from torch_speedcp.embeddings import dominant_topic
        >>> dominant_topic([[0.7, 0.3], [0.1, 0.9]])
        tensor([0, 1])
    """
    matrix = as_matrix(proportions, "proportions").to_dense()
    if matrix.shape[1] < 2:
        raise ValueError(f"proportions must have shape (rows, topics) with two topics or more, not {matrix.shape}")
    return matrix.argmax(1)


def onto_simplex(points: Tensor) -> Tensor:
    """Return the nearest vector to each row that is non-negative and sums to 1."""
    excess = points.sort(1, descending=True).values.cumsum(1) - 1
    n_largest = torch.ones_like(excess).cumsum(1)
    shift = (excess / n_largest).amax(1, keepdim=True)
    return (points - shift).clamp_min(0)


def _row_totals(counts: Tensor) -> Tensor:
    """Return each row's sum in float64, with 1 for an empty row so that it can divide."""
    entries = counts.values() if counts.is_sparse else counts
    if entries.numel() and entries.min() < 0:
        raise ValueError(
            f"PLSI needs counts or frequencies, but x holds {entries.min().item():g}; use PCA for signed features"
        )
    ones = torch.ones(counts.shape[1], 1, dtype=torch.float64, device="cpu")
    totals = project(counts, ones.new_zeros(len(ones)), ones)[:, 0]
    return totals.where(totals > 0, 1.0)


def _purest_rows(coordinates: Tensor) -> list[int]:
    """Find one row for each topic by successive projection: take the longest row, project it out, and repeat."""
    rows = []
    for _ in range(coordinates.shape[1]):
        longest = int(coordinates.norm(dim=1).argmax())
        rows.append(longest)
        direction = coordinates[longest] / coordinates[longest].norm()
        coordinates = coordinates - (coordinates @ direction)[:, None] * direction
    return rows
