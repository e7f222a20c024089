"""The methods of a comparison. Each is the user's settings with another score or another calibrator."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.baselines.split import SplitCP
from torch_speedcp._calibrators.speedcp import SpeedCP
from torch_speedcp._common.warning import muted
from torch_speedcp._sets import fitting
from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.results import Result
from torch_speedcp._sets.rows import Examples, Predictions, RowsT
from torch_speedcp._sets.settings import LEARNED, Settings
from torch_speedcp._sets.task_types.pixels_and_tokens import Layout

SPLIT = "split conformal"


@dataclass(frozen=True)
class Method:
    """A calibrated method. Split conformal cannot follow groups that overlap, so it ``ignores_groups`` of that kind."""

    name: str
    calibration: Calibration
    ignores_groups: bool = False

    def sets(self, rows: Predictions) -> Result:
        with muted():  # the table tells of infinite sets
            return self.calibration.sets(_without_groups(rows) if self.ignores_groups else rows, None, None)


@dataclass(frozen=True)
class Methods:
    """The methods in the order of the table. ``default`` is one of them, and ``notes`` tell of those left out."""

    all: list[Method]
    default: Method
    notes: list[str]


def check_calibrators(calibrators: Any) -> dict[str, Calibrator]:
    """Return the user's further calibrators by their names."""
    if calibrators is None:
        return {}
    if not isinstance(calibrators, Mapping) or not all(isinstance(value, Calibrator) for value in calibrators.values()):
        raise ValueError(
            f'calibrators must map names to unfitted calibrators, such as {{"RLCP": RLCP()}}, not {calibrators!r}'
        )
    return {str(name): calibrator for name, calibrator in calibrators.items()}


def calibrated_methods(
    settings: Settings,
    held_out: list[Examples],
    training: Examples | None,
    layout: Layout | None,
    calibrators: dict[str, Calibrator],
) -> Methods:
    """Calibrate every method exactly as a user would who passed its options.

    ``held_out`` has the calibration rows and then any tuning rows. Only the default method may warn or fail, since its
    troubles are those of the data. Another method that the options or the model rule out gets a note.
    """
    settings = replace(settings, distribution=False)
    plain = _default_settings(settings)
    is_untouched = plain.score is None and plain.calibrator is None
    default_name = "SpeedCP, default" if is_untouched else "SpeedCP"
    default = Method(default_name, fitting.fit(plain, list(held_out), None, layout))

    groups_overlap = held_out[0].groups is not None and held_out[0].groups.shape[1:].numel() > 1

    methods = []
    notes = []
    for name, changes in _changes_by_method(settings, default_name, calibrators).items():
        if name == default_name:
            methods.append(default)
            continue
        ignores_groups = name == SPLIT and groups_overlap
        rows = [_without_groups(examples) if ignores_groups else examples for examples in held_out]
        try:
            with muted():
                changed = replace(plain, **changes)
                calibration = fitting.fit(changed, rows, training if changed.uses_training_rows else None, layout)
        except ValueError as error:
            notes.append(f"Left out: {name}, since {_cause(error)}.")
        else:
            methods.append(Method(name, calibration, ignores_groups))
    return Methods(methods, default, notes)


def _changes_by_method(
    settings: Settings, default_name: str, calibrators: dict[str, Calibrator]
) -> dict[str, dict[str, Any]]:
    """Return the options in which each method differs from the default one, in the order of the table."""
    learned = {f"SpeedCP, {score}": {"score": score} for score in (settings.learned_score or LEARNED, LEARNED)}
    if not isinstance(settings.calibrator, SpeedCP | SplitCP | None):
        calibrators = {type(settings.calibrator).__name__: settings.calibrator, **calibrators}
    for name in calibrators:
        if name in (*learned, default_name, SPLIT):
            raise ValueError(f"the comparison already has a method named {name!r}; give your calibrator another name")
    others = {name: {"calibrator": calibrator} for name, calibrator in calibrators.items()}
    split: dict[str, Any] = {
        "calibrator": SplitCP(seed=settings.template.seed),
        "embedding": None,
        "tune_fraction": None,
    }
    if settings.groups in ("latent_cluster", "dominant_topic"):
        split["groups"] = None
    return {**learned, default_name: {}, **others, SPLIT: split}


def _default_settings(settings: Settings) -> Settings:
    """Return the settings without a learned score, and without a calibrator other than ``SpeedCP``."""
    return replace(
        settings,
        alpha=settings.template.alpha,
        score=None if settings.learned_score else settings.score,
        calibrator=settings.calibrator if isinstance(settings.calibrator, SpeedCP) else None,
    )


def _without_groups(rows: RowsT) -> RowsT:
    return replace(rows, groups=None)


def _cause(error: ValueError) -> str:
    """Return an error's message without its advice, which follows a semicolon and is not meant for this call."""
    return str(error).partition("; ")[0].rstrip(".")
