import io
import math
from fractions import Fraction

import numpy as np
import pytest
import torch
from scipy.stats import norm
from torch.testing import assert_close

from torch_speedcp import CalibrationWarning, Calibrator
from torch_speedcp._calibrators.baselines.mixture import fit_components, memberships
from torch_speedcp._calibrators.baselines.quantiles import RankedScores
from torch_speedcp.baselines import PCP, RLCP, NormalizedSplitCP, SplitCP

pytestmark = pytest.mark.filterwarnings("ignore:some cutoffs are infinite")
LEARNED = [NormalizedSplitCP, RLCP, PCP]
METHODS = [SplitCP, *LEARNED]


def spread(z):
    return 0.2 + z[:, 0] ** 2


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.uniform(-2, 2, (n, 2))
    return z, spread(z) * np.abs(rng.standard_normal(n))


def true_coverage(cutoff, z):
    return 2 * norm.cdf(cutoff.clamp_min(0).numpy() / spread(z)) - 1


def assert_mean(values, expected):
    assert abs(np.mean(values) - expected) < 4 * np.std(values, ddof=1) / math.sqrt(len(values))


@pytest.mark.parametrize("alpha", ["0.1", "0.05", "0.3", "0.7", "0.18", "0.45"])
def test_split_takes_the_classical_order_statistic(alpha):
    for n in range(19, 200, 5):
        found = SplitCP(alpha=float(alpha)).fit(np.zeros(n), np.arange(n, 0, -1)).cutoff([0.0])
        assert found.item() == math.ceil((n + 1) * (1 - Fraction(alpha)))


def test_split_is_infinite_with_too_few_rows():
    assert SplitCP(alpha=1 - 0.9).fit(np.zeros(9), np.arange(9)).cutoff([0.0]).item() == 8
    with pytest.warns(CalibrationWarning, match="infinite"):
        assert SplitCP().fit(np.zeros(8), np.arange(8)).cutoff([0.0]).item() == math.inf


def test_u_chooses_between_neighbouring_scores():
    cp = SplitCP().fit(np.zeros(14), np.arange(1, 15))
    assert cp.cutoff(np.zeros(4), u=[-0.1, 0.39, 0.41, 0.9]).tolist() == [13, 13, 14, 14]


def test_weighted_quantile_inverts_the_weighted_p_value():
    rng = np.random.default_rng(0)
    ranked, _ = RankedScores.rank(torch.from_numpy(rng.random(12)), torch.arange(12) % 2)
    weights, own, share = (torch.from_numpy(rng.random(shape)) for shape in [(300, 12), 300, 300])
    own, labels = 10 * own**4, torch.arange(300) % 3
    cutoff = ranked.weighted_quantile(weights.log(), own.log(), labels, share, 0.2)
    weights = weights * (labels[:, None] == ranked.labels)
    for score in [-1, *(ranked.scores - 1e-9), *(ranked.scores + 1e-9)]:
        p_value = ((weights * (ranked.scores > score)).sum(1) + share * own) / (weights.sum(1) + own)
        assert torch.equal(score <= cutoff, p_value > 0.2)


@pytest.mark.parametrize(
    ("method", "options"),
    [(SplitCP, {}), (NormalizedSplitCP, {}), (RLCP, {"bandwidth": 0.5}), (RLCP, {}), (PCP, {"n_components": 2})],
)
def test_randomised_coverage_is_exact_marginally_and_by_group(method, options):
    runs = []
    for seed in range(80):
        (z, scores), (test, _) = sample(150, seed), sample(300, 1000 + seed)
        cp = method(alpha=0.2, randomize=True, seed=seed, **options).fit(z, scores, z[:, 0] > 1)
        coverage = true_coverage(cp.cutoff(test, test[:, 0] > 1), test)
        runs.append([coverage.mean(), coverage[test[:, 0] > 1].mean()])
    for values in np.transpose(runs):
        assert_mean(values, 0.8)


@pytest.mark.parametrize("method", LEARNED)
@pytest.mark.parametrize("as_feature", [False, True])
def test_learned_methods_halve_the_conditional_error_of_split(method, as_feature):
    def error(cp):
        (z, scores), (test, _) = sample(2000), sample(2000, 1)
        if as_feature:
            cutoff = cp.fit(z[:, 1], scores, None, 1e6 * z[:, 0]).cutoff(test[:, 1], None, 1e6 * test[:, 0])
        else:
            cutoff = cp.fit(z, scores).cutoff(test)
        coverage, fifth = true_coverage(cutoff, test), np.abs(test[:, 0]) // 0.4
        return np.mean([abs(coverage[fifth == k].mean() - 0.9) for k in range(5)])

    assert error(method()) < error(SplitCP()) / 2


