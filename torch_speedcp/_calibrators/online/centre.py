"""How far the latest targets lie from their predictions, so that an interval's centre can follow a model's bias.

For each target, a ridge regression of the signed errors on the latent point, with weights that fade with age. Its
prediction is scaled by the share of it that later errors bore out, which without a bias is near 0.
"""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._solver.arrays import Floats

_MOST_COORDINATES = 32
#: In rows: how fast the weights fade, and how many the ridge and the doubt about its predictions are worth.
_MEMORY, _RIDGE, _DOUBT = 400.0, 3.0, 2.0
#: In half-widths of its interval: how far from the centre an error counts.
_LARGEST_ERROR = 1.5


@dataclass(frozen=True)
class Centre:
    """For t targets, with x = (1, (latent − ``mean``)/``spread``), errors e, weights w and the ridge's predictions p.

    ``gram`` (t, k, k) is Σ w·x·xᵀ and ``moment`` (t, k) is Σ w·x·e. ``sums`` (5, t) are those of 1, |e|, w², w·p·e and
    w·p². No offset exceeds the ``largest`` error (t,), so bounded errors still give bounded scores.
    """

    mean: Floats
    spread: Floats
    gram: Floats
    moment: Floats
    sums: Floats
    largest: Floats

    @staticmethod
    def around(latent: Tensor, n_targets: int) -> Centre:
        """With no offset yet. ``latent`` (n, d) has the calibration's points."""
        points = latent.numpy()[:, :_MOST_COORDINATES]
        k, spread = points.shape[1] + 1, np.sqrt(points.var(0).sum(keepdims=True))
        shapes: list[tuple[int, ...]] = [(n_targets, k, k), (n_targets, k), (5, n_targets), (n_targets,)]
        return Centre(points.mean(0), np.where(spread > 0, spread, np.inf), *(np.zeros(each) for each in shapes))

    def offsets(self, latent: Tensor) -> Floats:
        """(m, t)."""
        _, _, _, borne_out, predicted = self.sums
        trust = (borne_out / (predicted + _DOUBT)).clip(0, 1)
        return (self._design(latent) @ self._slopes * trust).clip(-self.largest, self.largest)

    def updated(self, latent: Tensor, errors: Floats, offsets: Floats, half_widths: Floats) -> Centre:
        """``errors`` (m, t) are NaN where a target is missing. The last two are those of the issued intervals."""
        known, x = ~np.isnan(errors), self._design(latent)
        errors, counts = np.nan_to_num(errors), known.sum(0)
        ages, kept = known * np.exp((known.cumsum(0) - counts) / _MEMORY), np.exp(-counts / _MEMORY)
        sums = self.sums * np.stack([kept, kept, kept**2, kept, kept])
        sums[:2] += ages.sum(0), (ages * np.abs(errors - offsets)).sum(0)
        usual = sums[1] / np.maximum(sums[0], 1)
        units = np.where(np.isfinite(half_widths), half_widths, 2 * usual).clip(usual / 3)
        weights = ages / np.where(units > 1e-60, units, np.inf) ** 2
        counted = offsets + (errors - offsets).clip(-_LARGEST_ERROR * units, _LARGEST_ERROR * units)
        predicted = x @ self._slopes
        sums[2:] += [(weights * each).sum(0) for each in (weights, predicted * counted, predicted**2)]
        gram = self.gram * kept[:, None, None] + np.stack([(x.T * each) @ x for each in weights.T])
        moment = self.moment * kept[:, None] + (weights * counted).T @ x
        return Centre(self.mean, self.spread, gram, moment, sums, np.maximum(self.largest, np.abs(errors).max(0)))

    def state_dict(self) -> dict[str, Tensor]:
        return {each.name: torch.tensor(getattr(self, each.name), device="cpu") for each in fields(self)}

    @staticmethod
    def from_state_dict(state: dict[str, Tensor]) -> Centre:
        return Centre(**{name: each.cpu().numpy() for name, each in state.items()})

    def _design(self, latent: Tensor) -> Floats:
        x = np.ones((len(latent), len(self.mean) + 1))
        x[:, 1:] = ((latent.numpy()[:, : len(self.mean)] - self.mean) / self.spread).clip(-4, 4)
        return x

    @cached_property
    def _slopes(self) -> Floats:
        """(k, t)."""
        total = self.gram[:, 0, 0]
        usual_weight = np.divide(self.sums[2], total, out=np.ones_like(total), where=self.sums[2] > 0)
        ridge = _RIDGE * usual_weight[:, None, None] * np.eye(self.gram.shape[1])
        return np.linalg.solve(self.gram + ridge, self.moment[:, :, None])[:, :, 0].T
