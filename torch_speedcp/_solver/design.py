"""The linear features Φ, reduced to full column rank."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._solver.slots import Floats

_DEAD_COLUMN = 2e-15
_RANK_TOLERANCE = 1e-10
_SPAN_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Design:
    """Φ = [one-hot of ``group``, ``dense``], of shape (n, d). The one-hot part is never formed for all rows.

    One group is the intercept; ``n_groups = 0`` means that there is none.
    """

    group: Tensor
    n_groups: int
    dense: Tensor

    @property
    def width(self) -> int:
        return self.n_groups + self.dense.shape[1]

    def take(self, index: Tensor | slice) -> Design:
        return Design(self.group[index], self.n_groups, self.dense[index])

    def matrix(self) -> Tensor:
        return self._narrow_matrix if self.n_groups <= 1 else self._matrix()

    @cached_property
    def _narrow_matrix(self) -> Tensor:
        return self._matrix()

    def _matrix(self) -> Tensor:
        if self.n_groups == 0:
            return self.dense
        if self.n_groups == 1:
            return torch.constant_pad_nd(self.dense, (1, 0), 1.0)
        matrix = self.dense.new_zeros(len(self.group), self.width)
        matrix[:, self.n_groups :] = self.dense
        return matrix.scatter_(1, self.group[:, None], 1.0)

    def times(self, eta: Tensor) -> Tensor:
        """Φη: (..., d) to (..., n)."""
        if self.n_groups <= 1:
            return torch.nn.functional.linear(eta, self.matrix())
        return (eta[..., self.n_groups :] @ self.dense.T).add_(eta[..., self.group])

    def transposed_times(self, v: Tensor) -> Tensor:
        """Φᵀv: (..., n) to (..., d)."""
        if self.n_groups <= 1:
            return v @ self.matrix()
        sums = v.new_zeros(*v.shape[:-1], self.n_groups).index_add_(-1, self.group, v)
        return torch.cat([sums, v @ self.dense], -1)

    def bound(self, eta: Floats) -> Floats:
        """An upper bound on |φᵢᵀη| over all rows: (..., d) to (...)."""
        size = np.abs(eta)
        bound = (size[..., self.n_groups :] * self._column_sizes).sum(-1)
        return bound + size[..., : self.n_groups].max(-1, initial=0)

    @cached_property
    def _column_sizes(self) -> Floats:
        return self.dense.abs().amax(0).numpy()

    def rank_in_group(self, key: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's rank by ``key`` within its group, from 0, and the size of that group."""
        order = key.argsort(stable=True)
        order = order[self.group[order].argsort(stable=True)]
        sizes = self.group.bincount()
        rank = torch.empty_like(order)
        rank[order] = torch.arange(len(order), device="cpu") - (sizes.cumsum(0) - sizes)[self.group[order]]
        return rank, sizes[self.group]

    def independent_rows(self, representatives: Tensor) -> Tensor:
        """Complete ``representatives``, one row of each group in order, to d linearly independent rows."""
        if self.dense.shape[1] == 0:
            return representatives
        rest = self.dense - self.dense[representatives][self.group] if self.n_groups else self.dense
        order = list(range(len(rest)))
        for row, swap in enumerate(torch.linalg.lu_factor_ex(rest).pivots.tolist()):
            order[row], order[swap - 1] = order[swap - 1], order[row]
        return torch.cat([representatives, representatives.new_tensor(order[: rest.shape[1]])])


class Basis:
    """Maps groups and features to a full-rank, well-scaled Φ with the same span as [1, one-hot groups, features].

    Features are centred within groups and whitened. The directions that this drops are kept, since they tell that
    a test point lies outside the span.
    """

    def __init__(self, n_rows: int, groups: Tensor | None, features: Tensor | None, intercept: bool) -> None:
        self._labels = groups.unique() if groups is not None and groups.ndim == 1 else None
        self.n_groups = int(intercept) if self._labels is None else len(self._labels)
        group, _, columns = self._read(n_rows, groups, features)
        self._anchors = columns.new_zeros(max(self.n_groups, 1), columns.shape[1])
        self._means = self._anchors.clone()
        if self.n_groups:
            # Subtracting a member first leaves exact zeros where a column is constant within groups.
            self._anchors = columns[group.argsort(stable=True)[group.bincount().cumsum(0) - 1]]
            self._means.index_add_(0, group, columns - self._anchors[group]).div_(group.bincount()[:, None])
        centred = columns - self._anchors[group] - self._means[group]
        size, spread = columns.abs().amax(0), centred.abs().amax(0)
        self._scales = spread.where(spread > _DEAD_COLUMN * size, size.where(size > 0, 1.0))
        triangle = torch.linalg.qr(centred / self._scales, mode="r").R
        _, singular, directions = torch.linalg.svd(triangle)
        rank = int((singular > _RANK_TOLERANCE * n_rows**0.5).sum())
        self._whitening = directions[:rank].T * (n_rows**0.5 / singular[:rank])
        self._dropped = directions[rank:].T

    def __call__(self, n_rows: int, groups: Tensor | None, features: Tensor | None) -> tuple[Design, Tensor]:
        """Φ for any rows, and a mask of those outside the span of the rows that built this basis."""
        group, outside, columns = self._read(n_rows, groups, features)
        if columns.shape[1] == 0:
            return Design(group, self.n_groups, columns), outside
        scaled = (columns - self._anchors[group] - self._means[group]) / self._scales
        if self._dropped.shape[1]:
            outside = outside | ((scaled @ self._dropped).abs().amax(1) > _SPAN_TOLERANCE * (1 + scaled.abs().amax(1)))
        return Design(group, self.n_groups, scaled @ self._whitening), outside

    def original(self, eta: Tensor) -> Tensor:
        """Coefficients on this basis as one level per group, followed by one slope per original column."""
        slopes = self._whitening @ eta[self.n_groups :] / self._scales
        levels = eta[: self.n_groups] - ((self._anchors + self._means) @ slopes)[: self.n_groups]
        return torch.cat([levels, slopes])

    def _read(self, n_rows: int, groups: Tensor | None, features: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
        """Each row's group number, whether its label is unknown, and all other columns."""
        columns = torch.empty(n_rows, 0, dtype=torch.float64, device="cpu") if features is None else features
        if groups is not None and self._labels is not None:
            group = torch.searchsorted(self._labels, groups.contiguous()).clamp_(max=self.n_groups - 1)
            return group, self._labels[group] != groups, columns
        if groups is not None:
            columns = torch.cat([groups.double(), columns], 1)
        group = torch.zeros(n_rows, dtype=torch.long, device="cpu")
        return group, group.bool(), columns
