"""Starts for the fits of several problems that share their kernel matrix, traced together.

Each start is the end of the path that ``exact_fit.solve`` would follow, so ``solve`` usually has only to verify it.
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
_PATHS_AT_ONCE = 32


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
    """Follow the path from each problem's first vertex, on all points. ``kernel`` (n, n) is their common matrix."""
    precision = PRECISIONS[0]
    firsts = [first_vertex(problem) for problem in problems]
    phi = np.stack([problem.design.matrix().numpy() for problem in problems])
    alpha = np.stack([problem.alpha.numpy() for problem in problems])
    position = np.stack([first.position.numpy() for first in firsts])
    in_elbow = np.stack([first.in_elbow.numpy() for first in firsts])
    n_paths, n, d = phi.shape

    # The clock takes the imbalance to zero, and the made-up residuals to the true ones.
    duals = position - alpha
    made_up = np.stack([right_signed(first, first.residual, precision).numpy() for first in firsts])
    true_residual = np.stack([first.residual.numpy() for first in firsts]) - product(duals, kernel)
    drive = np.zeros((n_paths, d + n + 1))
    drive[:, :d] = -(duals[:, None] @ phi)[:, 0]
    drive[:, d:-1] = true_residual - made_up

    def columns(ids: Indices, index: Indices) -> Floats:
        return plain_columns(phi, kernel[np.maximum(index - d, 0)], index, ids)

    flipped = padded_indices(np.hstack([np.ones((n_paths, d), dtype=bool), in_elbow]))
    slots = Slots(columns, drive, flipped, precision, drive_size=1.0)
    room = rooms(position, made_up, in_elbow, d, precision, problems[0].rounding)
    outcome = Paths(slots, room, np.ones(n_paths), d).run()

    position, in_elbow = read_rooms(outcome.room, d)
    kernel_parts = product(position - alpha, kernel)
    starts: list[Start | None] = [None] * n_paths
    for path in np.flatnonzero(outcome.arrived).tolist():
        first = firsts[path]
        eta = first.eta + torch.from_numpy(outcome.moved[path])
        # The copies keep a stored fit from holding the arrays of all the others.
        vertex = Vertex(
            torch.from_numpy(position[path].copy()), torch.from_numpy(in_elbow[path].copy()), eta, first.residual
        )
        starts[path] = Start(vertex, torch.from_numpy(kernel_parts[path]))
    return starts
