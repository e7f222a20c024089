"""A start near a fit whose kernel is of low rank, by an interior-point method.

With K = FFᵀ for features F (n, r), and X = [Φ, F], the residuals are ρ = q − Xθ for θ = (η, Fᵀv). Let p = v + α, and
let a and b be the *prices* (Lagrange multipliers) of its lower and upper bounds. Mehrotra's predictor-corrector method
(1992) follows the central path ρ = b − a and p·a = (1 − p)·b = μ down to the gap μ = 0. It takes a few dozen steps,
each with one Cholesky factor of size d + r, where the engine would pivot once for each point that changes sides.

Only a *band* of points near the fit takes part. The others keep their duals, as in Portnoy and Koenker (1997).

Nothing here needs to be exact, since ``solve`` goes on from the result and verifies its own.
"""

from __future__ import annotations

import itertools
import math
from typing import NamedTuple

import torch
from torch import Tensor

from torch_speedcp._common.progress import Advance, part_of
from torch_speedcp._solver.landmarks import LandmarkGram
from torch_speedcp._solver.linear_features import Design, pivot_rows
from torch_speedcp._solver.problem import Problem, Vertex

_ROUGH_GAP = 1e-3
_LAST_GAP = 1e-12
# A step covers at most this share of the way to the boundary.
_TO_THE_BOUNDARY = 0.995
# The gap must halve within this many steps, or else rounding has the upper hand.
_PATIENCE = 25
# This ties η to its old value, so that a band whose duals cannot restore the balance still has a solution.
_ANCHOR = 1e-9
# The least pivot of a row that joins the elbow, whose system holds the square of that pivot.
_INDEPENDENT = 1e-5
# The engine mends this many points on the wrong side sooner than another round would.
_LEFT_TO_THE_PATH = 24
_BLOCK_ROWS = 2048


class _Interior(NamedTuple):
    """A point near the end of the central path of m points.

    Attributes:
        theta: θ, (d + r,).
        position: p, (m,).
        freedom: how freely each dual moves, (m,). It is far above 1 in the elbow, and far below 1 elsewhere.
    """

    theta: Tensor
    position: Tensor
    freedom: Tensor


class _BandFit(NamedTuple):
    """The solution on a band of m of the n points.

    Attributes:
        band: the band's points, (m,).
        x: their rows of X.
        interior: their solution.
        outer_position: the positions at which the other points were held, (n,).
        eta: η, (d,).
        residual: ρ of all points, (n,).
    """

    band: Tensor
    x: Design
    interior: _Interior
    outer_position: Tensor
    eta: Tensor
    residual: Tensor


def approach(problem: Problem, gram: LandmarkGram, rough: Vertex, advance: Advance, is_last: bool) -> Vertex:
    """Return a vertex near the optimum of ``problem``, whose kernel is ``gram``. ``rough`` has estimated residuals.

    A rough solution on a wide band tells which narrow band holds the answer. With ``is_last=False`` the rough solution
    is returned, whose positions are not those of a vertex.
    """
    width = 3 * (len(problem) * (gram.rank + problem.design.width)) ** 0.5
    advance = part_of(advance, 0.5 if is_last else 1.0)
    wide = _fit_on_a_band(problem, gram, rough, width, _ROUGH_GAP, width / 50, advance)
    position = wide.outer_position.index_put((wide.band,), wide.interior.position)
    better = Vertex(position, rough.in_elbow, wide.eta, wide.residual)
    if not is_last:
        return better
    return _nearest_vertex(_fit_on_a_band(problem, gram, better, width / 3, _LAST_GAP, _LEFT_TO_THE_PATH, advance))


