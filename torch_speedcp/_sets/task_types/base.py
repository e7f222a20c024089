"""What every task provides: from examples to scores, and from cutoffs back to sets."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, Literal, Self

import torch
from torch import Tensor

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.defaults import default_calibrator
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.online.centre import Centre
from torch_speedcp._calibrators.rule import Candidates, Cutoffs, Rule
from torch_speedcp._calibrators.top_down import cutoffs_from_the_top
from torch_speedcp._sets.class_names import ClassNames
from torch_speedcp._sets.fit_warnings import FinishedFit
from torch_speedcp._sets.results import Result
from torch_speedcp._sets.rows import Examples, Predictions
from torch_speedcp._sets.settings import Settings

GroupedBy = Literal["label", "predicted_label"]


@dataclass(slots=True)
class Request:
    """One call for sets at each of ``alphas``, whose cutoffs come from ``rule``.

    ``draws`` are for a randomised score, and ``stream`` is the number of this process. ``centre`` moves the intervals
    of a calibration that has been updated.

    A request for p-values may carry their ``target``, and then has falling ``alphas``. Its sets need only be right
    about that target, down to the first level that holds it. A task may ignore this, or save work with ``top_down``.
    """

    rule: Rule
    alphas: list[float]
    randomize: bool
    draws: Draws
    stream: int
    centre: Centre | None = None
    target: Tensor | None = None

    def cutoffs(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, candidates: Candidates | None = None
    ) -> Cutoffs:
        """Ask the rule of a task that has one column of scores. The values are (L, m, 1), or (L, m, C)."""
        levels = [[alpha] for alpha in self.alphas]
        return self.rule.cutoffs(z, groups, features, levels, self.randomize, self.stream, candidates)

    def cutoffs_from_the_top(
        self, z: Tensor, groups: Tensor | None, features: Tensor | None, alphas: list[list[float]], scores: Tensor
    ) -> Cutoffs:
        """Ask for the cutoffs (L, m, t) that the p-values of the target's ``scores`` (m, t) need."""
        calibrators = self.rule.calibrators
        return cutoffs_from_the_top(calibrators, z, groups, features, alphas, self.randomize, self.stream, scores)


