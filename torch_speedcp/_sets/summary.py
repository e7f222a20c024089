"""The words of ``summary()``, built from a calibration's fields. Nothing reads them back.

A task describes itself in ``Task.describe``, and a calibrator in ``_calibrators/descriptions.py``.
"""

from __future__ import annotations

from torch_speedcp._calibrators.descriptions import GroupSize, group_lines, listed, percent
from torch_speedcp._calibrators.levels import rows_needed
from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.outlook import Outlook

_WHY_ONE_ROW = {
    "features": "there are features",
    "overlapping groups": "the groups overlap",
    "calibrator": "the calibrator cannot weigh its rows",
    "small group": "a group is small",
    "small subjects": "subjects have few rows",
}


def summary_of(calibration: Calibration) -> str:
    """Say first what a user of the sets needs to know, and then how they were made."""
    task_line, *learned_lines = calibration.task.describe().splitlines()
    first = calibration.rule.calibrators[0]
    lines = [f"task: {task_line}"]
    if not calibration.updates.moves_cutoffs:
        lines += _guarantee(calibration)
    lines += calibration.updates.summary_lines(calibration.alpha, first._group_alpha, first._group_in_words)
    if calibration.plan.has_subjects:
        lines.append(f"unit: {_unit(calibration)}; {_rows_of_a_unit(calibration)}")
    lines += _sizes(calibration)
    lines += _shortages(calibration)

    lines += ["", *learned_lines, *_calibrators(calibration)]
    if calibration.distribution is not None:
        count = max(len(ranked.scores) for ranked in calibration.distribution.ranked)
        lines.append(f"distribution: quantiles and cdf, calibrated on {count:,} rows, overall and in each group")
    return "\n".join(lines)


def _guarantee(calibration: Calibration) -> list[str]:
    """Say what is promised, and what weakens the promise."""
    first = calibration.rule.calibrators[0]
    units = {"row": "rows", "subject": "subjects", "image": "images or sentences"}[calibration.plan.unit]
    lines = [
        f"guarantee: at least {percent(1 - calibration.alpha)} of {_promise(calibration)}{_where(calibration)}, on "
        f"average over calibrations and new {units} drawn like the held-out ones"
    ]
    if calibration.plan.learned_in_sample:
        lines.append("caveat: the score was learned on the calibration rows, so coverage is approximate only")
    return lines + [f"caveat: {caveat}" for caveat in first._caveats()]


def _where(calibration: Calibration) -> str:
    """Return a clause on the groups in which the promise holds, if there are any."""
    first = calibration.rule.calibrators[0]
    if calibration.task.grouped_by == "label" and not first._group_alpha:
        return ", for each true class"
    where = first._where_it_holds()
    return "" if where == "overall" else f", {where}"


def _promise(calibration: Calibration) -> str:
    """Return the words that follow "at least 90% of"."""
    task = calibration.task
    if calibration.plan.recall:
        return "the true labels are in their sets"
    if task.family == "multilabel":
        return "the sets hold all of their true labels"
    if not task.gives_intervals:
        return "the sets hold the true label"
    if getattr(task, "scales", None) is not None:
        return "the rows have all of their targets in their intervals"
    if len(calibration.rule.calibrators) > task.columns_per_target:
        return "each target's intervals hold it"
    return "the intervals hold their target"


def _sizes(calibration: Calibration) -> list[str]:
    """Say how large the sets are, and how many are empty or infinite."""
    outlook = calibration.outlook
    task = calibration.task
    if outlook is None:
        return [
            "set size: not known. Earlier releases did not record it, nor is it measured for a large vocabulary; "
            "look at the size of some sets",
            _empty_sets(calibration),
        ]
    rows = "rows" if calibration.layout is None else "positions"
    source = f"on {outlook.n_rows} held-out {rows}"
    if calibration.layout is not None and calibration.plan.recall:
        source += ", among which rare classes are over-represented"
    if task.gives_intervals:
        lines = [f"set size: {_widths(outlook, calibration.names.get('target'))} ({source})"]
    else:
        lines = [f"set size: {outlook.mean_sizes[0]:.3g} labels on average{_usual_sizes(outlook)} ({source})"]
    lines.append(_empty_sets(calibration))

    tails = getattr(task, "tails", None)
    if outlook.infinite_share > 0 and (tails is None or all(tails)):
        lines.append(
            f"infinite sets: about {_share(outlook.infinite_share)}. More held-out rows, fewer groups or features, or "
            "a larger alpha make them finite, and bounds= clips them"
        )
    return lines


