"""The dual of kernel quantile regression, in the solver's units, and its optimality conditions."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._solver.design import Design
from torch_speedcp._solver.engine import Precision
from torch_speedcp._solver.kernels import Gram
from torch_speedcp._solver.slots import Floats, Indices, Mask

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

    def couplings(self, x: Tensor, design: Design) -> Tensor:
        """How points with kernel coordinates ``x`` and features ``design`` act here: (m, d + n + 1), as [φ, k, 0]."""
        return torch.cat([design.matrix(), self.gram.rows(x), x.new_zeros(len(x), 1)], 1)

    def saddle_columns(self, index: Tensor) -> Tensor:
        """Columns of [[0, Φᵀ], [Φ, K]] as rows (k, d + n + 1), in the engine's order: η, points, clock."""
        width = self.design.width
        if len(index) and int(index.min()) >= width:
            return self.couplings(self.gram.x[index - width], self.design.take(index - width))
        columns = self.q.new_zeros(len(index), width + len(self) + 1)
        linear = index < width
        columns[linear, width:-1] = self.design.matrix().T[index[linear]]
        if not linear.all():
            columns[~linear] = self.saddle_columns(index[~linear])
        return columns

    def tableau_columns(self, _: Indices, index: Indices) -> tuple[Floats, Floats]:
        """The engine's ``columns`` where x = (η, v) and y = (−Φᵀv, ρ)."""
        return with_sizes(self.saddle_columns(torch.from_numpy(index)).neg_().numpy())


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


def with_sizes(columns: Floats) -> tuple[Floats, Floats]:
    return columns, np.maximum(np.abs(columns).max(1), 1.0)


def violations(position: Floats, residual: Floats, tolerance: float | Floats) -> Mask:
    """Which points break their optimality condition. NaN always does."""
    return ~(
        ((residual <= tolerance) | (position >= 1))
        & ((residual >= -tolerance) | (position <= 0))
        & (np.abs(position - 0.5) <= 0.5 + TOLERANCE)
    )


def centre_and_scale(scores: Tensor, alpha: float, centred: bool) -> tuple[float, float]:
    """The scores' 1−α quantile (0 unless ``centred``), and their median distance from it."""
    centre = float(scores.kthvalue(min(len(scores), int((1 - alpha) * len(scores)) + 1)).values) if centred else 0.0
    distances = (scores - centre).abs()
    distances = distances[distances > 1e-14 * abs(centre)]
    return centre, float(distances.median()) if len(distances) else abs(centre) or 1.0
