"""The solver's ways to a cutoff. Each takes a problem, which it may alter, to its cutoffs and its kernel matrix."""

from dataclasses import replace
from unittest import mock

import numpy as np

from tests import oracle
from tests.problems import N_TEST, Problem
from torch_speedcp._solver.cutoffs.multi_target import Stack, stack_form
from torch_speedcp._solver.fitting import exact_fit
from torch_speedcp._solver.fitting.multi_target_start import starts_in_lockstep
from torch_speedcp._solver.pivoting.tableau import MANY_GROUPS

RIDGE = 1e-6


def in_a_batch(problem: Problem):
    return problem.cutoffs(problem.fit()), problem.gram


def one_by_one(problem: Problem):
    model = problem.fit()
    return np.concatenate([problem.cutoffs(model, [test]) for test in range(N_TEST)]), problem.gram


def through_keys(problem: Problem):
    """Enough groups for their levels to be eliminated, where there are enough rows. Some groups are tiny."""
    rng, count = np.random.default_rng(problem.n), MANY_GROUPS + problem.n // 16
    problem.groups = (count * rng.random(len(problem.z)) ** 2).astype(int)
    problem.groups[: min(count, problem.n)] = np.arange(min(count, problem.n))
    return (in_a_batch if problem.n % 2 else one_by_one)(problem)


def nystroem(z, landmarks, gamma):
    across, among = oracle.rbf(z, landmarks, gamma), oracle.rbf(landmarks, landmarks, gamma)
    features = np.linalg.solve(np.linalg.cholesky(among + RIDGE * np.eye(len(among))), across.T)
    return features.T @ features


def on_landmarks(problem: Problem):
    """The limits are lowered so that even a small fit starts from a subsample and an interior point."""
    rng, problem.gamma = np.random.default_rng(problem.n), problem.gamma or 0.5
    some = rng.integers(problem.n, size=40)
    z, rows = problem.z[some] + 0.1 * rng.standard_normal((40, problem.z.shape[1])), problem.rows(some)
    tuning = z, problem.scores[some], rows.get("groups"), rows.get("features")
    with mock.patch.multiple(exact_fit, _WHOLE_UP_TO=20, _ROWS_PER_COLUMN=1):
        model = problem.fit(tuning=tuning, landmarks=int(rng.integers(1, 25)))
    return problem.cutoffs(model), nystroem(problem.z, model._landmark_points.numpy(), problem.gamma)


def in_a_stack(problem: Problem):
    """The last of three targets, which are fitted in lockstep and asked together."""
    rng = np.random.default_rng(problem.n)
    others = [replace(problem, scores=factor * rng.permutation(problem.scores)) for factor in (0.5, 3)]
    models = [each.fit() for each in (*others, problem)]
    for number, start in starts_in_lockstep([model._regression.problem for model in models]):
        models[number]._solve(models[number]._regression, start)
    fits = [model._fit_at(problem.alpha) for model in models]
    if None in map(stack_form, fits):
        return problem.cutoffs(models[-1]), problem.gram
    rows = problem.rows(slice(problem.n, None))
    features = np.stack([rows["features"]] * 3) if "features" in rows else None
    cutoffs = Stack(fits).cutoffs(problem.z[problem.n :], rows.get("groups"), features, np.stack([problem.u] * 3))
    return cutoffs[-1], problem.gram


ROUTES = {route.__name__: route for route in (in_a_batch, one_by_one, through_keys, on_landmarks, in_a_stack)}
