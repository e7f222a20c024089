"""The S-path against general-purpose solvers, on every kind of degenerate input."""

import numpy as np
import pytest
import torch

from tests import oracle
from tests.problems import DESIGNS, EMBEDDINGS, N_TEST, SCORES, TOLERANCE, random_problem
from torch_speedcp import SpeedCP
from torch_speedcp._solver.cutoffs import s_path
from torch_speedcp._solver.fitting import exact_fit

PLAIN = {"scores": "smooth", "embedding": "distinct", "design": "intercept", "alpha": 0.1, "gamma": 0.5, "lam": 2.0}


def assert_exact(problem):
    for test, cutoff in enumerate(problem.cutoffs(problem.fit())):
        assert problem.refereed_error(cutoff, test) <= TOLERANCE, problem.label


@pytest.mark.parametrize("gamma", [0.5, None])
@pytest.mark.parametrize("scores", SCORES)
def test_kinds_of_scores(scores, gamma):
    assert_exact(random_problem(1, n=80, **PLAIN | {"scores": scores, "gamma": gamma, "design": "features"}))


@pytest.mark.parametrize("scores", ["smooth", "tied"])
@pytest.mark.parametrize("embedding", EMBEDDINGS)
def test_kinds_of_embeddings(embedding, scores):
    assert_exact(random_problem(2, n=80, **PLAIN | {"embedding": embedding, "scores": scores}))


@pytest.mark.parametrize(("design", "gamma"), [(d, g) for d in DESIGNS for g in (0.5, None) if g or d != "none"])
def test_kinds_of_designs(design, gamma):
    assert_exact(random_problem(3, n=100, **PLAIN | {"design": design, "gamma": gamma}))


@pytest.mark.parametrize("n", [5, 9, 99, 100])
@pytest.mark.parametrize("alpha", [0.001, 0.01, 0.1, 0.5, 0.999])
def test_levels_including_whole_ranks(alpha, n):
    assert_exact(random_problem(4, n=n, **PLAIN | {"alpha": alpha}))


@pytest.mark.parametrize(("gamma", "lam"), [(1e-6, 1e-3), (1e-3, 1e3), (300.0, 1.0), (5.0, 1e-2)])
def test_flat_and_diagonal_kernels(gamma, lam):
    assert_exact(random_problem(5, n=90, dimension=3, **PLAIN | {"gamma": gamma, "lam": lam}))


def test_an_elbow_that_holds_most_points():
    problem = random_problem(6, n=120, dimension=3, **PLAIN | {"gamma": 10.0, "lam": 0.01})
    assert problem.fit()._fit_at(0.1).vertex.in_elbow.sum() > 100
    assert_exact(problem)


def test_constant_scores_under_an_ill_conditioned_kernel():
    problem = random_problem(7, n=110, dimension=2, **PLAIN | {"scores": "constant"})
    assert_exact(problem)


@pytest.mark.parametrize("gamma", [0.5, None])
def test_hundreds_of_groups(gamma):
    problem = random_problem(8, n=800, **PLAIN | {"gamma": gamma, "alpha": 0.4})
    problem.groups = np.arange(len(problem.z)) % 200
    assert problem.error(problem.cutoffs(problem.fit())[0], problem.exact(0)) <= TOLERANCE


def test_a_steep_cutoff_near_the_edge_of_feasibility():
    assert_exact(random_problem(8497))


@pytest.mark.parametrize("seed", range(150))
def test_random_mixtures(seed):
    assert_exact(random_problem(seed, max_rows=70))


def test_on_and_between_the_knots_of_one_s_path():
    problem = random_problem(9, n=100, dimension=2, **PLAIN | {"lam": 0.1, "design": "features"})
    model, duals = problem.fit(), np.linspace(-0.1, 0.9, 2001)
    path = problem.cutoffs(model, [0] * len(duals), u=duals)
    slopes = np.diff(path) / np.diff(duals)
    # A knot lies where the straight pieces on either side of a kinked step meet.
    kinked = [i for i in range(2, len(slopes) - 2) if np.ptp(slopes[i - 1 : i + 2]) > 1e-5]
    knots = [
        duals[i] + (duals[1] - duals[0]) * (slopes[i + 1] - slopes[i]) / (slopes[i + 1] - slopes[i - 1])
        for i in kinked
        if i - 1 in kinked and i + 1 in kinked
    ]
    assert len(knots) >= 3
    for u in [*knots, *(np.add(knots[1:], knots[:-1]) / 2)]:
        problem.u[0] = u
        assert problem.refereed_error(problem.cutoffs(model)[0], 0) <= TOLERANCE


