"""The one interface through which a task gets its cutoffs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Protocol

from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.cutoffs import Candidates, Cutoffs

__all__ = ["PRIVATE_STREAM", "Candidates", "Cutoffs", "Rule"]

#: No process predicts on this stream of draws, so the package may use it for questions of its own.
PRIVATE_STREAM = 2**31


class Rule(Protocol):
    """Gives each test point the largest score that its set admits.

    ``PerTarget`` is the rule of a fit. Another rule may wrap it, as the one that follows drift does.
    """

    @property
    def calibrators(self) -> list[Calibrator]:
        """The fitted calibrator of each column of scores."""

    def cutoffs(
        self,
        z: Tensor,
        groups: Tensor | None,
        features: Tensor | None,
        alphas: Sequence[Sequence[float]],
        randomize: bool,
        stream: int,
        candidates: Candidates | None = None,
    ) -> Cutoffs:
        """Return the cutoffs of m test points at each of L levels. A point has one draw for all of its levels.

        Args:
            z, groups, features: the test points, as ``check_points`` returns them. ``features`` may be (m, t, f).
            alphas: the miscoverage of each of the t columns at each level, (L, t).
            randomize: whether cutoffs are drawn, for exact coverage.
            stream: the number of this process, which has its own draws.
            candidates: asks for a cutoff for each candidate label, which then takes the place of ``groups``.
        """
