"""The check of an S-path's end against all n points, from the kernel itself and trusting nothing of the tableau."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from torch_speedcp._solver.arrays import Floats, Mask, dots
from torch_speedcp._solver.pivoting.engine import Paths, read_rooms
from torch_speedcp._solver.problem import TOLERANCE, optimal

# Each dual that a path moves ends up to one widening of its bounds from where it is recorded, in units of TOLERANCE.
_DRIFT_PER_POINT = 0.05
#: Where the cutoff jumps at u, the definition asks for its value just below. In units of a problem's ``rounding``.
LEFT_LIMIT = 10 * TOLERANCE
#: Takes changes in (η, v), their reach and their tolerance to whether all points outside the working set kept sides.
KeepsSides = Callable[[Floats, Floats, Floats], Mask]


class Start(Protocol):
    """Where m paths began: a ``WorkingSet``, or several, whose numbers then have a first axis of length m."""

    n_linear: int
    position: Floats
    conditions: Floats
    column_sizes: Floats
    gauge: Floats

    @property
    def unit(self) -> float | Floats: ...

    @property
    def rounding(self) -> float | Floats: ...

    def effect(self, change: Floats) -> Floats: ...


class Verdict(NamedTuple):
    """Whether each end is optimal on the working set (``sound``), and on all points (``exact``).

    ``change`` (m,) is λ times the cutoff's change from the plug-in estimate, and ``conditions`` (m, W) are the true
    (Φᵀv + u·φ, −ρ, 0) of the working set.
    """

    sound: Mask
    exact: Mask
    change: Floats
    conditions: Floats


def verify(
    start: Start, paths: Paths, u: Floats, couplings: Floats, own: Floats | float, keeps_sides: KeepsSides
) -> Verdict:
    """Judge the ``paths`` of test points with duals ``u``, ``couplings`` (m, W) and k(z, z) = ``own``."""
    d, d_eta = start.n_linear, paths.final_moved
    position, in_elbow = read_rooms(paths.final_room[..., d:-1])
    dv = position - start.position
    change = np.concatenate([d_eta, dv], -1)
    effect = start.effect(change)
    effect += couplings * u[:, None]
    conditions, imbalance = effect + start.conditions, effect[..., :d]
    at_test = dots(couplings[..., :-1], change) + u * own

    drift = _DRIFT_PER_POINT * (dv != 0).sum(1)
    linear_size = np.maximum.reduce(np.abs(d_eta) * start.column_sizes, -1, initial=0.0)
    tolerance = TOLERANCE * (start.unit + linear_size + drift)
    sound = paths.arrived & optimal(position, -conditions[:, d:-1], tolerance[:, None]).all(1)
    sound &= (np.abs(imbalance) <= TOLERANCE * ((start.rounding + drift)[:, None] + np.abs(couplings[:, :d]))).all(1)
    squared_norm = abs(dots(change, effect[..., :-1]) + u * at_test - 2 * dots(d_eta, imbalance)) + tolerance
    effect[..., :d] = d_eta
    reach = (squared_norm + dots(effect * start.gauge, effect)) ** 0.5
    exact = sound & keeps_sides(change, reach * sound, tolerance)  # an end that is not sound needs no further look

    # The elbow's system is symmetric, so the last direction says what its remaining errors cost, and gives the slope.
    rate, left = paths.final_rate, LEFT_LIMIT * start.rounding
    rate[..., d:-1] *= in_elbow  # elsewhere it is the rate of ρ
    refinement = (dots(rate, conditions) + left * dots(rate, couplings)) / (rate.T[-1] * np.sign(u)) + left * own
    refinement[~np.isfinite(refinement)] = 0
    return Verdict(sound, exact, at_test + refinement, conditions)
