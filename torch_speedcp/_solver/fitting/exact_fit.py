"""The exact fit at one λ, which never holds the n × n kernel matrix.

Any vertex is optimal for some other q and some other value of Φᵀv. So we guess a vertex, make up residuals for which it
would be optimal, and let the engine move those linearly to the true ones. The path runs on a working set of points near
the fit. The residuals of all points are then computed anew, and those that fail join the working set of a further path.
"""

from __future__ import annotations

from collections.abc import Iterator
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
from torch_speedcp._solver.pivoting.engine import RISE, Paths, Precision, SolverError, Status, read_rooms, rooms
from torch_speedcp._solver.pivoting.exact_pivots import Slots
from torch_speedcp._solver.pivoting.tableau import Tableau, choose_keys
from torch_speedcp._solver.problem import PRECISIONS, TOLERANCE, Problem, Vertex, optimal

# Up to this many points, the working set holds them all.
_WHOLE_UP_TO = 2500
# A large fit starts from that of one row in this many, if that leaves enough rows for each column of Φ.
_SUBSAMPLE = 4
_ROWS_PER_COLUMN = 50
# From this many groups on, a fit starts from one with a single level.
_MANY_GROUPS = 64
# With fewer rows, a path finds the slopes sooner than least squares do.
_ROWS_FOR_SLOPES = 100
_REWEIGHTINGS = 20
# A key that leaves the elbow takes up slots, so after this many more slots the path goes on with fresh keys.
_SLOTS_BEFORE_NEW_KEYS = 48
# At this rate of the clock, the elbow's own system is clearly non-singular.
_CLEAR_RATE = 1e-6
_ROWS_BETWEEN_REPORTS = 4096


class _TimeShares(NamedTuple):
    """How the time of a long fit divides among its stages, for its progress bar."""

    start: float
    kernel: float
    paths: float


_SHARES = _TimeShares(start=0.3, kernel=0.45, paths=0.25)
_SHARES_ON_LANDMARKS = _TimeShares(start=0.88, kernel=0.1, paths=0.02)


class Start(NamedTuple):
    """A ``vertex`` near the answer, and its ``kernel_part`` Kv (n,) if that has just been computed from the kernel."""

    vertex: Vertex
    kernel_part: Tensor | None = None


class _Check(NamedTuple):
    """A vertex, held against the optimality conditions of all points.

    Attributes:
        vertex: the vertex, with its true residuals.
        wrong: which points fail their condition, (n,).
        imbalance: Φᵀv, (d,).
        unit: the size of the terms of a residual.
        passed: whether the vertex is optimal.
    """

    vertex: Vertex
    wrong: Tensor
    imbalance: Tensor
    unit: float
    passed: bool


def solve(problem: Problem, start: Start | None = None, advance: Advance = unwatched) -> Vertex:
    """Return the optimal vertex of ``problem``, checked against the optimality conditions of all n points.

    Args:
        problem: the problem.
        start: a vertex near the answer, if one is known.
        advance: is told of the work done, which adds up to 1.

    Raises:
        SolverError: if no vertex passes the check in float64.
    """
    gram = problem.gram
    shares = _SHARES_ON_LANDMARKS if isinstance(gram, LandmarkGram) else _SHARES
    first, kernel_part = start or Start(first_vertex(problem, part_of(advance, shares.start)))
    if kernel_part is None:
        kernel_part = _kernel_part(gram, gram.x, first.position - problem.alpha, part_of(advance, shares.kernel))

    check = _check(problem, first, kernel_part)
    if not check.passed:
        return _improve(problem, check, first.residual, kernel_part, part_of(advance, shares.paths))
    if start is not None and (first.residual - check.vertex.residual).abs().max() <= 1e-12 * check.unit:
        return first  # a stored optimum comes back bit for bit, and so gives the very same cutoffs
    return check.vertex


