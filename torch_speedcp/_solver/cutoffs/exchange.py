"""S-paths without a kernel, where the elbow always holds exactly d points.

The engine's steps then alternate. First the elbow's duals move, until one reaches a bound and its point leaves. Then η
turns about the other d − 1 points, until the fit meets a new point, which enters. Taking both steps at once is the
parametric dual simplex method, which needs only a d × d inverse for each path.

The ends of these paths are verified like any others, and the engine redoes those that fail. An S-path adds one
test point to the fit (``s_path.py``). ``_solver/__init__.py`` explains the symbols, the elbow and the positions.
"""

from __future__ import annotations

from dataclasses import dataclass, fields

import numpy as np

from torch_speedcp._solver.arrays import Floats, Indices, product
from torch_speedcp._solver.cutoffs.verification import Ends
from torch_speedcp._solver.pivoting.engine import NO_ROOM, SHORT

#: With more columns, a d × d matrix for each path costs more than the few indices that the engine carries.
MAX_EXCHANGE_COLUMNS = 24
# A path that needs more exchanges than this for each point is probably cycling, and is left to the engine.
_EXCHANGES_PER_POINT = 4


@dataclass
class _Simplex:
    """The state of B running paths on w points.

    Attributes:
        ids: the paths' numbers, (B,).
        push: how the clock moves −Φᵀv, (B, d).
        time_left: (B,), or NaN for a path that cannot go on.
        d_eta: the change in η so far, (B, d).
        residual: (B, w), with infinity in the elbow.
        elbow: the elbow's points, (B, d).
        position: their positions, (B, d).
        turns: (B, d, d). Row r is the change in η that lifts the fit by 1 at elbow point r and holds it at the others.
    """

    ids: Indices
    push: Floats
    time_left: Floats
    d_eta: Floats
    residual: Floats
    elbow: Indices
    position: Floats
    turns: Floats

    def take(self, rows: Indices) -> _Simplex:
        return _Simplex(*(getattr(self, field.name).take(rows, 0) for field in fields(self)))

    def move_duals(self) -> tuple[Indices, Floats]:
        """Run the clock until a dual reaches a bound. Returns that dual's place in the elbow, and its direction."""
        paths = np.arange(len(self.ids))
        rate = -np.einsum("brc,bc->br", self.turns, self.push)
        bound_ahead = rate > 0
        times = (np.abs(bound_ahead - self.position) + NO_ROOM) / np.abs(rate)
        leaving = times.argmin(1)
        step = np.minimum(times[paths, leaving], self.time_left)
        self.position += rate * step[:, None]
        self.time_left -= step
        return leaving, np.sign(rate[paths, leaving])

    def exchange(self, phi: Floats, leaving: Indices, side: Floats) -> None:
        """Take each path's ``leaving`` point out of the elbow, and tilt the fit until another point enters.

        The fit keeps passing through the other d − 1 elbow points. ``phi`` (w, d) is Φ on the working set. ``leaving``
        (B,) is a place in the elbow, and ``side`` (B,) is +1 if that point ends above the fit and −1 if below. The
        point that enters has the greatest *urgency*, which is the reciprocal of the step that would reach it.
        """
        paths = np.arange(len(self.ids))
        d = phi.shape[1]
        turn = self.turns.reshape(-1, d).take(paths * d + leaving, 0)
        eta_rate = turn * -side[:, None]
        rise = product(eta_rate, phi.T)
        urgencies = rise / self.residual
        entering = urgencies.argmax(1)
        # SHORT is just under 1, so that no residual reaches zero and loses its sign.
        step = SHORT / urgencies[paths, entering]
        # Where no point blocks the turn, a wider working set or the engine must decide.
        self.time_left[~(step > 0) | (step == np.inf)] = np.nan

        self.position[paths, leaving] = self.residual[paths, entering] > 0
        rise *= step[:, None]
        self.residual -= rise
        self.d_eta += eta_rate * step[:, None]
        self.residual[paths, self.elbow[paths, leaving]] = side * step
        self.residual[paths, entering] = np.inf
        self.elbow[paths, leaving] = entering

        # One row of the elbow's matrix has changed, which is an update of rank one to its inverse.
        overlap = np.einsum("brc,bc->br", self.turns, phi.take(entering, 0))
        turn /= overlap[paths, leaving, None]
        self.turns -= np.einsum("br,bc->brc", overlap, turn)
        self.turns[paths, leaving] = turn


def exchange_paths(phi: Floats, position: Floats, residual: Floats, push: Floats, length: Floats) -> Ends:
    """Move Φᵀv by −``push`` (m, d) times ``length`` (m,), on w points of which the first d are the elbow.

    Args:
        phi: Φ, (w, d).
        position: the points' positions, (w,).
        residual: their residuals, (w,), of which none outside the elbow is zero.
        push: each path's direction.
        length: each path's length.
    """
    n_paths = len(push)
    n_points, d = phi.shape

    def for_each_path(array: np.ndarray) -> np.ndarray:
        return array[None].repeat(n_paths, 0)

    simplex = _Simplex(
        ids=np.arange(n_paths),
        push=push,
        time_left=length.copy(),
        d_eta=np.zeros((n_paths, d)),
        residual=for_each_path(np.append(np.full(d, np.inf), residual[d:])),
        elbow=for_each_path(np.arange(d)),
        position=for_each_path(position[:d]),
        turns=for_each_path(np.linalg.inv(phi[:d].T)),
    )
    ends = Ends(np.zeros(n_paths, dtype=bool), np.zeros((n_paths, n_points)), np.zeros((n_paths, d)), rate=None)
    for _ in range(_EXCHANGES_PER_POINT * n_points):
        leaving, side = simplex.move_duals()
        running = (simplex.time_left > 0).nonzero()[0]
        if len(running) < len(leaving):
            _record_arrivals(simplex, ends)
            if len(running) == 0:
                break
            simplex = simplex.take(running)
            leaving = leaving[running]
            side = side[running]
        simplex.exchange(phi, leaving, side)
    return ends


def _record_arrivals(simplex: _Simplex, ends: Ends) -> None:
    """Write the paths whose time is up into ``ends``."""
    rows = (simplex.time_left == 0).nonzero()[0]
    ids = simplex.ids[rows]
    ends.arrived[ids] = True
    ends.d_eta[ids] = simplex.d_eta[rows]
    ends.position[ids] = simplex.residual[rows] > 0
    ends.position[ids[:, None], simplex.elbow[rows]] = simplex.position[rows]
