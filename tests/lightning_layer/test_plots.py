import math
import sys
from types import SimpleNamespace

import matplotlib
import numpy as np
import pytest
import torch
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from scipy.stats import binomtest

from tests.lightning_layer.made_results import intervals, label_sets, regression
from torch_speedcp.embeddings import CLR
from torch_speedcp.metrics import CellCoverage
from torch_speedcp.plots import plot_cell_coverage, plot_cross_validation, plot_intervals, plot_latent_map

INF = math.inf
# Drawing this as mathematics would raise.
AWKWARD = r"_costs $\nonsense$"


@pytest.fixture
def ax():
    settings = matplotlib.rcParams.copy()
    canvas = FigureCanvasAgg(Figure(dpi=40))
    yield canvas.figure.subplots()
    canvas.draw()
    assert dict.__eq__(matplotlib.rcParams, settings)


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def tuned(loss, gamma=1.0, lam=10.0):
    loss = torch.tensor(loss, dtype=torch.float64)
    gammas, lams = (10 ** torch.arange(n, dtype=torch.float64) for n in loss.shape)
    search = SimpleNamespace(gammas=gammas, lams=lams.flip(0), loss=loss, loss_without_kernel=2.5)
    return SimpleNamespace(cross_validation_=search, gamma_=gamma, lam_=lam)


def test_cell_coverage_shows_the_metrics_values(ax):
    result, target, _ = regression(200)
    wide = intervals(result.lower - 9, result.upper + 9)
    assert plot_cell_coverage({AWKWARD: result, "wide": wide}, target, n_cells=4, ax=ax) is ax
    values = CellCoverage(n_cells=4)(result, target)
    assert list(ax.containers[0][0].get_ydata()) == [values[f"coverage_cell_{k}"].item() for k in range(4)]
    assert list(ax.containers[1][0].get_ydata()) == [1] * 4
    assert legend(ax) == [AWKWARD, "wide", "target 0.9"]


def test_error_bars_are_wilson_intervals(ax):
    plot_cell_coverage({"sets": label_sets([[1, 0]] * 10)}, [0] * 7 + [1] * 3, groups=[4] * 10, ax=ax)
    ends = ax.containers[0][2][0].get_segments()[0][:, 1]
    assert tuple(ends) == pytest.approx(tuple(binomtest(7, 10).proportion_ci(method="wilson")))


@pytest.mark.parametrize("k", [1, 2, 5])
def test_the_latent_map_keeps_values_that_are_not_finite(ax, k):
    latent = np.random.default_rng(0).standard_normal((6, k))
    assert plot_latent_map(latent, [1, 2, INF, INF, -INF, math.nan], label=AWKWARD, ax=ax) is ax
    assert ax.collections[0].get_array().tolist() == [1, 2]
    assert legend(ax) == ["+∞ (2)", "−∞ (1)", "NaN (1)"]


def test_proportions_and_their_log_ratios_land_on_the_same_triangle(ax):
    proportions = np.array([[0.5, 0.25, 0.25], [0.1, 0.1, 0.8]])
    plot_latent_map(proportions, [1, 2], ax=ax)
    plot_latent_map(CLR().transform(proportions), [1, 2], topics=["a", "b", AWKWARD], ax=ax)
    for dots in ax.collections:
        np.testing.assert_allclose(dots.get_offsets(), [[0.375, 0.125 * 3**0.5], [0.5, 0.4 * 3**0.5]])


def test_cross_validation_masks_stopped_paths_and_marks_the_choice(ax):
    assert plot_cross_validation(tuned([[3, 1, 2], [3, 2, INF]]), ax=ax) is ax
    mesh, star = ax.collections
    assert mesh.get_array().tolist() == [[3, 1, 2], [3, 2, None]]
    assert star.get_offsets().tolist() == [[10, 1]]


@pytest.mark.parametrize("loss", [3, INF])
def test_cross_validation_says_when_the_kernel_was_dropped(ax, loss):
    assert "dropped" in plot_cross_validation(tuned([[loss]], None, None), ax=ax).get_title()


def test_intervals_show_infinite_and_empty_ones(ax):
    assert plot_intervals(intervals([0, 0, -INF, INF], [1, 1, INF, -INF]), [0.5, 2, 0, 0], ax=ax) is ax
    assert legend(ax) == ["interval (2)", "infinite (1)", "covered (2)", "missed (1)", "empty (1)"]
    assert tuple(ax.collections[1].get_segments()[0][:, 1]) == ax.get_ylim()


def test_a_missing_matplotlib_names_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        plot_latent_map([[0, 0]], [1])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: plot_cell_coverage({}, []), "map names"),
        (lambda: plot_latent_map(np.eye(2), [1]), "one for each"),
        (lambda: plot_latent_map(np.eye(2), [1, 2], topics="abc"), "three proportions"),
        (lambda: plot_cross_validation(SimpleNamespace(cross_validation_=None)), "no cross-validation"),
        (lambda: plot_intervals(label_sets([[1, 0]]), [0]), "regression"),
        (lambda: plot_intervals(intervals([[0, 0]], [[1, 1]]), [[0, 0]]), "column="),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