def _check(problem: Problem, vertex: Vertex, kernel_part: Tensor) -> _Check:
    """Compute the true residuals of ``vertex`` from its ``kernel_part`` Kv, and test them."""
    residual = problem.q - kernel_part - problem.design.times(vertex.eta)
    imbalance = problem.design.transposed_times(vertex.position - problem.alpha)
    unit = problem.unit(vertex.eta, kernel_part)
    tolerance = TOLERANCE * unit / 2  # the other half is left for the paths that start from this fit
    wrong = torch.from_numpy(~optimal(vertex.position.numpy(), residual.numpy(), tolerance))
    wrong |= vertex.in_elbow & (residual.abs() > tolerance)
    passed = not wrong.any() and bool((imbalance.abs() <= TOLERANCE * problem.rounding).all())
    return _Check(replace(vertex, residual=residual), wrong, imbalance, unit, passed)


def _improve(problem: Problem, check: _Check, guide: Tensor, kernel_part: Tensor, advance: Advance) -> Vertex:
    """Follow paths from a vertex that has failed its ``check``, until one ends at the optimum.

    ``guide`` (n,) estimates the residuals at the optimum, and ``kernel_part`` is Kv of the vertex.
    """
    n = len(problem)
    gram = problem.gram
    width = n
    if n > _WHOLE_UP_TO:
        width = max(_WHOLE_UP_TO, int(2 * n ** (2 / 3)), 6 * problem.design.width)
    working = check.vertex.in_elbow
    precisions = iter(PRECISIONS * 2)
    precision = next(precisions)
    has_moved = False

    while not check.passed:
        vertex = check.vertex
        if has_moved:
            if not (check.wrong & ~working).any():
                precision = _next_precision(precisions, check)  # no point was missing, so rounding is to blame
            working = working | check.wrong
            guide = vertex.residual
        guide = right_signed(vertex, guide, precision)
        rank, group_size = problem.design.rank_in_group(guide.abs())
        working = working | (rank < (group_size * (width / n)).ceil())

        advance = part_of(advance, 0.5)  # since it is not known how many paths will follow
        reached = _follow(problem, working.nonzero()[:, 0], check, guide, precision, advance)
        if reached is None:
            if width >= n:
                precision = _next_precision(precisions, check)
            width *= 2
            continue
        changed = (reached.position != vertex.position).nonzero()[:, 0]
        kernel_part = kernel_part + gram.take(changed).times(gram.x, (reached.position - vertex.position)[changed])
        check = _check(problem, reached, kernel_part)
        has_moved = True
    return check.vertex


def _next_precision(precisions: Iterator[Precision], check: _Check) -> Precision:
    """Return the next treatment of rounding to try. If none is left, give up, and describe the failed ``check``."""
    precision = next(precisions, None)
    if precision is None:
        largest_error = float((check.vertex.residual * check.wrong).abs().max())
        raise SolverError(
            f"the fit does not meet its optimality conditions in float64: {int(check.wrong.sum())} residuals are off "
            f"by up to {largest_error:.1e} and the balance by {float(check.imbalance.norm()):.1e}, with "
            f"{int(check.vertex.in_elbow.sum())} points in the elbow. Try a larger lam, or fewer nearly dependent "
            "features."
        )
    return precision


def _kernel_part(gram: Gram, points: Tensor, v: Tensor, advance: Advance) -> Tensor:
    """Return ``gram.times(points, v)``. With the full kernel that can take minutes, so it reports its progress."""
    blocks = [points] if isinstance(gram, LandmarkGram) else points.split(_ROWS_BETWEEN_REPORTS)
    values = []
    for block in blocks:
        values.append(gram.times(block, v))
        advance(len(block) / len(points))
    return torch.cat(values)


def right_signed(vertex: Vertex, residual: Tensor, precision: Precision) -> Tensor:
    """Make up residuals near ``residual`` for which ``vertex`` is optimal. A little noise keeps them from tying."""
    side = 2 * (vertex.position > 0.5).double() - 1
    largest_violation = float((-side * vertex.residual).clamp(min=0).max())
    noise = torch.from_numpy(np.random.default_rng(precision.seed).random(len(side)))
    return side * (residual.abs() + 1e-3 * min(largest_violation, 1.0) * noise) * ~vertex.in_elbow


