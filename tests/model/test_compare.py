"""``head.compare`` reports what separate calibrations would, and says no more than the test rows show."""

import math
import warnings
from functools import cache

import numpy as np
import pytest
import torch
from matplotlib import pyplot
from torch import nn

from tests.sets import made
from torch_speedcp import CalibrationWarning, ConformalHead, SpeedCP, metrics
from torch_speedcp._evaluation.comparison.estimates import Estimates, Group, Mean
from torch_speedcp._evaluation.comparison.verdict import verdict
from torch_speedcp.baselines import NormalizedSplitCP, SplitCP

LEARNED, DEFAULT, SPLIT = "SpeedCP, learned", "SpeedCP, default", "split conformal"
# Drawing this as mathematics would raise.
AWKWARD = r"$\nonsense$"


class Given(nn.Module):
    """Returns the output that it is given, and counts the rows that it has seen."""

    def __init__(self):
        super().__init__()
        self.scale = nn.Parameter(torch.ones(()))

    def forward(self, z, output):
        SEEN.append(len(z))
        return self.scale * output


SEEN = []


def batches(rows, size=200):
    return list(zip(*(tensor.split(size) for tensor in rows), strict=True))


def head_on(rows, **options):
    reading = {"embed": lambda model, batch: batch[0], "split_batch": lambda batch: (tuple(batch[:2]), batch[2])}
    return ConformalHead(batches(rows), progress=False, **reading, **options)


def noise_level(batch):
    return np.where(batch[0][:, 0].abs() > 1, AWKWARD, "quiet")


@cache
def regression():
    torch.manual_seed(0)
    held_out, test = made.numbers(800), made.numbers(1500)
    return held_out, test, head_on(held_out, alpha=0.2).compare(Given(), batches(test), groups=noise_level)


@pytest.mark.parametrize(
    ("name", "options"), [(DEFAULT, {}), (SPLIT, {"calibrator": SplitCP()}), (LEARNED, {"score": "learned"})]
)
def test_a_row_is_what_that_calibration_gives_by_itself(name, options):
    held_out, test, comparison = regression()
    model = Given()
    head_on(held_out, alpha=0.2, **options).calibrate(model)
    results = [model.predict_set(batch) for batch in batches(test)]
    sets, target = type(results[0]).cat(results), test[2]
    row = comparison.to_frame().loc[name]
    coverage = metrics.Coverage()(sets, target).item()
    assert row["coverage"] == pytest.approx(coverage)
    assert row["standard_error"] == pytest.approx(math.sqrt(coverage * (1 - coverage) / (len(sets) - 1)))
    assert row["size"] == pytest.approx(sets.size.mean().item())
    assert row["interval_score"] == pytest.approx(metrics.IntervalScore()(sets, target).item())
    by_group = metrics.GroupCoverage()(sets, target, noise_level(test))
    assert row["worst_coverage"] == pytest.approx(by_group["worst_group_coverage"].item())
    quiet = comparison.to_frame(by_group=True).loc[name, "quiet"]
    assert quiet["coverage"] == pytest.approx(by_group["coverage_group_quiet"].item())


def test_split_conformal_is_ruled_out_where_the_noise_varies():
    comparison = regression()[2]
    chosen, reasons = comparison.verdict.split(": ")
    assert chosen.startswith("Use")
    assert SPLIT not in chosen
    assert f'"{SPLIT}" covers only' in reasons
    assert f'in group "{AWKWARD}"' in reasons
    assert "interval score" in str(comparison)


def test_the_figure_keeps_names_as_text():
    figure = regression()[2].plot()
    figure.set_dpi(30)
    figure.canvas.draw()
    assert [text.get_text().split("\n")[0] for text in figure.axes[0].get_xticklabels()] == ["all", AWKWARD, "quiet"]
    pyplot.close(figure)


def test_the_model_runs_once_and_keeps_its_calibration():
    held_out, test = made.labels(300), made.labels(500)
    model, head = Given(), head_on(held_out)
    SEEN.clear()
    head.calibrate(model)
    rows_to_calibrate, predictor, summary = sum(SEEN), model.predict_set, head.summary()
    stored, rng = predictor.calibrators[0].state_dict(), torch.get_rng_state()
    SEEN.clear()
    head.compare(model, batches(test))
    assert 800 <= sum(SEEN) <= rows_to_calibrate + 500
    assert model.predict_set is predictor
    assert head.summary() == summary
    assert str(predictor.calibrators[0].state_dict()) == str(stored)
    assert torch.equal(torch.get_rng_state(), rng)
    fresh = Given()
    head.compare(fresh, batches(test))
    assert not hasattr(fresh, "predict_set")


def scaled(n):
    z, output, target = made.numbers(n)
    return z, torch.cat([output, 0.2 + z[:, :1].abs()], 1), target[:, 0]


def two_columns(batch):
    return batch[0][:, :2] > 0


