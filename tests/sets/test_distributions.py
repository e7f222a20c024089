"""Quantiles, the CDF and p-values."""

import pickle

import pytest
import torch
from torch import nn

from tests.model.toys import loader
from tests.sets import made
from tests.simulation import STANDARD_ERRORS, assert_mean, assert_mean_between
from torch_speedcp import CalibrationWarning, ConformalHead, ConformalLayer, metrics, plots

LEVELS = [0.1, 0.3, 0.5, 0.7, 0.9]


def quick(**options):
    return ConformalLayer(calibrator=made.fixed(kernel=None), **options)


def skewed(n):
    """The errors lean one way or the other, by the embedding."""
    z, output = torch.randn(n, 3), torch.randn(n)
    return z, output, output + z[:, 0].sign() * (0.3 + z[:, 1].abs()) * torch.empty(n).exponential_()


def grouped(n):
    (z, output, target), group = made.numbers(n), torch.arange(n) % 2
    return z, output, target + 3.0 * group[:, None] * torch.rand(n, 1), group


def test_each_quantile_is_calibrated_in_each_group():
    def run(seed):
        z, output, target, group = grouped(1000)
        layer = quick(distribution=True, seed=seed).fit(*grouped(796))
        below = (target[..., None] <= layer.quantiles(z, output, LEVELS, groups=group)).double()[:, 0]
        return torch.cat([below[group == number].mean(0) for number in (0, 1)]).tolist()

    # A rank is rounded up, by half a row of 200 on average.
    assert_mean([run(seed) for seed in range(48)], [level + 0.0025 for level in LEVELS] * 2, resolution=0.04)


@pytest.mark.parametrize("options", [{}, {"score": "learned"}, {"bounds": (-30, 30)}, {"tails": (0.1, 0)}])
@pytest.mark.parametrize("n_targets", [1, 3])
def test_quantiles_never_cross_and_agree_with_the_cdf(options, n_targets):
    layer, (z, output, _) = ConformalLayer(distribution=True, **options), made.numbers(50, n_targets)
    levels = torch.linspace(0.05, 0.95, 19)
    quantiles = layer.fit(*made.numbers(400, n_targets)).quantiles(z, output, levels)
    assert quantiles.shape == (50, n_targets, 19)
    assert (quantiles.diff() >= 0).all()
    assert (layer.cdf(z, output, quantiles) >= levels - 1e-6).all()
    assert (layer.cdf(z, output, quantiles - 1e-5) < levels + 1e-6).all()
    assert torch.equal(layer.cdf(z, output, 0.0), layer.cdf(z, output, torch.zeros(50, n_targets)))
    assert torch.equal(pickle.loads(pickle.dumps(layer)).quantiles(z, output, levels), quantiles)


def test_the_shape_follows_the_embedding():
    rows, (z, output, target), levels = skewed(1000), skewed(3000), torch.linspace(0.05, 0.95, 19)
    ours = ConformalLayer(distribution=True).fit(*rows).quantiles(z, output, levels)
    shared = output[:, None] + (rows[2] - rows[1]).quantile(levels)
    assert metrics.CRPS(levels)(ours, target) < 0.85 * metrics.CRPS(levels)(shared, target)


def test_tied_targets_are_covered_at_least_at_each_level():
    def counts(n):
        z = torch.randn(n, 2)
        return z, torch.ones(n), torch.poisson(torch.ones(n))

    z, output, target = counts(20_000)
    quantiles = quick(distribution=True).fit(*counts(2000)).quantiles(z, output, LEVELS)
    error = STANDARD_ERRORS * 0.5 * (1 / 1000 + 1 / 20_000) ** 0.5
    assert ((target[:, None] <= quantiles).double().mean(0) >= torch.tensor(LEVELS) - error).all()
    assert ((target[:, None] < quantiles - 1e-6).double().mean(0) <= torch.tensor(LEVELS) + error).all()


def test_levels_beyond_the_rows_are_infinite_with_a_warning():
    layer, (z, output, _) = quick(distribution=True).fit(*made.numbers(100)), made.numbers(2)
    with pytest.warns(CalibrationWarning, match="some quantiles are infinite"):
        quantiles = layer.quantiles(z, output, [0.001, 0.5, 0.999])[0, 0]
    assert quantiles.isfinite().tolist() == [False, True, False]
    assert quantiles[0] < quantiles[1] < quantiles[2]


def test_an_unseen_group_has_no_finite_quantile():
    layer, (z, output, _, _) = quick(distribution=True).fit(*grouped(200)), grouped(1)
    with pytest.warns(CalibrationWarning, match="some quantiles are infinite"):
        assert layer.quantiles(z, output, [0.1, 0.9], groups=[7]).flatten().tolist() == [-torch.inf, torch.inf]
    with pytest.warns(CalibrationWarning, match="cdf is 0"):
        layer.cdf(z, output, 0.0, groups=[7])


@pytest.mark.parametrize("n", [50, 200])
def test_quantiles_follow_the_unit(n):
    z, output, target = (each.double() for each in made.numbers(n))
    plain, tiny = (
        quick(distribution=True).fit(z, unit * output, unit * target).quantiles(z, unit * output, LEVELS) / unit
        for unit in (1, 2.0**-40)
    )
    torch.testing.assert_close(tiny, plain)


def test_the_option_changes_no_set():
    rows = made.numbers(300)
    with_it, without = (ConformalLayer(distribution=each).fit(*rows)(*rows[:2]) for each in (True, False))
    assert torch.equal(with_it.upper, without.upper)