def _follow(
    problem: Problem, index: Tensor, check: _Check, guide: Tensor, precision: Precision, advance: Advance
) -> Vertex | None:
    """On the points ``index``, move the made-up residuals ``guide`` (n,) to the true ones, and the imbalance to zero.

    Returns the vertex at the end of that path, with outdated residuals, or None if the path does not arrive.
    """
    vertex = check.vertex
    working = problem.take(index)
    d = problem.design.width
    position = vertex.position[index].numpy()
    in_elbow = vertex.in_elbow[index].numpy()
    push = torch.cat([check.imbalance, (guide - vertex.residual)[index], guide.new_zeros(1)]).numpy()[None]
    room = rooms(position, guide[index].numpy(), in_elbow, d, precision, problem.rounding)[None]
    d_eta = np.zeros(d)
    time_left = 1.0

    status = Status.STOPPED
    while status == Status.STOPPED:  # which we do ourselves, to choose new keys
        keys = choose_keys(working, position, in_elbow)
        tableau = Tableau(working, keys)
        flipped = np.flatnonzero(np.concatenate([np.ones(d, dtype=bool), in_elbow]) & ~tableau.eliminated)
        slots = Slots(tableau.columns, tableau.response(push), flipped[None], precision, drive_size=1.0)
        path = Paths(slots, room, np.array([time_left]), d)
        with np.errstate(all="ignore"):
            for _ in path.steps():
                advance(time_left - path.room.item(0, RISE, -1))
                time_left = path.room.item(0, RISE, -1)
                keys_are_stale = len(keys) > 0 and slots.size > len(flipped) + _SLOTS_BEFORE_NEW_KEYS
                if keys_are_stale and path.rate[0, -1] > _CLEAR_RATE:
                    path.stop(np.ones(1, dtype=bool))
        status = path.outcome.status[0]
        room = path.outcome.room
        d_eta += path.outcome.moved[0]
        position, in_elbow = read_rooms(room[0], d)

    if status != Status.ARRIVED:
        return None
    return Vertex(
        vertex.position.index_put((index,), torch.from_numpy(position)),
        vertex.in_elbow.index_put((index,), torch.from_numpy(in_elbow)),
        vertex.eta + torch.from_numpy(d_eta),
        vertex.residual,
    )


def first_vertex(problem: Problem, advance: Advance = unwatched, is_last: bool = True) -> Vertex:
    """Guess the optimum. Any guess will do, but the nearer it is, the shorter the path from it.

    With ``is_last=False`` the guess serves only for the guess of a larger problem, and need not be a true vertex.
    """
    design = problem.design
    slopes = problem.q.new_zeros(design.dense.shape[1])
    kernel_part = torch.zeros_like(problem.q)
    if _is_large(problem):
        rough = _group_quantiles(problem, slopes, kernel_part)
        if not isinstance(problem.gram, LandmarkGram):
            return _from_a_subsample(problem, rough, advance)
        rough = _from_a_subsample(problem, rough, part_of(advance, 0.45))
        return approach(problem, problem.gram, rough, part_of(advance, 0.55), is_last)

    if design.n_groups >= _MANY_GROUPS:
        pooled = _fit_with_one_level(problem)
        slopes = pooled.eta[1:]
        kernel_part = problem.gram.times(problem.gram.x, pooled.position - problem.alpha)
    elif len(slopes) and len(problem) >= _ROWS_FOR_SLOPES:
        slopes = _rough_slopes(problem)
    return _group_quantiles(problem, slopes, kernel_part)


def _is_large(problem: Problem) -> bool:
    return len(problem) > max(_WHOLE_UP_TO, _SUBSAMPLE * _ROWS_PER_COLUMN * problem.design.width)