def _fit_on_a_band(
    problem: Problem, gram: LandmarkGram, guess: Vertex, width: float, gap: float, allowed: float, advance: Advance
) -> _BandFit:
    """Solve up to ``gap`` on about ``width`` points near ``guess``.

    The band grows until at most ``allowed`` points outside it end up on the wrong side of the fit.
    """
    n = len(problem)
    design = problem.design
    rank, group_size = design.rank_in_group(guess.residual.abs())
    is_above = guess.residual > 0
    outer_position = is_above.double()
    v = outer_position - problem.alpha
    load_of_all = torch.cat([design.transposed_times(v), gram.weights(v)])
    band = guess.in_elbow

    for n_rounds in itertools.count(1):
        band = band | (rank < (group_size * (width / n)).ceil())
        index = band.nonzero()[:, 0]
        inner = problem.take(index)
        dense = torch.cat([inner.design.dense, gram.features(inner.gram.x)], 1)
        x = Design(inner.design.group, design.n_groups, dense)
        interior = _central_path(inner, x, load_of_all - x.transposed_times(v[index]), guess.eta, gap)

        eta = interior.theta[: design.width]
        residual = problem.q - design.times(eta) - gram.values(gram.x, interior.theta[design.width :])
        wrong = ~band & ((residual > 0) != is_above)
        n_wrong = int(wrong.sum())
        advance(0.5**n_rounds)
        if n_wrong <= allowed:
            advance(0.5**n_rounds)  # all that is left
            break
        if n_wrong < width / 2:
            band = band | wrong
            width *= 1.25
        else:
            width *= 2
    return _BandFit(index, x, interior, outer_position, eta, residual)


def _central_path(band: Problem, x: Design, load: Tensor, eta: Tensor, last_gap: float) -> _Interior:
    """Follow the central path of the m points of ``band`` until the relative gap is ``last_gap``, or stalls.

    ``x`` holds their rows of X, ``load`` (d + r,) is Xᵀv of all other points, and ``eta`` is where η starts.
    """
    d = band.design.width
    rank = x.width - d
    penalty = torch.cat([band.q.new_full((d,), _ANCHOR), band.q.new_ones(rank)])
    first_theta = torch.cat([eta, band.q.new_zeros(rank)])
    theta = first_theta
    # Row 0 of these arrays (2, m) is for the lower bounds, with room p, and row 1 for the upper, with room 1 − p.
    room = band.q.new_full((2, len(band)), 0.5)
    unit = float((band.q - x.times(theta)).abs().mean()) + 1e-6
    price = torch.full_like(room, unit)
    gaps = [unit / 2]

    while True:
        # Eliminating p and the prices from Newton's equations leaves a weighted least-squares problem in θ.
        weight = 1 / (price / room).sum(0)
        cholesky, failed = torch.linalg.cholesky_ex(_weighted_square(x, weight) + penalty.diag())
        gap = gaps[-1]
        has_stalled = len(gaps) > _PATIENCE and gap > gaps[-_PATIENCE] / 2
        if failed or has_stalled or gap < last_gap * unit:
            break

        residual = band.q - x.times(theta)
        unmet = load + x.transposed_times(room[0] - band.alpha) - penalty * (theta - first_theta)
        newton = _NewtonSystem(x, cholesky, weight, residual, unmet, room, price)
        predictor = newton.step(torch.zeros_like(room))
        # Mehrotra's rule: the more of the gap the predictor closes, the lower the corrector aims.
        target = gap * min(predictor.gap / gap, 1.0) ** 3 - predictor.length * predictor.d_room * predictor.d_price
        corrector = newton.step(target)
        if not 0 < corrector.gap < math.inf:
            break
        gaps.append(corrector.gap)
        theta = theta + corrector.length * corrector.d_theta
        room = room + corrector.length * corrector.d_room
        price = price + corrector.length * corrector.d_price
    return _Interior(theta, room[0], weight * unit)


class _Step(NamedTuple):
    """A direction, the ``length`` up to which it stays in the interior, and the ``gap`` that it then leaves."""

    d_theta: Tensor
    d_room: Tensor
    d_price: Tensor
    length: float
    gap: float


