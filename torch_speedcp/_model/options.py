"""The settings of a model's calibration, checked before any training starts."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.projections import PCA
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._model.reader import Code
from torch_speedcp._model.scores import RegressionScore, Score

_LATENT_GROUPS = {"latent_cluster": 5, "dominant_topic": "dominant"}


@dataclass
class Options:
    """See ``ConformalHead`` for the meaning of each."""

    calibrator: Calibrator
    recipe: str
    code: Code
    task: str | None
    score: Score | None
    layer: str | None
    output_key: int | str | None
    by_predicted_label: bool
    mask: Any
    multi_target: str
    bounds: Any
    allow_empty: bool
    outputs: str | None
    ignore_index: int | None
    first_label: int | None

    def __post_init__(self) -> None:
        require_choice("task", self.task, (None, "regression", "classification"))
        require_choice("multi_target", self.multi_target, ("each", "joint"))
        require_choice("outputs", self.outputs, (None, "logits", "probabilities"))
        for name in self.code.names():
            if not callable(getattr(self.code, name)):
                raise ValueError(f"{name} must be a function, not {getattr(self.code, name)!r}")
        if self.layer is not None and (self.code.embed or not isinstance(self.layer, str)):
            raise ValueError("layer must be a name from model.named_modules(), and cannot be combined with embed")
        if self.score is not None:
            implied = "regression" if isinstance(self.score, RegressionScore) else "classification"
            if self.task not in (None, implied):
                raise ValueError(f"score={self.score!r} is for {implied}, but task={self.task!r}; change one of them")
            self.task = implied
        if self.task is not None:
            self.require_suited_to(self.task)
        self.bounds = None if self.bounds is None else _checked_bounds(self.bounds)

    def require_suited_to(self, task: str) -> None:
        if task == "regression" and self.by_predicted_label:
            raise ValueError('groups="predicted_label" needs a classifier; use "latent_cluster" or a function')
        if task == "classification" and self.bounds is not None:
            raise ValueError(
                'bounds are for regression, but this is classification; drop them, or pass task="regression"'
            )


def chosen_calibrator(calibrator: Any, recipe: str, groups: str | None, changes: dict[str, Any]) -> Calibrator:
    """The default or given calibrator, with the ``changes`` that are not None and any latent ``groups``."""
    require_choice("recipe", recipe, ("default", "paper"))
    if calibrator is None:
        calibrator = SpeedCP(embedding="pca") if recipe == "paper" else SpeedCP(embedding=PCA(16), selection="guided")
    if not isinstance(calibrator, Calibrator):
        raise ValueError(f"calibrator must be an instance of SpeedCP or of a baseline, not {calibrator!r}")
    require_choice("groups, unless it is a function,", groups, (None, "predicted_label", *_LATENT_GROUPS))
    changes = {name: value for name, value in changes.items() if value is not None}
    if groups in _LATENT_GROUPS and not getattr(calibrator, "latent_groups", None):
        changes["latent_groups"] = _LATENT_GROUPS[groups]
    return calibrator._replaced(changes)


def require_choice(name: str, value: Any, choices: tuple[str | None, ...]) -> None:
    if not isinstance(value, str | None) or value not in choices:
        raise ValueError(f"{name} must be one of {choices}, not {value!r}")


def _checked_bounds(bounds: Any) -> list[float]:
    try:
        low, high = bounds
        low, high = -math.inf if low is None else float(low), math.inf if high is None else float(high)
        if low < high:
            return [low, high]
    except (TypeError, ValueError):
        pass
    raise ValueError(f"bounds must be (low, high) with low < high and None for no limit, not {bounds!r}")
