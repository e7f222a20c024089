"""Starts for the fits of several problems that share their kernel matrix, traced together.

Each start is the end of a path like that of ``exact_fit.solve``, so ``solve`` usually has only to verify it.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from torch_speedcp._solver.arrays import Floats, Indices, even_slices, product
from torch_speedcp._solver.fitting.exact_fit import Start, first_vertex, right_signed
from torch_speedcp._solver.pivoting.engine import Paths, read_rooms, rooms
from torch_speedcp._solver.pivoting.exact_pivots import Slots, padded_indices
from torch_speedcp._solver.pivoting.tableau import MANY_GROUPS
from torch_speedcp._solver.problem import PRECISIONS, Problem, Vertex, plain_columns

# The kernel matrix is held whole, so it must not be too large.
_MAX_ROWS = 2500
_PATHS_AT_ONCE = 48
# A working set holds this share of all points beside those above the fit. The fit seldom falls past more of them.
_SHARE_BELOW = 0.25
_LEAST_WORKING_POINTS = 300


def starts_in_lockstep(problems: Sequence[Problem]) -> Iterator[tuple[int, Start | None]]:
    """Yield each problem's number and a start for ``solve``, or None for a problem that is best solved by itself."""
    families: dict[tuple[object, ...], list[int]] = {}
    for number, problem in enumerate(problems):
        if len(problem) <= _MAX_ROWS and problem.design.n_groups < MANY_GROUPS:
            families.setdefault((problem.gram.key, problem.design.width), []).append(number)
        else:
            yield number, None

    for members in families.values():
        if len(members) == 1:
            yield members[0], None
            continue
        gram = problems[members[0]].gram
        kernel = gram.block(gram.lifted)
        for block in even_slices(len(members), _PATHS_AT_ONCE):
            starts = _trace([problems[number] for number in members[block]], kernel)
            yield from zip(members[block], starts, strict=True)


@np.errstate(all="ignore")
def _trace(problems: list[Problem], kernel: Floats) -> list[Start | None]:
    """Follow the path from each problem's first vertex. ``kernel`` (n, n) is their common matrix."""
    precision = PRECISIONS[0]
    firsts = [first_vertex(problem) for problem in problems]
    phi = np.stack([problem.design.matrix().numpy() for problem in problems])
    alpha = np.stack([problem.alpha.numpy() for problem in problems])
    position = np.stack([first.position.numpy() for first in firsts])
    in_elbow = np.stack([first.in_elbow.numpy() for first in firsts])
    linear_residual = np.stack([first.residual.numpy() for first in firsts])
    made_up = np.stack([right_signed(first, first.residual, precision).numpy() for first in firsts])
    n_paths, n, d = phi.shape

    # Each path has its own working set of w points: the elbow, the points above the fit, and the nearest below it.
    w = min(n, max(_LEAST_WORKING_POINTS, int(n * (alpha.max() + _SHARE_BELOW))))
    depth = np.where(in_elbow, -np.inf, -made_up)
    points = np.sort(depth.argsort(axis=1, kind="stable")[:, :w])
    working = (np.arange(n_paths)[:, None], points)
    working_phi = phi[working]

    def columns(ids: Indices, index: Indices) -> Floats:
        point = points[ids, np.maximum(index - d, 0)]
        return plain_columns(working_phi, kernel.take(point[:, None] * n + points[ids]), index, ids)

    # The clock takes the imbalance to zero, and the made-up residuals to the true ones.
    duals = position - alpha
    drive = np.zeros((n_paths, d + w + 1))
    drive[:, :d] = -(duals[:, None] @ phi)[:, 0]
    drive[:, d:-1] = (linear_residual - product(duals, kernel) - made_up)[working]
    flipped = padded_indices(np.hstack([np.ones((n_paths, d), dtype=bool), in_elbow[working]]))
    slots = Slots(columns, drive, flipped, precision, drive_size=1.0)
    room = rooms(position[working], made_up[working], in_elbow[working], d, precision, problems[0].rounding)
    outcome = Paths(slots, room, np.ones(n_paths), d).run()

    position[working], in_elbow[working] = read_rooms(outcome.room, d)
    kernel_parts = product(position - alpha, kernel)
    residual = linear_residual - kernel_parts - (phi @ outcome.moved[:, :, None])[:, :, 0]
    starts: list[Start | None] = [None] * n_paths
    for path in np.flatnonzero(outcome.arrived).tolist():
        # The copies keep a stored fit from holding the arrays of all the others.
        vertex = Vertex(
            position=torch.from_numpy(position[path].copy()),
            in_elbow=torch.from_numpy(in_elbow[path].copy()),
            eta=firsts[path].eta + torch.from_numpy(outcome.moved[path]),
            residual=torch.from_numpy(residual[path].copy()),
        )
        starts[path] = Start(vertex, torch.from_numpy(kernel_parts[path]))
    return starts
