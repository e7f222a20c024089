"""The value of a band at some inputs."""

from __future__ import annotations

from typing import NamedTuple

from torch import Tensor


class Reaches(NamedTuple):
    """A band's ``centre``, and how far it reaches ``below`` and ``above`` that."""

    centre: Tensor
    below: Tensor
    above: Tensor

    def positions(self, values: Tensor) -> Tensor:
        """Return where ``values`` lie in the band: 0 at the centre, and about ±1 at the edges."""
        return (values - self.centre) / self.below.where(values < self.centre, self.above)

    def values(self, positions: Tensor) -> Tensor:
        """Return the values that lie at ``positions``."""
        return self.centre + positions * self.below.where(positions < 0, self.above)

    def of_target(self, column: int) -> Reaches:
        """Return one target's band (m, 1), from that of all targets (m, t, 1)."""
        return Reaches(self.centre[:, column], self.below[:, column], self.above[:, column])
