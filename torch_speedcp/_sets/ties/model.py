"""A model of the CDF of one target whose values repeat.

Each atom has a learned chance, and so has each gap between atoms. Within a gap, that chance is spread as the band says.
A target's position is the model's CDF at the target. Where the CDF jumps, a calibration row takes a uniformly random
position within the jump, which is the randomised probability integral transform. A value that is asked for takes the
top of the jump, so that the CDF at an atom counts the whole atom.

The model need not be right. The ranks of the calibration rows' positions correct it, and give the guarantee.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torch_speedcp._sets.learned.intervals.reaches import Reaches
from torch_speedcp._sets.ties.chances import Chances, Covariates
from torch_speedcp._sets.ties.support import Support

_N_KNOTS = 65
_TINY = 1e-300


@dataclass(frozen=True)
class Shape:
    """The CDF of positions in a band. It is linear in a position's arctangent, from ``angles`` to ``levels``."""

    angles: Tensor
    levels: Tensor

    @staticmethod
    def learn(positions: Tensor) -> Shape:
        """Follow the empirical CDF of ``positions`` (n,), with knots that lie closer together in the tails."""
        angles = positions[~positions.isnan()].atan().unique()
        log_odds = math.log(len(angles) + 1) * torch.linspace(-1, 1, _N_KNOTS, dtype=torch.float64, device="cpu")
        ranks = (log_odds.sigmoid() * len(angles)).long().unique()[: len(angles)]
        levels = (ranks + 1).double() / (len(angles) + 1)
        return Shape(_between(-math.pi / 2, angles[ranks], math.pi / 2), _between(0.0, levels, 1.0))

    def cdf(self, positions: Tensor) -> Tensor:
        return torch.from_numpy(np.interp(positions.atan().numpy(), self.angles.numpy(), self.levels.numpy()))

    def inverse(self, levels: Tensor) -> Tensor:
        return torch.from_numpy(np.interp(levels.numpy(), self.levels.numpy(), self.angles.numpy())).tan()


@dataclass(frozen=True)
class TiedTarget:
    """The model of one target. ``chances`` is None if it has no atoms, as is usual for large counts."""

    support: Support
    shape: Shape
    chances: Chances | None

    def positions(self, rows: Covariates, band: Reaches, values: Tensor, jitter: Tensor) -> Tensor:
        """Return the model's CDF at ``values`` (m, k). A ``jitter`` of 0 is the foot of a jump, and 1 its top."""
        spread_values = values
        if self.support.is_whole:
            values = values.floor()
            spread_values = values + jitter - 0.5  # a count k stands for the interval from k − ½ to k + ½
        segments = self.support.segments(values)

        low, high = self._gap_levels(band, segments)
        share = (self.shape.cdf(band.positions(spread_values)) - low) / (high - low).clamp(min=_TINY)
        share = share.clamp(0, 1).where(segments % 2 == 0, jitter)  # even segments are gaps, and odd ones atoms

        starts, chances = self._starts_and_chances(rows)
        return starts.gather(1, segments) + share * chances.gather(1, segments)

    def values(self, rows: Covariates, band: Reaches, positions: Tensor) -> Tensor:
        """Return the least values at which the model's CDF reaches ``positions`` (m, k). An infinite one stays so."""
        starts, chances = self._starts_and_chances(rows)
        segments = (torch.searchsorted(starts, positions.contiguous()) - 1).clamp(min=0)
        share = (positions - starts.gather(1, segments)) / chances.gather(1, segments)

        low, high = self._gap_levels(band, segments)
        values = band.values(self.shape.inverse(low + share.clamp(0, 1) * (high - low)))
        if self.support.is_whole:
            values = (values - 0.5).ceil() + 0.0  # the sum turns −0.0 into 0.0

        # An atom's segment is bounded by that atom on both sides, and a gap by the atoms around it.
        ends = _between(-math.inf, self.support.atoms, math.inf)
        values = values.clamp(ends[(segments + 1) // 2], ends[segments // 2 + 1])
        return values.where(positions.isfinite(), positions)

    def snapped(self, values: Tensor) -> Tensor:
        """Return ``values``, but an atom in place of a number that equals it in float32, as 0.3 does float32's 0.3."""
        for atom in self.support.atoms[self.support.atoms != self.support.atoms.round()].tolist():
            values = values.masked_fill(values.float().double() == atom, atom)
        return values

    def _starts_and_chances(self, rows: Covariates) -> tuple[Tensor, Tensor]:
        """Return the model's CDF just below each segment, and each segment's chance, both (m, S)."""
        chances = torch.ones_like(rows.prediction)[:, None] if self.chances is None else self.chances(rows)
        return pad(chances[:, :-1].cumsum(1), (1, 0)), chances

    def _gap_levels(self, band: Reaches, segments: Tensor) -> tuple[Tensor, Tensor]:
        """Return the band's CDF at both ends of each of ``segments`` (m, k) that is a gap."""
        ends = _between(-math.inf, self.support.atoms, math.inf)
        margin = 0.5 if self.support.is_whole else 0.0
        low = self.shape.cdf(band.positions(ends[segments // 2] + margin))
        high = self.shape.cdf(band.positions(ends[segments // 2 + 1] - margin))
        return low, high


def _between(first: float, middle: Tensor, last: float) -> Tensor:
    return torch.cat([middle.new_tensor([first]), middle, middle.new_tensor([last])])
