"""A model in other units than its targets is warned of, and one that is merely weak is not."""

import pandas as pd
import pytest
import torch

from tests.sets import made
from torch_speedcp import CalibrationWarning, ConformalLayer
from torch_speedcp.baselines import SplitCP

pytestmark = pytest.mark.filterwarnings("error::torch_speedcp.CalibrationWarning")


def fit(output, target, **options):
    return ConformalLayer(calibrator=SplitCP(), **options).fit(None, output, target)


def signal_and_target(n):
    signal = torch.randn(n)
    return signal, signal + 0.3 * torch.randn(n)


@pytest.mark.parametrize(
    "convert",
    [
        lambda signal, y: (signal, 2 * y + 3),
        lambda signal, y: (signal / y.std(), 3 * y / y.std()),
        lambda signal, y: (signal / 2 + 0.5, (y / 2 + 0.5).exp()),
        lambda signal, y: (signal + 1, (y + 1).expm1()),
        lambda signal, y: (2.5 * signal, y),
    ],
    ids=["standardised", "centred already", "logarithm", "log1p", "inputs too large"],
)
def test_other_units_are_warned_of(convert):
    for _ in range(10):
        with pytest.warns(CalibrationWarning, match="different units.*split_batch="):
            fit(*convert(*signal_and_target(300)))


@pytest.mark.parametrize("n", [40, 300])
@pytest.mark.parametrize(
    "weaken",
    [
        lambda signal, y: (signal / 2, y),
        lambda signal, y: (signal + torch.randn_like(y), y),
        lambda signal, y: (0.1 * torch.randn_like(y), y + 0.5),
        lambda signal, y: (signal, signal + torch.empty_like(y).cauchy_()),
        lambda signal, y: (signal.exp(), y.exp()),
        lambda signal, y: (signal.exp(), torch.poisson(signal.exp())),
    ],
    ids=["shrunk", "noisy", "untrained", "heavy tails", "skewed", "counts"],
)
def test_a_weak_model_is_not(weaken, n):
    for _ in range(10):
        assert fit(*weaken(*signal_and_target(n)), task="regression").calibrators[0].n_calibration_ == n


def test_a_classifier_on_unscaled_inputs_is_warned_of():
    _, logits, label = made.labels(300)
    for spoiled in (255 * logits, 2 * logits + torch.tensor([12.0, 0.0, -5.0])):
        with pytest.warns(CalibrationWarning, match="inputs in different units"):
            fit(spoiled, label)


def test_a_classifier_that_is_weak_overconfident_or_reweighted_is_not():
    _, logits, label = made.labels(300)
    prior = [0.9, 0.07, 0.03]
    _, skewed_logits, skewed_label = made.labels(1000, prior=prior)
    for output, target in (
        (3 * torch.randn(300, 3), label),
        (5 * logits, label),
        (3 * skewed_logits, skewed_label),
        (3 * (skewed_logits - torch.tensor(prior).log()), skewed_label),
    ):
        assert fit(output, target).calibrators[0].n_calibration_ == len(target)


def test_targets_whose_columns_are_later_dates_are_taken_in_their_order():
    z, output, target = made.numbers(200, 3)
    months = [f"2024-0{month}" for month in range(1, 8)]
    layer = ConformalLayer(calibrator=made.fixed()).fit(z, output, pd.DataFrame(target.numpy(), columns=months[:3]))
    sets = layer(z, output)
    for later in (months[1:4], months[4:]):
        assert torch.equal(sets.covers(pd.DataFrame(target.numpy(), columns=later)), sets.covers(target))
    with pytest.raises(ValueError, match="columns of target"):
        sets.covers(pd.DataFrame(target.numpy(), columns=[months[2], "total", months[0]]))
