"""How large a calibration's sets are, and how many are empty or infinite, as measured once for ``summary()``.

A calibration keeps no outputs of the model, so the fit measures this on a few held-out rows, and it is stored.
"""

from __future__ import annotations

from dataclasses import dataclass

import torch
from torch import Tensor

from torch_speedcp._calibrators.draws import Draws, fitting_generator
from torch_speedcp._calibrators.multi_target.per_target import PerTarget
from torch_speedcp._calibrators.rule import PRIVATE_STREAM
from torch_speedcp._common.warning import muted
from torch_speedcp._sets.results import Intervals, Result
from torch_speedcp._sets.rows import Examples, by_row
from torch_speedcp._sets.task_types.base import Request, Task

_MOST_ROWS = 256
_FEWEST_ROWS = 8
# Fewer rows are taken where each needs many cutoffs, or has many outputs.
_MOST_INTERVALS = 2048
_MOST_CANDIDATE_LABELS = 8192
_MOST_OUTPUTS = 1 << 18


@dataclass(frozen=True)
class Outlook:
    """The sets of ``n_rows`` held-out rows, at the calibration's own α.

    Attributes:
        mean_sizes: the mean size of the finite sets, for each target. It is None where none was finite.
        usual_sizes: the 0.1 and 0.9 quantiles of the finite sizes, over all targets, or None if none was finite.
        empty_share: the share of the sets that hold nothing.
        infinite_share: the share of the intervals that have an infinite width.
    """

    n_rows: int
    mean_sizes: list[float | None]
    usual_sizes: list[float] | None
    empty_share: float
    infinite_share: float


def sample_for_outlook(rows: Examples, task: Task, seed: int) -> Examples | None:
    """Return a few random ``rows``, or None if their outputs were too wide to be kept."""
    if rows.n_classes:
        return None
    n_outputs = rows.output[0].numel()
    budget = _MOST_OUTPUTS
    if task.gives_intervals:
        budget = _MOST_INTERVALS
    elif task.grouped_by == "label":
        budget = _MOST_CANDIDATE_LABELS
    n_wanted = max(_FEWEST_ROWS, min(_MOST_ROWS, budget // n_outputs))
    chosen = fitting_generator(seed, "outlook").choice(len(rows), min(n_wanted, len(rows)), replace=False)
    return rows.take(torch.from_numpy(chosen))


def outlook_on(rows: Examples, task: Task, rule: PerTarget, alpha: float) -> Outlook | None:
    """Measure the sets of ``rows``, with draws that no request shares. Return None if they cannot be built."""
    first = rule.calibrators[0]
    request = Request(
        rule=rule.with_own_draws(PRIVATE_STREAM),
        alphas=[alpha],
        randomize=first.randomize,
        draws=Draws(first.seed, PRIVATE_STREAM),
        stream=PRIVATE_STREAM,
    )
    try:
        with muted():
            (sets,) = task.sets(rows, request)
    except Exception:
        # A user's score may fail only when it is asked for sets. A request reports that; the fit must not be lost.
        return None
    return _measured(sets)


def _measured(sets: Result) -> Outlook:
    sizes = by_row(sets.size).double()
    is_empty = sets.lower > sets.upper if isinstance(sets, Intervals) else sizes == 0
    finite_sizes = sizes[sizes.isfinite()]
    usual_sizes = None
    if len(finite_sizes) > 0:
        usual_sizes = finite_sizes.quantile(sizes.new_tensor([0.1, 0.9]), interpolation="nearest").tolist()
    return Outlook(
        n_rows=len(sizes),
        mean_sizes=[_mean_of_finite(column) for column in sizes.T],
        usual_sizes=usual_sizes,
        empty_share=float(is_empty.double().mean()),
        infinite_share=float(sizes.isinf().double().mean()),
    )


def _mean_of_finite(sizes: Tensor) -> float | None:
    finite_sizes = sizes[sizes.isfinite()]
    return float(finite_sizes.mean()) if len(finite_sizes) > 0 else None
