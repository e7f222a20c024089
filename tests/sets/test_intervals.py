"""Tails and missing targets."""

import pandas as pd
import pytest
import torch

from tests.model.toys import assert_same
from tests.sets import made
from tests.simulation import assert_mean
from torch_speedcp import ConformalLayer, SpeedCP, metrics
from torch_speedcp.scores import Absolute

pytestmark = pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")


def skewed(n, n_targets=1):
    z, output = torch.randn(n, 3), torch.randn(n, n_targets)
    return z, output, output + (0.2 + z[:, :1].abs()) * (torch.randn(n, n_targets).exp() - 1)


@pytest.mark.parametrize(
    ("options", "stack"),
    [
        ({}, None),
        ({"score": "learned"}, None),
        ({"score": "scaled", "calibrator": made.fixed()}, lambda out: (out, 1 + out.abs())),
        ({"score": "cqr", "calibrator": made.fixed()}, lambda out: (out + 1, out - 1)),
        ({"multi_target": "joint", "calibrator": made.fixed()}, None),
    ],
)
def test_each_side_misses_at_its_own_level(options, stack):
    def run(seed):
        (z, output, target), (new_z, new, truth) = (skewed(400, 1 + ("multi_target" in options)) for _ in range(2))
        output, new = (stack(output), stack(new)) if stack else (output, new)
        sets = ConformalLayer(tails=(0.05, 0.15), seed=seed, **options).fit(z, output, target)(new_z, new)
        sides = [made.share(side.any(1)) for side in (truth < sets.lower, truth > sets.upper)]
        assert 1 - sum(sides) - 1e-9 <= metrics.Coverage()(sets, truth) <= 1 - max(sides) + 1e-9
        return sides

    assert_mean([run(seed) for seed in range(16)], [0.05, 0.15], resolution=0.035)


def test_each_tail_is_speedcp_on_the_signed_error():
    z, output, target = skewed(200, 2)
    layer = ConformalLayer(tails=(0.04, 0.16), calibrator=made.fixed(randomize=False)).fit(z, output, target)
    sets, error = layer(z + 0.1, output, alpha=0.1), target.double() - output.double()
    assert sets.cutoff.shape == (200, 2, 2)
    for number in range(2):
        below = made.fixed(alpha=0.02, randomize=False).fit(z, -error[:, number]).cutoff(z + 0.1)
        above = made.fixed(alpha=0.08, randomize=False).fit(z, error[:, number]).cutoff(z + 0.1)
        torch.testing.assert_close(sets.lower[:, number], output[:, number] - below)
        torch.testing.assert_close(sets.upper[:, number], output[:, number] + above)


@pytest.mark.parametrize("score", [None, "learned"])
def test_a_tail_of_zero_is_unbounded(score):
    z, output, target = skewed(300)
    sets = ConformalLayer(tails=(0, 0.1), score=score).fit(z, output, target)(z, output)
    assert sets.lower.isneginf().all()
    assert sets.upper.isfinite().double().mean() > 0.98
    assert (ConformalLayer(tails=(0, 0.1), bounds=(-99, None)).fit(z, output, target)(z, output).lower == -99).all()


class Own(Absolute):
    pass


@pytest.mark.parametrize(
    "options",
    [
        {"tails": (0, 0)},
        {"tails": 0.05},
        {"tails": (0.6, 0.6)},
        {"tails": (0.02, 0.08), "alpha": 0.2},
        {"tails": (0.02, 0.08), "task": "classification"},
        {"tails": (0.02, 0.08), "score": Own()},
        {"tails": (0.02, 0.08), "calibrator": SpeedCP(group_alpha={1: 0.2})},
    ],
)
def test_tails_that_cannot_hold_are_refused(options):
    with pytest.raises(ValueError, match="tails"):
        ConformalLayer(**options)


@pytest.mark.parametrize("mark", [torch.nan, -999, -999.9])
def test_each_target_calibrates_on_all_the_rows_that_have_it(mark):
    z, output, target = made.numbers(300, 3)
    known, options = torch.rand(300, 3) < 0.5, {"calibrator": made.fixed(randomize=False)}
    marked = target.where(known, mark)
    sets = ConformalLayer(ignore_index=mark, **options).fit(z, output, marked)(z, output)
    for number, rows in enumerate(known.T):
        alone = ConformalLayer(**options).fit(z[rows], output[rows, number], target[rows, number])(z, output[:, number])
        torch.testing.assert_close(sets.upper[:, number], alone.upper)
    assert float(metrics.Coverage(ignore_index=mark)(sets, marked)) == pytest.approx(
        made.share(sets.covers(target)[known])
    )
    tuned = ConformalLayer(ignore_index=mark).fit(z, output, marked).calibrators
    assert [each.n_calibration_ + each.n_tuning_ for each in tuned] == known.sum(0).tolist()


@pytest.mark.parametrize("score", [None, "learned"])
def test_targets_with_gaps_are_covered(score):
    def run(seed):
        z, output, target = made.numbers(800, 2)
        marked = target[:400].where(torch.rand(400, 2) < torch.tensor([0.9, 0.4]), torch.nan)
        layer = ConformalLayer(ignore_index=torch.nan, score=score, seed=seed).fit(z[:400], output[:400], marked)
        return layer(z[400:], output[400:]).covers(target[400:]).double().mean(0).tolist()

    assert_mean([run(seed) for seed in range(16)], 0.9, resolution=0.04)


def test_labels_may_be_missing_as_nan():
    z, output, target = made.labels(300)
    marked = target.float().where(torch.arange(300) >= 50, torch.nan)
    layers = (
        ConformalLayer(ignore_index=torch.nan).fit(z, output, marked),
        ConformalLayer().fit(z[50:], output[50:], target[50:]),
    )
    assert_same(*(layer(z, output) for layer in layers), tolerance=0)


def test_gaps_that_cannot_be_bridged_are_refused():
    z, output, target = made.numbers(100, 2)
    target[3, 1] = torch.nan
    with pytest.raises(ValueError, match=r'NaN in row 3.*ignore_index=float\("nan"\)'):
        ConformalLayer().fit(z, output, target)
    with pytest.raises(ValueError, match='multi_target="each"'):
        ConformalLayer(ignore_index=torch.nan, multi_target="joint").fit(z, output, target)
    target[:, 1] = torch.nan
    with pytest.raises(ValueError, match="target 1 is missing in every row"):
        ConformalLayer(ignore_index=torch.nan).fit(z, output, target)


def test_a_frame_of_targets_is_judged_by_its_column_names():
    z, output, target = made.numbers(200, 2)
    frame = pd.DataFrame(target.numpy(), columns=["rain", "wind"])
    sets = ConformalLayer(calibrator=made.fixed()).fit(z, output, frame)(z, output)
    assert torch.equal(sets.covers(frame[["wind", "rain"]]), sets.covers(target))
    assert metrics.Coverage()(sets, frame[["wind", "rain"]]) == metrics.Coverage()(sets, target)