def _fit_with_one_level(problem: Problem) -> Vertex:
    """Subtract each group's median and fit all groups as one. That is far quicker, and has much the same slopes."""
    design = problem.design
    rank, group_size = design.rank_in_group(problem.q)
    is_median = rank == group_size // 2
    medians = problem.q.new_zeros(design.n_groups).index_add_(0, design.group, problem.q * is_median)
    one_level = Design(torch.zeros_like(design.group), 1, design.dense)
    return solve(replace(problem, design=one_level, q=problem.q - medians[design.group]))


def _rough_slopes(problem: Problem) -> Tensor:
    """Approximate the slopes of the fit without a kernel by least squares, with each row reweighted by 1/|ρ|."""
    phi_transposed = np.ascontiguousarray(problem.design.matrix().numpy().T)
    q = problem.q.numpy()
    tilt = 1 - 2 * problem.alpha.numpy()
    distance = np.full(len(q), np.abs(q).mean() + 1e-9)
    for _ in range(_REWEIGHTINGS):
        system = product(phi_transposed / distance, phi_transposed.T)
        right_side = product(q / distance + tilt, phi_transposed.T)
        eta = torch.linalg.solve_ex(torch.from_numpy(system), torch.from_numpy(right_side)).result
        distance = np.abs(q - product(eta.numpy(), phi_transposed))
        distance += 0.01 * distance.sum() / len(q) + 1e-9
    return eta[problem.design.n_groups :]


def _group_quantiles(problem: Problem, slopes: Tensor, kernel_part: Tensor) -> Vertex:
    """Return the vertex that sets each group's level at its quantile of what ``slopes`` and ``kernel_part`` leave."""
    design = problem.design
    remainder = problem.q - kernel_part - design.dense @ slopes
    rank, group_size = design.rank_in_group(remainder)
    quantile_rank = problem.alpha.new_zeros(max(design.n_groups, 1)).index_add_(0, design.group, 1 - problem.alpha)
    at_quantile = (rank == quantile_rank[design.group].long().minimum(group_size - 1)).nonzero()[:, 0]
    at_quantile = at_quantile[design.group[at_quantile].argsort()][: design.n_groups]

    eta = torch.cat([remainder[at_quantile], slopes])
    residual = problem.q - kernel_part - design.times(eta)
    is_above = rank > rank[at_quantile][design.group] if design.n_groups else residual > 0
    elbow = design.independent_rows(at_quantile)
    position = is_above.double()
    position[elbow] = 0.5
    if design.n_groups >= _MANY_GROUPS:
        position[at_quantile] = (rank[at_quantile] + 1 - quantile_rank).clamp(0, 1)  # which balances the group
    in_elbow = torch.zeros_like(is_above).index_fill_(0, elbow, True)
    return Vertex(position, in_elbow, eta, residual)


def _from_a_subsample(problem: Problem, rough: Vertex, advance: Advance) -> Vertex:
    """Return a start for ``solve``: fit a random part of the points, and extend that fit to all.

    The part includes the elbow of ``rough``, which keeps Φ's rank full. ``advance`` reports the progress.
    """
    n = len(problem)
    is_drawn = torch.from_numpy(np.random.default_rng(0).random(n) < 1 / _SUBSAMPLE)
    index = (is_drawn | rough.in_elbow).nonzero()[:, 0]
    share = len(index) / n
    subsample = problem.take(index).scaled(share)  # λ in proportion to n gives about the same function
    if isinstance(subsample.gram, LandmarkGram) and _is_large(subsample):
        small_fit = first_vertex(subsample, part_of(advance, 0.6), is_last=False)
    else:
        small_fit = solve(subsample, advance=part_of(advance, 0.6))

    duals = small_fit.position - subsample.alpha
    kernel_part = _kernel_part(subsample.gram, problem.gram.x, duals, part_of(advance, 0.4)) / share
    eta = small_fit.eta / share
    residual = problem.q - kernel_part - problem.design.times(eta)
    position = (residual > 0).double().index_put_((index,), small_fit.position)
    in_elbow = torch.zeros_like(rough.in_elbow).index_put_((index,), small_fit.in_elbow)
    return Vertex(position, in_elbow, eta, residual)
