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


class Ends(NamedTuple):
    """Whether m paths ``arrived``, at which ``position`` (m, w) and change of η, and the last ``rate`` of x (m, W)."""

    arrived: Mask
    position: Floats
    d_eta: Floats
    rate: Floats | None

    @staticmethod
    def of(paths: Paths, d: int) -> Ends:
        position, in_elbow = read_rooms(paths.final_room[..., d:-1])
        paths.final_rate[:, d:-1] *= in_elbow  # elsewhere it is the rate of ρ
        return Ends(paths.arrived, position, paths.final_moved, paths.final_rate)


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
    start: Start, ends: Ends, u: Floats, couplings: Floats, own: Floats | float, keeps_sides: KeepsSides
) -> Verdict:
    """Judge the ``ends`` of test points with duals ``u``, ``couplings`` (m, W) and k(z, z) = ``own``."""
    d, (arrived, position, d_eta, rate) = start.n_linear, ends
    dv = position - start.position
    change = np.concatenate([d_eta, dv], -1)
    effect = start.effect(change)
    effect += couplings * u[:, None]
    conditions, imbalance = effect + start.conditions, effect[..., :d]
    at_test = dots(couplings[..., :-1], change) + u * own

    drift = _DRIFT_PER_POINT * (dv != 0).sum(1)
    linear_size = np.maximum.reduce(np.abs(d_eta) * start.column_sizes, -1, initial=0.0)
    tolerance = TOLERANCE * (start.unit + linear_size + drift)
    sound = arrived & optimal(position, -conditions[:, d:-1], tolerance[:, None]).all(1)
    sound &= (np.abs(imbalance) <= TOLERANCE * ((start.rounding + drift)[:, None] + np.abs(couplings[:, :d]))).all(1)
    squared_norm = abs(dots(change, effect[..., :-1]) + u * at_test - 2 * dots(d_eta, imbalance)) + tolerance
    effect[..., :d] = d_eta
    reach = (squared_norm + dots(effect * start.gauge, effect)) ** 0.5
    exact = sound & keeps_sides(change, reach * sound, tolerance)  # an end that is not sound needs no further look

    if rate is None:
        return Verdict(sound, exact, at_test, conditions)
    # The elbow's system is symmetric, so the last direction says what its remaining errors cost, and gives the slope.
    left = LEFT_LIMIT * start.rounding
    refinement = (dots(rate, conditions) + left * dots(rate, couplings)) / (rate.T[-1] * np.sign(u)) + left * own
    refinement[~np.isfinite(refinement)] = 0
    return Verdict(sound, exact, at_test + refinement, conditions)