def test_normalised_follows_the_location_of_signed_scores():
    runs = []
    for seed in range(20):
        z, _ = sample(1000, seed)
        scores = 5 * z[:, 0] - 20 + np.random.default_rng(seed + 99).standard_normal(1000)
        cutoff = NormalizedSplitCP(seed=seed).fit(z, scores).cutoff([[-1.0, 0], [1.0, 0]])
        runs.append(norm.cdf(cutoff.numpy() - [-25, -15]))
    for values in np.transpose(runs):
        assert_mean(values, 0.9)


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("levels", [(0, 0, 0), (0.7, 0.7, 0.7), (0.1, 0.3, 0.7), (-0.3, 0.1, 1.1)])
def test_tied_scores_are_covered(method, levels):
    z = np.arange(600) % 3
    scores = torch.tensor(levels, dtype=torch.float64)[z]
    assert (method(randomize=False).fit(z, scores, z).cutoff(z, z) >= scores).all()


def test_rlcp_bandwidth_gives_the_effective_size_asked_for():
    sizes = []
    for seed in range(12):
        (z, scores), rng = sample(1000, seed), np.random.default_rng(seed + 99)
        cp = RLCP(effective_size=50, embedding="identity", seed=seed).fit(z, scores, tuning=sample(500, seed + 50))
        anchors = z + cp.bandwidth_ * rng.standard_normal(z.shape)
        weights = (-0.5 * (torch.cdist(torch.tensor(anchors), torch.tensor(z)) / cp.bandwidth_) ** 2).softmax(1)
        sizes.append(1 / weights.square().sum(1).mean().item())
    assert_mean(sizes, 50)


def test_rlcp_with_a_huge_bandwidth_is_split_on_every_row():
    z, scores = sample(104)
    found = RLCP(bandwidth=1e6, randomize=False).fit(z, scores).cutoff(z)
    assert torch.equal(found, SplitCP().fit(z, scores).cutoff(z))


def test_the_mixture_finds_planted_components():
    rng = np.random.default_rng(0)
    profiles = torch.from_numpy(rng.dirichlet([0.1] * 3, 300) @ np.kron(np.eye(3), np.ones(3)))
    components = fit_components(profiles, None, rng)
    assert len(components) == 3
    assert (memberships(profiles, components) @ components - profiles).square().mean() < 1e-3 * profiles.var()


@pytest.mark.parametrize("method", METHODS)
def test_cutoffs_do_not_depend_on_the_batching(method):
    (z, scores), (test, _) = sample(6005), sample(100, 1)
    whole, single = (method(randomize=True).fit(z, scores, tuning=sample(100, 2)) for _ in range(2))
    assert_close(torch.cat([single.cutoff(row[None]) for row in test]), whole.cutoff(test), rtol=1e-12, atol=0)


@pytest.mark.parametrize("method", LEARNED)
def test_units_do_not_matter(method):
    z, scores = sample(400)
    found = method().fit(z * 1e-9, scores * 1e9).cutoff(z * 1e-9)
    assert_close(found / 1e9, method().fit(z, scores).cutoff(z))


@pytest.mark.filterwarnings("ignore:.*too few to tune")
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("n", [40, 400])
def test_state_round_trip_resumes_the_draws(method, n):
    z, scores = sample(n)
    rest = (z[:, 1] > 0, z[:, :1])
    global_state = torch.get_rng_state()
    cp = method(alpha=0.2, randomize=True, seed=3).fit(z, scores - 1, *rest)
    cp.cutoff(z, *rest)
    file = io.BytesIO()
    torch.save(cp.state_dict(), file)
    file.seek(0)
    loaded = Calibrator.from_state_dict(torch.load(file, weights_only=True))
    assert (repr(loaded), loaded.summary()) == (repr(cp), cp.summary())
    assert torch.equal(loaded.cutoff(z, *rest), cp.cutoff(z, *rest))
    assert torch.equal(torch.get_rng_state(), global_state)


@pytest.mark.parametrize("method", LEARNED)
def test_too_few_rows_to_tune_gives_split(method):
    z, scores = sample(40)
    with pytest.warns(CalibrationWarning, match="too few to tune"):
        cp = method(randomize=False).fit(z, scores)
    assert torch.equal(cp.cutoff(z), SplitCP().fit(z, scores).cutoff(z))


@pytest.mark.parametrize("method", METHODS)
def test_an_unseen_group_gets_an_infinite_cutoff(method):
    z, scores = sample(300)
    cp = method().fit(z, scores, np.arange(300) % 2 * 2)
    with pytest.warns(CalibrationWarning, match="infinite"):
        assert cp.cutoff(z[:3], [-1, 1, 3], u=[0.9, 0.5, -0.05]).tolist() == [math.inf, math.inf, -math.inf]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: SplitCP().fit(*sample(20), np.ones((20, 2))), "one label per row"),
        (lambda: SplitCP().fit(*sample(20)).cutoff([[0, 0]], u=[0.95]), "u must lie"),
        (lambda: SplitCP().fit(*sample(20)).cutoff([[0, 0]], u=[0, 0]), "u has 2 rows"),
        (lambda: RLCP(bandwidth=0), "bandwidth"),
        (lambda: RLCP(bandwidth=1, effective_size=9), "only one"),
        (lambda: RLCP(effective_size=500).fit(*sample(200)), "exceeds"),
        (lambda: PCP(precision=5, effective_size=9), "only one"),
        (lambda: PCP(n_components=0), "n_components"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()
