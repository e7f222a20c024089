"""The whole λ-path of one sample: its exact fits for every λ from a least one up.

Since q = λS, raising λ moves q along a line, which is a path of the engine. The duals v and the product λη are affine
in λ between two events of that path, which are called *knots*.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._solver.arrays import NO_INDICES
from torch_speedcp._solver.fitting.exact_fit import solve
from torch_speedcp._solver.pivoting.engine import Paths, Precision, SolverError, Status, read_rooms, rooms
from torch_speedcp._solver.pivoting.exact_pivots import Slots
from torch_speedcp._solver.pivoting.tableau import Tableau
from torch_speedcp._solver.problem import PRECISIONS, TOLERANCE, Problem, Vertex, optimal
from torch_speedcp._solver.quantile_regression import QuantileRegression

# One path takes thousands of steps with no fresh start, so it may drift further than a fit.
_PATH_TOLERANCE = 100 * TOLERANCE


class Coefficients(NamedTuple):
    """The fit g = Φ·eta + K·v/λ at one λ.

    Attributes:
        v: the duals, (n,).
        eta: a level for each group in order of label, or else the intercept, followed by the features' slopes.
    """

    v: Tensor
    eta: Tensor


@dataclass(frozen=True)
class _Trace:
    """A path in the solver's units, at its J events in order of rising λ. Several events may have the same λ.

    Attributes:
        lams: λ, (J,).
        positions: v + α, (J, n).
        etas: the solver's η, (J, d).
        elbow_sizes: the size of the elbow just after each event, (J,).
        last_slope: the derivative of the solver's η past the last event, in λ/``lam_unit``, (d,).
        lam_unit: the λ at which q is of size 1.
    """

    lams: Tensor
    positions: Tensor
    etas: Tensor
    elbow_sizes: Tensor
    last_slope: Tensor
    lam_unit: float


class LambdaPath:
    """The minimisers of Σ pinball(Sᵢ − g(zᵢ)) + (λ/2)‖g_kernel‖² for every λ from ``lam_min`` to infinity.

    Get one from ``torch_speedcp.lambda_path``. The duals v and the product λη are affine in λ between two knots. Above
    the first knot v is constant, and η tends to a linear quantile regression. Every knot has been checked against the
    optimality conditions.

    Attributes:
        knots: the values of λ at which the set of interpolated points changes, in descending order.
        elbow_sizes: the number of interpolated points just above each knot.
        lam_min: the least λ of the path, which is its last knot.

    Example:
        >>> import torch
        >>> from torch_speedcp import lambda_path
        >>> z = torch.linspace(-2, 2, 50)[:, None]
        >>> path = lambda_path(z, z[:, 0].sin().abs(), gamma=1.0, lam_min=0.5)
        >>> float(path.knots[-1])
        0.5
        >>> path.elbow_sizes.shape == path.knots.shape
        True
    """

    def __init__(self, regression: QuantileRegression, lam_min: float) -> None:
        trace, _ = _verified_trace(regression, lam_min)
        self.__setstate__(_state_of(regression, trace))

    def coefficients(self, lam: float) -> Coefficients:
        """Return the exact fit at one λ.

        Args:
            lam: any finite λ from ``lam_min`` up. It need not be a knot.

        Returns:
            A named tuple of ``v`` and ``eta``, for the fit g = Φ·eta + K·v/λ. ``v`` has one dual for each row. ``eta``
            has a level for each group in order of label, or else the intercept, followed by the features' slopes.

        Example:
            >>> import torch
            >>> from torch_speedcp import lambda_path
            >>> z = torch.linspace(-2, 2, 50)[:, None]
            >>> path = lambda_path(z, z[:, 0].sin().abs(), gamma=1.0, lam_min=0.5)
            >>> v, eta = path.coefficients(2.0)
            >>> v.shape, eta.shape
            (torch.Size([50]), torch.Size([1]))
        """
        if not self.lam_min <= lam < math.inf:
            raise ValueError(f"lam must be finite and at least lam_min = {self.lam_min:g}, not {lam!r}")
        below = int((self._lams <= lam).sum()) - 1
        distance = lam - float(self._lams[below])
        if below == len(self._lams) - 1:
            v = self._duals[-1].clone()
            lam_eta = self._lam_etas[-1] + distance * self._last_slope
        else:
            share = distance / float(self._lams[below + 1] - self._lams[below])
            v = self._duals[below].lerp(self._duals[below + 1], share)
            lam_eta = self._lam_etas[below].lerp(self._lam_etas[below + 1], share)
        return Coefficients(v, lam_eta / lam + self._eta_offset)

    def __repr__(self) -> str:
        return f"LambdaPath({len(self.knots)} knots, from {float(self.knots[0]):.4g} down to {self.lam_min:.4g})"

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format_version": FORMAT_VERSION,
            "lams": self._lams,
            "elbow_sizes": self._all_elbow_sizes,
            "duals": self._duals,
            "lam_etas": self._lam_etas,
            "last_slope": self._last_slope,
            "eta_offset": self._eta_offset,
        }

    def __setstate__(self, state: dict[str, Any]) -> None:
        """Take the arrays of a path from a pickle, or from ``__init__``, and derive the public attributes.

        The arrays have one entry for each event, in order of rising λ. Events that share a λ make one knot.
        """
        if "format_version" not in state:
            state = _from_versions_1_to_3(state)
        require_known_version(state)
        self._lams: Tensor = state["lams"]
        self._all_elbow_sizes: Tensor = state["elbow_sizes"]
        self._duals: Tensor = state["duals"]
        self._lam_etas: Tensor = state["lam_etas"]
        self._last_slope: Tensor = state["last_slope"]
        self._eta_offset: Tensor = state["eta_offset"]

        is_last_of_ties = self._lams.diff(append=self._lams.new_tensor([math.inf])) > 0
        self.knots = self._lams[is_last_of_ties].flip(0)
        self.elbow_sizes = self._all_elbow_sizes[is_last_of_ties].flip(0)
        self.lam_min = float(self._lams[0])


def schwarz_choice(regression: QuantileRegression, lam_min: float) -> float:
    """Return the knot from ``lam_min`` up with the least Schwarz criterion, log(mean loss) + |elbow|·log(n)/(2n)."""
    trace, losses = _verified_trace(regression, lam_min)
    n = len(regression.problem)
    criterion = losses.log() + trace.elbow_sizes * (math.log(n) / (2 * n))
    return float(trace.lams[criterion.argmin()])


def _state_of(regression: QuantileRegression, trace: _Trace) -> dict[str, Any]:
    """Turn a trace into the user's units, in which η at an event is ``lam_etas``/λ + ``eta_offset``."""
    basis = regression.basis
    last_slope = basis.original(trace.last_slope * regression.scale)
    eta_offset = torch.zeros_like(last_slope)
    eta_offset[: basis.n_groups] = regression.centre
    return {
        "format_version": FORMAT_VERSION,
        "lams": trace.lams,
        "elbow_sizes": trace.elbow_sizes,
        "duals": trace.positions - regression.problem.alpha,
        "lam_etas": basis.original(trace.etas * (trace.lam_unit * regression.scale)),
        "last_slope": last_slope,
        "eta_offset": eta_offset,
    }


