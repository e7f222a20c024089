"""The fits of several problems that share their kernel matrix, traced in lockstep."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

import numpy as np
import torch

from torch_speedcp._solver.arrays import Floats, Indices, product
from torch_speedcp._solver.fitting.exact_fit import Start, first_vertex, right_signed
from torch_speedcp._solver.pivoting.engine import Paths, read_rooms, rooms
from torch_speedcp._solver.pivoting.exact_pivots import Slots, padded_indices
from torch_speedcp._solver.pivoting.tableau import MANY_GROUPS
from torch_speedcp._solver.problem import PRECISIONS, Problem, Vertex, plain_columns

# The kernel matrix is held whole.
_MAX_ROWS = 2500
_PATHS_AT_ONCE = 32


def starts_in_lockstep(problems: Sequence[Problem]) -> Iterator[tuple[int, Start | None]]:
    """Each problem's number with a start for ``solve``, which verifies it, or with None where it is best left alone."""
    families: dict[object, list[int]] = {}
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
        for block in np.array_split(members, -(-len(members) // _PATHS_AT_ONCE)):
            yield from zip(block.tolist(), _ends([problems[number] for number in block], kernel), strict=True)


@np.errstate(all="ignore")
def _ends(problems: list[Problem], kernel: Floats) -> list[Start | None]:
    """Of the paths of ``solve`` from each problem's first vertex, on all points."""
    precision, starts, count = PRECISIONS[0], [first_vertex(problem) for problem in problems], len(problems)
    phi = np.stack([problem.design.matrix().numpy() for problem in problems])
    position, in_elbow, residual = (
        np.stack([getattr(start, name).numpy() for start in starts]) for name in ("position", "in_elbow", "residual")
    )
    guide = np.stack([right_signed(start, start.residual, precision).numpy() for start in starts])
    alpha = np.stack([problem.alpha.numpy() for problem in problems])
    v, d = position - alpha, phi.shape[2]
    drive = np.hstack([-(v[:, None] @ phi)[:, 0], residual - product(v, kernel) - guide, np.zeros((count, 1))])

    def columns(ids: Indices, index: Indices) -> Floats:
        return plain_columns(phi, ids, kernel[np.maximum(index - d, 0)], index)

    flipped = padded_indices(np.hstack([np.ones((count, d), dtype=bool), in_elbow]))
    room = rooms(position, guide, in_elbow, d, precision, problems[0].rounding)
    paths = Paths(Slots(columns, drive, flipped, precision, drive_size=1.0), room, np.ones(count), d).run()
    position, in_elbow = read_rooms(paths.final_room[:, :, d:-1])
    ends = position, in_elbow, paths.final_moved, product(position - alpha, kernel)
    return [
        Start(Vertex(at.clone(), elbow.clone(), start.eta + moved, start.residual), kernel_part) if arrived else None
        for start, arrived, at, elbow, moved, kernel_part in zip(
            starts, paths.arrived, *map(torch.from_numpy, ends), strict=True
        )
    ]
