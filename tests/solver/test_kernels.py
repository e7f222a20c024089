import numpy as np
import pytest
import torch
from scipy.spatial.distance import cdist
from sklearn.gaussian_process import kernels as reference

from tests.problems import N_TEST, TOLERANCE, random_problem
from torch_speedcp import SpeedCP
from torch_speedcp.kernels import InverseMultiquadric, Matern

GAMMA = 0.7


def matern(nu):
    return reference.Matern(length_scale=GAMMA**-0.5, nu=nu)


def quadratic(a, b):
    return 5 * (1 + a @ b.T) ** 2


CASES = {
    "matern": ("matern", matern(1.5)),
    **{f"matern {nu}": (Matern(nu), matern(nu)) for nu in (0.3, 0.5, 1.0, 2.5, 7.2)},
    "imq": ("imq", lambda z: (1 + GAMMA * cdist(z, z, "sqeuclidean")) ** -0.5),
    "imq 2": (InverseMultiquadric(2), lambda z: (1 + GAMMA * cdist(z, z, "sqeuclidean")) ** -2),
    "own": (quadratic, lambda z: 5 * (1 + GAMMA * z @ z.T) ** 2),
}


@pytest.mark.parametrize("embedding", ["distinct", "duplicated"])
@pytest.mark.parametrize("name", CASES)
def test_cutoffs_under_each_kernel(name, embedding):
    kernel, gram_of = CASES[name]
    settings = {"scores": "smooth", "design": "groups", "alpha": 0.1, "gamma": GAMMA, "lam": 1.0, "dimension": 2}
    problem = random_problem(0, n=70, embedding=embedding, **settings)
    cutoffs = problem.cutoffs(problem.fit(kernel=kernel))
    for test in range(N_TEST):
        assert problem.refereed_error(cutoffs[test], test, gram=gram_of(problem.z)) <= TOLERANCE


@pytest.mark.parametrize("kernel", ["matern", "imq", quadratic])
def test_each_kernel_can_be_tuned(kernel):
    z = torch.randn(900, 2)
    scores = (0.2 + z[:, 0] ** 2) * torch.randn(900).abs()
    near, far = SpeedCP(kernel=kernel, randomize=False).fit(z, scores).cutoff([[0.0, 0.0], [1.3, 0.0]])
    assert far > 2 * near


def test_a_function_that_is_no_kernel_is_refused():
    z, scores = np.random.default_rng(0).random((2, 40))
    with pytest.raises(ValueError, match="positive semi-definite"):
        SpeedCP(kernel=torch.cdist, gamma=1, lam=1).fit(z, scores)
    with pytest.raises(ValueError, match="must return a finite float64 matrix"):
        SpeedCP(kernel=lambda a, b: a, gamma=1, lam=1).fit(z, scores)
    with pytest.raises(ValueError, match="kernel must be one of"):
        SpeedCP(kernel="gaussian")
