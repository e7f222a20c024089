import numpy as np
import pytest
import torch

from tests import oracle
from tests.problems import TOLERANCE, random_problem
from torch_speedcp import lambda_path
from torch_speedcp._solver.fitting.cross_validation_paths import FoldPaths
from torch_speedcp._solver.linear_features import Design

KINDS = [
    ("smooth", "distinct", "intercept", 60),
    ("smooth", "distinct", "groups and features", 63),
    ("tied", "duplicated", "groups", 50),
    ("discrete", "on a grid", "intercept", 59),
    ("heavy-tailed", "nearly duplicated", "features", 47),
]


def traced(scores, embedding, design, n):
    problem = random_problem(0, n=n, scores=scores, embedding=embedding, design=design, alpha=0.1, gamma=0.7)
    rows = problem.rows(np.arange(n))
    return problem, lambda_path(problem.z[:n], problem.scores[:n], **rows, alpha=0.1, gamma=0.7, lam_min=0.05)


@pytest.mark.parametrize("kind", KINDS)
def test_on_and_between_knots(kind):
    problem, path = traced(*kind)
    n, knots = problem.n, path.knots.numpy()
    gram, phi, scores = problem.gram[:n, :n], problem.phi[:n], problem.scores[:n]
    assert (np.diff(knots) < 0).all()
    assert knots[-1] == 0.05
    step = max(1, len(knots) // 8)
    for lam in [*knots[::step], *np.sqrt(knots[1:] * knots[:-1])[::step], 10 * knots[0]]:
        v, eta = (part.numpy() for part in path.coefficients(lam))
        exact = oracle.precise_dual(gram / lam, phi, scores, np.zeros(phi.shape[1]), 0.1)
        assert np.abs(gram @ (v - exact)).max() / lam <= TOLERANCE * problem.spread
        # η need not be unique, so it is judged by the primal objective, which must equal the dual's optimum.
        residual = scores - gram @ v / lam - phi @ eta
        primal = (np.maximum(residual, 0) - 0.1 * residual).sum() + v @ gram @ v / (2 * lam)
        assert abs(primal - (exact @ scores - exact @ gram @ exact / (2 * lam))) <= TOLERANCE * problem.spread


def test_knots_are_kinks():
    _, path = traced(*KINDS[0])
    knots = path.knots.tolist()
    assert len(knots) == len(path.elbow_sizes) > 20
    for above, knot, below in list(zip(knots, knots[1:], knots[2:], strict=False))[3:]:
        high, middle, low = (path.coefficients(lam).v for lam in (above, knot, below))
        assert ((high - middle) / (above - knot) - (middle - low) / (knot - below)).abs().max() > 1e-6


def test_a_lambda_off_the_path_is_refused():
    with pytest.raises(ValueError, match="lam_min"):
        traced(*KINDS[0])[1].coefficients(0.01)


def test_held_out_residuals_of_the_lockstep_paths():
    rng = np.random.default_rng(0)
    z, scores, fold = rng.standard_normal((66, 2)), rng.exponential(size=66), np.arange(66) % 3
    grams, lams = np.stack([oracle.rbf(z, z, gamma) for gamma in (0.3, 2.0)]), np.array([9.0, 3.0, 1.0])
    design = Design(torch.zeros(66, dtype=torch.long), 1, torch.zeros(66, 0, dtype=torch.float64))
    paths = FoldPaths(torch.tensor(scores), torch.full((66,), 0.2).double(), torch.tensor(fold), [design] * 3)
    found = paths.residuals(torch.tensor(grams), torch.tensor(lams), 66)[0].numpy()
    assert np.isfinite(found[:, :2]).all()
    for kernel, level in np.argwhere(np.isfinite(found).all(2)):
        for row in range(3):
            index = np.append(np.flatnonzero(fold != fold[row]), row)
            gram = grams[kernel][np.ix_(index, index)]
            fitted = oracle.cutoff(gram, scores[index[:-1]], np.ones((45, 1)), alpha=0.2, lam=lams[level], u=0.0)
            assert abs(found[kernel, level, row] - (scores[row] - fitted)) <= TOLERANCE
