"""The statistical options, checked before any data is read."""

from __future__ import annotations

import math
import numbers
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.defaults import default_calibrator
from torch_speedcp._calibrators.group_names import group_name
from torch_speedcp._calibrators.inputs import check_count, check_number
from torch_speedcp._common.warning import warn
from torch_speedcp._sets.class_names import ClassNames, checked_classes, first_label_of, not_a_classifier
from torch_speedcp._sets.scores import ClassificationScore, RegressionScore, as_score

LEARNED = "learned"
GRAPH = "graph"
#: The names of scores that a task learns on the tuning rows. Each has its entries in ``task_types/registry.py``.
LEARNED_SCORES = (LEARNED, GRAPH)
_LATENT_GROUPS = {"latent_cluster": 5, "dominant_topic": "dominant"}
_CALIBRATOR_OPTIONS = ("alpha", "embedding", "tune_fraction", "randomize", "seed")


@dataclass
class Settings:
    """The options of ``ConformalLayer``, whose docstring says what each means. The last two come from the model.

    ``usual_ignore_index`` is for labels, if none is given. ``classes_vary`` says that the classes are the positions of
    an input, whose number differs from batch to batch.
    """

    alpha: float | None = None
    task: str | None = None
    recipe: str = "default"
    calibrator: Calibrator | None = None
    embedding: Any = None
    tune_fraction: float | None = None
    randomize: bool | None = None
    seed: int | None = None
    score: Any = None
    groups: str | None = None
    multi_target: str = "each"
    bounds: Any = None
    tails: Any = None
    allow_empty: bool = True
    outputs: str | None = None
    ignore_index: float | None = None
    first_label: int | None = None
    progress: bool = True
    risk: str | None = None
    distribution: bool = False
    classes: Any = None
    usual_ignore_index: int = -100
    classes_vary: bool = False

    def __post_init__(self) -> None:
        self._check_choices()
        self._read_score()
        self.ignore_index = check_ignore_index(self.ignore_index)
        self.allow_empty = bool(self.allow_empty)
        if self.first_label is not None:
            self.first_label = check_count(self.first_label, "first_label", -(2**31))
        if self.classes is not None:
            self.classes = checked_classes(self.classes)
            # Names are turned into labels before the first label could be inferred, so it is fixed here.
            self.first_label = first_label_of(self.classes, self.first_label)
            if self.task == "regression":
                raise not_a_classifier()
        if self.bounds is not None:
            self.bounds = _checked_bounds(self.bounds)
        if self.tails is not None:
            self.tails = _checked_tails(self.tails, self.alpha)
            self.alpha = sum(self.tails)
        template = self.template  # which checks the calibrator's options
        if self.tails is not None and template._group_alpha:
            raise ValueError("group_alpha would set the level of each side in place of tails; drop one of the two")

    def _check_choices(self) -> None:
        """Check the options that have a few possible values. The registry of tasks checks ``task``."""
        require_choice("recipe", self.recipe, ("default", "paper"))
        require_choice(
            "groups, unless it is a function,", self.groups, (None, "label", "predicted_label", *_LATENT_GROUPS)
        )
        require_choice("risk", self.risk, (None, "recall"))
        require_choice("multi_target", self.multi_target, ("each", "joint"))
        require_choice("outputs", self.outputs, (None, "logits", "probabilities"))
        if not isinstance(self.distribution, bool):
            raise ValueError(f"distribution must be True or False, not {self.distribution!r}")
        if not isinstance(self.calibrator, Calibrator | None):
            raise ValueError(f"calibrator must be an instance of SpeedCP or of a baseline, not {self.calibrator!r}")

    def _read_score(self) -> None:
        """Make ``score`` None, the name of a learned score, or a score object, which implies the task."""
        if isinstance(self.score, str) and self.score.lower() in LEARNED_SCORES:
            self.score = self.score.lower()
            if self.score == GRAPH and self.task is None:
                self.task = "classification"
            return
        self.score = as_score(self.score)
        if isinstance(self.score, RegressionScore | ClassificationScore):
            implied = "regression" if isinstance(self.score, RegressionScore) else "classification"
            if self.task not in (None, implied):
                raise ValueError(f"score={self.score!r} is for {implied}, but task={self.task!r}; change one of them")
            self.task = implied

    @cached_property
    def template(self) -> Calibrator:
        """The unfitted calibrator, before a task has adapted it. Its α, seed and randomisation are final."""
        return self.applied_to(default_calibrator(self.recipe, 0))

    @property
    def learned_score(self) -> str | None:
        """The name of the score, if it is one that is learned."""
        return self.score if isinstance(self.score, str) else None

    @property
    def class_names(self) -> ClassNames | None:
        """How to turn the names in a target into numbers, if ``classes`` are given."""
        if self.classes is None:
            return None
        return ClassNames(self.classes, self.first_label or 0, multilabel=self.task == "multilabel")

    @property
    def label_to_skip(self) -> float:
        return self.usual_ignore_index if self.ignore_index is None else self.ignore_index

    @property
    def uses_training_rows(self) -> bool:
        return self.score == LEARNED and self.task != "multilabel"

    def review_training_rows(self, name: str) -> None:
        """Refuse, or warn of, training rows that the user gave as ``name`` and that would not be used."""
        if self.score != LEARNED:
            raise ValueError(f'{name} is only for score="learned"; pass that too, or leave it out')
        if not self.uses_training_rows:
            warn_of_no_effect(name, "a multilabel score is learned from the tuning rows alone")

    def applied_to(self, default: Calibrator) -> Calibrator:
        """Return the user's calibrator or else ``default``, with the options that replace its own."""
        calibrator = default if self.calibrator is None else self.calibrator
        changes = {name: getattr(self, name) for name in _CALIBRATOR_OPTIONS if getattr(self, name) is not None}
        if self.groups in _LATENT_GROUPS:
            wanted = _LATENT_GROUPS[self.groups]
            present = calibrator._wanted_latent_groups
            if present is None:
                changes["latent_groups"] = wanted
            elif type(present) is not type(wanted):
                warn_of_no_effect(f"groups={self.groups!r}", f"the calibrator has latent_groups={present!r}")
        if self.class_names and calibrator._group_alpha and self.groups in ("label", "predicted_label"):
            changes["group_alpha"] = {
                self.class_names.label_of(group_name(group)): alpha for group, alpha in calibrator._group_alpha.items()
            }
        return calibrator._replaced(changes)

    def options(self) -> dict[str, Any]:
        """Return the constructor's arguments."""
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def plain_options(self) -> dict[str, Any]:
        """Return the options as builtins. The calibrators and the task store the objects, so those are only flagged."""
        options = self.options()
        for name in _CALIBRATOR_OPTIONS:
            if options[name] is not None:
                options[name] = getattr(self.template, name)
        options["calibrator"] = self.calibrator is not None
        options["embedding"] = self.embedding is not None
        options["score"] = self.learned_score or self.score is not None
        return options