# Each has its rows, its options, and the heading of the worst group.
JOBS = {
    "tails": (made.numbers, {"tails": (0.0, 0.1)}, "region"),
    "joint": (lambda n: made.numbers(n, 2), {"multi_target": "joint"}, "region"),
    "scaled": (scaled, {"score": "scaled", "distribution": True}, "region"),
    "memberships": (made.labels, {"groups": two_columns, "features": lambda batch: batch[0][:, 2:]}, "group"),
    "a baseline": (made.labels, {"calibrator": NormalizedSplitCP(alpha=0.1), "score": "aps"}, "region"),
    "each class": (made.labels, {"groups": "label"}, "class"),
    "predicted": (made.labels, {"groups": "predicted_label"}, "predicted class"),
    "clusters": (made.labels, {"groups": "latent_cluster", "seed": 3}, "region"),
    "subjects": (made.labels, {"subjects": lambda batch: (40 * batch[0][:, 1]).long()}, "region"),
    "multilabel": (made.flags, {"task": "multilabel"}, "region"),
    "label recall": (made.flags, {"risk": "recall", "groups": "label"}, "class"),
    "pixels": (lambda n: made.images(n // 2, 3, 3), {}, "region"),
    "pixel recall": (lambda n: made.images(n // 2, 3, 3), {"risk": "recall"}, "class"),
}


@pytest.mark.filterwarnings("ignore::torch_speedcp.CalibrationWarning")
@pytest.mark.parametrize("job", JOBS)
def test_every_kind_of_set_is_compared(job):
    make_rows, options, group_kind = JOBS[job]
    comparison = head_on(make_rows(400), **options).compare(Given(), batches(make_rows(600)))
    table = comparison.to_frame()
    assert SPLIT in table.index or f"Left out: {SPLIT}" in str(comparison)
    assert len(table) >= 2
    # At least 100 rows or subjects calibrate, which adds a standard error of at most 0.03.
    assert (table["coverage"] > 0.9 - 3 * np.hypot(table["standard_error"], 0.03)).all()
    assert f"worst {group_kind}" in str(comparison)
    if job == "tails":
        figure = comparison.plot()
        assert all(bar.get_height() > 0 for bar in figure.axes[1].containers[0])
        pyplot.close(figure)


def test_an_empty_interval_is_no_better_than_an_infinite_one():
    def site(batch):
        return np.where(batch[0][:, 2] > 50, "new", "known")

    z, output, target = made.numbers(2000)
    z[:1000, 2] = 100
    comparison = head_on(made.numbers(300), groups=site).compare(Given(), batches((z, output, target)))
    table = comparison.to_frame()
    assert table.loc[DEFAULT, "infinite_fraction"] < table.loc[SPLIT, "infinite_fraction"] == 0.5
    assert "infinite" not in comparison.verdict


def test_copies_of_a_subjects_rows_do_not_shrink_the_standard_error():
    held_out, test = made.labels(300), made.labels(200)
    copied = [tensor.repeat_interleave(5, 0) for tensor in test]
    head = head_on(held_out, subjects=lambda batch: (1e6 * batch[0][:, 1].double()).long())
    once, five_times = (head.compare(Given(), batches(rows, 64)).to_frame().loc[SPLIT] for rows in (test, copied))
    assert five_times["standard_error"] == pytest.approx(once["standard_error"])


def test_further_calibrators_get_the_heads_alpha():
    head = head_on(made.labels(600), alpha=0.4)
    table = head.compare(Given(), batches(made.labels(1000)), calibrators={"linear": SpeedCP(kernel=None)}).to_frame()
    assert list(table.index) == [LEARNED, DEFAULT, "linear", SPLIT]
    assert table.loc["linear", "coverage"] == pytest.approx(0.6, abs=3 * math.sqrt(0.24 / 600 + 0.24 / 1000))


def test_bad_input_is_named():
    rows = made.labels(100)
    head, test = head_on(rows), batches(made.labels(20))
    with warnings.catch_warnings(action="ignore", category=CalibrationWarning):
        with pytest.raises(ValueError, match="no rows with a target"):
            head.compare(Given(), [])
        with pytest.raises(ValueError, match="groups must be a function"):
            head.compare(Given(), test, groups=[0] * 20)
        with pytest.raises(ValueError, match="calibrators must map names"):
            head.compare(Given(), test, calibrators=[SplitCP()])
        assert "20 test rows cannot tell" in head.compare(Given(), test).verdict


def test_testing_on_the_calibration_rows_is_warned_of():
    loader = torch.utils.data.DataLoader(torch.utils.data.TensorDataset(*made.labels(100)[1:]), batch_size=50)
    with pytest.warns(CalibrationWarning, match="test loader shares rows with the calibration"):
        ConformalHead(loader).compare(nn.Linear(3, 3), loader)


def simulated_verdict(chances, sizes, n_rows=400):
    """Three methods cover independent rows of four groups, with ``chances`` (4, 3) and mean ``sizes`` (3,)."""
    group = torch.arange(n_rows) % 4
    covered = torch.as_tensor(chances).expand(4, 3)[group].bernoulli().double()
    size = torch.poisson(torch.as_tensor(sizes).expand(n_rows, 3)).double()

    def mean(values):
        return Mean.of(values, torch.ones_like(values), torch.ones_like(values))

    groups = [Group(k, 0.9, *(mean(values[group == k]) for values in (covered, size, size))) for k in range(4)]
    none = mean(torch.zeros_like(size))
    kinds = ("group", "rows", "size", False)
    return verdict(Estimates(list("abc"), 0.9, mean(covered), mean(size), None, none, none, mean(size), groups, *kinds))


def test_equal_methods_are_rarely_told_apart():
    n_trials = 300
    false_claims = sum(simulated_verdict(0.9, 2.0).startswith("Use") for _ in range(n_trials))
    assert false_claims <= n_trials * 0.05 + 2 * math.sqrt(n_trials * 0.05 * 0.95)


def test_even_coverage_counts_before_size():
    chances = torch.full((4, 3), 0.9)
    chances[:, 0] = torch.tensor([0.99, 0.99, 0.99, 0.63])
    sentence = simulated_verdict(chances, [1.0, 2.0, 3.0], 4000)
    assert sentence.startswith('Use "b": "a" covers only 0.6')
    assert sentence.endswith("% larger sets.")


def test_the_verdict_says_when_no_method_covers():
    assert "too few, or unlike these" in simulated_verdict(0.7, 2.0)