def test_the_definition_by_bisection_on_the_augmented_problem():
    problem = random_problem(10, n=50, **PLAIN)
    problem.u[0], size = 0.4, problem.n + 1
    gram, low, high = problem.gram[:size, :size] / problem.lam, -5.0, 10.0
    for _ in range(26):
        middle = (low + high) / 2
        v = oracle.dual(gram, np.ones((size, 1)), np.append(problem.scores[:50], middle), np.zeros(1), 0.1)
        low, high = (middle, high) if v[-1] < 0.4 else (low, middle)
    assert problem.error(problem.cutoffs(problem.fit())[0], low) <= TOLERANCE


@pytest.mark.parametrize("design", ["intercept", "groups and features"])
def test_working_sets_and_the_subsample_start_change_nothing(design, monkeypatch):
    problem = random_problem(11, n=900, dimension=3, **PLAIN | {"design": design})
    whole = problem.cutoffs(problem.fit())
    assert problem.error(whole[0], problem.exact(0)) <= TOLERANCE
    monkeypatch.setattr(exact_fit, "_WHOLE_UP_TO", 40)
    monkeypatch.setattr(s_path, "_FIRST_WIDTH", 1)
    assert problem.error(problem.cutoffs(problem.fit()), whole) <= 1e-8


@pytest.mark.parametrize("gamma", [0.5, None])
def test_every_later_attempt_is_exact_by_itself(gamma):
    problem = random_problem(12, n=100, **PLAIN | {"design": "groups and features", "gamma": gamma})
    model = problem.fit()
    solver, exact = model._fit_at(0.1).solver, [problem.exact(test) for test in range(N_TEST)]
    for attempt in list(solver._attempts):
        solver._attempts = [attempt]
        assert problem.error(problem.cutoffs(model), exact) <= TOLERANCE


def test_long_paths_of_points_with_extreme_features():
    """Hundreds of duals move, and the check must allow for the rounding of each."""
    rng = np.random.default_rng(0)
    z, feature, scores = rng.standard_normal((700, 8)), rng.exponential(size=700), rng.exponential(size=700)
    model = SpeedCP(gamma=0.2, lam=0.1).fit(z, scores, features=feature)
    extremes = np.linspace(20, 200, 40)
    with pytest.warns(UserWarning, match="as extreme as its own"):
        cutoffs = model.cutoff(np.zeros((40, 8)), features=extremes, randomize=False)
    last = int(cutoffs.isfinite().sum()) - 1
    assert 0 < last < 39
    both, phi = np.vstack([z, np.zeros(8)]), np.column_stack([np.ones(701), np.append(feature, extremes[last])])
    exact = oracle.cutoff(oracle.rbf(both, both, 0.2), scores, phi, alpha=0.1, lam=0.1, u=0.9)
    assert abs(float(cutoffs[last]) - exact) <= TOLERANCE * scores.std()


def test_a_wrong_path_raises_and_is_never_returned(monkeypatch):
    from torch_speedcp import SolverError
    from torch_speedcp._solver.pivoting.engine import Paths

    problem = random_problem(13, n=80, **PLAIN)
    model, rates = problem.fit(), Paths._rates
    monkeypatch.setattr(Paths, "_rates", lambda self: rates(self) * np.linspace(0.5, 1, self._clock + 1))
    with pytest.raises(SolverError, match="optimality conditions"):
        problem.cutoffs(model)
    with pytest.raises(SolverError, match="optimality conditions"):
        SpeedCP(gamma=0.5, lam=2).fit(torch.randn(30, 2), torch.rand(30))
