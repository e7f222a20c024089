"""A start near a fit whose kernel is of low rank, by an interior-point method.

With K = FFᵀ and X = [Φ, F], the residuals are ρ = q − Xθ for θ = (η, Fᵀv). Let p = v + α, and let a and b be the prices
of its lower and upper bounds. Mehrotra's method (1992) follows ρ = b − a and p·a = (1 − p)·b = μ down to μ = 0, with
one Cholesky factor of size d + r in each of a few dozen steps, where a path would pivot once for each point that
changes sides. Points far from the fit keep their duals, as in Portnoy and Koenker (1997).

Nothing here needs to be exact: ``solve`` goes on from the result and verifies its own.
"""

from __future__ import annotations

import itertools
import math

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._common.progress import Advance
from torch_speedcp._solver.landmarks import LandmarkGram
from torch_speedcp._solver.linear_features import Design
from torch_speedcp._solver.problem import Problem, Vertex

_LAST_GAP, _ROUGH_GAP = 1e-12, 1e-3
_TO_THE_BOUNDARY = 0.995
# Steps in which the gap must halve, or else rounding has the upper hand.
_PATIENCE = 25
# Ties η to its old value, so that a band whose duals cannot restore the balance still has a solution.
_ANCHOR = 1e-9
# The least pivot of a row that joins the elbow, whose system holds its square.
_INDEPENDENT = 1e-5
# A path mends this many points on the wrong side sooner than another round would.
_LEFT_TO_THE_PATH = 24
_BLOCK_ROWS = 2048


def approach(problem: Problem, gram: LandmarkGram, rough: Vertex, advance: Advance, is_last: bool) -> Vertex:
    """A vertex near the optimum of ``problem``, whose kernel is ``gram``. ``rough`` has estimated residuals.

    A rough solution on a wide band tells which narrow one holds the answer. Unless ``is_last`` it is the result, whose
    positions are then not those of a vertex.
    """
    n, design, eta, residual = len(problem), problem.design, rough.eta, rough.residual
    widest = 3 * (n * (gram.rank + design.width)) ** 0.5
    stages = [(widest, _ROUGH_GAP, widest / 50), (widest / 3, _LAST_GAP, _LEFT_TO_THE_PATH)][: 1 + is_last]
    for width, gap, allowed in stages:
        (rank, size), band, above = design.rank_in_group(residual.abs()), rough.in_elbow, (residual > 0).double()
        v = above - problem.alpha
        load, centre = torch.cat([design.transposed_times(v), gram.weights(v)]), eta
        for done in itertools.count(1):
            band = band | (rank < (size * (width / n)).ceil())
            index = band.nonzero()[:, 0]
            part = problem.take(index)
            dense = torch.cat([part.design.dense, gram.features(part.gram.x)], 1)
            x = Design(part.design.group, design.n_groups, dense)
            theta, position, weight = _central_path(part, x, load - x.transposed_times(v[index]), centre, gap)
            eta = theta[: design.width]
            residual = problem.q - design.times(eta) - gram.values(gram.x, theta[design.width :])
            wrong = ~band & ((residual > 0) != (above > 0))
            advance(0.5**done * (1 + bool(wrong.sum() <= allowed)) / len(stages))
            if wrong.sum() <= allowed:
                break
            if wrong.sum() < width / 2:
                band = band | wrong
            width *= 1.25 if wrong.sum() < width / 2 else 2
    if not is_last:
        return Vertex(above.index_put((index,), position), rough.in_elbow, eta, residual)
    elbow = _independent(x, weight, design.width)
    # Where scores tie, more duals are inside their box than an elbow can hold. This rounding keeps their sum.
    rounded = position.index_fill(0, elbow, 0).cumsum(0).round().diff(prepend=position.new_zeros(1)).clamp(0, 1)
    rounded = rounded.where(weight > 1, position.round()).index_put((elbow,), position[elbow])
    in_elbow = torch.zeros_like(band).index_fill_(0, index[elbow], True)
    return Vertex(above.index_put((index,), rounded), in_elbow, eta, residual)


