"""The embedding interface, and the two linear embeddings."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_matrix, check_count
from torch_speedcp._calibrators.latent.svd import RANK_TOLERANCE, leading_directions, project, row_blocks


class Embedding(ABC):
    """A map from raw rows to the latent points on which a calibrator measures distance.

    A calibrator fits a copy on its tuning rows, unless ``fitted`` is already true.
    """

    fitted: bool = False

    @abstractmethod
    def fit(self, x: Any) -> Self:
        """Learn the map from ``x`` (n, p), set ``fitted`` and return ``self``."""

    @abstractmethod
    def transform(self, x: Any) -> Tensor:
        """The latent points of ``x`` (m, p): CPU float64, shape (m, k)."""

    def describe(self) -> str:
        """For a summary."""
        return repr(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Identity(Embedding):
    """The rows as they are. It needs no fitting."""

    fitted = True

    def fit(self, x: Any) -> Self:
        return self

    def transform(self, x: Any) -> Tensor:
        return as_matrix(x, "x").to_dense().double()


class PCA(Embedding):
    """The leading principal components, all divided by the standard deviation of the first.

    The output therefore depends on neither the input's unit nor its origin. Components that are only rounding error
    are dropped, so ``rank_`` may be less than ``rank``; if all rows are equal, the output is one column of zeros.
    After fitting, ``transform(x)`` is ``(x − mean_) @ projection_``.
    """

    mean_: Tensor
    projection_: Tensor

    def __init__(self, rank: int = 8) -> None:
        self.rank = check_count(rank, "rank", 1)

    @property
    def rank_(self) -> int:
        """The number of output columns."""
        return self.projection_.shape[1]

    def fit(self, x: Any) -> Self:
        x = rows_to_fit(x)
        mean = _column_means(x)
        values, vectors = leading_directions(x, mean, self.rank)
        deviations = values / math.sqrt(len(x))
        # Rounding grows with the entries, so data far from the origin has a higher floor.
        rounding = torch.finfo(x.dtype).eps * (mean[:, None] * vectors).norm(dim=0)
        real = deviations > RANK_TOLERANCE * deviations[0] + rounding * (1 + math.sqrt(x.shape[1] / len(x)))
        self.mean_ = mean
        self.projection_ = vectors[:, real] / deviations[real][0] if real.any() else mean.new_zeros(len(mean), 1)
        self.fitted = True
        return self

    def transform(self, x: Any) -> Tensor:
        require_fitted(self)
        return project(rows_to_map(x, len(self.mean_)), self.mean_, self.projection_)

    def describe(self) -> str:
        return f"their first {self.rank_} principal component{'s' * (self.rank_ > 1)}"

    def __repr__(self) -> str:
        reduced = f", reduced to {self.rank_}" if self.fitted and self.rank_ < self.rank else ""
        return f"PCA(rank={self.rank}{reduced})"


def require_fitted(embedding: Embedding) -> None:
    if not embedding.fitted:
        raise RuntimeError(f"{embedding!r} is not fitted; call fit(x) first")


def rows_to_fit(x: Any) -> Tensor:
    matrix = as_matrix(x, "x")
    if 0 in matrix.shape:
        raise ValueError(f"x has shape {tuple(matrix.shape)}; an embedding needs at least one row and one column")
    return matrix


def rows_to_map(x: Any, n_columns: int) -> Tensor:
    matrix = as_matrix(x, "x")
    if matrix.shape[1] != n_columns:
        raise ValueError(
            f"x has {matrix.shape[1]} columns but the embedding was fitted on {n_columns}; pass the same columns"
        )
    return matrix


def _column_means(x: Tensor) -> Tensor:
    if x.is_sparse:
        total = torch.zeros(x.shape[1], dtype=torch.float64, device="cpu")
        return total.index_add_(0, x.indices()[1], x.values().double()) / len(x)
    # Summing differences from one row makes the mean of a constant column exact.
    origin = x[0].double()
    return origin + sum((block.double() - origin).sum(0) for block in row_blocks(x)) / len(x)
