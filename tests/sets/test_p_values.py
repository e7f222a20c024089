"""P-values reach the least level that the rows allow, and agree with the sets although they skip most cutoffs."""

import copy

import pytest
import torch

from tests.sets import made
from torch_speedcp import ConformalLayer
from torch_speedcp._calibrators.speedcp import KEPT_LEVELS
from torch_speedcp._sets.p_values import falling_levels
from torch_speedcp._solver.quantile_regression import QuantileFit
from torch_speedcp.baselines import SplitCP

pytestmark = pytest.mark.filterwarnings("ignore::torch_speedcp.CalibrationWarning")


def three_numbers(n):
    return made.numbers(n, 3)


def with_missing(n):
    z, output, target = made.numbers(n, 2)
    return z, output, target.masked_fill(torch.rand(n, 2) < 0.2, torch.nan)


def many_orders_of_magnitude(n):
    z, output, target = made.numbers(n)
    return z, output, output + (target - output) * (3 * z[:, 1:2]).exp()


def rare_labels(n):
    return made.labels(n, 10, prior=[0.3, 0.2, 0.2, 0.1, 0.1, 0.04, 0.03, 0.02, 0.009, 0.001])


def one_hot(n):
    z, logits, target = made.labels(n)
    return z, logits, torch.eye(3)[target]


CASES = {
    "numbers": (made.numbers, {}),
    "learned band": (made.numbers, {"score": "learned"}),
    "latent groups": (made.numbers, {"groups": "latent_cluster"}),
    "tails": (made.numbers, {"tails": (0.03, 0.07)}),
    "bounds": (made.numbers, {"bounds": (-40, 40), "allow_empty": False}),
    "logarithms": (many_orders_of_magnitude, {}),
    "several": (three_numbers, {}),
    "joint": (three_numbers, {"multi_target": "joint"}),
    "missing": (with_missing, {"ignore_index": torch.nan}),
    "split": (made.numbers, {"calibrator": SplitCP()}),
    "labels": (made.labels, {}),
    "one-hot": (one_hot, {"score": "aps"}),
    "learned labels": (made.labels, {"score": "learned", "allow_empty": False}),
    "predicted label": (made.labels, {"groups": "predicted_label"}),
    "each label": (rare_labels, {"groups": "label"}),
    "each label, never empty": (made.labels, {"groups": "label", "allow_empty": False}),
    "multilabel": (made.flags, {"task": "multilabel"}),
}


@pytest.mark.parametrize("name", CASES)
def test_a_p_value_is_above_a_level_just_where_the_nested_set_holds_the_target(name):
    make, options = CASES[name]
    layer = ConformalLayer(**options).fit(*make(200))
    z, output, target = make(60)
    if name in ("numbers", "bounds", "several"):
        target[:3, 0] = torch.tensor([30.0, -100.0, torch.inf])
    levels = falling_levels(0.1, max(calibrator.n_calibration_ for calibrator in layer.calibrators))
    for randomize in (True, False):
        nested = copy.deepcopy(layer)(z, output, alpha=levels, randomize=randomize)
        p = layer.p_values(z, output, target, randomize=randomize)
        for level, sets in zip(levels, nested, strict=True):
            assert torch.equal(p > level, sets.covers(target))


def test_each_rows_group_is_kept_as_rows_are_dropped():
    def rows(n):
        z, output, target = made.numbers(n)
        group = torch.arange(n) % 3
        return z, output, output + (target - output) * 4.0 ** group[:, None], group, torch.randn(n, 1)

    layer = ConformalLayer().fit(*rows(300))
    z, output, target, groups, features = rows(100)
    levels = falling_levels(0.1, layer.calibrators[0].n_calibration_)
    nested = copy.deepcopy(layer)(z, output, groups, features, alpha=levels)
    p = layer.p_values(z, output, target, groups=groups, features=features)
    for level, sets in zip(levels, nested, strict=True):
        assert torch.equal(p > level, sets.covers(target))


@pytest.mark.parametrize("n_rows", [30, 499])
def test_a_gross_outlier_gets_the_least_p_value_that_the_rows_allow(n_rows):
    layer = ConformalLayer(calibrator=made.fixed()).fit(*made.numbers(n_rows))
    z, output, target = made.numbers(20)
    for randomize in (True, False):
        assert (layer.p_values(z, output, target + 100, randomize=randomize) == 1 / (n_rows + 1)).all()


def test_without_a_kernel_they_are_plain_conformal_p_values_rounded_up():
    z, output, target = (values.double() for values in made.numbers(1140))
    layer = ConformalLayer(calibrator=made.fixed(kernel=None)).fit(z[:140], output[:140], target[:140])
    errors = (target - output).abs()[:, 0]
    plain = (1 + (errors[:140] >= errors[140:, None]).sum(1)).double() / 141
    levels = torch.tensor([1.0, *falling_levels(0.1, 140)], dtype=torch.float64).flip(0)
    p = layer.p_values(z[140:], output[140:], target[140:], randomize=False)[:, 0]
    assert torch.equal(p, levels[torch.searchsorted(levels, plain)])
    assert p.min() == 1 / 141


@pytest.mark.parametrize("name", ["several", "labels", "each label", "multilabel"])
def test_a_true_target_needs_about_six_cutoffs(name, monkeypatch):
    make, options = CASES[name]
    layer = ConformalLayer(calibrator=made.fixed(kernel=None), **options).fit(*make(200))
    counted, cutoffs = [], QuantileFit.cutoffs
    monkeypatch.setattr(QuantileFit, "cutoffs", lambda fit, z, *rest: counted.append(len(z)) or cutoffs(fit, z, *rest))
    layer.p_values(*make(300))
    assert 4 < sum(counted) / 300 / len(layer.calibrators) < 8


def test_a_calibrator_keeps_the_fits_of_all_levels():
    sizes = [round(1.3**power) for power in range(53)]
    assert max(len(falling_levels(0.123, n_rows)) for n_rows in sizes) <= KEPT_LEVELS


@pytest.mark.parametrize("make", [made.numbers, made.labels, made.flags])
def test_bad_targets_are_refused_and_an_empty_batch_is_answered(make):
    layer = ConformalLayer(task="multilabel" if make is made.flags else None).fit(*make(200))
    z, output, target = make(10)
    with pytest.raises(ValueError, match="target"):
        layer.p_values(z, output, target[:7])
    if make is not made.numbers:
        with pytest.raises(ValueError, match="target"):
            layer.p_values(z, output, target + 5)
    assert len(layer.p_values(z[:0], output[:0], target[:0])) == 0
