"""A ridge regression on the latent point that forgets old rows, and is trusted only as far as it has helped."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from torch import Tensor

from torch_speedcp._calibrators.online.evidence import MEMORY, evidence_for, weights_of, with_losses
from torch_speedcp._calibrators.online.groups import restored, stored
from torch_speedcp._solver.arrays import Floats

#: Using none, half or all of the prediction are three forecasts, weighted by their recent losses (``evidence.py``).
SHARES = np.array([0.0, 0.5, 1.0])
#: The penalty, in rows.
_PENALTY = 2.0
#: Rows that are predicted before any of their targets is known count as no more than this many in all.
_ROWS_AT_ONCE = 60.0
_MOST_COORDINATES = 32
#: An input is held within this many spreads of the calibration's mean.
_LARGEST_INPUT = 4.0


@dataclass(frozen=True)
class Inputs:
    """Turns a latent point into the regression's inputs x = (1, (latent − ``mean``)/``spread``)."""

    mean: Floats
    spread: Floats

    @staticmethod
    def around(latent: Floats) -> Inputs:
        """Return the standardisation that is fitted to the calibration's ``latent`` points (n, k)."""
        points = latent[:, :_MOST_COORDINATES]
        spread = np.sqrt(points.var(0).sum(keepdims=True))
        return Inputs(points.mean(0), np.where(spread > 0, spread, np.inf))

    @property
    def width(self) -> int:
        return len(self.mean) + 1

    def of(self, latent: Floats) -> Floats:
        """Return the inputs (m, width)."""
        inputs = np.ones((len(latent), self.width))
        inputs[:, 1:] = bounded((latent[:, : len(self.mean)] - self.mean) / self.spread)
        return inputs

    def state_dict(self) -> dict[str, Tensor]:
        return {"mean": stored(self.mean), "spread": stored(self.spread)}

    @staticmethod
    def from_state_dict(state: dict[str, Tensor]) -> Inputs:
        return Inputs(restored(state["mean"]), restored(state["spread"]))


@dataclass(frozen=True)
class Ridge:
    """For inputs x, targets y and weights w that fade, ``gram`` is Σ w·x·xᵀ and ``moment`` is Σ w·x·y.

    ``n_rows`` (1,) counts the rows, and fades alike. ``evidence`` is that of each of the ``SHARES``.
    """

    gram: Floats
    moment: Floats
    n_rows: Floats
    evidence: Floats

    @staticmethod
    def empty(width: int) -> Ridge:
        return Ridge(np.zeros((width, width)), np.zeros(width), np.zeros(1), np.zeros(len(SHARES)))

    @staticmethod
    def giving(gram: Floats, moment: Floats, penalty: float, trust: float) -> Ridge:
        """Return the regression with these sums, this ``penalty`` and this ``trust``, for format version 3."""
        weights = np.array([1 - trust, 0, trust]).clip(1e-15)
        return Ridge(gram, moment, np.full(1, _PENALTY * gram[0, 0] / penalty), evidence_for(weights))

    @property
    def mean_weight(self) -> float:
        """The mean weight of the recent rows, or 0 before the first row."""
        return float(self.gram[0, 0] / self.n_rows[0]) if self.n_rows[0] else 0.0

    @cached_property
    def coefficients(self) -> Floats:
        penalty = _PENALTY * (self.mean_weight or 1.0)
        return np.linalg.solve(self.gram + penalty * np.eye(len(self.gram)), self.moment).astype(float)

    @cached_property
    def mean_prediction(self) -> float:
        """The weighted mean of the predictions for the recent rows."""
        return float(self.gram[0] @ self.coefficients / (self.gram[0, 0] or 1.0))

    @cached_property
    def trust(self) -> float:
        """The share of the prediction to use."""
        return float(weights_of(self.evidence) @ SHARES)

    def updated(self, inputs: Floats, targets: Floats, weights: Floats, losses: Floats, in_flight: int) -> Ridge:
        """Return the regression with m more rows, on which the ``SHARES`` of its prediction had ``losses`` (m, 3).

        ``in_flight`` rows, these among them, were predicted without knowing these targets.
        """
        row_weight = min(1.0, _ROWS_AT_ONCE / in_flight)
        n_counted = row_weight * len(targets)
        kept = np.exp(-n_counted / MEMORY)
        weighted = inputs.T * (row_weight * weights)
        return Ridge(
            kept * self.gram + weighted @ inputs,
            kept * self.moment + weighted @ targets,
            kept * self.n_rows + n_counted,
            with_losses(self.evidence, row_weight * losses.sum(0), n_counted),
        )

    def state_dict(self) -> dict[str, Tensor]:
        return {field.name: stored(getattr(self, field.name)) for field in fields(self)}

    @staticmethod
    def from_state_dict(state: dict[str, Tensor]) -> Ridge:
        return Ridge(**{name: restored(values) for name, values in state.items()})


def bounded(inputs: Floats) -> Floats:
    """Clip the regression's inputs, so that an outlying one cannot get an extreme prediction."""
    return inputs.clip(-_LARGEST_INPUT, _LARGEST_INPUT)
