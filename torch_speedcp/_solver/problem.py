"""The dual of kernel quantile regression, in the solver's units, and its optimality conditions."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from torch import Tensor

from torch_speedcp._solver.arrays import Floats, Indices, Mask, product
from torch_speedcp._solver.kernels import Gram
from torch_speedcp._solver.linear_features import Design
from torch_speedcp._solver.pivoting.engine import Precision

#: The largest violation of an optimality condition that passes, relative to the size of its terms.
TOLERANCE = 1e-11

#: Tried in turn where rounding defeats a path.
PRECISIONS = (
    Precision(),
    Precision(zero_rate=1e-13, widening=2e-13, seed=1),
    Precision(zero_rate=3e-16, widening=2e-13, seed=2),
    Precision(zero_rate=1e-12, widening=5e-13, seed=3),
    Precision(zero_rate=1e-14, widening=2e-12, seed=4),
)


class Points(NamedTuple):
    """Points as a problem sees them: ``lifted`` for its kernel (m, ·), and Φ as ``group`` (m,) and ``dense`` (m, ·)."""

    lifted: Floats
    group: Indices
    dense: Floats

    def take(self, rows: Indices) -> Points:
        return Points(self.lifted.take(rows, 0), self.group.take(rows), self.dense.take(rows, 0))


@dataclass(frozen=True)
class Problem:
    """Minimise vᵀKv/2 − qᵀv with −α ≤ v ≤ 1−α and Φᵀv = 0, where q = λS and ``alpha`` is (n,).

    With ρ = q − Kv − Φη, a feasible v is optimal if ρᵢ ≤ 0 wherever vᵢ < 1−αᵢ and ρᵢ ≥ 0 wherever vᵢ > −αᵢ.
    The fitted quantile is (Kv + Φη)/λ.
    """

    gram: Gram
    design: Design
    q: Tensor
    alpha: Tensor

    def __len__(self) -> int:
        return len(self.q)

    def take(self, index: Tensor | slice) -> Problem:
        return Problem(self.gram.take(index), self.design.take(index), self.q[index], self.alpha[index])

    def blocks(self, size: int) -> Iterator[Problem]:
        return (self.take(slice(start, start + size)) for start in range(0, len(self), size))

    @cached_property
    def points(self) -> Points:
        return Points(self.gram.lifted, self.design.group.numpy(), self.design.dense.numpy())

    def scaled(self, factor: float) -> Problem:
        """The same problem at ``factor`` times λ."""
        return replace(self, q=self.q * factor)

    @property
    def rounding(self) -> float:
        """How much a sum over all points magnifies rounding."""
        return 1 + len(self) ** 0.5 / 30

    def unit(self, eta: Tensor, kernel_part: Tensor) -> float:
        """The size of the terms of ρ, where ``kernel_part`` is Kv."""
        return self.rounding + float(kernel_part.abs().max()) + float(self.design.bound(eta.numpy()))

    def couplings(self, points: Points, kernel: Floats | None = None) -> Floats:
        """How ``points`` act here: (m, d + n + 1), as [φ, k, 0], in the engine's order: η, points, clock.

        ``kernel`` is k, if that is known.
        """
        kernel, n_groups = self.gram.block(points.lifted) if kernel is None else kernel, self.design.n_groups
        count, d = len(kernel), n_groups + points.dense.shape[1]
        couplings = np.zeros((count, d + kernel.shape[1] + 1))
        couplings[:, n_groups:d], couplings[:, d:-1] = points.dense, kernel
        if n_groups:
            couplings[slice(None) if n_groups == 1 else np.arange(count), points.group if n_groups > 1 else 0] = 1
        return couplings

    def saddle_columns(self, index: Indices) -> Floats:
        """Columns of [[0, Φᵀ], [Φ, K]] as rows (k, d + n + 1)."""
        d, n_groups, points = self.design.width, self.design.n_groups, self.points
        linear = index < d
        if not np.count_nonzero(linear):
            return self.couplings(points.take(index - d))
        columns = np.zeros((len(index), d + len(self) + 1))
        level, slope = index < n_groups, linear & (index >= n_groups)
        columns[level, d:-1] = points.group == index[level, None]
        columns[slope, d:-1] = points.dense.T[index[slope] - n_groups]
        columns[~linear] = self.couplings(points.take(index[~linear] - d))
        return columns

    def rise(self, change: Floats, source: Problem) -> Floats:
        """Φ·dη + K·dv here, (m, n), for each ``change`` (m, d + w) in η and in the duals of the points ``source``."""
        d, n_groups, dense = self.design.width, self.design.n_groups, self.design.dense.numpy()
        rise = product(change[:, n_groups:d], dense.T)
        if n_groups:
            rise += change.take(self.design.group.numpy(), 1)
        if self.gram.kernel is not None:
            moved = np.flatnonzero(change[:, d:].any(0))
            rise += product(change.take(d + moved, 1), self.gram.block(source.points.lifted[moved]))
        return rise


@dataclass(frozen=True)
class Vertex:
    """A basic solution: ``position`` (n,) is v + α, which is 0 or 1 outside the elbow; ``eta`` is (d,).

    [[0, Φ_Eᵀ], [Φ_E, K_EE]] is non-singular on the elbow E. ``residual`` (n,) is ρ, or an estimate of it.
    """

    position: Tensor
    in_elbow: Tensor
    eta: Tensor
    residual: Tensor

    def margin(self) -> Floats:
        """Each residual's distance from changing its sign, and −∞ in the elbow."""
        signed = self.residual.where(self.position > 0.5, -self.residual)
        return signed.masked_fill_(self.in_elbow, -np.inf).numpy()


def plain_columns(phi: Floats, which: Indices, kernel_rows: Floats, index: Indices) -> Floats:
    """The engine's columns ``index`` (k,) with nothing eliminated, where path i has Φ = ``phi[which[i]]`` (n, d).

    ``kernel_rows`` (k, n) are those of the indices that are points.
    """
    _, n, d = phi.shape
    columns = np.empty((len(index), d + n + 1))
    columns[:, :d], columns[:, -1] = -phi[which, np.maximum(index - d, 0)], 0
    np.negative(kernel_rows, out=columns[:, d:-1])
    linear = (index < d).nonzero()[0]
    if len(linear):
        columns[linear, :d], columns[linear, d:-1] = 0, -phi[which[linear], :, index[linear]]
    return columns


def optimal(position: Floats, residual: Floats, tolerance: float | Floats) -> Mask:
    """Which points meet their optimality condition. NaN never does."""
    return (
        ((residual <= tolerance) | (position >= 1.0))
        & ((residual >= -tolerance) | (position <= 0.0))
        & (np.abs(position - 0.5) <= 0.5 + TOLERANCE)
    )


def centre_and_scale(scores: Tensor, alpha: float, centred: bool) -> tuple[float, float]:
    """The scores' 1−α quantile (0 unless ``centred``), and their median distance from it."""
    centre = float(scores.kthvalue(min(len(scores), int((1 - alpha) * len(scores)) + 1)).values) if centred else 0.0
    distances = (scores - centre).abs()
    distances = distances[distances > 1e-14 * abs(centre)]
    return centre, float(distances.median()) if len(distances) else abs(centre) or 1.0
