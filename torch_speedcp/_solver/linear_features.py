"""The linear features Φ: an intercept, groups and the user's features, reduced to full column rank."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._solver.arrays import Floats, Indices, Mask, as_array, product

# A column whose spread is less than this share of its size is constant, up to rounding.
_CONSTANT_COLUMN = 2e-15
_RANK_TOLERANCE = 1e-10
_SPAN_TOLERANCE = 1e-8


@dataclass(frozen=True)
class Design:
    """The matrix Φ = [one-hot of ``group``, ``dense``], (n, d). Products with it do not form the one-hot columns.

    Attributes:
        group: each row's group number, (n,).
        n_groups: the number of one-hot columns. One group is an intercept, and 0 means that there is none.
        dense: the other columns, (n, d − n_groups).

    The coefficients of the one-hot columns are called *levels*, and those of the dense columns *slopes*.
    """

    group: Tensor
    n_groups: int
    dense: Tensor

    @property
    def width(self) -> int:
        """The number of columns, d."""
        return self.n_groups + self.dense.shape[1]

    @cached_property
    def column_sizes(self) -> Floats:
        """The largest absolute entry of each column, (d,)."""
        return np.concatenate([np.ones(self.n_groups), np.abs(self.dense.numpy()).max(0)])

    def take(self, index: Tensor | slice) -> Design:
        """Return some of the rows."""
        return Design(self.group[index], self.n_groups, self.dense[index])

    def matrix(self) -> Tensor:
        """Return Φ with all of its columns written out."""
        if self.n_groups <= 1:
            return self._matrix_without_groups
        matrix = self.dense.new_zeros(len(self.group), self.width)
        matrix[:, self.n_groups :] = self.dense
        return matrix.scatter_(1, self.group[:, None], 1.0)

    @cached_property
    def _matrix_without_groups(self) -> Tensor:
        if self.n_groups == 0:
            return self.dense
        return torch.constant_pad_nd(self.dense, (1, 0), 1.0)

    def times(self, eta: Tensor) -> Tensor:
        """Return Φη, (..., n), for ``eta`` (..., d)."""
        if self.n_groups <= 1:
            return torch.nn.functional.linear(eta, self.matrix())
        return (eta[..., self.n_groups :] @ self.dense.T).add_(eta[..., self.group])

    def transposed_times(self, v: Tensor) -> Tensor:
        """Return Φᵀv, (..., d), for ``v`` (..., n)."""
        if self.n_groups <= 1:
            return v @ self.matrix()
        group_sums = v.new_zeros(*v.shape[:-1], self.n_groups).index_add_(-1, self.group, v)
        return torch.cat([group_sums, v @ self.dense], -1)

    def bound(self, eta: Floats) -> Floats:
        """Return an upper bound on |φᵢᵀη| over all rows, (...), for ``eta`` (..., d)."""
        sizes = np.abs(eta) * self.column_sizes
        return sizes[..., self.n_groups :].sum(-1) + sizes[..., : self.n_groups].max(-1, initial=0)

    def rank_in_group(self, key: Tensor) -> tuple[Tensor, Tensor]:
        """Return each row's rank by ``key`` (n,) within its group, counted from 0, and the size of that group."""
        order = key.numpy().argsort(kind="stable")
        group = self.group.numpy()
        rank = np.empty_like(order)
        rank[order] = rank_within(group[order])
        return torch.from_numpy(rank), torch.from_numpy(np.bincount(group)[group])

    def dense_within_groups(self, representatives: Tensor) -> Tensor:
        """Subtract from each row's dense columns those of its group's row among the ``representatives``."""
        if self.n_groups == 0:
            return self.dense
        return self.dense - self.dense[representatives][self.group]

    def independent_rows(self, representatives: Tensor) -> Tensor:
        """Complete ``representatives``, which are one row of each group in order, to d linearly independent rows."""
        if self.dense.shape[1] == 0:
            return representatives
        swaps = torch.linalg.lu_factor_ex(self.dense_within_groups(representatives)).pivots
        return torch.cat([representatives, pivot_rows(swaps)])


def pivot_rows(swaps: Tensor) -> Tensor:
    """Return the rows on which an LU factorisation pivoted, in order, from LAPACK's list of row ``swaps``."""
    row_at: dict[int, int] = {}
    for place, swap in enumerate(swaps.tolist()):
        other_place = swap - 1  # LAPACK counts from 1
        displaced = row_at.get(place, place)
        row_at[place] = row_at.get(other_place, other_place)
        row_at[other_place] = displaced
    return torch.tensor([row_at[place] for place in range(len(swaps))], dtype=torch.long, device="cpu")


def rank_within(labels: Indices) -> Indices:
    """Count, for each entry of ``labels``, how many earlier entries have the same label."""
    order = labels.argsort(kind="stable")
    counts = np.bincount(labels)
    first_places = counts.cumsum() - counts
    rank = np.empty_like(labels)
    rank[order] = np.arange(len(labels)) - first_places[labels[order]]
    return rank


class Coordinates(NamedTuple):
    """The rows of Φ for m points: ``group`` (m,) and ``dense`` (m, ·), as in a ``Design``.

    ``outside`` (m,) marks the points that no combination of calibration rows can balance, such as those of a new group.
    """

    group: Indices
    dense: Floats
    outside: Mask


