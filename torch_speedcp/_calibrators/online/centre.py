"""How far the latest targets lie from the middle of their intervals, so that an interval can follow a model's bias.

Each target has a ridge regression of those errors on the latent point. A row weighs 1/half-width², so a series with
wide intervals hardly moves the others. The prediction is used as far as it would have lowered the interval score.

A jump in the bias first widens all intervals, so the rows that show it would weigh next to nothing beside the older
ones. Hence, while the latest errors lean to one side, older rows are made to weigh no more than the latest.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
from torch import Tensor

from torch_speedcp._calibrators.online.groups import restored, stored
from torch_speedcp._calibrators.online.ridge import SHARES, Inputs, Ridge
from torch_speedcp._solver.arrays import Floats

#: In half-widths: how far an error counts in the regression, and how far in the loss. One spike can do no more.
_LARGEST_ERROR = 1.5
_LARGEST_LOSS = 4.0
#: No half-width counts as smaller than this share of the usual one, or a few narrow intervals would decide.
_LEAST_WIDTH = 1 / 3
#: The lean is a mean over about this many rows. Chance alone gives it a standard deviation of 0.08 half-widths.
_LEAN_ROWS = 30.0
_CLEAR_LEAN = 0.3


@dataclass(frozen=True)
class Centre:
    """The shifts of the intervals of t targets, with one regression in ``ridges`` for each.

    No offset exceeds the ``largest`` error so far (t,), so bounded errors still give bounded scores.
    """

    inputs: Inputs
    ridges: list[Ridge]
    largest: Floats
    leans: Floats

    @staticmethod
    def starting_with(inputs: Inputs, n_targets: int) -> Centre:
        """Return a centre that moves nothing yet."""
        return Centre(inputs, [Ridge.empty(inputs.width)] * n_targets, np.zeros(n_targets), np.zeros(n_targets))

    def offsets(self, latent: Tensor) -> Floats:
        """Return how far each interval is moved, (m, t)."""
        return (self.inputs.of(latent.numpy()) @ self._coefficients).clip(-self.largest, self.largest)

    def updated(self, latent: Tensor, errors: Floats, half_widths: Floats, in_flight: int) -> Centre:
        """Return the centre after m more rows.

        ``errors`` (m, t) are the targets less the middles of their intervals before any offset, and NaN where there is
        nothing to learn from. ``half_widths`` (m, t) are those of the issued intervals.
        """
        inputs = self.inputs.of(latent.numpy())
        is_usable = np.isfinite(errors) & np.isfinite(half_widths) & (half_widths > 1e-100)
        ridges = list(self.ridges)
        leans = self.leans.copy()
        for target in np.flatnonzero(is_usable.any(0)):
            rows = is_usable[:, target]
            ridges[target], leans[target] = _learned(
                ridges[target], leans[target], inputs[rows], errors[rows, target], half_widths[rows, target], in_flight
            )
        largest = np.maximum(self.largest, np.abs(errors).max(0, where=is_usable, initial=0))
        return Centre(self.inputs, ridges, largest, leans)

    def state_dict(self) -> dict[str, Any]:
        return {
            "inputs": self.inputs.state_dict(),
            "ridges": [ridge.state_dict() for ridge in self.ridges],
            "largest": stored(self.largest),
            "leans": stored(self.leans),
        }

    @staticmethod
    def from_state_dict(state: dict[str, Any]) -> Centre:
        ridges = [Ridge.from_state_dict(ridge) for ridge in state["ridges"]]
        return Centre(
            Inputs.from_state_dict(state["inputs"]), ridges, restored(state["largest"]), restored(state["leans"])
        )

    @cached_property
    def _coefficients(self) -> Floats:
        return np.stack([ridge.trust * ridge.coefficients for ridge in self.ridges], 1)


def _learned(
    ridge: Ridge, lean: float, inputs: Floats, errors: Floats, half_widths: Floats, in_flight: int
) -> tuple[Ridge, float]:
    """Return one target's regression after more rows. Large errors are clipped, so that one spike does little."""
    usual_width = ridge.mean_weight**-0.5 if ridge.mean_weight else float(np.median(half_widths))
    units = np.maximum(half_widths, _LEAST_WIDTH * usual_width)
    weights = units**-2
    predicted = inputs @ ridge.coefficients
    residuals = (errors - predicted).clip(-_LARGEST_ERROR * units, _LARGEST_ERROR * units)
    distances = np.abs(errors[:, None] - predicted[:, None] * SHARES) / units[:, None]
    losses = distances.clip(1, _LARGEST_LOSS) - 1  # at a given width, the interval score charges only for misses

    # Rows that were predicted together share their luck, so all of them count as no more than the lean's rows.
    renewal = -np.expm1(-len(errors) / max(_LEAN_ROWS, in_flight))
    lean += renewal * (float((residuals / units).mean()) - lean)
    if abs(lean) > _CLEAR_LEAN and weights.mean() < ridge.mean_weight:
        fading = (weights.mean() / ridge.mean_weight) ** renewal
        ridge = replace(ridge, gram=fading * ridge.gram, moment=fading * ridge.moment)
    return ridge.updated(inputs, predicted + residuals, weights, losses, in_flight), lean
