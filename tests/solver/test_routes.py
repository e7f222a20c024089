"""A lone row, keys, landmarks and stacks of targets, against general-purpose solvers."""

import numpy as np
import pytest
import torch

from tests.problems import DESIGNS, N_TEST, SCORES, TOLERANCE, random_problem
from tests.solver.routes import ROUTES, in_a_batch, one_by_one
from tests.solver.test_cutoffs import PLAIN
from torch_speedcp import SolverError
from torch_speedcp._solver.cutoffs import outside_points, s_path, working_set
from torch_speedcp._solver.cutoffs.lone_path import LonePath
from torch_speedcp._solver.cutoffs.multi_target import Stack
from torch_speedcp._solver.fitting import exact_fit
from torch_speedcp._solver.fitting.multi_target_start import starts_in_lockstep
from torch_speedcp._solver.pivoting import tableau
from torch_speedcp._solver.pivoting.engine import Paths
from torch_speedcp._solver.pivoting.tableau import MANY_GROUPS

OTHER_ROUTES = [name for name in ROUTES if name != "in_a_batch"]


def assert_exact(problem, route):
    cutoffs, gram = ROUTES[route](problem)
    for test, cutoff in enumerate(cutoffs):
        assert problem.refereed_error(cutoff, test, gram=gram) <= TOLERANCE, problem.label


@pytest.mark.parametrize("seed", range(1000, 1020))
@pytest.mark.parametrize("route", OTHER_ROUTES)
def test_random_mixtures(route, seed):
    assert_exact(random_problem(seed, max_rows=70), route)


@pytest.mark.parametrize("scores", SCORES)
@pytest.mark.parametrize("route", ["through_keys", "on_landmarks"])
def test_kinds_of_scores(route, scores):
    assert_exact(random_problem(1, n=81, **PLAIN | {"scores": scores, "design": "features", "alpha": 0.4}), route)


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("route", ["on_landmarks", "in_a_stack"])
def test_kinds_of_designs(route, design):
    assert_exact(random_problem(3, n=70, **PLAIN | {"design": design}), route)


@pytest.mark.parametrize("design", ["intercept", "groups and features"])
def test_a_lone_row_needs_no_batch(design, monkeypatch):
    problem = random_problem(5, n=400, dimension=3, **PLAIN | {"design": design, "lam": 0.5})
    usual, _ = in_a_batch(problem)
    monkeypatch.setattr(s_path.CutoffSolver, "cutoffs", None)
    assert problem.error(one_by_one(problem)[0], usual) <= 1e-9


def test_without_a_kernel_exchanges_need_no_engine(monkeypatch):
    problem = random_problem(5, n=300, **PLAIN | {"design": "groups and features", "gamma": None})
    monkeypatch.setattr(working_set.WorkingSet, "trace", None)
    assert_exact(problem, "in_a_batch")


def test_an_interior_start_keeps_nearly_equal_points_out_of_one_elbow():
    assert_exact(random_problem(10458), "on_landmarks")


def test_a_repaired_path_keeps_its_slope_on_a_steep_cutoff():
    assert_exact(random_problem(16385), "in_a_batch")


@pytest.mark.parametrize("route", ["in_a_batch", "one_by_one", "through_keys"])
def test_an_ill_conditioned_elbow_is_factored(route, monkeypatch):
    monkeypatch.setattr(tableau, "_ILL_CONDITIONED", 0)
    monkeypatch.setattr(working_set.WorkingSet, "repair", None)  # the first attempt must do
    assert_exact(random_problem(2, n=80, **PLAIN | {"design": "features", "alpha": 0.4}), route)


def test_keys_that_leave_the_elbow_are_chosen_anew(monkeypatch):
    monkeypatch.setattr(exact_fit, "_SLOTS_BEFORE_NEW_KEYS", 2)
    problem = random_problem(4, n=200, **PLAIN | {"alpha": 0.3, "lam": 0.2})
    problem.groups = np.arange(len(problem.z)) % MANY_GROUPS
    assert problem.fit()._fit_at(0.3).solver._around.n_keys == MANY_GROUPS
    assert_exact(problem, "in_a_batch")


@pytest.mark.parametrize("n_groups", [1, MANY_GROUPS])
@pytest.mark.parametrize("stored", [True, False])
def test_narrow_working_sets_and_rings_change_nothing(n_groups, stored, monkeypatch):
    problem = random_problem(5, n=400, dimension=3, **PLAIN | {"design": "features", "lam": 0.5})
    problem.groups = np.arange(len(problem.z)) % n_groups
    usual, _ = in_a_batch(problem)
    assert problem.error(usual[0], problem.exact(0)) <= TOLERANCE
    monkeypatch.setattr(s_path, "_FIRST_WIDTH", 1)
    monkeypatch.setattr(outside_points, "_FIRST_RING", 2)
    if not stored:
        monkeypatch.setattr(working_set, "_DENSE_UP_TO", 0)
    for route in (in_a_batch, one_by_one):
        assert problem.error(route(problem)[0], usual) <= 1e-8


def test_no_point_moves_further_than_its_leverage_allows():
    """The check skips the points that this bound clears, so it must hold for any change of the fit."""
    problem = random_problem(6, n=500, dimension=3, **PLAIN | {"design": "groups and features"})
    fitted = problem.fit()._fit_at(0.1)
    around, inner, rng = fitted.solver._around, fitted.problem, np.random.default_rng(0)
    kernel, phi = inner.gram.rows(inner.gram.x).numpy(), inner.design.matrix().numpy()
    anchors, others = around.by_need[: len(around.gauge) - phi.shape[1]], np.isfinite(around.margin)
    for size in (1e-3, 1.0):
        dv, d_eta = rng.standard_normal(500) * (rng.random(500) < 0.02), size * rng.standard_normal(phi.shape[1])
        move = kernel @ dv + phi @ d_eta
        reach = np.sqrt(dv @ kernel @ dv + around.gauge @ np.append(d_eta, move[anchors]) ** 2)
        assert (np.abs(move[others]) * around.clearance[others] <= reach * around.margin[others]).all()


def test_fits_in_lockstep_are_the_fits_alone():
    problems = [random_problem(7, n=150, **PLAIN | {"design": "features", "scores": name}) for name in SCORES]
    fits = [problem.fit()._fit_at(0.1) for problem in problems[:2] + problems[-2:]]
    for number, start in starts_in_lockstep([each.problem for each in fits]):
        assert torch.allclose(start.vertex.position, fits[number].vertex.position, atol=1e-8)


def test_a_wrong_path_raises_alone_and_in_a_stack(monkeypatch):
    problem = random_problem(13, n=80, **PLAIN)
    model, rates = problem.fit(), Paths._rates
    stack = Stack([model._fit_at(0.1)] * 3)
    monkeypatch.setattr(Paths, "_rates", lambda self: rates(self) * np.linspace(0.5, 1, self._clock + 1))
    trace = LonePath._trace
    monkeypatch.setattr(LonePath, "_trace", lambda self, rate, *rest: trace(self, rate * 0.99, *rest))
    with pytest.raises(SolverError, match="optimality conditions"):
        problem.cutoffs(model, [0])
    with pytest.raises(SolverError, match="optimality conditions"):
        stack.cutoffs(problem.z[-N_TEST:], None, None, np.stack([problem.u] * 3))
