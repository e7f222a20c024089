"""Metrics and plots take α from the sets, and accept names for groups and classes."""

import datetime
import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from torch.testing import assert_close
from torchmetrics import MetricCollection

from tests.lightning_layer.made_results import intervals, label_sets, regression
from torch_speedcp import CalibrationWarning, metrics, plots
from torch_speedcp._calibrators import group_names

# Drawing this as mathematics would raise.
AWKWARD = r"$\nonsense$"


def judged(metric_class, sets, target, groups, **options):
    collection = MetricCollection([metric_class(**options)])
    collection(sets[:50], target[:50], groups=groups[:50])
    collection(sets[50:], target[50:], groups=groups[50:])
    return collection.compute()


@pytest.mark.parametrize(
    "metric_class", [metrics.IntervalScore, metrics.GroupCoverage, metrics.CellCoverage, metrics.SizeStratifiedCoverage]
)
def test_alpha_comes_from_the_sets_unless_it_is_given(metric_class):
    plain, target, groups = regression(200)
    sets = replace(plain, alpha=0.3)
    at_the_sets_own = judged(metric_class, sets, target, groups)
    at_a_tenth = judged(metric_class, sets, target, groups, alpha=0.1)
    assert_close(at_the_sets_own, judged(metric_class, plain, target, groups, alpha=0.3))
    assert_close(at_a_tenth, judged(metric_class, plain, target, groups))
    assert at_the_sets_own != at_a_tenth


def test_a_gap_needs_one_alpha_between_resets():
    sets, target, groups = regression(50)
    metric = metrics.GroupCoverage()
    for alpha in (0.05, 0.2):
        metric(replace(sets, alpha=alpha), target, groups)
    with pytest.warns(CalibrationWarning, match="one metric for each alpha"):
        assert metric.compute()["group_coverage_gap"].isnan()
    metric.reset()
    metric.update(replace(sets, alpha=0.2), target, groups)
    assert metric.compute()["group_coverage_gap"].isfinite()


DAYS = ["2024-03-02", "2024-03-01", "2024-03-02"]


@pytest.mark.parametrize(
    "groups",
    [
        DAYS,
        np.array(DAYS),
        np.array(DAYS, dtype="S"),
        pd.Series(DAYS, dtype="category"),
        pd.DataFrame({"day": DAYS}),
        np.array(DAYS, dtype="datetime64[D]"),
        pd.to_datetime(pd.Series(DAYS)),
        pd.to_datetime(DAYS).tz_localize("Europe/Paris"),
        pd.PeriodIndex(DAYS, freq="D"),
        [datetime.date.fromisoformat(day) for day in DAYS],
    ],
)
def test_a_group_has_one_name_in_whichever_type_it_comes(groups):
    values = metrics.GroupCoverage()(intervals([0] * 3, [1] * 3), [0.5, 0.5, 2], groups)
    by_group = [(key, float(value)) for key, value in values.items() if key.startswith("coverage_group_")]
    assert by_group == [("coverage_group_2024-03-01", 1), ("coverage_group_2024-03-02", 0.5)]


@pytest.mark.parametrize("missing", [None, float("nan"), pd.NA, pd.NaT])
def test_a_group_without_a_name_is_refused(missing):
    with pytest.raises(ValueError, match="no name in row 1"):
        metrics.GroupCoverage()(intervals([0, 0], [1, 1]), [0, 0], ["a", missing])


def test_a_metric_carries_its_names_into_another_process(monkeypatch):
    metric = metrics.GroupCoverage()
    metric.update(intervals([0], [1]), [0.5], ["Zürich\n"])
    monkeypatch.setattr(group_names, "_NAMES", {})
    assert pickle.loads(pickle.dumps(metric)).compute()["coverage_group_Zürich\n"] == 1


def test_tokens_take_class_names_and_a_named_group_for_each_sentence():
    mask = torch.tensor([[[1, 0], [1, 0]], [[0, 1], [0, 1]]]).bool()
    sets = replace(label_sets(mask), latent=torch.zeros(2, 2, 1), ignore_index=-100, classes=["O", "PER"])
    sets = replace(sets, prediction=torch.zeros(2, 2).long(), cutoff=torch.zeros(2, 2))
    values = metrics.GroupCoverage()(sets, [["O", "PER"], ["PER", -100]], ["news", "chat"])
    assert values["coverage_group_news"] == 0.5
    assert values["coverage_group_chat"] == 1


def test_plots_show_the_sets_alpha_and_names_as_text():
    sets, target, groups = regression(60)
    names = np.array([AWKWARD, "b", "a"])[groups]
    canvas = FigureCanvasAgg(Figure(dpi=40))
    left, right = canvas.figure.subplots(1, 2)
    plots.plot_cell_coverage({"sets": replace(sets, alpha=0.05)}, target, groups=names, ax=left)
    metric = metrics.GroupCoverage()
    metric.update(sets, target, names)
    metric.plot(ax=right)
    canvas.draw()
    assert [text.get_text() for text in left.get_xticklabels()] == [f"{name}\n(20)" for name in (AWKWARD, "a", "b")]
    assert left.get_legend().get_texts()[-1].get_text() == "target 0.95"


def test_intervals_are_drawn_by_name_at_dates_and_without_ignored_targets():
    sets = replace(intervals([[0, 5]] * 2, [[1, 6]] * 2), target_names=["a", "b"], ignore_index=-1)
    days = pd.date_range("2024-01-01", periods=2)
    ax = plots.plot_intervals(sets, [[0, 5.5], [0, -1]], x=days, column="b", ax=Figure().subplots())
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["interval (2)", "covered (1)"]