def _widths(outlook: Outlook, target_names: list[str] | None) -> str:
    if outlook.usual_sizes is None:
        return "every interval is unbounded"
    if len(outlook.mean_sizes) == 1:
        return f"intervals are {outlook.mean_sizes[0]:.3g} wide on average{_usual_sizes(outlook)}"
    names = [f"target {number}" for number in range(len(outlook.mean_sizes))]
    if target_names is not None and len(target_names) == len(names):
        names = [repr(name) for name in target_names]
    widths = [
        f"infinite for {name}" if width is None else f"{width:.3g} for {name}"
        for width, name in zip(outlook.mean_sizes, names, strict=True)
    ]
    return f"the mean width is {listed(widths)}"


def _usual_sizes(outlook: Outlook) -> str:
    """Return a clause on the sizes of the middle four fifths of the sets."""
    assert outlook.usual_sizes is not None
    low, high = (f"{size:.3g}" for size in outlook.usual_sizes)
    return f", and mostly {low}" if low == high else f", and mostly {low} to {high}"


def _empty_sets(calibration: Calibration) -> str:
    task = calibration.task
    outlook = calibration.outlook
    if not getattr(task, "allow_empty", True):
        return "empty sets: none, since allow_empty=False"
    filling = "the prediction" if task.gives_intervals else "the likeliest label"
    remedy = f"allow_empty=False puts {filling} into them"
    if outlook is None:
        return f"empty sets: their share is not known; {remedy}"
    if outlook.empty_share == 0:
        return f"empty sets: none seen; should any occur, {remedy}"
    if task.family == "multilabel":
        return f"empty sets: about {_share(outlook.empty_share)}, which is right for a row without labels; {remedy}"
    return f"empty sets: about {_share(outlook.empty_share)}; {remedy}, which can only raise the coverage"


def _share(share: float) -> str:
    return f"{share:.0%}" if share >= 0.01 else f"{share:.1%}"


def _shortages(calibration: Calibration) -> list[str]:
    """Say which groups have too few rows for a finite cutoff. Where targets are missing, the scarcest one counts."""
    calibrators = calibration.rule.calibrators
    unit = "subjects" if calibration.plan.has_subjects else "rows"
    if calibration.task.gives_intervals:
        effect = "intervals there may be infinite"
    elif calibration.task.grouped_by == "label":
        effect = "every set holds such a class"
    else:
        effect = "sets there may hold every label"

    scarcest = min(calibrators, key=lambda calibrator: calibrator.n_calibration_ - rows_needed(calibrator.alpha))
    needed = rows_needed(scarcest.alpha)
    if scarcest.n_calibration_ < needed:
        return [f"short of {unit}: {scarcest.n_calibration_} calibrate where {needed} are needed for a finite cutoff"]

    by_group: dict[int, GroupSize] = {}
    for calibrator in calibrators:
        for size in calibrator._group_sizes():
            known = by_group.setdefault(size.group, size)
            if size.count - rows_needed(size.alpha) < known.count - rows_needed(known.alpha):
                by_group[size.group] = size
    return group_lines(list(by_group.values()), calibrators[0]._group_in_words, unit, effect)


def _unit(calibration: Calibration) -> str:
    """Say of what the guarantee holds."""
    plan = calibration.plan
    if plan.unit == "subject" and plan.recall and plan.groups == "label":
        return "a random row of each class, in a new subject that has it"
    if plan.unit == "subject":
        return "a random row of a new subject"
    if not plan.recall:
        return "a random labelled position of a new image or sentence"
    if calibration.layout is not None and calibration.layout.masks:
        return "a random position of each class, in each mask, in a new image or sentence that has it"
    return "a random position of each class in a new image or sentence that has it"


def _rows_of_a_unit(calibration: Calibration) -> str:
    plan = calibration.plan
    if plan.rule == "pooled":
        return "the rows of each are pooled"
    words = f"one row of each of {calibration.rule.calibrators[0].n_calibration_:,} subjects calibrates"
    if plan.one_row_reason is not None:
        words += f", since {_WHY_ONE_ROW[plan.one_row_reason]}"
    return words


def _calibrators(calibration: Calibration) -> list[str]:
    """Describe the first calibrator at each distinct level, and count the others."""
    calibrators = calibration.rule.calibrators
    first_at_level: dict[float, int] = {}
    for column, calibrator in enumerate(calibrators):
        first_at_level.setdefault(calibrator.alpha, column)

    lines = []
    for column in first_at_level.values():
        if len(calibrators) > 1:
            lines.append(f"for {calibration.task.column_name(column)}:")
        lines += calibrators[column]._description()
    n_others = len(calibrators) - len(first_at_level)
    if n_others > 0:
        lines.append(f"and {n_others} more like that, each with its own summary in calibrators")
    return lines
