"""SpeedCP's guarantees and estimates, by simulation. Each run draws a new calibration set."""

import numpy as np
import pytest

from tests import oracle
from tests.simulation import assert_mean, heteroscedastic
from torch_speedcp import SpeedCP

pytestmark = pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")
FIXED = {"gamma": 0.5, "lam": 2.0}


def group_of(z):
    return np.digitize(z[:, 0], [-0.5, 1.0])


def coverages(n_runs, n, settings, *, grouped=True, **at_prediction):
    """For each run: overall, and in three groups."""
    for seed in range(n_runs):
        rng = np.random.default_rng(seed)
        (z, scores), (points, truth) = heteroscedastic(rng, n), heteroscedastic(rng, 400)
        model = SpeedCP(seed=seed, **settings).fit(z, scores, group_of(z) if grouped else None)
        covered = truth <= model.cutoff(points, group_of(points) if grouped else None, **at_prediction).numpy()
        yield [covered.mean(), *(covered[group_of(points) == group].mean() for group in range(3))]


@pytest.mark.parametrize("settings", [{}, {"selection": "guided", "embedding": "pca"}])
def test_overall_and_by_group_at_the_defaults(settings):
    assert_mean(list(coverages(100, 250, settings)), 0.9, resolution=0.03)


def test_without_groups_coverage_is_marginal_and_more_even_than_split_conformal():
    ours, split = (np.array(list(coverages(150, 300, each, grouped=False))) for each in (FIXED, {"kernel": None}))
    assert_mean(ours[:, 0], 0.9, resolution=0.008)
    assert 0.9 - ours[:, 3].mean() < (0.9 - split[:, 3].mean()) / 1.5


def test_randomisation_is_exact_even_with_twelve_points():
    assert_mean(np.array(list(coverages(600, 12, FIXED, grouped=False)))[:, 0], 0.9, resolution=0.012)


def test_without_randomisation_coverage_is_at_least_nominal():
    assert (np.mean(list(coverages(100, 200, FIXED, randomize=False)), axis=0) > 0.9).all()


def test_another_alpha_at_prediction():
    assert_mean(list(coverages(150, 300, FIXED, alpha=0.3)), 0.7, resolution=0.03)


def test_a_stricter_alpha_for_one_group():
    runs = np.array(list(coverages(200, 400, {**FIXED, "group_alpha": {2: 0.03}})))
    assert_mean(runs[:, 1:], [0.9, 0.9, 0.97], resolution=0.012)


@pytest.mark.parametrize("intercept", [True, False])
def test_estimated_coverage_under_a_tilt_and_around_a_point(intercept):
    centre, runs = np.array([[2.5, 1.2, 0.0]]), []
    tilts = [lambda z: np.asarray(z[:, 0] > 1, dtype=float), lambda z: oracle.rbf(z, centre, 0.5)[:, 0]]
    for seed in range(180):
        rng = np.random.default_rng(seed)
        (z, scores), (points, truth) = heteroscedastic(rng, 300), heteroscedastic(rng, 300)
        model = SpeedCP(gamma=0.5, lam=8.0, intercept=intercept, seed=seed).fit(z, scores)
        covered = truth <= model.cutoff(points).numpy()
        estimates = [model.tilted_coverage(tilts[0]), float(model.local_coverage(centre))]
        runs.append([estimates, [np.average(covered, weights=tilt(points)) for tilt in tilts]])
    estimated, true = np.swapaxes(runs, 0, 1)
    assert (true.mean(0) < 0.865).all()  # so that answering 1 − α would fail
    assert_mean(estimated - true, 0.0, resolution=0.03)


def test_the_guided_rule_costs_little_where_there_is_nothing_to_adapt_to():
    ratios = []
    for seed in range(60):
        rng = np.random.default_rng(seed)
        z, scores = rng.standard_normal((1200, 16)), np.abs(rng.standard_normal(1000))
        ours = SpeedCP(selection="guided", embedding="pca", seed=seed).fit(z[:1000], scores).cutoff(z[1000:])
        ratios.append(float(ours[ours.isfinite()].mean()) / np.sort(scores)[900])  # split conformal, on all the rows
    error = np.std(ratios) / len(ratios) ** 0.5
    assert np.mean(ratios) + 3 * error < 1.02
