"""The exact fit at one λ, without ever holding the n×n kernel."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._common.progress import Advance, part_of, unwatched
from torch_speedcp._solver.arrays import product
from torch_speedcp._solver.fitting.interior_point_start import approach
from torch_speedcp._solver.kernels import Gram
from torch_speedcp._solver.landmarks import LandmarkGram
from torch_speedcp._solver.linear_features import Design
from torch_speedcp._solver.pivoting.engine import Paths, Precision, SolverError, Status, read_rooms, rooms
from torch_speedcp._solver.pivoting.exact_pivots import Slots
from torch_speedcp._solver.pivoting.tableau import Tableau, choose_keys
from torch_speedcp._solver.problem import PRECISIONS, TOLERANCE, Problem, Vertex, optimal

_WHOLE_UP_TO = 2500
_SUBSAMPLE = 4
_ROWS_PER_COLUMN = 50
_MANY_GROUPS = 64
# With fewer rows, a path finds the slopes sooner than least squares do.
_ROWS_FOR_SLOPES = 100
_REWEIGHTINGS = 20
# A key that leaves the elbow takes up slots, so after this many more the path goes on with fresh keys.
_SLOTS_BEFORE_NEW_KEYS = 48
_CLEAR_RATE = 1e-6
# How a long fit's time divides among its start, its product with the kernel, and its paths.
_SHARES, _SHARES_ON_LANDMARKS = (0.3, 0.45, 0.25), (0.88, 0.1, 0.02)
_ROWS_BETWEEN_REPORTS = 4096


class Start(NamedTuple):
    """A ``vertex`` near the answer, and its Kv if that has just been computed from the kernel."""

    vertex: Vertex
    kernel_part: Tensor | None = None


def solve(problem: Problem, start: Start | None = None, advance: Advance = unwatched) -> Vertex:
    """The optimal vertex of ``problem``, checked against the optimality conditions of all n points.

    Any vertex is optimal for some other q and some other value of Φᵀv. The engine moves both linearly to their true
    values, on a working set of points with small |ρ|. The residuals of all points are then computed anew, and those
    that fail join the working set of a further path. ``advance`` counts the work up to 1.
    """
    n, design, gram = len(problem), problem.design, problem.gram
    for_start, for_kernel, for_paths = _SHARES_ON_LANDMARKS if isinstance(gram, LandmarkGram) else _SHARES
    first, kernel_part = start or Start(first_vertex(problem, part_of(advance, for_start)))
    if kernel_part is None:
        kernel_part = _kernel_part(gram, gram.x, first.position - problem.alpha, part_of(advance, for_kernel))
    vertex = first
    guide, working = vertex.residual, vertex.in_elbow
    width = n if n <= _WHOLE_UP_TO else max(_WHOLE_UP_TO, int(2 * n ** (2 / 3)), 6 * design.width)
    precisions = iter(PRECISIONS * 2)
    precision, has_run = next(precisions), False
    while True:
        residual = problem.q - kernel_part - design.times(vertex.eta)
        imbalance = design.transposed_times(vertex.position - problem.alpha)
        unit = problem.unit(vertex.eta, kernel_part)
        vertex = replace(vertex, residual=residual)
        # Half the tolerance is left for the paths that start here.
        wrong = _wrong_points(vertex, TOLERANCE * unit / 2)
        if not wrong.any() and (imbalance.abs() <= TOLERANCE * problem.rounding).all():
            # A stored optimum comes back bit for bit, and so gives the very same cutoffs.
            unchanged = start and not has_run and (first.residual - residual).abs().max() <= 1e-12 * unit
            return first if unchanged else vertex
        if has_run and not (wrong & ~working).any():
            precision = next(precisions, None) or _give_up(vertex, wrong, imbalance)
        guide = right_signed(vertex, residual if has_run else guide, precision)
        rank, size = design.rank_in_group(guide.abs())
        working = working | (rank < (size * (width / n)).ceil()) | (wrong if has_run else vertex.in_elbow)
        for_paths /= 2  # since it is not known how many will follow
        index = working.nonzero()[:, 0]
        reached = _follow(problem, index, vertex, guide, imbalance, precision, part_of(advance, for_paths))
        if reached is None:
            if width >= n:
                precision = next(precisions, None) or _give_up(vertex, wrong, imbalance)
            width *= 2
            continue
        changed = (reached.position != vertex.position).nonzero()[:, 0]
        kernel_part += gram.take(changed).times(gram.x, (reached.position - vertex.position)[changed])
        vertex, has_run = reached, True


def _kernel_part(gram: Gram, points: Tensor, v: Tensor, advance: Advance) -> Tensor:
    """``gram.times(points, v)``. That of the full kernel can take minutes, and so goes in parts."""
    parts = []
    for part in [points] if isinstance(gram, LandmarkGram) else points.split(_ROWS_BETWEEN_REPORTS):
        parts.append(gram.times(part, v))
        advance(len(part) / len(points))
    return torch.cat(parts)


def _wrong_points(vertex: Vertex, tolerance: float) -> Tensor:
    wrong = torch.from_numpy(~optimal(vertex.position.numpy(), vertex.residual.numpy(), tolerance))
    return wrong | (vertex.in_elbow & (vertex.residual.abs() > tolerance))


def _give_up(vertex: Vertex, wrong: Tensor, imbalance: Tensor) -> Precision:
    raise SolverError(
        f"the fit does not meet its optimality conditions in float64: {int(wrong.sum())} residuals are off by up to "
        f"{float((vertex.residual * wrong).abs().max()):.1e} and the balance by {float(imbalance.norm()):.1e}, with "
        f"{int(vertex.in_elbow.sum())} points in the elbow. Try a larger lam, or fewer nearly dependent features."
    )


def right_signed(vertex: Vertex, residual: Tensor, precision: Precision) -> Tensor:
    """Residuals near ``residual`` for which ``vertex`` is optimal, spread out so that the path starts without ties."""
    side = 2 * (vertex.position > 0.5).double() - 1
    shortfall = float((-side * vertex.residual).clamp(min=0).max())
    noise = torch.from_numpy(np.random.default_rng(precision.seed).random(len(side)))
    return side * (residual.abs() + 1e-3 * min(shortfall, 1.0) * noise) * ~vertex.in_elbow


def _follow(
    problem: Problem,
    index: Tensor,
    vertex: Vertex,
    guide: Tensor,
    imbalance: Tensor,
    precision: Precision,
    advance: Advance,
) -> Vertex | None:
    """The end of the path on the points ``index``, or None where it has none."""
    part, d = problem.take(index), problem.design.width
    position, in_elbow = vertex.position[index].numpy(), vertex.in_elbow[index].numpy()
    push = torch.cat([imbalance, (guide - vertex.residual)[index], guide.new_zeros(1)]).numpy()[None]
    room = rooms(position, guide[index].numpy(), in_elbow, d, precision, problem.rounding)[None]
    d_eta, status = np.zeros(d), Status.STOPPED
    room[0, 0, -1] = left = 1.0
    while status == Status.STOPPED:
        keys = choose_keys(part, position, in_elbow)
        tableau = Tableau(part, keys)
        flipped = np.flatnonzero(np.concatenate([np.ones(d, dtype=bool), in_elbow]) & ~tableau.eliminated)
        slots = Slots(tableau.columns, tableau.response(push), flipped[None], precision, drive_size=1.0)
        path = Paths(slots, room, room[:, 0, -1], d)
        with np.errstate(all="ignore"):
            for _ in path.steps():
                advance(left - (left := path.room[0, 0, -1]))
                # Only while the clock runs is the elbow's own system regular, as a new start needs.
                if len(keys) and slots.size > len(flipped) + _SLOTS_BEFORE_NEW_KEYS and path.rate[0, -1] > _CLEAR_RATE:
                    path.stop(np.ones(1, dtype=bool))
        status, room, d_eta = path.status[0], path.final_room, d_eta + path.final_moved[0]
        position, in_elbow = read_rooms(room[0, :, d:-1])
    if status != Status.ARRIVED:
        return None
    return Vertex(
        vertex.position.index_put((index,), torch.from_numpy(position)),
        vertex.in_elbow.index_put((index,), torch.from_numpy(in_elbow)),
        vertex.eta + torch.from_numpy(d_eta),
        vertex.residual,
    )


def first_vertex(problem: Problem, advance: Advance = unwatched, is_last: bool = True) -> Vertex:
    """A start: the nearer it is to the answer, the shorter the path. Unless ``is_last``, no path will follow."""
    n, design = len(problem), problem.design
    slopes, kernel_part = problem.q.new_zeros(design.dense.shape[1]), torch.zeros_like(problem.q)
    if _is_large(problem):
        rough = _group_quantiles(problem, slopes, kernel_part)
        if not isinstance(problem.gram, LandmarkGram):
            return _from_a_subsample(problem, rough, advance)
        rough = _from_a_subsample(problem, rough, part_of(advance, 0.45))
        return approach(problem, problem.gram, rough, part_of(advance, 0.55), is_last)
    if design.n_groups >= _MANY_GROUPS:
        # One level for all groups, after each has lost its median, is a far smaller problem with much the same rest.
        rank, size = design.rank_in_group(problem.q)
        medians = problem.q.new_zeros(design.n_groups).index_add_(0, design.group, problem.q * (rank == size // 2))
        one_level = Design(torch.zeros_like(design.group), 1, design.dense)
        pooled = solve(replace(problem, design=one_level, q=problem.q - medians[design.group]))
        slopes, kernel_part = pooled.eta[1:], problem.gram.times(problem.gram.x, pooled.position - problem.alpha)
    elif len(slopes) and n >= _ROWS_FOR_SLOPES:
        slopes = _rough_slopes(problem)
    return _group_quantiles(problem, slopes, kernel_part)


def _is_large(problem: Problem) -> bool:
    return len(problem) > max(_WHOLE_UP_TO, _SUBSAMPLE * _ROWS_PER_COLUMN * problem.design.width)


def _rough_slopes(problem: Problem) -> Tensor:
    """Near those of the fit without the kernel: least squares, with each row weighed by 1/|ρ|."""
    phi, q, tilt = problem.design.matrix().numpy(), problem.q.numpy(), 1 - 2 * problem.alpha.numpy()
    distance = np.full(len(q), np.abs(q).mean() + 1e-9)
    for _ in range(_REWEIGHTINGS):
        system, right = torch.from_numpy(product(phi.T / distance, phi)), product(q / distance + tilt, phi)
        eta = torch.linalg.solve_ex(system, torch.from_numpy(right)).result
        distance = np.abs(q - product(eta.numpy(), phi.T))
        distance += 0.01 * distance.mean() + 1e-9
    return eta[problem.design.n_groups :]


def _group_quantiles(problem: Problem, slopes: Tensor, kernel_part: Tensor) -> Vertex:
    """Each group's own quantile of what ``slopes`` and ``kernel_part`` leave."""
    design = problem.design
    rest = problem.q - kernel_part - design.dense @ slopes
    rank, size = design.rank_in_group(rest)
    level = problem.alpha.new_zeros(max(design.n_groups, 1)).index_add_(0, design.group, 1 - problem.alpha)
    middle = (rank == level[design.group].long().minimum(size - 1)).nonzero()[:, 0]
    middle = middle[design.group[middle].argsort()][: design.n_groups]
    elbow, eta = design.independent_rows(middle), torch.cat([rest[middle], slopes])
    residual = problem.q - kernel_part - design.times(eta)
    position = (rank > rank[middle][design.group] if design.n_groups else residual > 0).double()
    position[elbow] = 0.5
    if design.n_groups >= _MANY_GROUPS:
        position[middle] = (rank[middle] + 1 - level).clamp(0, 1)  # what balances the group
    return Vertex(position, torch.zeros_like(rank, dtype=torch.bool).index_fill_(0, elbow, True), eta, residual)


def _from_a_subsample(problem: Problem, rough: Vertex, advance: Advance) -> Vertex:
    """The fit of a random part of the points, with the elbow of ``rough`` so that Φ keeps its rank."""
    n = len(problem)
    index = (torch.from_numpy(np.random.default_rng(0).random(n) < 1 / _SUBSAMPLE) | rough.in_elbow).nonzero()[:, 0]
    # λ in proportion to n gives about the same function.
    share, sample = len(index) / n, problem.take(index)
    if isinstance(sample.gram, LandmarkGram) and _is_large(sample):
        small = first_vertex(sample.scaled(share), part_of(advance, 0.6), is_last=False)
    else:
        small = solve(sample.scaled(share), advance=part_of(advance, 0.6))
    kernel_part = _kernel_part(sample.gram, problem.gram.x, small.position - sample.alpha, part_of(advance, 0.4))
    kernel_part, eta = kernel_part / share, small.eta / share
    residual = problem.q - kernel_part - problem.design.times(eta)
    position = (residual > 0).double().index_put_((index,), small.position)
    return Vertex(position, torch.zeros_like(rough.in_elbow).index_put_((index,), small.in_elbow), eta, residual)