def _from_versions_1_to_3(attributes: dict[str, Any]) -> dict[str, Any]:
    """Convert a pickle of format versions 1 to 3, which held the trace and the whole regression as attributes."""
    trace = _Trace(
        lams=attributes["_lams"],
        positions=attributes["_positions"],
        etas=attributes["_etas"],
        elbow_sizes=attributes["_elbow_sizes"],
        last_slope=attributes["_last_slope"],
        lam_unit=attributes["_lam_unit"],
    )
    return _state_of(attributes["_regression"], trace)


def _verified_trace(regression: QuantileRegression, lam_min: float) -> tuple[_Trace, Tensor]:
    """Trace the path upwards from the exact fit at ``lam_min``. Also returns the mean loss at each event, (J,)."""
    problem = regression.problem
    lam_unit = lam_min / (regression.factor * regression.scale)
    scores = problem.q * (lam_unit / lam_min)
    start = solve(problem)
    for precision in PRECISIONS:
        trace = _trace(problem, scores, start, lam_min, lam_unit, precision)
        if trace is None:
            continue
        losses = _losses_if_optimal(problem, scores, trace)
        if losses is not None:
            return trace, losses
    raise SolverError("the λ-path does not meet its optimality conditions in float64; try a larger lam_min")


@np.errstate(all="ignore")
def _trace(
    problem: Problem, scores: Tensor, start: Vertex, lam_min: float, lam_unit: float, precision: Precision
) -> _Trace | None:
    """Follow the path on which q grows by ``scores`` (n,) for each ``lam_unit``. Returns None if it gets lost."""
    d = problem.design.width
    in_elbow = start.in_elbow.numpy()
    room = rooms(start.position.numpy(), start.residual.numpy(), in_elbow, d, precision, problem.rounding)
    drive = np.concatenate([np.zeros(d), scores.numpy(), [0]])
    flipped = np.concatenate([np.arange(d), d + np.flatnonzero(in_elbow)])
    slots = Slots(Tableau(problem, NO_INDICES).columns, drive[None], flipped[None], precision, drive_size=1.0)
    path = Paths(slots, room[None], np.array([np.inf]), d)

    times = [0.0]
    positions = [start.position.numpy()]
    eta_changes = [np.zeros(d)]
    elbow_sizes = []
    for _ in path.steps():
        position, in_elbow = read_rooms(path.room[0], d)
        times.append(path.time[0])
        positions.append(position)
        eta_changes.append(path.moved[0].copy())
        elbow_sizes.append(in_elbow.sum())

    # The path must end in a ray along which λ grows for ever. That last step did not move, so it is no event.
    last_rate = path.outcome.rate[0]
    if path.outcome.status[0] != Status.RAY or not last_rate[-1] > 0:
        return None
    return _Trace(
        lams=lam_min + lam_unit * torch.from_numpy(np.maximum.accumulate(times[:-1])),
        positions=torch.from_numpy(np.stack(positions[:-1])),
        etas=start.eta + torch.from_numpy(np.stack(eta_changes[:-1])),
        elbow_sizes=torch.from_numpy(np.array(elbow_sizes)),
        last_slope=torch.from_numpy(last_rate[:d] / last_rate[-1]),
        lam_unit=lam_unit,
    )


def _losses_if_optimal(problem: Problem, scores: Tensor, trace: _Trace) -> Tensor | None:
    """Return the mean pinball loss at each event, (J,), or None if any event fails the optimality conditions."""
    v = trace.positions - problem.alpha
    multiples = trace.lams / trace.lam_unit
    kernel_part = problem.gram.times(problem.gram.x, v.T.contiguous()).T
    residual = multiples[:, None] * scores - kernel_part - problem.design.times(trace.etas)

    unit = problem.rounding + multiples + kernel_part.abs().amax(1)
    unit += torch.from_numpy(problem.design.bound(trace.etas.numpy()))
    is_optimal = optimal(trace.positions.numpy(), residual.numpy(), _PATH_TOLERANCE * unit.numpy()[:, None])
    is_balanced = problem.design.transposed_times(v).abs() <= _PATH_TOLERANCE * problem.rounding
    if not (is_optimal.all() and is_balanced.all()):
        return None
    return (residual.clamp(min=0) - problem.alpha * residual).mean(1) / multiples
