"""When all rows of each subject calibrate, when one does, and what the user is told."""

import io
import warnings
from pathlib import Path

import numpy as np
import pytest
import torch

from tests.sets import made
from tests.simulation import assert_mean_between
from torch_speedcp import CalibrationWarning, ConformalLayer, SpeedCP
from torch_speedcp.baselines import RLCP, NormalizedSplitCP, SplitCP

STORED = Path(__file__).parents[1] / "stored"
POOLED = {
    "SplitCP": {"calibrator": SplitCP()},
    "NormalizedSplitCP": {"calibrator": NormalizedSplitCP()},
    "latent groups": {"groups": "latent_cluster"},
}


def patients(count, rows_of_each):
    """Patients differ a little, and the noise differs much along the first coordinate."""
    subject = torch.arange(count).repeat_interleave(rows_of_each)
    z = torch.rand(len(subject), 2)
    spread = (0.8 + 0.4 * torch.rand(count))[subject] * (0.2 + 2 * z[:, 0])
    return z, z[:, 1], z[:, 1] + spread * torch.randn(len(subject)), subject


def test_split_conformal_takes_the_weighted_quantile_of_all_rows():
    subject = torch.arange(30).repeat_interleave(torch.randint(1, 9, (30,)))
    z, output, target = made.numbers(len(subject))
    layer = ConformalLayer(calibrator=SplitCP()).fit(z, output, target, subjects=subject)
    scores, order = (target.double() - output.double()).abs()[:, 0].sort()
    weight_up_to = (1 / subject.bincount().double()[subject[order]]).cumsum(0)
    assert float(layer(z[:1], output[:1]).cutoff) == pytest.approx(float(scores[weight_up_to >= 0.9 * 31 - 1e-9][0]))


@pytest.mark.parametrize("name", POOLED)
def test_a_baseline_or_latent_groups_pool_the_rows_and_cover_steadily(name):
    runs = []
    for seed in range(12):
        *rows, subjects = patients(150, 10)
        layer = ConformalLayer(seed=seed, **POOLED[name]).fit(*rows, subjects=subjects)
        z, output, target, _ = patients(3000, 1)
        runs.append(made.share(layer(z, output).covers(target)))
    assert "the rows of each are pooled" in layer.summary()
    smallest_weight = 120 / 5 if name == "latent groups" else 105
    assert_mean_between(runs, 0.9, 0.9 + 2 / (smallest_weight + 1), resolution=0.02)
    # With one row of each subject this would be about 0.028.
    assert np.std(runs) < 0.018


def test_a_pooled_scale_still_follows_the_noise():
    *rows, subjects = patients(100, 10)
    layer = ConformalLayer(calibrator=NormalizedSplitCP()).fit(*rows, subjects=subjects)
    quiet, noisy = layer(torch.tensor([[0.05, 0.5], [0.95, 0.5]]), torch.zeros(2)).size
    assert noisy > 3 * quiet


@pytest.mark.parametrize("name", POOLED)
def test_a_pooled_layer_is_stored_and_fits_again_in_the_same_way(name):
    z, output, target, subjects = patients(150, 10)
    layer = ConformalLayer(**POOLED[name]).fit(z, output, target, subjects=subjects)
    file = io.BytesIO()
    torch.save(layer, file)
    pickled = torch.load(io.BytesIO(file.getvalue()), weights_only=False)
    restored = ConformalLayer()
    restored.load_state_dict(layer.state_dict())
    for twin in (pickled, restored):
        torch.testing.assert_close(twin(z, output).cutoff, layer(z, output).cutoff)
        assert twin.fit(z, output, target, subjects=subjects).summary() == layer.summary()


@pytest.mark.parametrize(
    ("options", "argument", "advice"),
    [
        ({}, "features", "leave features= out"),
        ({}, "groups", "give each row one group label"),
        ({"calibrator": RLCP()}, None, r"pass SplitCP\(\)"),
    ],
)
def test_one_row_of_each_subject_is_warned_of_where_it_costs_much(options, argument, advice):
    z, output, target, subjects = patients(60, 20)
    data = {"features": {"features": z[:, :1]}, "groups": {"groups": z > 0.5}, None: {}}[argument]
    with pytest.warns(CalibrationWarning, match=f"only one row of each.*{advice}"):
        layer = ConformalLayer(**options).fit(z, output, target, subjects=subjects, **data)
    assert "one row of each of 42 subjects calibrates, since" in layer.summary()


def test_it_is_not_where_the_rows_of_a_subject_are_nearly_copies():
    z, output, target = (values.repeat_interleave(20, 0) for values in made.numbers(60))
    layer = ConformalLayer(calibrator=SpeedCP(gamma=0.5, lam=2.0), allow_empty=False)
    with warnings.catch_warnings(action="error", category=CalibrationWarning):
        layer.fit(z, output, target, subjects=torch.arange(1200) // 20)


def diagnoses(count, rows_of_each=50):
    subject = torch.arange(count).repeat_interleave(rows_of_each)
    target = torch.randint(10, (len(subject),))
    signal = (2 + 2 * torch.rand(count))[subject, None]
    return torch.randn(len(subject), 2), signal * torch.eye(10)[target] + torch.randn(len(subject), 10), target, subject


def test_classes_within_subjects_are_pointed_to_recall_which_gives_small_sets():
    *rows, subjects = diagnoses(100)
    with pytest.warns(CalibrationWarning, match='every set holds that class. Pass risk="recall"'):
        ConformalLayer(groups="label").fit(*rows, subjects=subjects)

    runs = []
    for seed in range(15):
        *rows, subjects = diagnoses(100)
        z, logits, target, _ = diagnoses(3000, 1)
        sets = ConformalLayer(risk="recall", seed=seed).fit(*rows, subjects=subjects)(z, logits)
        assert sets.size.double().mean() < 2
        runs.append((target.bincount(sets.covers(target).double()) / target.bincount()).tolist())
    assert_mean_between(runs, 0.9, 0.9 + 2 / 100, resolution=0.04)


@pytest.mark.parametrize("risk", [None, "recall"])
def test_a_pooled_calibrator_refuses_the_estimates_that_it_cannot_make(risk):
    (calibrator,) = ConformalLayer(risk=risk).fit(*made.images(40, 4, 4)).calibrators
    with pytest.raises(ValueError, match="measure it on labelled test data"):
        calibrator.tilted_coverage(lambda latent: latent[:, 0].exp())
    with pytest.raises(ValueError, match="measure it on labelled test data"):
        calibrator.local_coverage(torch.zeros(1, 4))


@pytest.mark.parametrize(
    ("name", "unit", "groups", "rule"),
    [
        ("version_1/labels", "row", "predicted_label", "each row"),
        ("version_2/tokens", "image", None, "one row"),
        ("version_3/tokens", "image", None, "pooled"),
        ("version_3/label_recall", "row", "label", "pooled"),
    ],
)
def test_an_earlier_format_gets_the_plan_that_it_was_fitted_by(name, unit, groups, rule):
    plan = ConformalLayer.load(STORED / f"{name}.pt")._fitted.plan
    assert (plan.unit, plan.groups, plan.rule) == (unit, groups, rule)
