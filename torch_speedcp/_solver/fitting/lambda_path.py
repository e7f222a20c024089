"""The whole λ-path of one sample."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._solver.fitting.exact_fit import solve
from torch_speedcp._solver.pivoting.engine import Paths, Precision, SolverError, Status, read_rooms, rooms
from torch_speedcp._solver.pivoting.exact_pivots import Slots
from torch_speedcp._solver.pivoting.tableau import Tableau
from torch_speedcp._solver.problem import PRECISIONS, TOLERANCE, Vertex, optimal
from torch_speedcp._solver.quantile_regression import QuantileRegression

# One path takes thousands of steps with no fresh start, so it may drift further than a fit.
_PATH_TOLERANCE = 100 * TOLERANCE


class Coefficients(NamedTuple):
    """g = Φ·eta + K·v/λ. ``eta`` has one level per group in order of label (or the intercept), then the slopes."""

    v: Tensor
    eta: Tensor


class LambdaPath:
    """The minimisers of Σ pinball(Sᵢ − g(zᵢ)) + (λ/2)‖g_kernel‖² for every λ from ``lam_min`` to infinity.

    The duals v (n,) and λη (d,) are affine in λ between the ``knots``, which descend. ``elbow_sizes`` counts the
    interpolated points just above each knot. Past the first knot v is constant, and η tends to a linear quantile
    regression. The path is traced upwards from an exact fit at ``lam_min``, the last knot, and every knot is checked
    against the optimality conditions.
    """

    def __init__(self, regression: QuantileRegression, lam_min: float) -> None:
        self.lam_min, self._regression = lam_min, regression
        # The path runs in multiples of this λ, at which the scores are of size 1.
        self._lam_unit = lam_min / (regression.factor * regression.scale)
        self._scores = regression.problem.q * (self._lam_unit / lam_min)
        start = solve(regression.problem)
        if not any(self._trace(start, precision) for precision in PRECISIONS):
            raise SolverError("the λ-path does not meet its optimality conditions in float64; try a larger lam_min")
        last_of_ties = self._lams.diff(append=self._lams.new_tensor([math.inf])) > 0
        self.knots = self._lams[last_of_ties].flip(0)
        self.elbow_sizes = self._elbow_sizes[last_of_ties].flip(0)

    def coefficients(self, lam: float) -> Coefficients:
        """The exact solution at any ``lam`` from ``lam_min`` up."""
        if not self.lam_min <= lam < math.inf:
            raise ValueError(f"lam must be finite and at least lam_min = {self.lam_min:g}, not {lam!r}")
        regression = self._regression
        below = int((self._lams <= lam).sum()) - 1
        past = lam - float(self._lams[below])
        if below == len(self._lams) - 1:
            position, eta = self._positions[-1], self._etas[-1] + self._last_slope * (past / self._lam_unit)
        else:
            share = past / float(self._lams[below + 1] - self._lams[below])
            position = self._positions[below].lerp(self._positions[below + 1], share)
            eta = self._etas[below].lerp(self._etas[below + 1], share)
        eta = regression.basis.original(eta * (self._lam_unit * regression.scale / lam))
        eta[: regression.basis.n_groups] += regression.centre
        return Coefficients(position - regression.problem.alpha, eta)

    def __repr__(self) -> str:
        return f"LambdaPath({len(self.knots)} knots, from {float(self.knots[0]):.4g} down to {self.lam_min:.4g})"

    def schwarz_choice(self) -> float:
        """The knot with the least Schwarz criterion, log(mean loss) + |E|·log(n)/(2n)."""
        n = len(self._scores)
        criterion = self._losses.log() + self._elbow_sizes * (math.log(n) / (2 * n))
        return float(self._lams[criterion.argmin()])

    @np.errstate(all="ignore")
    def _trace(self, start: Vertex, precision: Precision) -> bool:
        problem = self._regression.problem
        d, in_elbow = problem.design.width, start.in_elbow.numpy()
        room = rooms(start.position.numpy(), start.residual.numpy(), in_elbow, d, precision, problem.rounding)
        drive = np.concatenate([np.zeros(d), self._scores.numpy(), [0]])
        flipped = np.concatenate([np.arange(d), d + np.flatnonzero(in_elbow)])
        slots = Slots(Tableau(problem, np.arange(0)).columns, drive[None], flipped[None], precision, drive_size=1.0)
        path = Paths(slots, room[None], np.array([np.inf]), d)
        times, positions, moves, sizes = [0.0], [start.position.numpy()], [np.zeros(d)], []
        for _ in path.steps():
            position, in_elbow = read_rooms(path.room[0, :, d:-1])
            times.append(path.time[0])
            positions.append(position)
            moves.append(path.moved[0].copy())
            sizes.append(in_elbow.sum())
        if path.status[0] != Status.RAY or not path.rate[0, -1] > 0:
            return False
        # The last record is the ray, which did not move.
        self._lams = self.lam_min + self._lam_unit * torch.from_numpy(np.maximum.accumulate(times[:-1]))
        self._positions = torch.from_numpy(np.stack(positions[:-1]))
        self._etas = start.eta + torch.from_numpy(np.stack(moves[:-1]))
        self._elbow_sizes = torch.from_numpy(np.array(sizes))
        self._last_slope = torch.from_numpy(path.rate[0, :d] / path.rate[0, -1])
        return self._optimal_at_knots()

    def _optimal_at_knots(self) -> bool:
        problem = self._regression.problem
        v, factors = self._positions - problem.alpha, self._lams / self._lam_unit
        kernel_part = problem.gram.times(problem.gram.x, v.T.contiguous()).T
        residual = factors[:, None] * self._scores - kernel_part - problem.design.times(self._etas)
        self._losses = (residual.clamp(min=0) - problem.alpha * residual).mean(1) / factors
        unit = problem.rounding + factors + kernel_part.abs().amax(1)
        unit += torch.from_numpy(problem.design.bound(self._etas.numpy()))
        right = optimal(self._positions.numpy(), residual.numpy(), _PATH_TOLERANCE * unit.numpy()[:, None])
        balanced = problem.design.transposed_times(v).abs() <= _PATH_TOLERANCE * problem.rounding
        return bool(right.all() and balanced.all())