def _central_path(
    part: Problem, x: Design, load: Tensor, eta: Tensor, last_gap: float
) -> tuple[Tensor, Tensor, Tensor]:
    """θ (d + r,), the positions (m,), and weights (m,) that are large in the elbow. ``load`` is the others' Xᵀv."""
    d, sign = part.design.width, part.q.new_tensor([[1.0], [-1.0]])
    penalty = torch.cat([part.q.new_full((d,), _ANCHOR), part.q.new_ones(x.width - d)])
    centre = torch.cat([eta, part.q.new_zeros(x.width - d)])
    theta, room = centre, part.q.new_full((2, len(part)), 0.5)
    price = torch.ones_like(room) * (float((part.q - x.times(theta)).abs().mean()) + 1e-6)
    unit = float(price.mean())
    gaps = [unit / 2]
    while True:
        weight = 1 / (price / room).sum(0)
        factor, failed = torch.linalg.cholesky_ex(_weighted_square(x, weight) + penalty.diag())
        gap = gaps[-1]
        if failed or gap < last_gap * unit or (len(gaps) > _PATIENCE and gap > gaps[-_PATIENCE] / 2):
            return theta, room[0], weight * unit
        residual = part.q - x.times(theta)
        unmet = load + x.transposed_times(room[0] - part.alpha) - penalty * (theta - centre)
        target = torch.zeros_like(room)
        for predicts in (True, False):
            pull = residual + (sign * target / room).sum(0)
            d_theta = torch.cholesky_solve((unmet + x.transposed_times(weight * pull))[:, None], factor)[:, 0]
            d_room = sign * (weight * (pull - x.times(d_theta)))
            d_price = (target - price * d_room) / room - price
            step = 1 / max(1.0, float(-torch.minimum(d_room / room, d_price / price).min()) / _TO_THE_BOUNDARY)
            if predicts:
                reached = float(((room + step * d_room) * (price + step * d_price)).mean())
                target = gap * min(reached / gap, 1.0) ** 3 - step * d_room * d_price
        gaps.append(float(((room + step * d_room) * (price + step * d_price)).mean()))
        if not 0 < gaps[-1] < math.inf:
            return theta, room[0], weight * unit
        theta, room, price = theta + step * d_theta, room + step * d_room, price + step * d_price


def _weighted_square(x: Design, weight: Tensor) -> Tensor:
    """Xᵀ·diag(``weight``)·X, without the one-hot columns."""
    g, square = x.n_groups, weight.new_zeros(x.width, x.width)
    for start in range(0, len(weight), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        weighted = x.dense[rows] * weight[rows, None]
        square[g:, g:] += weighted.T @ x.dense[rows]
        if g:
            square[:g, g:].index_add_(0, x.group[rows], weighted)
    square[g:, :g] = square[:g, g:].T
    square.diagonal()[:g] = x.transposed_times(weight)[:g]
    return square


def _independent(x: Design, weight: Tensor, d: int) -> Tensor:
    """Rows that can be an elbow: d on which Φ has full rank, and then independent ones of ``weight`` above 1."""
    rank, _ = x.rank_in_group(-weight)
    keys = (rank == 0).nonzero()[:, 0]
    keys = keys[x.group[keys].argsort()][: x.n_groups]
    rest = x.dense - x.dense[keys][x.group] if x.n_groups else x.dense
    scale = weight.clamp(1e-6, 1)
    factors, swaps, _ = torch.linalg.lu_factor_ex(rest * scale[:, None])
    order = np.arange(len(rest))
    for row, swap in enumerate(swaps.tolist()):
        order[[row, swap - 1]] = order[[swap - 1, row]]
    rows = torch.from_numpy(order[: len(swaps)])
    kept = (weight[rows] > 1) & (factors.diagonal().abs() > _INDEPENDENT)
    kept[: d - x.n_groups] = True
    return torch.cat([keys, rows[kept.cummin(0).values]])
