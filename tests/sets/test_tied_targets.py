"""Quantiles and the CDF of counts, and of targets that often take one value."""

import pickle

import pytest
import torch
from torch.distributions import Normal

from tests.sets import made
from tests.simulation import STANDARD_ERRORS
from torch_speedcp import CalibrationWarning, ConformalLayer

LEVELS = torch.tensor([0.1, 0.3, 0.5, 0.7, 0.9], dtype=torch.float64)
N_HELD_OUT = 3000
# The standard error of a share that half of the held-out rows estimate.
NOISE = 0.5 / (N_HELD_OUT / 2) ** 0.5


def quick(**options):
    return ConformalLayer(calibrator=made.fixed(kernel=None), task="regression", distribution=True, **options)


def poisson_cdf(rate):
    return lambda value: torch.special.gammaincc(torch.tensor(value // 1 + 1.0), rate) if value >= 0 else 0 * rate


def counts(log_rate):
    def make(n):
        z = torch.randn(n, 4)
        rate = (log_rate + 0.6 * z[:, 0]).exp()
        return z, rate, torch.poisson(rate), poisson_cdf(rate)

    return make


def often_zero(chance_of):
    """An exponential amount, or else zero. The prediction knows nothing of the chance of a zero."""

    def make(n):
        z = torch.randn(n, 4)
        chance, mean = chance_of(z), (0.5 * z[:, 0]).exp()
        target = mean * torch.empty(n).exponential_() * (torch.rand(n) > chance)
        return z, mean, target, lambda value: (value >= 0) * (1 - (1 - chance) * (-value / mean).exp())

    return make


def censored(n):
    """The floor is a float32 number that lies a little above Python's 0.3."""
    z = torch.randn(n, 4)
    mean = 1 + z[:, 0]
    target = (mean + torch.randn(n)).clamp(0.3, 2)
    return z, mean, target, lambda value: Normal(mean, 1).cdf(torch.tensor(value)) if value < 2 else 1 + 0 * mean


def zero_in_the_middle(n):
    z = torch.randn(n, 4)
    chance = z[:, 1].sigmoid()
    target = (z[:, 0] + torch.randn(n)) * (torch.rand(n) > chance)
    rest = Normal(z[:, 0], 1)
    return z, z[:, 0], target, lambda value: (1 - chance) * rest.cdf(torch.tensor(value)) + chance * (value >= 0)


PROBLEMS = {
    "small counts": (counts(-1.0), [-1, 0, 0.5, 1, 2]),
    "large counts": (counts(2.5), [5, 12, 30]),
    "zeros along a line": (often_zero(lambda z: (2 * z[:, 1]).sigmoid()), [-0.01, 0, 1]),
    "zeros at both ends": (often_zero(lambda z: (z[:, 1].square() - 1).sigmoid()), [0, 1]),
    "censored": (censored, [0.3, 1.0, 1.99, 2.0]),
    "zero in the middle": (zero_in_the_middle, [-0.001, 0.0, 1.0]),
}


@pytest.mark.parametrize("name", PROBLEMS)
def test_the_cdf_is_near_the_true_one_at_each_input(name):
    make, values = PROBLEMS[name]
    layer = quick().fit(*make(N_HELD_OUT)[:3])
    z, output, _, true_cdf = make(2000)
    for value in values:
        error = layer.cdf(z, output, value) - true_cdf(value)
        assert error.mean().abs() < STANDARD_ERRORS * NOISE
        assert error.abs().mean() < 0.06

    quantiles = layer.quantiles(z, output, LEVELS)
    assert (quantiles.diff() >= 0).all()
    assert (layer.cdf(z, output, quantiles) >= LEVELS - 1e-9).all()
    assert (layer.cdf(z, output, quantiles - 1e-4) < LEVELS + 1e-9).all()
    assert torch.equal(pickle.loads(pickle.dumps(layer)).quantiles(z, output, LEVELS), quantiles)


def test_each_group_has_its_own_chance_of_zero_and_its_own_guarantee():
    def rows(n):
        z, group = torch.randn(n, 3), torch.arange(n) % 2
        is_zero = torch.rand(n) < (z[:, 0] + 3 * group - 1.5).sigmoid()
        return z, torch.ones(n), torch.empty(n).exponential_() * ~is_zero, group

    layer = quick().fit(*rows(2 * N_HELD_OUT))
    z, output, target, group = rows(40_000)
    chance, quantiles = layer.cdf(z, output, 0, groups=group), layer.quantiles(z, output, LEVELS, groups=group)
    error = STANDARD_ERRORS * NOISE
    for members in (group == 0, group == 1):
        assert abs(chance[members].mean() - made.share(target[members] == 0)) < error
        assert ((target[:, None] <= quantiles)[members].double().mean(0) > LEVELS - error).all()
        assert ((target[:, None] < quantiles)[members].double().mean(0) < LEVELS + error).all()


@pytest.mark.parametrize("options", [{}, {"bounds": (0, None)}, {"score": "learned"}])
def test_the_quantiles_of_counts_are_counts(options):
    make = counts(1.0)
    training = make(300)[:3] if "score" in options else None
    layer = quick(**options).fit(*make(400)[:3], training=training)
    quantiles = layer.quantiles(*make(500)[:2], LEVELS)
    assert torch.equal(quantiles, quantiles.round())
    assert quantiles.min() == 0


def test_a_count_beside_a_continuous_target_with_missing_values(tmp_path):
    def rows(n):
        z, rate, count, _ = counts(-1.0)(n)
        target = torch.stack([count, rate + torch.randn(n)], 1)
        return z, torch.stack([rate, rate], 1), target.masked_fill(torch.rand(n, 2) < 0.1, torch.nan)

    layer = quick(ignore_index=torch.nan).fit(*rows(N_HELD_OUT))
    z, output, _ = rows(2000)
    expected = torch.stack([(-output[:, 0]).exp().mean(), Normal(output[:, 1], 1).cdf(torch.tensor(0)).mean()])
    assert (layer.cdf(z, output, 0).mean(0) - expected).abs().max() < STANDARD_ERRORS * NOISE

    quantiles = layer.quantiles(z, output, LEVELS)
    assert (quantiles == quantiles.round()).all(2).all(0).tolist() == [True, False]
    torch.save(layer.state_dict(), tmp_path / "layer.pt")
    assert torch.equal(ConformalLayer.load(tmp_path / "layer.pt").quantiles(z, output, LEVELS), quantiles)


def test_values_that_no_row_had_get_a_chance():
    layer = quick().fit(*counts(-1.0)(400)[:3])
    z, output, _, _ = counts(-1.0)(1)
    shares = layer.cdf(z, output, [[-torch.inf, -3, 1e9, torch.inf, torch.nan]])[0]
    assert shares[:4].tolist() == [0, 0, 200 / 201, 1]
    assert shares[4].isnan()
    assert layer.cdf(z[:0], output[:0], 0).shape == (0,)
    assert layer.quantiles(z[:0], output[:0], LEVELS).shape == (0, 5)


def test_a_target_that_is_always_zero_has_the_quantile_zero():
    z, output, _ = made.numbers(200)
    assert not quick().fit(z, output, 0 * output).quantiles(z, output, LEVELS).any()


def test_too_few_rows_to_learn_the_chance_of_zero_give_a_warning():
    with pytest.warns(CalibrationWarning, match="too few held-out rows to learn that value's chance"):
        layer = quick().fit(*counts(-1.0)(40)[:3])
    quantiles = layer.quantiles(*counts(-1.0)(50)[:2], LEVELS)
    assert torch.equal(quantiles, quantiles.round())
