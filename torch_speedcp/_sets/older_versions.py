"""Bringing the stored state of a calibration from format versions 1 to 3 into today's form."""

from __future__ import annotations

import math
from dataclasses import asdict
from typing import Any

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._sets.plan import FitPlan, Groups, RuleKind, Unit
from torch_speedcp._sets.task_types.base import Task


def upgraded(state: dict[str, Any], calibrator: Calibrator) -> dict[str, Any]:
    """Return ``state`` with today's keys. ``calibrator`` is the first of those that were stored with it."""
    if state["format_version"] == 1:
        state = _from_version_1(state, calibrator.alpha)
    if "plan" not in state:
        state = {**state, "plan": asdict(_plan_behind(state, calibrator))}
    return state


def options_of_version_1(task: Task) -> dict[str, Any]:
    """Return the options behind a task of format version 1, as ``Settings.plain_options`` would give them."""
    fields = vars(task)
    return {
        "calibrator": True,
        "score": True,
        "groups": task.grouped_by,
        "bounds": fields.get("bounds"),
        "allow_empty": fields["allow_empty"],
        "first_label": fields.get("first_label"),
        "multi_target": "each" if fields.get("scales") is None else "joint",
    }


def _from_version_1(state: dict[str, Any], alpha: float) -> dict[str, Any]:
    task = dict(state["task"])
    reading = state["reader"]["plan"]
    n_outputs = math.prod(reading["output_shape"])
    if task["kind"] == "classification":
        if task.pop("probabilities"):
            task["form"] = "probabilities"
        else:
            task["form"] = "activated" if reading["logits"] else "logits"
        task["n_classes"] = max(2, n_outputs)
        task["grouped_by"] = "predicted_label" if state["by_predicted_label"] else None
    return {**state, "task": task, "alpha": alpha, "n_outputs": n_outputs, "layout": None, "notes": []}


def _plan_behind(state: dict[str, Any], calibrator: Calibrator) -> FitPlan:
    """Recover the plan. Subjects were recorded only in the ``notes`` of the summary, whose words are fixed."""
    task = state["task"]
    topics = {note.partition(":")[0] for note in state["notes"]}
    recall = bool(task.get("recall"))

    unit: Unit = "row"
    if state["layout"]:
        unit = "image"
    elif "unit" in topics:
        unit = "subject"

    groups: Groups | None = "label" if task.get("by_label") else task.get("grouped_by")
    if groups is None and calibrator._layout["groups"] is not None:
        groups = "labels" if calibrator._layout["groups"] == -1 else "memberships"

    rule: RuleKind = "each row"
    if unit != "row" or recall:
        rule = "pooled" if calibrator._kind == "pooled" else "one row"
    return FitPlan(unit, recall, groups, calibrator._has_latent_groups, rule, learned_in_sample="caveat" in topics)
