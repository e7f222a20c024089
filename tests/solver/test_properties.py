"""What must hold of every problem, whichever kinds of degeneracy it mixes."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from tests.problems import N_TEST, TOLERANCE, random_problem

problems = st.integers(10**6, 10**7).map(lambda seed: random_problem(seed, max_rows=90))


@given(problems)
def test_the_fit_closes_the_duality_gap(problem):
    fit, n = problem.fit()._fit_at(problem.alpha), problem.n
    v, phi, scores = fit.duals.numpy(), problem.phi[:n], problem.scores[:n]
    assert (np.abs(v + problem.alpha - 0.5) <= 0.5 + 1e-9).all()
    assert np.abs(phi.T @ v).max(initial=0) <= 1e-9
    linear = fit.problem.design.times(fit.vertex.eta).numpy() / fit.regression.factor + fit.regression.centre
    residual = scores - linear - problem.gram[:n, :n] @ v / problem.lam
    assert (np.maximum(residual, 0) - problem.alpha * residual - v * residual).sum() <= TOLERANCE * problem.spread


@given(problems)
def test_cutoffs_rise_with_u(problem):
    duals = np.linspace(-problem.alpha, 1 - problem.alpha, 25)
    cutoffs = problem.cutoffs(problem.fit(), [0] * 25, u=duals)
    assert (cutoffs[1:] >= cutoffs[:-1] - TOLERANCE * problem.spread).all()


@given(problems)
def test_row_order_does_not_matter(problem):
    order = np.random.default_rng(0).permutation(problem.n)
    assert problem.error(problem.cutoffs(problem.fit(order)), problem.cutoffs(problem.fit())) <= TOLERANCE


@given(problems)
def test_a_batch_equals_its_single_points(problem):
    model = problem.fit()
    singles = [problem.cutoffs(model, [test])[0] for test in range(N_TEST)]
    assert problem.error(problem.cutoffs(model), singles) <= TOLERANCE
