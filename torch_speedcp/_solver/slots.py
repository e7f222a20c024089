"""The small linear systems of the pivoting engine, one per path."""

from __future__ import annotations

import numpy as np
import torch
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

# Up to this size a fresh factorisation is cheaper than keeping the inverse.
_FACTOR_UP_TO = 14
_RESIDUAL_TOLERANCE = 2e-15
_INVERT_EVERY = 8
# Torch takes up to six times as long on products this small, and NumPy starts no threads of its own for them.
_SMALL_PRODUCT = 8192


def combine(weights: Floats, rows: Floats) -> Floats:
    """Σₛ weights[b, s] · rows[b, s, :], of shape (B, W)."""
    if rows[0].size <= _SMALL_PRODUCT:
        return (weights[:, None] @ rows)[:, 0]
    if len(weights) == 1:
        return (torch.from_numpy(weights) @ torch.from_numpy(rows[0])).numpy()
    return torch.bmm(torch.from_numpy(weights[:, None]), torch.from_numpy(rows)).numpy()[:, 0]


def _apply(matrices: Floats, vectors: Floats) -> Floats:
    return combine(vectors, matrices.transpose(0, 2, 1))


class SlotSystems:
    """G·dx = e₀ for each path, where G is (f, f) and a pivot changes one of its equations.

    Row 0 sets the driver's rate to 1, and row s holds one of the two variables of slot s still. Large systems keep
    G⁻¹ by rank-one updates. Each direction from it is refined once and checked against G, and a path that fails the
    check is solved by a fresh LU factorisation, so drift never reaches a step.
    """

    def __init__(self, matrices: Floats) -> None:
        self.size = matrices.shape[1]
        self._matrices = matrices
        self._identity = np.eye(self.size)
        self._responses: Floats | None = None  # G⁻ᵀ: row r is the response to equation r
        self._solves = 0

    def directions(self, weights: Floats) -> Floats:
        """dx (B, f). ``weights`` (B, f) are the sizes of the slots' columns, which scale the residual check."""
        count, size = weights.shape
        matrices = self._matrices[:count, :size, :size]
        if size <= _FACTOR_UP_TO:
            return self._solve(matrices)
        if self._responses is None:
            self._responses = np.tile(self._identity, (count, 1, 1))
            self._responses[:, :size, :size] = self._invert(matrices)
        responses, unit = self._responses[:count, :size, :size], self._identity[0, :size]
        direction = responses[:, 0] + combine(unit - _apply(matrices, responses[:, 0]), responses)
        residual = np.abs(unit - _apply(matrices, direction)).max(1)
        exact = residual <= _RESIDUAL_TOLERANCE * (np.abs(direction) * weights).sum(1)
        self._solves += 1
        if not exact.all():
            drifted = np.flatnonzero(~exact)
            direction[drifted] = self._solve(matrices[drifted])
            if self._solves % _INVERT_EVERY == 0:
                responses[drifted] = self._invert(matrices[drifted])
        return direction

    def grow(self, count: int) -> None:
        """Add a free slot to each of the first ``count`` systems."""
        if self.size == len(self._identity):
            self._identity = np.eye(self.size + max(8, min(self.size, 64)))
            self._matrices = self._widened(self._matrices, count)
            if self._responses is not None:
                self._responses = self._widened(self._responses, count)
        self.size += 1

    def pivot(self, slot: Indices, entering: Mask, column: Floats, row: Floats) -> None:
        """Make ``slot``'s equation the driver's, and hold the variable that blocked in its place.

        ``row`` (B, f) is the tableau's row of the slot's index. ``column`` (entering.sum(), f) is the tableau's
        column for each slot that was free until now.
        """
        count, size = row.shape
        paths, entered = np.arange(count), np.flatnonzero(entering)
        matrices, unit = self._matrices[:count, :size, :size], self._identity[slot, :size]
        matrices[entered, :, slot[entered]] = column
        tableau_row = slot * entering
        matrices[paths, tableau_row] = row
        matrices[paths, slot - tableau_row] = unit
        if self._responses is None:
            return
        responses = self._responses[:count, :size, :size]
        if len(entered):
            others = np.zeros((count, size))
            others[entered] = column
            responses[entered, slot[entered]] = (unit - combine(others, responses))[entered]
        overlap = _apply(responses, matrices[paths, slot])
        driver = responses[:, 0] / overlap[:, :1]
        torch.from_numpy(responses).addcmul_(
            torch.from_numpy(overlap[:, :, None]), torch.from_numpy(driver[:, None]), value=-1
        )
        responses[:, 0] = responses[paths, slot]
        responses[paths, slot] = driver

    def move(self, sources: Indices, targets: Indices) -> None:
        for array in (self._matrices, self._responses):
            if array is not None:
                array[targets, : self.size, : self.size] = array[sources, : self.size, : self.size]

    def _widened(self, array: Floats, count: int) -> Floats:
        wider = np.tile(self._identity, (count, 1, 1))
        wider[:, : self.size, : self.size] = array[:count]
        return wider

    def _solve(self, matrices: Floats) -> Floats:
        count, size, _ = matrices.shape
        if size == 1:
            return np.ones((count, 1))
        unit = torch.from_numpy(self._identity[:size, :1]).expand(count, size, 1)
        return torch.linalg.solve_ex(torch.from_numpy(matrices), unit).result.numpy()[:, :, 0]

    @staticmethod
    def _invert(matrices: Floats) -> Floats:
        return torch.linalg.inv_ex(torch.from_numpy(matrices).mT).inverse.numpy()