class _NewtonSystem(NamedTuple):
    """The conditions of the central path, linearised at one point.

    Attributes:
        x: X, (m, d + r).
        cholesky: the factor of Xᵀ·diag(``weight``)·X plus the penalty.
        weight: how far each dual moves for a unit change of its residual, (m,).
        residual: q − Xθ, (m,).
        unmet: by how much Xᵀv exceeds the penalty's gradient, (d + r,).
        room, price: (2, m).
    """

    x: Design
    cholesky: Tensor
    weight: Tensor
    residual: Tensor
    unmet: Tensor
    room: Tensor
    price: Tensor

    def step(self, target: Tensor) -> _Step:
        """Return the Newton step towards room·price = ``target`` (2, m)."""
        sign = target.new_tensor([[1.0], [-1.0]])
        pull = self.residual + (sign * target / self.room).sum(0)
        right_side = self.unmet + self.x.transposed_times(self.weight * pull)
        d_theta = torch.cholesky_solve(right_side[:, None], self.cholesky)[:, 0]
        d_room = sign * (self.weight * (pull - self.x.times(d_theta)))
        d_price = (target - self.price * d_room) / self.room - self.price
        fastest_fall = float(-torch.minimum(d_room / self.room, d_price / self.price).min())
        length = 1 / max(1.0, fastest_fall / _TO_THE_BOUNDARY)
        gap = float(((self.room + length * d_room) * (self.price + length * d_price)).mean())
        return _Step(d_theta, d_room, d_price, length, gap)


def _weighted_square(x: Design, weight: Tensor) -> Tensor:
    """Return Xᵀ·diag(``weight``)·X, without forming the one-hot columns."""
    n_groups = x.n_groups
    square = weight.new_zeros(x.width, x.width)
    for start in range(0, len(weight), _BLOCK_ROWS):
        rows = slice(start, start + _BLOCK_ROWS)
        weighted = x.dense[rows] * weight[rows, None]
        square[n_groups:, n_groups:] += weighted.T @ x.dense[rows]
        if n_groups:
            square[:n_groups, n_groups:].index_add_(0, x.group[rows], weighted)
    square[n_groups:, :n_groups] = square[:n_groups, n_groups:].T
    square.diagonal()[:n_groups] = x.transposed_times(weight)[:n_groups]
    return square


def _nearest_vertex(fit: _BandFit) -> Vertex:
    """Choose an elbow among the band's points, and round the positions of the others to 0 or 1."""
    _, position, freedom = fit.interior
    elbow = _possible_elbow(fit.x, freedom, len(fit.eta))
    # Where scores tie, more duals are inside their box than an elbow can hold. Rounding their running sum keeps it.
    running_sum = position.index_fill(0, elbow, 0).cumsum(0).round()
    rounded = running_sum.diff(prepend=position.new_zeros(1)).clamp(0, 1)
    rounded = rounded.where(freedom > 1, position.round())
    rounded[elbow] = position[elbow]
    in_elbow = torch.zeros_like(fit.residual, dtype=torch.bool).index_fill_(0, fit.band[elbow], True)
    return Vertex(fit.outer_position.index_put((fit.band,), rounded), in_elbow, fit.eta, fit.residual)


def _possible_elbow(x: Design, freedom: Tensor, d: int) -> Tensor:
    """Return d rows on which Φ has full rank, and then further independent rows whose ``freedom`` is above 1."""
    rank, _ = x.rank_in_group(-freedom)
    keys = (rank == 0).nonzero()[:, 0]
    keys = keys[x.group[keys].argsort()][: x.n_groups]
    # An LU factorisation pivots on the largest entries, so this scaling makes it prefer the free rows.
    factors, swaps, _ = torch.linalg.lu_factor_ex(x.dense_within_groups(keys) * freedom.clamp(1e-6, 1)[:, None])
    rows = pivot_rows(swaps)
    is_kept = (freedom[rows] > 1) & (factors.diagonal().abs() > _INDEPENDENT)
    is_kept[: d - x.n_groups] = True
    return torch.cat([keys, rows[is_kept.cummin(0).values]])
