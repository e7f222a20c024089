"""Random numbers that belong to one calibrator and leave the global generators alone."""

from __future__ import annotations

import bisect
import math
import threading
from functools import cached_property, lru_cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

_PREDICTION, _FITTING = 0, 1
_KNOTS = np.linspace(0.01, 0.99, 33)
_KNOT_ROWS = 2000
# Enough turns to even out any smooth set of rows, and few enough that a model's rounding hardly moves a draw.
_TURNS = 64


class Draws:
    """A seeded stream of uniforms that does not depend on how the requests are batched. Threads may share it.

    ``stream`` separates processes that share a seed; ``position`` counts the numbers drawn so far.

    A service that loads its file for each request always stands at the same position. So each number is turned round
    the unit circle by an angle that depends on the row: its rank, among the ``knots``, along one direction. A uniform
    number stays uniform, and one number gives evenly spread draws over different rows. Without knots nothing turns.
    """

    def __init__(self, seed: int, stream: int = 0, position: int = 0, knots: Tensor | None = None) -> None:
        self.seed, self.stream, self.position, self.knots = seed, stream, position, knots
        self._generator = np.random.Generator(np.random.PCG64([seed, _PREDICTION, stream]).advance(position))
        self._lock, self._skipped = threading.Lock(), 0

    @staticmethod
    def for_rows_like(seed: int, rows: Tensor) -> Draws:
        """``rows`` (n, p) set the scale on which rows count as different."""
        keys = _keys(seed, some_of(rows))
        return Draws(seed, knots=torch.from_numpy(np.unique(np.quantile(keys, _KNOTS))))

    def uniform(self, rows: Tensor, *shape: int) -> Tensor:
        """Float64 draws from [0, 1), of shape (m, *shape) for ``rows`` (m, p)."""
        return torch.from_numpy(self.numbers(rows, *shape))

    def numbers(self, rows: Tensor, *shape: int) -> np.ndarray:
        """The same as an array."""
        values = self._next((rows.shape[0], *shape), math.prod(shape) * rows.shape[0])
        if self.knots is not None and values.size:
            keys = _keys(self.seed, rows)
            knots, pieces = self._ranks
            start, slope, rank = pieces.take(knots.searchsorted(keys), 1)
            angles = ((keys - start) * slope + rank)[:, None] * _turns(self.seed, values.size // len(values))
            values += angles.reshape(values.shape)
            values -= np.floor(values)
        return values

    def number(self, row: np.ndarray) -> float:
        """The same for one ``row`` (p,), on floats, whose arithmetic costs a tenth of an array's."""
        value = self._next(None, 1)
        if self.knots is None:
            return value
        key, (knots, pieces) = float(row.dot(_direction(self.seed, len(row)))), self._ranks
        start, slope, rank = pieces[:, bisect.bisect_left(knots, key)].tolist()
        return (value + ((key - start) * slope + rank) * _turns(self.seed, 1).item()) % 1

    def _next(self, shape: tuple[int, ...] | None, count: int) -> Any:
        with self._lock:
            if self._skipped:
                self._generator.bit_generator.advance(self._skipped)  # type: ignore[attr-defined]
                self._skipped = 0
            self.position += count
            return self._generator.random(shape)

    def skip(self, count: int) -> None:
        """Pass over numbers that another ``Draws`` of the same seed and position has just given."""
        with self._lock:
            self._skipped += count
            self.position += count

    def on_stream(self, stream: int) -> Draws:
        return self if stream == self.stream else Draws(self.seed, stream, 0, self.knots)

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed, "stream": self.stream, "position": self.position, "knots": self.knots}

    def __getstate__(self) -> dict[str, Any]:
        return self.state_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        Draws.__init__(self, state["seed"], state["stream"], state["position"], state.get("knots"))

    @cached_property
    def _ranks(self) -> tuple[np.ndarray, np.ndarray]:
        """The knots, and the start, slope and first rank of each linear piece: below, between and above them."""
        assert self.knots is not None
        knots, ranks = self.knots.numpy(), _KNOTS[: len(self.knots)]
        span, first = (knots[-1] - knots[0]) or abs(knots[0]) or 1.0, [0, *range(len(knots))]
        slopes = np.concatenate([[-1 / span], np.diff(ranks) / np.diff(knots), [1 / span]])
        return knots, np.stack([knots[first], slopes, ranks[first]])


def some_of(rows: Tensor) -> Tensor:
    """Evenly spaced rows, as many as the knots need."""
    if len(rows) <= _KNOT_ROWS:
        return rows
    return rows.index_select(0, torch.arange(0, len(rows), -(-len(rows) // _KNOT_ROWS), device="cpu"))


def fitting_generator(seed: int, purpose: str) -> np.random.Generator:
    """A generator for one step of fitting, independent of every other step and of the prediction draws."""
    return np.random.default_rng([seed, _FITTING, *purpose.encode()])


def _keys(seed: int, rows: Tensor) -> np.ndarray:
    direction = _direction(seed, rows.shape[1])
    if rows.is_sparse:
        return torch.sparse.mm(rows.double(), torch.from_numpy(direction)[:, None])[:, 0].numpy()
    # Unlike a matrix product, this rounds a row in the same way in every batch.
    return np.einsum("ij,j->i", np.ascontiguousarray(rows.numpy()), direction)


@lru_cache(maxsize=64)
def _direction(seed: int, count: int) -> np.ndarray:
    return fitting_generator(seed, "direction").random(count) - 0.5


@lru_cache(maxsize=64)
def _turns(seed: int, count: int) -> np.ndarray:
    return _TURNS * (1 + fitting_generator(seed, "turns").random(count))