def test_bad_requests_name_their_remedy():
    numbers, labels = made.numbers(200), made.labels(200)
    with pytest.raises(ValueError, match="distribution=True"):
        quick().fit(*numbers).quantiles(*numbers[:2], [0.5])
    with pytest.raises(ValueError, match="use p_values"):
        quick().fit(*labels).cdf(*labels)
    with pytest.raises(ValueError, match="this is classification"):
        quick(distribution=True).fit(*labels)
    layer = quick(distribution=True).fit(*numbers)
    for levels in ([0.0], [0.5, 1.0], [], [float("nan")]):
        with pytest.raises(ValueError, match="strictly between 0 and 1"):
            layer.quantiles(*numbers[:2], levels)
    with pytest.raises(ValueError, match="values has shape"):
        layer.cdf(*numbers[:2], torch.zeros(7))
    with pytest.raises(ValueError, match="only for a given target"):
        layer.p_values(*numbers[:2])


@pytest.mark.parametrize("make", [made.numbers, made.labels])
def test_p_values_are_valid_in_each_group(make):
    def run(seed):
        layer = ConformalLayer(calibrator=made.fixed(seed=seed)).fit(*make(120), groups=torch.arange(120) % 2)
        p = layer.p_values(*make(100), groups=torch.arange(100) % 2).reshape(50, 2)
        return [(p <= alpha).double().mean(0).tolist() for alpha in (0.05, 0.2, 0.5)]

    runs = torch.tensor([run(seed) for seed in range(20)])
    error = STANDARD_ERRORS * runs.std(0) / 20**0.5
    wanted = torch.tensor([0.05, 0.2, 0.5])[:, None]
    assert (runs.mean(0) <= wanted + error).all()
    assert (runs.mean(0) >= 0.7 * wanted - error).all()


@pytest.mark.parametrize("options", [{}, {"groups": "label"}, {"score": "aps"}])
def test_a_labels_p_value_agrees_with_the_sets(options):
    layer, (z, logits, target) = ConformalLayer(**options).fit(*made.labels(500)), made.labels(100)
    p, alphas = layer.p_values(z, logits, randomize=False), [0.05, 0.1, 0.2]
    assert p.shape == (100, 3)
    for alpha, sets in zip(alphas, layer(z, logits, randomize=False, alpha=alphas), strict=True):
        assert (p > alpha)[sets.mask].all()
        assert made.share((p > alpha) == sets.mask) > 0.97
    assert torch.equal(layer.p_values(z, logits, target, randomize=False), p.gather(1, target[:, None])[:, 0])


def test_flagged_outliers_keep_the_false_discovery_rate():
    def run(seed):
        z, output, target = made.numbers(150)
        target[:30] += 12
        p = ConformalLayer(calibrator=made.fixed(seed=seed)).fit(*made.numbers(200)).p_values(z, output, target)[:, 0]
        passing = p.sort().values <= 0.2 * torch.arange(1, 151) / 150
        flagged = p <= p.sort().values[passing].max()
        assert flagged[:30].sum() > 25
        return float(flagged[30:].sum() / flagged.sum())

    assert_mean_between([run(seed) for seed in range(16)], 0, 0.2 * 120 / 150, resolution=0.08)


def test_p_values_do_not_use_up_the_warning_of_infinite_sets():
    layer, (z, output, target, _) = quick().fit(*grouped(200)), grouped(1)
    layer.p_values(z, output, target, groups=[7])
    with pytest.warns(CalibrationWarning, match="cutoffs are infinite"):
        layer(z, output, [7])


def test_a_missing_target_has_no_p_value():
    z, output, target = made.numbers(300, 2)
    target[0, 1] = torch.nan
    p = quick(ignore_index=torch.nan).fit(z, output, target).p_values(z, output, target)
    assert p.isnan().nonzero().tolist() == [[0, 1]]


def test_crps_is_that_of_a_normal_distribution():
    levels, target = torch.arange(0.5, 2000) / 2000, torch.tensor([0.0, 1.5])
    normal, metric = torch.distributions.Normal(0.0, 1.0), metrics.CRPS(levels)
    for value in target:
        metric.update(normal.icdf(levels)[None], value[None])
    exact = target * (2 * normal.cdf(target) - 1) + 2 * normal.log_prob(target).exp() - torch.pi**-0.5
    assert float(metric.compute()) == pytest.approx(float(exact.mean()), rel=1e-3)
    with pytest.raises(ValueError, match="quantiles, not sets"):
        metric.update(quick().fit(*skewed(200))(*skewed(2)[:2]), target)


def test_a_model_gives_all_three_and_the_plot_shows_the_levels():
    model, x = nn.Sequential(nn.Linear(3, 8), nn.ReLU(), nn.Linear(8, 1)), torch.randn(2000, 3)
    y = model(x).detach() + torch.randn(2000, 1)
    ConformalHead(loader(x[:1000], y[:1000]), distribution=True).calibrate(model)
    quantiles = model.predict_set.quantiles(x[1000:], LEVELS)
    assert model.predict_set.cdf(x[:5], y[:5]).shape == model.predict_set.p_values((x[:5], y[:5])).shape == (5, 1)
    observed = (y[1000:, :, None] <= quantiles).double().mean((0, 1))
    shown = [list(line.get_ydata()) for line in plots.plot_quantile_levels(quantiles, y[1000:], LEVELS).lines]
    assert pytest.approx(observed.tolist()) in shown
