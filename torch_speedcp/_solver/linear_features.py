"""The linear features Φ, reduced to full column rank."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._solver.arrays import Floats, Indices, Mask, as_array, product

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
        size = np.abs(eta) * self.column_sizes
        return size[..., self.n_groups :].sum(-1) + size[..., : self.n_groups].max(-1, initial=0)

    @cached_property
    def column_sizes(self) -> Floats:
        """The largest entry of each column, (d,)."""
        return np.concatenate([np.ones(self.n_groups), np.abs(self.dense.numpy()).max(0)])

    def rank_in_group(self, key: Tensor) -> tuple[Tensor, Tensor]:
        """Each row's rank by ``key`` within its group, from 0, and the size of that group."""
        order, group = key.numpy().argsort(kind="stable"), self.group.numpy()
        rank = np.empty_like(order)
        rank[order] = rank_within(group[order])
        return torch.from_numpy(rank), torch.from_numpy(np.bincount(group)[group])

    def independent_rows(self, representatives: Tensor) -> Tensor:
        """Complete ``representatives``, one row of each group in order, to d linearly independent rows."""
        if self.dense.shape[1] == 0:
            return representatives
        rest = self.dense - self.dense[representatives][self.group] if self.n_groups else self.dense
        order = list(range(len(rest)))
        for row, swap in enumerate(torch.linalg.lu_factor_ex(rest).pivots.tolist()):
            order[row], order[swap - 1] = order[swap - 1], order[row]
        return torch.cat([representatives, representatives.new_tensor(order[: rest.shape[1]])])


def rank_within(labels: Indices) -> Indices:
    """How many earlier entries have the same label."""
    order, sizes, rank = labels.argsort(kind="stable"), np.bincount(labels), np.empty_like(labels)
    rank[order] = np.arange(len(labels)) - (sizes.cumsum() - sizes)[labels[order]]
    return rank


class Basis:
    """Maps groups and features to a full-rank, well-scaled Φ with the same span as [1, one-hot groups, features].

    Features are centred within groups and whitened. The directions that this drops are kept, since they tell that
    a test point lies outside the span.
    """

    def __init__(self, n_rows: int, groups: Tensor | None, features: Tensor | None, intercept: bool) -> None:
        self._labels = np.unique(groups.numpy()) if groups is not None and groups.ndim == 1 else None
        self.n_groups = int(intercept) if self._labels is None else len(self._labels)
        group, _, columns = self._read(n_rows, as_array(groups), as_array(features))
        self.anchors, self.means = np.zeros((2, max(self.n_groups, 1), columns.shape[1]))
        if self.n_groups:
            # Subtracting a member first leaves exact zeros where a column is constant within groups.
            sizes = np.bincount(group)
            self.anchors = columns[group.argsort(kind="stable")[sizes.cumsum() - 1]]
            offsets = torch.from_numpy(columns - self.anchors[group])
            torch.from_numpy(self.means).index_add_(0, torch.from_numpy(group), offsets)
            self.means /= sizes[:, None]
        centred = columns - self.anchors[group] - self.means[group]
        size, spread = np.abs(columns).max(0), np.abs(centred).max(0)
        self.scales = np.where(spread > _DEAD_COLUMN * size, spread, np.where(size > 0, size, 1.0))
        triangle = torch.linalg.qr(torch.from_numpy(centred / self.scales), mode="r").R
        _, singular, directions = (part.numpy() for part in torch.linalg.svd(triangle))
        rank = int((singular > _RANK_TOLERANCE * n_rows**0.5).sum())
        self.whitening = directions[:rank].T * (n_rows**0.5 / singular[:rank])
        self.dropped = directions[rank:].T

    @property
    def form(self) -> tuple[object, ...]:
        """Bases of one form can be stacked."""
        return self.n_groups, self.whitening.shape, None if self._labels is None else self._labels.tobytes()

    @staticmethod
    def stacked(bases: Sequence[Basis]) -> Basis:
        """One basis whose ``coordinates`` take features (t, m, f), and give dense columns (t, m, ·)."""
        stack = copy.copy(bases[0])
        for name in ("anchors", "means", "scales", "whitening", "dropped"):
            setattr(stack, name, np.stack([np.atleast_2d(getattr(basis, name)) for basis in bases]))
        return stack

    def __setstate__(self, state: dict[str, Any]) -> None:
        """A λ-path that was pickled in format version 1 holds these arrays as private tensors."""
        for name, value in state.items():
            setattr(
                self,
                name if name == "_labels" else name.lstrip("_"),
                value.numpy() if isinstance(value, Tensor) else value,
            )

    def __call__(self, n_rows: int, groups: Tensor | None, features: Tensor | None) -> tuple[Design, Tensor]:
        """Φ for any rows, and a mask of those outside the span of the rows that built this basis."""
        group, dense, outside = self.coordinates(n_rows, as_array(groups), as_array(features))
        return Design(torch.from_numpy(group), self.n_groups, torch.from_numpy(dense)), torch.from_numpy(outside)

    def coordinates(
        self, n_rows: int, groups: np.ndarray | None, features: Floats | None
    ) -> tuple[Indices, Floats, Mask]:
        """The same for arrays: each row's group number, its dense columns, and whether it is outside the span."""
        group, outside, columns = self._read(n_rows, groups, features)
        if columns.shape[-1] == 0:
            return group, columns, outside
        anchors, means = self.anchors, self.means
        if self.n_groups > 1:
            anchors, means = anchors.take(group, -2), means.take(group, -2)
        scaled = (columns - anchors - means) / self.scales
        if self.dropped.shape[-1]:
            beyond = np.abs(product(scaled, self.dropped)).max(-1)
            outside = outside | (beyond > _SPAN_TOLERANCE * (1 + np.abs(scaled).max(-1)))
        return group, product(scaled, self.whitening), outside

    def original(self, eta: Tensor) -> Tensor:
        """Coefficients on this basis as one level per group, followed by one slope per original column."""
        slopes = self.whitening @ eta.numpy()[self.n_groups :] / self.scales
        levels = eta.numpy()[: self.n_groups] - ((self.anchors + self.means) @ slopes)[: self.n_groups]
        return torch.from_numpy(np.concatenate([levels, slopes]))

    def _read(self, n_rows: int, groups: np.ndarray | None, features: Floats | None) -> tuple[Indices, Mask, Floats]:
        """Each row's group number, whether its label is unknown, and all other columns."""
        columns = np.empty((n_rows, 0)) if features is None else features
        if groups is not None and self._labels is not None:
            group = np.minimum(self._labels.searchsorted(groups), self.n_groups - 1)
            return group, self._labels[group] != groups, columns
        if groups is not None:
            columns = np.concatenate([np.broadcast_to(groups, (*columns.shape[:-1], groups.shape[1])), columns], -1)
        return np.zeros(n_rows, dtype=np.intp), np.zeros(n_rows, dtype=bool), columns