def warn_of_no_effect(option: str, reason: str) -> None:
    warn(f"{option} has no effect, since {reason}; leave it out.")


def require_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}")


def check_ignore_index(value: Any) -> float | None:
    if getattr(value, "ndim", None) == 0:
        value = value.item()
    if value is not None and (isinstance(value, bool) or not isinstance(value, numbers.Real)):
        raise ValueError(f'ignore_index must be a number or float("nan"), not {value!r}')
    return value  # type: ignore[return-value]


def _checked_bounds(bounds: Any) -> list[float]:
    try:
        low, high = bounds
        low = -math.inf if low is None else float(low)
        high = math.inf if high is None else float(high)
        if low < high:
            return [low, high]
    except (TypeError, ValueError):
        pass
    raise ValueError(f"bounds must be (low, high) with low < high and None for no limit, not {bounds!r}")


def _checked_tails(tails: Any, alpha: float | None) -> list[float]:
    if not isinstance(tails, tuple | list) or len(tails) != 2:
        raise ValueError(f"tails must be (below, above), the share of misses on each side, not {tails!r}")
    levels = [check_number(level, "each of tails", 0, 1, include_low=True) for level in tails]
    total = check_number(sum(levels), "the sum of tails", 0, 1)
    if alpha is not None and not math.isclose(check_number(alpha, "alpha", 0, 1), total):
        raise ValueError(f"tails={tuple(tails)} allow {total:g} of misses, but alpha={alpha}; leave alpha out")
    return levels
