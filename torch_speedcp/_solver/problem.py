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

#: The treatments of rounding that are tried in turn, until a path's end passes its check.
PRECISIONS = (
    Precision(),
    Precision(zero_rate=1e-13, widening=2e-13, seed=1),
    Precision(zero_rate=3e-16, widening=2e-13, seed=2),
    Precision(zero_rate=1e-12, widening=5e-13, seed=3),
    Precision(zero_rate=1e-14, widening=2e-12, seed=4),
)


class Points(NamedTuple):
    """m points of a problem.

    ``lifted`` (m, ·) holds them in the form from which kernel rows are computed fastest; see ``Gram.lift``. Their rows
    of Φ are split into the number of each one's ``group`` (m,) and the other columns, ``dense`` (m, ·).
    """

    lifted: Floats
    group: Indices
    dense: Floats

    def take(self, rows: Indices) -> Points:
        """Return some of the points."""
        return Points(self.lifted.take(rows, 0), self.group.take(rows), self.dense.take(rows, 0))


@dataclass(frozen=True)
class Problem:
    """Minimise vᵀKv/2 − qᵀv over the duals v, subject to the box −α ≤ v ≤ 1 − α and the *balance* Φᵀv = 0.

    With the residuals ρ = q − Kv − Φη, a feasible v is optimal if ρᵢ ≤ 0 wherever vᵢ < 1 − αᵢ, and ρᵢ ≥ 0 wherever
    vᵢ > −αᵢ. The fitted quantile is then (Kv + Φη)/λ.

    Attributes:
        gram: K, (n, n).
        design: Φ, (n, d).
        q: λ times the scores, (n,).
        alpha: each point's miscoverage level, (n,).
    """

    gram: Gram
    design: Design
    q: Tensor
    alpha: Tensor

    def __len__(self) -> int:
        return len(self.q)

    def take(self, index: Tensor | slice) -> Problem:
        """Return the problem of some of the points."""
        return Problem(self.gram.take(index), self.design.take(index), self.q[index], self.alpha[index])

    def blocks(self, size: int) -> Iterator[Problem]:
        """Go through the points in blocks of at most ``size``."""
        if len(self) <= size:
            yield self
            return
        for start in range(0, len(self), size):
            yield self.take(slice(start, start + size))

    def scaled(self, factor: float) -> Problem:
        """Return the same problem at ``factor`` times λ."""
        return replace(self, q=self.q * factor)

    @cached_property
    def points(self) -> Points:
        """The problem's own points, in the form that test points have."""
        return Points(self.gram.lifted, self.design.group.numpy(), self.design.dense.numpy())

    @property
    def rounding(self) -> float:
        """The factor by which a sum over all points magnifies rounding."""
        return 1 + len(self) ** 0.5 / 30

    def unit(self, eta: Tensor, kernel_part: Tensor) -> float:
        """Return the size of the terms of a residual, which is the unit of its tolerance. ``kernel_part`` is Kv."""
        return self.rounding + float(kernel_part.abs().max()) + float(self.design.bound(eta.numpy()))

    def couplings(self, points: Points, kernel_rows: Floats | None = None) -> Floats:
        """Return how the duals of m ``points`` act on this problem's equations: the rows [φ, k, 0], (m, d + n + 1).

        The columns are in the engine's order: η, the points, the clock. Pass the ``kernel_rows`` k if they are known.
        """
        if kernel_rows is None:
            kernel_rows = self.gram.block(points.lifted)
        m, n = kernel_rows.shape
        n_groups = self.design.n_groups
        d = n_groups + points.dense.shape[1]
        couplings = np.zeros((m, d + n + 1))
        if n_groups == 1:
            couplings[:, 0] = 1
        elif n_groups > 1:
            couplings[np.arange(m), points.group] = 1
        couplings[:, n_groups:d] = points.dense
        couplings[:, d:-1] = kernel_rows
        return couplings

    def saddle_columns(self, index: Indices) -> Floats:
        """Return the columns ``index`` (k,) of the *saddle matrix* [[0, Φᵀ], [Φ, K]], as rows (k, d + n + 1)."""
        d = self.design.width
        n_groups = self.design.n_groups
        is_linear = index < d
        if not np.count_nonzero(is_linear):
            return self.couplings(self.points.take(index - d))
        is_level = index < n_groups
        is_slope = is_linear & ~is_level
        columns = np.zeros((len(index), d + len(self) + 1))
        columns[is_level, d:-1] = self.points.group == index[is_level, None]
        columns[is_slope, d:-1] = self.points.dense.T[index[is_slope] - n_groups]
        columns[~is_linear] = self.couplings(self.points.take(index[~is_linear] - d))
        return columns

    def rise(self, change: Floats, source: Problem) -> Floats:
        """Return how far the fit rises at each of these points, Φ·dη + K·dv, as (m, n).

        Each row of ``change`` (m, d + w) holds dη, and then dv for the w points of ``source``.
        """
        d = self.design.width
        n_groups = self.design.n_groups
        rise = product(change[:, n_groups:d], self.design.dense.numpy().T)
        if n_groups:
            rise += change.take(self.design.group.numpy(), 1)
        if self.gram.kernel is not None:
            moved = np.flatnonzero(change[:, d:].any(0))
            rise += product(change.take(d + moved, 1), self.gram.block(source.points.lifted[moved]))
        return rise