class Basis:
    """Maps groups and features to a well-scaled Φ of full rank, with the span of [1, one-hot groups, features].

    Features are centred within groups and whitened. The directions in which they do not vary are dropped from Φ, but
    remembered, since they tell when a test point lies outside the span.

    Args:
        n_rows: the number of calibration rows, n.
        groups: labels (n,), or memberships (n, g), which count as further features.
        features: (n, f).
        intercept: whether Φ has an intercept. Labels always imply one.
    """

    def __init__(self, n_rows: int, groups: Tensor | None, features: Tensor | None, intercept: bool) -> None:
        self._labels: np.ndarray | None = None
        self.n_groups = int(intercept)
        if groups is not None and groups.ndim == 1:
            self._labels = np.unique(groups.numpy())
            self.n_groups = len(self._labels)
        group, columns, _ = self._raw_coordinates(n_rows, as_array(groups), as_array(features))

        # A group's centre is one member, its anchor, plus the mean offset from that. Subtracting the anchor first
        # leaves exact zeros where a column is constant within groups.
        self.anchors = np.zeros((max(self.n_groups, 1), columns.shape[1]))
        self.means = np.zeros_like(self.anchors)
        if self.n_groups:
            counts = np.bincount(group)
            self.anchors = columns[group.argsort(kind="stable")[counts.cumsum() - 1]]
            offsets = torch.from_numpy(columns - self.anchors[group])
            torch.from_numpy(self.means).index_add_(0, torch.from_numpy(group), offsets)
            self.means /= counts[:, None]
        centred = columns - self.anchors[group] - self.means[group]

        size = np.abs(columns).max(0)
        spread = np.abs(centred).max(0)
        self.scales = np.where(spread > _CONSTANT_COLUMN * size, spread, np.where(size > 0, size, 1.0))

        triangle = torch.linalg.qr(torch.from_numpy(centred / self.scales), mode="r").R
        decomposition = torch.linalg.svd(triangle)
        singular_values = decomposition.S.numpy()
        directions = decomposition.Vh.numpy()
        rank = int((singular_values > _RANK_TOLERANCE * n_rows**0.5).sum())
        self.whitening = directions[:rank].T * (n_rows**0.5 / singular_values[:rank])
        self.dropped = directions[rank:].T

    def __call__(self, n_rows: int, groups: Tensor | None, features: Tensor | None) -> tuple[Design, Tensor]:
        """Return Φ for any rows, and a mask of those that lie outside the span of the calibration rows."""
        group, dense, outside = self.coordinates(n_rows, as_array(groups), as_array(features))
        return Design(torch.from_numpy(group), self.n_groups, torch.from_numpy(dense)), torch.from_numpy(outside)

    def coordinates(self, n_rows: int, groups: np.ndarray | None, features: Floats | None) -> Coordinates:
        """Do the same as a call, on arrays."""
        raw = self._raw_coordinates(n_rows, groups, features)
        group, columns, outside = raw
        if columns.shape[-1] == 0:
            return raw
        if self.n_groups > 1:
            centred = columns - self.anchors.take(group, -2) - self.means.take(group, -2)
        else:
            centred = columns - self.anchors - self.means
        scaled = centred / self.scales
        if self.dropped.shape[-1]:
            distance_from_span = np.abs(product(scaled, self.dropped)).max(-1)
            outside = outside | (distance_from_span > _SPAN_TOLERANCE * (1 + np.abs(scaled).max(-1)))
        return Coordinates(group, product(scaled, self.whitening), outside)

    def original(self, eta: Tensor) -> Tensor:
        """Turn coefficients (..., d) on this basis into a level for each group and a slope for each original column."""
        coefficients = eta.numpy()
        slopes = coefficients[..., self.n_groups :] @ self.whitening.T / self.scales
        centres = (self.anchors + self.means)[: self.n_groups]
        levels = coefficients[..., : self.n_groups] - slopes @ centres.T
        return torch.from_numpy(np.concatenate([levels, slopes], -1))

    @property
    def form(self) -> tuple[object, ...]:
        """A hashable value that is equal for bases that can be ``stacked``."""
        labels = None if self._labels is None else self._labels.tobytes()
        return self.n_groups, self.whitening.shape, labels

    @staticmethod
    def stacked(bases: Sequence[Basis]) -> Basis:
        """Join t bases into one whose ``coordinates`` take features (t, m, f), and give dense columns (t, m, ·)."""
        stack = copy.copy(bases[0])
        stack.anchors = np.stack([basis.anchors for basis in bases])
        stack.means = np.stack([basis.means for basis in bases])
        stack.scales = np.stack([basis.scales[None] for basis in bases])
        stack.whitening = np.stack([basis.whitening for basis in bases])
        stack.dropped = np.stack([basis.dropped for basis in bases])
        return stack

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Restore from a pickle. In one of format version 1, the arrays are tensors and have private names."""
        for name, value in state.items():
            attribute = name if name == "_labels" else name.lstrip("_")
            setattr(self, attribute, value.numpy() if isinstance(value, Tensor) else value)

    def _raw_coordinates(self, n_rows: int, groups: np.ndarray | None, features: Floats | None) -> Coordinates:
        """Return the coordinates before any centring or whitening. Only a row with an unknown label is outside."""
        columns = np.empty((n_rows, 0)) if features is None else features
        if groups is not None and self._labels is not None:
            group = np.minimum(self._labels.searchsorted(groups), self.n_groups - 1)
            return Coordinates(group, columns, self._labels[group] != groups)
        if groups is not None:
            memberships = np.broadcast_to(groups, (*columns.shape[:-1], groups.shape[1]))
            columns = np.concatenate([memberships, columns], -1)
        return Coordinates(np.zeros(n_rows, dtype=np.intp), columns, np.zeros(n_rows, dtype=bool))