class Task(ABC):
    """A kind of prediction problem, with its nonconformity score. A subclass is a frozen dataclass.

    A fit calls ``read``, then ``learn`` if the task ``learns``, ``for_calibration_on``, ``table`` for the held-out
    rows, ``calibrated_on`` and ``review``. A request calls ``sets``. Every tensor here is on the CPU.
    """

    #: The name of this class in stored state.
    kind: ClassVar[str]
    #: The value of ``task=`` that it serves.
    family: ClassVar[str]
    #: Whether its results are ``Intervals``, and not ``LabelSets``.
    gives_intervals: ClassVar[bool] = False
    #: Whether its target has a column for each output, so that a frame of targets is matched by name.
    has_target_columns: ClassVar[bool] = False
    #: Whether ``sets`` keeps its own memory small, so that all positions of a batch may be passed at once.
    makes_its_own_blocks: ClassVar[bool] = False

    #: Targets equal to this are missing.
    ignore_index: float | None
    #: Whether it controls recall, and not coverage.
    recall: bool = False
    #: Which label is each row's group, if any.
    grouped_by: GroupedBy | None = None

    # What a task must provide.

    @classmethod
    @abstractmethod
    def read(cls, settings: Settings, parts: list[Examples]) -> tuple[Self, list[Examples]]:
        """Return the task for these data, and each of ``parts`` as ``checked`` gives it.

        ``parts`` holds the held-out rows, followed by the tuning rows if the user gave separate ones.
        """

    @abstractmethod
    def checked(self, rows: Examples) -> Examples:
        """Return the rows that have a target, with it in the form that ``table`` takes."""

    @abstractmethod
    def table(self, rows: Examples, draws: Draws | None) -> Rows:
        """Return the scores (n, t) of ``rows``, with one column for each calibrator, and their groups and features."""

    @abstractmethod
    def sets(self, rows: Predictions, request: Request) -> list[Result]:
        """Return one result for each α of the request."""

    @abstractmethod
    def describe(self) -> str:
        """Return one line or more for the summary."""

    @abstractmethod
    def state_dict(self) -> dict[str, Any]:
        """Return the fields as tensors and builtins."""

    @classmethod
    @abstractmethod
    def from_state_dict(cls, state: dict[str, Any], own_score: Any) -> Self:
        """Rebuild the task. ``own_score`` is the user's own score object, if one was used."""

    # Steps of a fit that a task may take part in.

    @classmethod  # noqa: B027
    def require_suited(cls, settings: Settings) -> None:
        """Refuse options that this task cannot follow."""

    def calibrator(self, settings: Settings, n_rows: int) -> Calibrator:
        """Return the unfitted calibrator for ``n_rows`` held-out rows. It is asked for before ``learn``."""
        return settings.applied_to(default_calibrator(settings.recipe, n_rows))

    def has_missing_targets(self, rows: Examples) -> bool:
        """Return whether some of the checked ``rows`` have a score in only some of the columns."""
        return False

    @property
    def learns(self) -> bool:
        """Whether the score itself needs rows that do not calibrate."""
        return False

    def learn(self, tuning: Examples | None, training: Examples | None, settings: Settings) -> Self:
        """Return the task with its score learned.

        ``tuning`` is None if there are too few rows. ``training`` has not been through ``read``.
        """
        return self

    def for_calibration_on(self, n_rows: int, tuning: Examples | None, settings: Settings) -> Self:
        """Return the task once it is known that the quantile is fitted on ``n_rows``."""
        return self

    def expanded(self, table: Rows) -> Rows:
        """Return the rows that calibrate, if one example gives several."""
        return table

    def calibrated_on(self, table: Rows, calibrator: Calibrator, classes: ClassNames | None) -> Self:
        """Return the task once it is known that the rows of ``table`` calibrate. Pooled rows have subjects."""
        return self

    def review(self, fit: FinishedFit) -> None:  # noqa: B027
        """Warn of signs that the sets will not be what the user hopes for."""

    def draw_keys(self, rows: Predictions) -> Tensor | None:
        """Return what the draws of a randomised score depend on, (m, p), or None if the score is not randomised."""
        return None

    def strata(self, rows: Examples) -> Tensor | None:
        """Return labels (n,) by which independent rows may be sorted, so that their neighbours' scores are alike."""
        return rows.groups if rows.groups is not None and rows.groups.ndim == 1 else None

    # The columns of scores.

    @property
    def given_score(self) -> Any:
        """The score object, if the task has one."""
        return None

    @property
    def columns_per_target(self) -> int:
        return 1

    def levels(self, alpha: float, n_columns: int) -> list[float]:
        """Return the α of each column."""
        return [alpha] * n_columns

    def column_name(self, number: int) -> str:
        return f"target {number}"

    # Judging sets against their targets, for updates and for the test log.

    def condensed(self, rows: Examples, settings: Settings) -> Examples:
        """Return new rows in the form in which a fit keeps its own, which ``checked`` takes."""
        return rows

    def missed(self, result: Any, target: Tensor) -> Tensor:
        """Return whether each column's bound misses its ``checked`` target, (m, n_columns)."""
        return ~result.covers(target.nan_to_num())[:, None]

    def floor_levels(self, alphas: list[float]) -> list[float | None]:
        """Return, for each column, where ``update`` should place the zero of its scores.

        When the noise grows, ``update`` multiplies a cutoff's distance from that zero. An entry is the quantile level
        of the calibration scores at which the zero lies, or 0 for scores that are sizes already. None is for scores
        such as log-odds, whose cutoffs are shifted and not multiplied.
        """
        return [None] * len(alphas)

    @property
    def target_bounds(self) -> list[float]:
        """The least and the greatest value that a target can have."""
        return [-math.inf, math.inf]

    @property
    def has_movable_centre(self) -> bool:
        """Whether an update may shift its sets to follow a bias. If so, it provides ``bounds_before_moving``."""
        return False

    def bounds_before_moving(self, rows: Predictions, result: Result) -> tuple[Tensor, Tensor]:
        """Return the ends that the cutoffs of a ``result`` give, before any offset and any clipping."""
        raise NotImplementedError

    def details(self, result: Any, target: Tensor, covered: Tensor, counted: Tensor) -> dict[str, tuple[Any, Any]]:
        """Return further shares that a test reports, each as (hits, out of). ``covered`` and ``counted`` are (m, t)."""
        return {}


def joined_features(first: Tensor | None, second: Tensor | None) -> Tensor | None:
    """Return linear features side by side. ``first`` may have an axis of columns, (m, t, f)."""
    if first is None:
        return second
    if second is None:
        return first
    if first.ndim == 3:
        second = second[:, None].expand(-1, first.shape[1], -1)
    return torch.cat([first, second], -1)
