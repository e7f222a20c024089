"""Random numbers that belong to one calibrator and leave the global generators alone."""

from __future__ import annotations

import bisect
import math
import threading
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

#: These enter a generator's seed, so that predicting and fitting never draw the same numbers.
_PREDICTION = 0
_FITTING = 1
#: The levels of the quantiles that serve as knots, and the most rows from which they are estimated.
_KNOT_LEVELS = np.linspace(0.01, 0.99, 33)
_KNOT_ROWS = 2000
#: Enough turns to even out any smooth set of rows, and few enough that a model's rounding hardly moves a draw.
_TURNS = 64


class _RankFunction(NamedTuple):
    """A piecewise linear function of a row's key. The columns of ``pieces`` (3, K + 1) lie around the ``knots`` (K,).

    A column holds the key at which its piece starts, the piece's slope, and the rank at that key.
    """

    knots: np.ndarray
    pieces: np.ndarray


class Draws:
    """A seeded stream of uniform numbers that does not depend on how the requests are batched. Threads may share it.

    ``stream`` separates processes that share a seed, and ``position`` counts the numbers drawn so far.

    A service that loads its file for each request always stands at the same position. So each number is turned round
    the unit circle by an angle that depends on the row: its rank, among the ``knots``, along one direction. A uniform
    number stays uniform, and one number gives evenly spread draws over different rows. Without knots nothing turns.
    """

    def __init__(self, seed: int, stream: int = 0, position: int = 0, knots: Tensor | None = None) -> None:
        self.seed = seed
        self.stream = stream
        self.position = position
        self.knots = knots
        self._bits = np.random.PCG64([seed, _PREDICTION, stream])
        self._bits.advance(position)
        self._generator = np.random.Generator(self._bits)
        self._lock = threading.Lock()
        self._n_skipped = 0

    @staticmethod
    def for_rows_like(seed: int, rows: Tensor) -> Draws:
        """Return draws that tell rows apart on the scale of ``rows`` (n, p)."""
        keys = _keys(seed, some_of(rows))
        return Draws(seed, knots=torch.from_numpy(np.unique(np.quantile(keys, _KNOT_LEVELS))))

    def uniform(self, rows: Tensor, *shape: int) -> Tensor:
        """Return float64 draws from [0, 1), of shape (m, *shape) for ``rows`` (m, p)."""
        return torch.from_numpy(self.numbers(rows, *shape))

    def numbers(self, rows: Tensor, *shape: int) -> np.ndarray:
        """Return the same as ``uniform``, as a NumPy array."""
        n_rows = rows.shape[0]
        per_row = math.prod(shape)
        with self._lock:
            values = self._take(n_rows * per_row).random((n_rows, *shape))
        if self.knots is None or values.size == 0:
            return values
        keys = _keys(self.seed, rows)
        knots, pieces = self._rank_function
        start, slope, rank_at_start = pieces.take(knots.searchsorted(keys), 1)
        ranks = (keys - start) * slope + rank_at_start
        values += (ranks[:, None] * _turns(self.seed, per_row)).reshape(values.shape)
        values -= np.floor(values)
        return values

    def number(self, row: np.ndarray) -> float:
        """Return the same as ``uniform`` for one ``row`` (p,). Arithmetic on floats costs a tenth of that on arrays."""
        with self._lock:
            value = self._take(1).random()
        if self.knots is None:
            return value
        key = float(row.dot(_direction(self.seed, len(row))))
        knots, pieces = self._rank_function
        start, slope, rank_at_start = pieces[:, bisect.bisect_left(knots, key)].tolist()
        rank = (key - start) * slope + rank_at_start
        return (value + rank * _turns(self.seed, 1).item()) % 1

    def skip(self, count: int) -> None:
        """Pass over numbers that another ``Draws`` of the same seed and position has just given."""
        with self._lock:
            self._n_skipped += count
            self.position += count

    def on_stream(self, stream: int) -> Draws:
        """Return these draws if they are on ``stream``, and otherwise new ones from the start of that stream."""
        return self if stream == self.stream else Draws(self.seed, stream, 0, self.knots)

    def state_dict(self) -> dict[str, Any]:
        return {"seed": self.seed, "stream": self.stream, "position": self.position, "knots": self.knots}

    def __getstate__(self) -> dict[str, Any]:
        return self.state_dict()

    def __setstate__(self, state: dict[str, Any]) -> None:
        Draws.__init__(self, state["seed"], state["stream"], state["position"], state.get("knots"))

    def _take(self, count: int) -> np.random.Generator:
        """Return the generator, from which the caller, who holds the lock, must draw ``count`` numbers."""
        if self._n_skipped:
            self._bits.advance(self._n_skipped)
            self._n_skipped = 0
        self.position += count
        return self._generator

    @cached_property
    def _rank_function(self) -> _RankFunction:
        assert self.knots is not None
        knots = self.knots.numpy()
        ranks = _KNOT_LEVELS[: len(knots)]
        span = (knots[-1] - knots[0]) or abs(knots[0]) or 1.0
        slopes = np.concatenate([[-1 / span], np.diff(ranks) / np.diff(knots), [1 / span]])
        starting_knots = [0, *range(len(knots))]
        return _RankFunction(knots, np.stack([knots[starting_knots], slopes, ranks[starting_knots]]))


def some_of(rows: Tensor) -> Tensor:
    """Return an evenly spaced sample of ``rows``, large enough to estimate the quantiles in ``Draws.knots``."""
    if len(rows) <= _KNOT_ROWS:
        return rows
    step = math.ceil(len(rows) / _KNOT_ROWS)
    return rows.index_select(0, torch.arange(0, len(rows), step, device="cpu"))


def fitting_generator(seed: int, purpose: str) -> np.random.Generator:
    """Return a generator for one step of fitting, independent of every other step and of the prediction draws."""
    return np.random.default_rng([seed, _FITTING, *purpose.encode()])


def _keys(seed: int, rows: Tensor) -> np.ndarray:
    """Return each row's coordinate along a random direction."""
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
    """Return how often each of a row's ``count`` numbers goes round the circle as the rank rises from 0 to 1."""
    return _TURNS * (1 + fitting_generator(seed, "turns").random(count))
