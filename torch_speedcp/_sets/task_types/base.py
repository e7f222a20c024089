"""What every task provides: from examples to scores, and from cutoffs back to sets."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Self

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.defaults import default_calibrator
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.online.centre import Centre
from torch_speedcp._sets.results import Result
from torch_speedcp._sets.rows import Examples, Predictions
from torch_speedcp._sets.settings import Settings


@dataclass(slots=True)
class Request:
    """One call for sets at each of ``alphas``. ``draws`` are for a randomised score, and ``stream`` is the rank.

    ``centre`` moves the intervals of a calibration that has been updated.
    """

    columns: PerTarget
    alphas: list[float]
    randomize: bool
    draws: Draws
    stream: int
    centre: Centre | None = None


class Task(ABC):
    """A frozen dataclass, which its ``kind`` names in stored state. Every tensor here is on the CPU.

    A fit calls ``read``, then ``learn`` if the task ``learns``, and then ``table`` for each set of rows.
    """

    kind: ClassVar[str]
    #: Targets equal to this are missing.
    ignore_index: float | None

    @classmethod  # noqa: B027
    def require_suited(cls, settings: Settings) -> None:
        """Refuse options that this task cannot follow."""

    @classmethod
    @abstractmethod
    def read(cls, settings: Settings, parts: list[Examples]) -> tuple[Self, list[Examples]]:
        """Check the calibration rows and any tuning rows. They come back with their targets in one form."""

    @abstractmethod
    def checked(self, rows: Examples) -> Examples:
        """The rows that have a target, with it in the form that ``table`` takes."""

    @property
    def learns(self) -> bool:
        """Whether the score itself needs rows that do not calibrate."""
        return False

    def learn(self, tuning: Examples | None, training: Examples | None, settings: Settings) -> Self:
        """``tuning`` is None if there are too few rows. ``training`` has not been through ``read``."""
        return self

    def calibrator(self, settings: Settings, n_rows: int) -> Calibrator:
        """The unfitted calibrator for ``n_rows`` held-out rows. It is asked for before ``learn``."""
        return settings.applied_to(default_calibrator(settings.recipe, n_rows))

    def for_calibration_on(self, n_rows: int, tuning: Examples | None, settings: Settings) -> Self:
        """The task once it is known that the quantile is fitted on ``n_rows``."""
        return self

    @abstractmethod
    def table(self, rows: Examples, draws: Draws | None) -> Rows:
        """The scores of ``rows``, with one column for each calibrator."""

    def expanded(self, table: Rows) -> Rows:
        """The rows that calibrate, if an example gives several."""
        return table

    def calibrated_on(self, table: Rows, calibrator: Calibrator) -> Self:
        """The task once it is known that the rows of ``table`` calibrate."""
        return self

    def levels(self, alpha: float, n_columns: int) -> list[float]:
        """The α of each column."""
        return [alpha] * n_columns

    def column_name(self, number: int) -> str:
        return f"target {number}"

    def draw_keys(self, rows: Predictions) -> Tensor | None:
        """What the draws of a randomised score depend on, (m, p); None if the score is not randomised."""
        return None

    def strata(self, rows: Examples) -> Tensor | None:
        """Labels (n,) by which independent rows may be sorted, so that their neighbours' scores are alike."""
        return rows.groups if rows.groups is not None and rows.groups.ndim == 1 else None

    @abstractmethod
    def sets(self, rows: Predictions, request: Request) -> list[Result]:
        """One result for each α."""

    def missed(self, result: Any, target: Tensor) -> Tensor:
        """Whether each column's bound misses its ``checked`` target, (m, n_columns)."""
        return ~result.covers(target.nan_to_num())[:, None]

    def floor_levels(self, alphas: list[float]) -> list[float | None]:
        """For each column, the quantile above which a score is a size that scales with the noise; None for log-odds."""
        return [None] * len(alphas)

    def details(self, result: Any, target: Tensor, covered: Tensor, counted: Tensor) -> dict[str, tuple[Any, Any]]:
        """Further shares that a test should report, each as (hits, out of). ``covered`` and ``counted`` are (m, t)."""
        return {}

    @abstractmethod
    def describe(self) -> str:
        """One line or more for ``summary``."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Tensors and builtins."""

    @classmethod
    @abstractmethod
    def from_state_dict(cls, state: dict[str, Any], own_score: Any) -> Self: ...


def joined_features(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """Linear features side by side. ``first`` may have an axis of columns, (m, t, f)."""
    if first is None or second is None:
        return second if first is None else first
    return torch.cat([first, second if first.ndim == 2 else second[:, None].expand(-1, first.shape[1], -1)], -1)