@dataclass(frozen=True)
class Vertex:
    """A basic solution: every dual outside the elbow E is at a bound, and [[0, Φ_Eᵀ], [Φ_E, K_EE]] is non-singular.

    Attributes:
        position: v + α, (n,), which is 0 or 1 outside the elbow.
        in_elbow: (n,).
        eta: η, (d,).
        residual: ρ, or an estimate of it, (n,).
    """

    position: Tensor
    in_elbow: Tensor
    eta: Tensor
    residual: Tensor

    def margin(self) -> Floats:
        """Return how far each residual is from changing its sign, (n,), with −∞ in the elbow."""
        signed = self.residual.where(self.position > 0.5, -self.residual)
        return signed.masked_fill_(self.in_elbow, -np.inf).numpy()


def plain_columns(phi: Floats, kernel_rows: Floats, index: Indices, design_of: Indices) -> Floats:
    """Return k columns of tableaus in which nothing is eliminated, as rows (k, d + n + 1).

    Args:
        phi: several matrices Φ, (·, n, d).
        kernel_rows: the kernel row of each index that is a point, (k, n). The other rows are ignored.
        index: the columns' indices, (k,).
        design_of: which of the matrices each column's tableau has, (k,).
    """
    _, n, d = phi.shape
    columns = np.empty((len(index), d + n + 1))
    columns[:, :d] = -phi[design_of, np.maximum(index - d, 0)]
    np.negative(kernel_rows, out=columns[:, d:-1])
    columns[:, -1] = 0
    linear = (index < d).nonzero()[0]
    if len(linear):
        columns[linear, :d] = 0
        columns[linear, d:-1] = -phi[design_of[linear], :, index[linear]]
    return columns


def optimal(position: Floats, residual: Floats, tolerance: float | Floats) -> Mask:
    """Return which points meet their optimality conditions. A NaN never does."""
    at_top_if_above = (residual <= tolerance) | (position >= 1.0)
    at_bottom_if_below = (residual >= -tolerance) | (position <= 0.0)
    in_box = np.abs(position - 0.5) <= 0.5 + TOLERANCE
    return at_top_if_above & at_bottom_if_below & in_box


def centre_and_scale(scores: Tensor, alpha: float, centred: bool) -> tuple[float, float]:
    """Return the scores' 1 − α quantile, or 0 unless ``centred``, and their median distance from that."""
    centre = 0.0
    if centred:
        rank = min(len(scores), int((1 - alpha) * len(scores)) + 1)
        centre = float(scores.kthvalue(rank).values)
    distances = (scores - centre).abs()
    distances = distances[distances > 1e-14 * abs(centre)]
    if len(distances) == 0:
        return centre, abs(centre) or 1.0
    return centre, float(distances.median())
