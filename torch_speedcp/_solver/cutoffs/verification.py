"""The check of an S-path's end against all n points. It works from the kernel, and trusts nothing of the tableau.

A path reports only how far it has moved η and the duals. From that change this module computes the true residuals of
the working set, and checks the optimality conditions there. It also computes the path's *reach*, which bounds the move
of every other point (see ``movement_bounds.py``), so that only the points near the fit need a look.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from torch_speedcp._solver.arrays import Floats, Mask, dots
from torch_speedcp._solver.pivoting.engine import Outcome, read_rooms
from torch_speedcp._solver.problem import TOLERANCE, optimal

# Each dual that a path moves may end one widening of its bounds away from its recorded place. In units of TOLERANCE.
_DRIFT_PER_POINT = 0.05
#: Where the cutoff jumps at u, the definition asks for its value just below u. So a path stops this much short of u,
#: in units of a problem's ``rounding``, and its last slope makes up the rest.
LEFT_LIMIT = 10 * TOLERANCE


class Start(Protocol):
    """The calibration fit on the working set where m paths began.

    If the paths belong to several fits, every attribute but the first has a further leading axis of length m.

    Attributes:
        n_linear: d.
        position: the points' positions, (w,).
        conditions: the values of (Φᵀv, −ρ, 0), (W,).
        column_sizes: the largest entry of each column of Φ, (d,).
        gauge: the weights of the squares of dη and of the points' moves in the squared reach, (W,).
    """

    n_linear: int
    position: Floats
    conditions: Floats
    column_sizes: Floats
    gauge: Floats

    @property
    def unit(self) -> float | Floats:
        """The size of the terms of a residual."""

    @property
    def rounding(self) -> float | Floats:
        """The factor by which a sum over all points magnifies rounding."""

    def effect(self, change: Floats) -> Floats:
        """Multiply each ``change`` (m, W − 1) in (η, v) by the saddle matrix, which gives (m, W)."""


class Ends(NamedTuple):
    """What m paths claim about their ends.

    Attributes:
        arrived: whether the clock reached u, (m,).
        position: the positions of the working set's points, (m, w).
        d_eta: the change in η, (m, d).
        rate: the last direction of (η, v, clock), (m, W), if it is known.
    """

    arrived: Mask
    position: Floats
    d_eta: Floats
    rate: Floats | None

    @staticmethod
    def of(outcome: Outcome, n_linear: int) -> Ends:
        """Read the ends of the engine's paths. This overwrites ``outcome.rate`` outside the elbow."""
        position, in_elbow = read_rooms(outcome.room, n_linear)
        outcome.rate[:, n_linear:-1] *= in_elbow  # elsewhere the engine's rate is that of ρ, and the dual stands still
        return Ends(outcome.arrived, position, outcome.moved, outcome.rate)


class Moves(NamedTuple):
    """How m paths have moved the fit.

    ``change`` (m, W − 1) is that of (η, v). ``reach`` (m,) measures its size, as ``movement_bounds.py`` defines it.
    ``tolerance`` (m,) is the allowance for rounding.
    """

    change: Floats
    reach: Floats
    tolerance: Floats


#: Says for each move whether all points outside the working set have stayed on their sides of the fit.
KeepsSides = Callable[[Moves], Mask]


class Verdict(NamedTuple):
    """The result of checking the ends of m paths.

    Attributes:
        sound: whether the end is optimal on the working set, (m,).
        exact: whether it is optimal on all points, (m,).
        change: λ times the cutoff's distance from the calibration fit at the test point, (m,).
        conditions: the true values of (Φᵀv + u·φ, −ρ, 0) on the working set, (m, W).
    """

    sound: Mask
    exact: Mask
    change: Floats
    conditions: Floats


def verify(
    start: Start, ends: Ends, u: Floats, couplings: Floats, self_kernel: Floats | float, keeps_sides: KeepsSides
) -> Verdict:
    """Check the ``ends`` of m paths, and compute their cutoffs.

    Args:
        start: where the paths began.
        ends: where they claim to have ended.
        u: the test points' duals, (m,).
        couplings: the test points' rows [φ, k, 0] on the working set, (m, W).
        self_kernel: k(z, z) of the test points.
        keeps_sides: checks the points outside the working set.
    """
    d = start.n_linear
    d_eta = ends.d_eta
    dv = ends.position - start.position
    change = np.concatenate([d_eta, dv], 1)

    # The effect is the imbalance, followed by the rise of the fit at each point of the working set.
    effect = start.effect(change)
    effect += couplings * u[:, None]
    imbalance = effect[:, :d]
    conditions = effect + start.conditions
    rise_at_test_point = dots(couplings[:, :-1], change) + u * self_kernel

    drift = _DRIFT_PER_POINT * (dv != 0).sum(1)
    linear_size = np.maximum.reduce(np.abs(d_eta) * start.column_sizes, -1, initial=0.0)
    tolerance = TOLERANCE * (start.unit + linear_size + drift)
    balance_tolerance = TOLERANCE * ((start.rounding + drift)[:, None] + np.abs(couplings[:, :d]))
    sound = ends.arrived & optimal(ends.position, -conditions[:, d:-1], tolerance[:, None]).all(1)
    sound &= (np.abs(imbalance) <= balance_tolerance).all(1)

    # This is ‖f‖² for the kernel's part f of the move, with the test point's own term.
    squared_norm = abs(dots(change, effect[:, :-1]) + u * rise_at_test_point - 2 * dots(d_eta, imbalance))
    effect[:, :d] = d_eta  # the gauge weighs dη, and then the rises
    reach = np.sqrt(squared_norm + tolerance + dots(effect * start.gauge, effect))
    exact = sound & keeps_sides(Moves(change, reach * sound, tolerance))  # an unsound end needs no further look

    if ends.rate is None:
        return Verdict(sound, exact, rise_at_test_point, conditions)
    # The elbow's system is symmetric, so the last direction says what its remaining errors do to the cutoff. It also
    # gives the cutoff's slope in u, which leads from the left limit to u itself.
    left_limit = LEFT_LIMIT * start.rounding
    rate_of_u = ends.rate[:, -1] * np.sign(u)
    refinement = dots(ends.rate, conditions) + left_limit * dots(ends.rate, couplings)
    refinement = refinement / rate_of_u + left_limit * self_kernel
    refinement[~np.isfinite(refinement)] = 0  # where the last direction is unknown
    return Verdict(sound, exact, rise_at_test_point + refinement, conditions)
