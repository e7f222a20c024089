"""The choices of one fit, which are made once and stored with the calibration.

Code that must behave differently for subjects, recall or groups reads these fields. ``planning.py`` makes them.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

Unit = Literal["row", "subject", "image"]
Groups = Literal["labels", "memberships", "label", "predicted_label"]
RuleKind = Literal["each row", "pooled", "one row"]
OneRowReason = Literal["features", "overlapping groups", "calibrator", "small group", "small subjects"]


@dataclass(frozen=True)
class FitPlan:
    """What a fit chose. The score is chosen with the task, which is stored beside this.

    Attributes:
        unit: what is exchangeable, and so goes whole to the tuning side or to the calibration side. An "image" is
            any input that has positions, such as a sentence.
        recall: whether the guarantee is on the share of a unit's true labels, or of its rows of each class.
        groups: the user's "labels" or "memberships", or each row's true "label" or "predicted_label".
        latent_groups: whether groups are also found in the latent space.
        rule: what calibrates. With "each row", every row is a unit. Where a unit has several scores, either all of
            them are "pooled" in a weighted quantile, or "one row" of each unit is drawn for the calibrator.
        one_row_reason: why the rows could not be pooled. Format versions up to 3 did not store it.
        learned_in_sample: whether the score was learned on the calibration rows, so that coverage is approximate.
    """

    unit: Unit
    recall: bool
    groups: Groups | None
    latent_groups: bool
    rule: RuleKind
    one_row_reason: OneRowReason | None = None
    learned_in_sample: bool = False

    @property
    def has_subjects(self) -> bool:
        """Whether several rows may belong to one unit."""
        return self.unit != "row"

    @property
    def rows_count_alone(self) -> bool:
        """Whether each row is a unit and has one score in each column."""
        return self.rule == "each row"
