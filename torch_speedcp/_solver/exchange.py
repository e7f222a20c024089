"""A short cut for S-paths without a kernel, where the elbow always holds exactly d points.

The engine's steps then alternate: the elbow's duals move until one reaches a bound, and η turns about the other d − 1
points until it meets a new one. Taking both at once is the parametric dual simplex method, which needs only a d×d
inverse. Its ends are verified like any other, and the engine redoes those that fail.
"""

from __future__ import annotations

import numpy as np
import torch

from torch_speedcp._solver.engine import SHORT, Ends, Precision, Status
from torch_speedcp._solver.slots import Floats, combine

#: Past this, d×d for each path costs more than the few indices that the engine carries.
MAX_EXCHANGE_COLUMNS = 24
_ZERO_RATE = 1e-12


def exchange_paths(phi: Floats, position: Floats, residual: Floats, features: Floats, u: Floats) -> Ends:
    """Take Φᵀv to −u·φ for test points with ``features`` (m, d) and ``u`` (m,).

    ``phi`` (w, d), ``position`` (w,) and ``residual`` (w,) describe working points, of which the first d are the elbow.
    """
    count, (width, d) = len(u), phi.shape
    extra = Precision().widening * (1 + np.random.default_rng(0).random((width,)))
    start = np.where(position > 0.5, 1, -1) * (np.abs(residual) + extra)
    start[:d] = np.inf
    ends = Ends(
        np.full(count, Status.LOST.value),
        np.zeros((count, width)),
        np.zeros((count, width), dtype=bool),
        np.zeros((count, d)),
        np.zeros((count, d + width + 1)),
    )
    # Row r of ``turns`` is the change in η that lifts the fit by 1 at elbow point r and holds it at the others.
    turns = torch.linalg.inv_ex(torch.from_numpy(phi[:d].T)).inverse.numpy()
    turns, rho, inside = (each[None].repeat(count, 0) for each in (turns, start, position[:d]))
    ids, elbow = np.arange(count), np.tile(np.arange(d), (count, 1))
    push, left, d_eta = -np.sign(u)[:, None] * features, np.abs(u), np.zeros((count, d))
    across = torch.from_numpy(phi.T.copy())
    with np.errstate(all="ignore"):
        # A path that rounding keeps going for longer stays LOST, and so passes to the engine.
        for _ in range(4 * width):
            rate = combine(push, turns.transpose(0, 2, 1))
            times = (np.where(rate > 0, 1 - inside, inside) + extra[:d]) / np.abs(rate)
            paths, leaving = np.arange(len(ids)), times.argmin(1)
            step = np.minimum(times[paths, leaving], left)
            inside += rate * step[:, None]
            left -= step
            arrived = np.flatnonzero(left == 0)
            _record(ends, ids[arrived], rho[arrived], elbow[arrived], inside[arrived], d_eta[arrived])
            going = np.flatnonzero(left > 0)
            if len(going) == 0:
                break
            leaving, side, paths = leaving[going], np.sign(rate[going, leaving[going]]), paths[: len(going)]
            ids, elbow = ids[going], elbow.take(going, 0)
            push, left, d_eta, turns, rho, inside = (
                each.take(going, 0) for each in (push, left, d_eta, turns, rho, inside)
            )

            turn = turns[paths, leaving]
            size = np.abs(turn).sum(1)
            direction = turn * (-side / size)[:, None]
            rise = torch.hardshrink(torch.from_numpy(direction) @ across, _ZERO_RATE).numpy()
            shares = rise / rho
            entering = shares.argmax(1)
            urgency = shares[paths, entering]
            rays = np.flatnonzero(urgency <= 0)
            ends.status[ids[rays]], ends.rate[ids[rays], :d], left[rays] = Status.RAY.value, direction[rays], np.nan
            step = SHORT / urgency
            inside[paths, leaving] = rho[paths, entering] > 0
            rho -= np.multiply(rise, step[:, None], out=rise)
            d_eta += direction * step[:, None]
            rho[paths, elbow[paths, leaving]], rho[paths, entering] = side * step / size, np.inf
            elbow[paths, leaving] = entering

            overlap = combine(phi[entering], turns.transpose(0, 2, 1))
            turn /= overlap[paths, leaving, None]
            turns -= np.einsum("br,bc->brc", overlap, turn)
            turns[paths, leaving] = turn
    return ends


def _record(ends: Ends, ids: np.ndarray, rho: Floats, elbow: np.ndarray, inside: Floats, d_eta: Floats) -> None:
    ends.status[ids], ends.d_eta[ids], ends.position[ids] = Status.ARRIVED.value, d_eta, rho > 0
    ends.position[ids[:, None], elbow], ends.in_elbow[ids[:, None], elbow] = inside, True
