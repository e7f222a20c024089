"""What ``ConformalHead.compare`` returns."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any

from torch_speedcp._evaluation.comparison.estimates import LEAST_UNITS, Estimates
from torch_speedcp._evaluation.comparison.verdict import verdict
from torch_speedcp._evaluation.plots.comparison import draw_comparison
from torch_speedcp._sets.result_tools import data_frame

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

_LINE_WIDTH = 100


class Comparison:
    """How several methods did on the same test rows. Printing it shows a table and the verdict.

    Attributes:
        verdict: one sentence that says which method to use, or that the test rows cannot tell them apart.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalHead
        >>> model = torch.nn.Linear(2, 1)
        >>> x = torch.randn(600, 2)
        >>> y = model(x).detach() + x[:, :1] * torch.randn(600, 1)
        >>> comparison = ConformalHead([(x[:300], y[:300])]).compare(model, [(x[300:], y[300:])])
        >>> list(comparison.to_frame().index)
        ['SpeedCP, learned', 'SpeedCP, default', 'split conformal']
    """

    def __init__(self, estimates: Estimates, notes: list[str]) -> None:
        self._estimates = estimates
        self._notes = notes
        self.verdict = verdict(estimates)

    def to_frame(self, *, by_group: bool = False) -> pandas.DataFrame:
        """Return the table as a pandas frame with a row for each method.

        Args:
            by_group: whether to give a row for each method in each group or region instead.

        Returns:
            The columns ``coverage``, ``standard_error``, ``size``, ``interval_score``, ``empty_fraction``,
            ``infinite_fraction``, ``worst_coverage`` and ``worst_group``. By group they are the first three, and
            ``count``, the number of test rows or subjects.

        Example:
            >>> from torch_speedcp import ConformalHead
            >>> x, y = torch.randn(200, 2), torch.randn(200, 1)
            >>> comparison = ConformalHead([(x[:100], y[:100])]).compare(torch.nn.Linear(2, 1), [(x[100:], y[100:])])
            >>> list(comparison.to_frame().columns[:3])
            ['coverage', 'standard_error', 'size']
        """
        estimates = self._estimates
        if by_group:
            return self._frame_by_group()
        n_methods = len(estimates.methods)
        worst = [estimates.worst_group(method) for method in range(n_methods)]
        scores = estimates.interval_score
        columns = {
            "method": estimates.methods,
            "coverage": estimates.coverage.values,
            "standard_error": estimates.coverage.errors,
            "size": estimates.size.values,
            "interval_score": math.nan if scores is None else scores.values,
            "empty_fraction": estimates.empty.values,
            "infinite_fraction": estimates.infinite.values,
            "worst_coverage": [
                math.nan if group is None else group.coverage.values[method] for method, group in enumerate(worst)
            ],
            "worst_group": [None if group is None else group.name for group in worst],
        }
        return data_frame(columns).set_index("method")

    def plot(self) -> Figure:
        """Draw every method's coverage and set size, overall and in each group or region.

        Returns:
            A new matplotlib figure, which ``savefig`` writes to a file.

        Example:
            >>> from torch_speedcp import ConformalHead
            >>> x, y = torch.randn(200, 2), torch.randn(200, 1)
            >>> comparison = ConformalHead([(x[:100], y[:100])]).compare(torch.nn.Linear(2, 1), [(x[100:], y[100:])])
            >>> comparison.plot().savefig("comparison.png")
        """
        return draw_comparison(self._estimates, self.verdict)

    def __repr__(self) -> str:
        estimates = self._estimates
        heading = (
            f"{estimates.coverage.n_units:,} test {estimates.unit_kind}; the target is a "
            f"{'recall' if estimates.is_recall else 'coverage'} of {estimates.target:g}; ± is one standard error"
        )
        paragraphs = [textwrap.fill(text, _LINE_WIDTH) for text in (*self._footnotes(), self.verdict)]
        return "\n".join([heading, "", *_aligned(self._printed_columns()), "", *paragraphs])

    def _frame_by_group(self) -> pandas.DataFrame:
        columns: dict[str, list[Any]] = {
            name: [] for name in ("method", "group", "coverage", "standard_error", "size", "count")
        }
        for method, name in enumerate(self._estimates.methods):
            for group in self._estimates.groups:
                columns["method"].append(name)
                columns["group"].append(group.name)
                columns["coverage"].append(group.coverage.values[method])
                columns["standard_error"].append(group.coverage.errors[method])
                columns["size"].append(group.size.values[method])
                columns["count"].append(group.coverage.n_units)
        return data_frame(columns).set_index(["method", "group"])

    def _printed_columns(self) -> dict[str, list[str]]:
        """Return the cells of the printed table, by the headings of its columns."""
        estimates = self._estimates
        coverage = zip(estimates.coverage.values, estimates.coverage.errors, strict=True)
        columns = {
            "": estimates.methods,
            "coverage": [f"{value:.3f} ± {error:.3f}" for value, error in coverage],
            "size": _formatted(estimates.size.values),
        }
        if estimates.interval_score is not None:
            columns["interval score"] = _formatted(estimates.interval_score.values)
        columns["empty"] = [f"{share:.1%}" for share in estimates.empty.values]
        if estimates.interval_score is not None:  # a set of labels is never infinite
            columns["infinite"] = [f"{share:.1%}" for share in estimates.infinite.values]
        worst = []
        for method in range(len(estimates.methods)):
            if (group := estimates.worst_group(method)) is not None:
                name = " ".join(str(group.name).splitlines())
                worst.append(f"{group.coverage.values[method]:.3f} ± {group.coverage.errors[method]:.3f} ({name})")
        if worst:
            columns[f"worst {estimates.group_kind}"] = worst
        return columns

    def _footnotes(self) -> list[str]:
        """Return the notes that are printed between the table and the verdict."""
        estimates = self._estimates
        notes = list(self._notes)
        if not estimates.large_groups():
            notes.append(
                f"No {estimates.group_kind} has {LEAST_UNITS} test {estimates.unit_kind}, so none is named the worst."
            )
            return notes
        if estimates.group_kind == "region":
            notes.append(
                f"The regions are {len(estimates.groups)} clusters of the embedding, the same for all methods."
            )
        n_small = len(estimates.groups) - len(estimates.large_groups())
        if n_small:
            notes.append(
                f"The worst {estimates.group_kind} leaves out {n_small} of {len(estimates.groups)}, which have fewer "
                f"than {LEAST_UNITS} test {estimates.unit_kind}."
            )
        return notes


def _formatted(values: list[float]) -> list[str]:
    """Return the values with the same number of decimals, which gives the largest at least three digits."""
    largest = max((abs(value) for value in values if math.isfinite(value)), default=0.0)
    decimals = max(0, 2 - math.floor(math.log10(largest))) if largest else 2
    return ["-" if math.isnan(value) else f"{value:,.{decimals}f}" for value in values]


def _aligned(columns: dict[str, list[str]]) -> list[str]:
    """Return the lines of a table whose columns are aligned on the left."""
    padded = []
    for heading, cells in columns.items():
        width = max(map(len, [heading, *cells]))
        padded.append([text.ljust(width) for text in (heading, *cells)])
    return ["  ".join(row).rstrip() for row in zip(*padded, strict=True)]
