"""S-paths without a kernel, where the elbow always holds exactly d points.

The engine's steps then alternate: the elbow's duals move until one reaches a bound, and η turns about the other d − 1
points until it meets a new one. Taking both at once is the parametric dual simplex method, which needs only a d×d
inverse. Its ends are verified like any other, and the engine redoes those that fail.
"""

from __future__ import annotations

import numpy as np

from torch_speedcp._solver.arrays import Floats, product
from torch_speedcp._solver.cutoffs.verification import Ends
from torch_speedcp._solver.pivoting.engine import NO_ROOM, SHORT

#: Past this, d×d for each path costs more than the few indices that the engine carries.
MAX_EXCHANGE_COLUMNS = 24


def exchange_paths(phi: Floats, position: Floats, residual: Floats, push: Floats, length: Floats) -> Ends:
    """Move Φᵀv by −``push`` (m, d) times ``length`` (m,).

    ``phi`` (w, d), ``position`` (w,) and the nonzero ``residual`` (w,) are of points whose first d are the elbow.
    """
    count, (width, d) = len(push), phi.shape
    end_position, end_eta, arrived = np.zeros((count, width)), np.zeros((count, d)), np.zeros(count, dtype=bool)
    # Row r of ``turns`` is the change in η that lifts the fit by 1 at elbow point r and holds it at the others.
    starts: list[np.ndarray] = [
        np.linalg.inv(phi[:d].T),
        np.append(np.full(d, np.inf), residual[d:]),
        position[:d],
        np.arange(d),
    ]
    turns, rho, inside, elbow = (each[None].repeat(count, 0) for each in starts)
    ids, d_eta, left, across = np.arange(count), np.zeros((count, d)), length, -phi.T.copy()
    for _ in range(4 * width):
        rate = -np.einsum("brc,bc->br", turns, push)
        times = (np.abs((rate > 0) - inside) + NO_ROOM) / np.abs(rate)
        paths, leaving = np.arange(len(ids)), times.argmin(1)
        step = np.minimum(times[paths, leaving], left)
        inside, left, side = inside + rate * step[:, None], left - step, np.sign(rate[paths, leaving])
        if not (left > 0).all():
            over, going = np.flatnonzero(left == 0), np.flatnonzero(left > 0)
            end_position[ids[over]], end_eta[ids[over]], arrived[ids[over]] = rho[over] > 0, d_eta[over], True
            end_position[ids[over, None], elbow[over]] = inside[over]
            state: list[np.ndarray] = [ids, elbow, push, left, d_eta, turns, rho, inside, leaving, side]
            ids, elbow, push, left, d_eta, turns, rho, inside, leaving, side = (each.take(going, 0) for each in state)
            if len(paths := paths[: len(ids)]) == 0:
                break
        turn = turns.reshape(-1, d).take(paths * d + leaving, 0)
        rise = product(turn * side[:, None], across)
        shares = rise / rho
        entering = shares.argmax(1)
        step = SHORT / shares[paths, entering]
        left[~(step > 0) | (step == np.inf)] = np.nan  # nothing blocks, so a wider set or the engine must decide
        inside[paths, leaving] = rho[paths, entering] > 0
        rho -= np.multiply(rise, step[:, None], out=rise)
        d_eta -= turn * (side * step)[:, None]
        rho[paths, elbow[paths, leaving]], rho[paths, entering] = side * step, np.inf
        elbow[paths, leaving] = entering
        overlap = np.einsum("brc,bc->br", turns, phi.take(entering, 0))
        turn /= overlap[paths, leaving, None]
        turns -= np.einsum("br,bc->brc", overlap, turn)
        turns[paths, leaving] = turn
    return Ends(arrived, end_position, end_eta, None)
