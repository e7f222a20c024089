"""The interface of all embeddings, and the two linear ones: the identity and principal components."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from typing import Any, Self

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_matrix, check_count
from torch_speedcp._calibrators.latent.svd import RANK_TOLERANCE, leading_directions, project, row_blocks


class Embedding(ABC):
    """The base class of maps from raw rows to the latent points on which a calibrator measures distance.

    A subclass defines ``fit`` and ``transform``. A calibrator fits a copy on its tuning rows, unless ``fitted`` is
    already true.

    Example:
        >>> from torch_speedcp import SpeedCP
        >>> from torch_speedcp.embeddings import Embedding
        >>> class Standardised(Embedding):
        ...     def fit(self, x):
        ...         self.deviation = x.std(0)
        ...         self.fitted = True
        ...         return self
        ...
        ...     def transform(self, x):
        ...         return (x / self.deviation).double()
        >>> SpeedCP(embedding=Standardised()).fit(torch.randn(200, 3), torch.rand(200)).embedding_.fitted
        True
    """

    fitted: bool = False

    @abstractmethod
    def fit(self, x: Any) -> Self:
        """Learn the map, and set ``fitted`` to True.

        Args:
            x: the rows to learn on, (n, p).

        Returns:
            This embedding.

        Example:
            >>> from torch_speedcp.embeddings import PCA
            >>> PCA(2).fit(torch.randn(50, 5)).fitted
            True
        """

    @abstractmethod
    def transform(self, x: Any) -> Tensor:
        """Map rows to their latent points.

        Args:
            x: the rows (m, p), as a dense or sparse tensor, an array or a frame.

        Returns:
            The latent points (m, k), in float64 on the CPU.

        Example:
            >>> from torch_speedcp.embeddings import PCA
            >>> PCA(2).fit(torch.randn(50, 5)).transform(torch.randn(3, 5)).shape
            torch.Size([3, 2])
        """

    def describe(self) -> str:
        """Return the words by which a summary names this embedding.

        Returns:
            A phrase that can follow "embeddings are compared by:".

        Example:
            >>> from torch_speedcp.embeddings import PCA
            >>> PCA(2).fit(torch.randn(50, 5)).describe()
            'their first 2 principal components'
        """
        return repr(self)

    def __repr__(self) -> str:
        return f"{type(self).__name__}()"


class Identity(Embedding):
    """Leaves the rows as they are. It needs no fitting.

    Example:
        >>> from torch_speedcp.embeddings import Identity
        >>> Identity().transform([[1, 2]])
        tensor([[1., 2.]], dtype=torch.float64)
    """

    fitted = True

    def fit(self, x: Any) -> Self:
        return self

    def transform(self, x: Any) -> Tensor:
        return as_matrix(x, "x").to_dense().double()


class PCA(Embedding):
    """Projects rows on their leading principal components, all divided by the standard deviation of the first.

    The output therefore depends on neither the input's unit nor its origin. After fitting, ``transform(x)`` is
    ``(x − mean_) @ projection_``.

    Args:
        rank: the most components to keep. Those that are only rounding error are dropped, so ``rank_`` may be less.
            If all rows are equal, the output is one column of zeros.

    Example:
        >>> from torch_speedcp.embeddings import PCA
        >>> x = torch.randn(100, 64)
        >>> PCA(rank=4).fit(x).transform(x).shape
        torch.Size([100, 4])
    """

    mean_: Tensor
    projection_: Tensor

    def __init__(self, rank: int = 8) -> None:
        self.rank = check_count(rank, "rank", 1)

    @property
    def rank_(self) -> int:
        """The number of components that the fit kept, and so of output columns."""
        return self.projection_.shape[1]

    def fit(self, x: Any) -> Self:
        x = rows_to_fit(x)
        n_rows, n_columns = x.shape
        mean = _column_means(x)
        singular_values, directions = leading_directions(x, mean, self.rank)
        deviations = singular_values / math.sqrt(n_rows)

        # Rounding grows with the entries, so data far from the origin has a higher floor.
        rounding = torch.finfo(x.dtype).eps * (mean[:, None] * directions).norm(dim=0)
        floor = RANK_TOLERANCE * deviations[0] + rounding * (1 + math.sqrt(n_columns / n_rows))
        is_kept = deviations > floor
        if is_kept.any():
            self.projection_ = directions[:, is_kept] / deviations[is_kept][0]
        else:
            self.projection_ = mean.new_zeros(n_columns, 1)
        self.mean_ = mean
        self.fitted = True
        return self

    def transform(self, x: Any) -> Tensor:
        require_fitted(self)
        return project(rows_to_map(x, len(self.mean_)), self.mean_, self.projection_)

    def describe(self) -> str:
        noun = "component" if self.rank_ == 1 else "components"
        return f"their first {self.rank_} principal {noun}"

    def __repr__(self) -> str:
        reduced = f", reduced to {self.rank_}" if self.fitted and self.rank_ < self.rank else ""
        return f"PCA(rank={self.rank}{reduced})"


def require_fitted(embedding: Embedding) -> None:
    if not embedding.fitted:
        raise RuntimeError(f"{embedding!r} is not fitted; call fit(x) first")


def rows_to_fit(x: Any) -> Tensor:
    """Return ``x`` as a matrix, which must not be empty."""
    matrix = as_matrix(x, "x")
    if 0 in matrix.shape:
        raise ValueError(f"x has shape {tuple(matrix.shape)}; an embedding needs at least one row and one column")
    return matrix


def rows_to_map(x: Any, n_columns: int) -> Tensor:
    """Return ``x`` as a matrix, which must have as many columns as the fit had."""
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
