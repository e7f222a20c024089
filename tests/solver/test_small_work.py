"""The short cuts for small requests and for many targets give what the plain way gives."""

import numpy as np
import pytest
import torch
from torch.overrides import TorchFunctionMode

from tests.problems import random_problem
from tests.solver.test_cutoffs import PLAIN
from torch_speedcp import ConformalLayer, SpeedCP
from torch_speedcp._calibrators.selection import difficulty
from torch_speedcp._common import small_batches
from torch_speedcp._solver.arrays import exp2_in_place, product
from torch_speedcp._solver.cutoffs import s_path
from torch_speedcp._solver.fitting import multi_target_start
from torch_speedcp._solver.pivoting import product_form_pivots
from torch_speedcp._solver.quantile_regression import QuantileFit

# The most entries that each of torch's functions keeps on the calling thread.
SERIAL_UP_TO = {"exp2_": 1 << 15, "exp": 99, "log1p": 2048, "matmul": 0, "linear": 0, "cdist": 0}


@pytest.fixture
def two_threads(monkeypatch):
    monkeypatch.setattr(torch, "get_num_threads", lambda: 2)


@pytest.mark.parametrize("shape", [(64, 18, 1400), (1400, 70, 64), (2, 700_000, 3), (1, 900, 901), (300, 300, 300)])
def test_a_product_in_pieces(shape):
    rng = np.random.default_rng(0)
    left = rng.random(shape[:2])
    right = rng.random(shape[1:])
    for laid_out in (right, np.asfortranarray(right)):
        np.testing.assert_allclose(product(left, laid_out), left @ right, rtol=1e-12)


@pytest.mark.parametrize("size", [0, 2000, 32_769, 131_072, 131_073])
def test_an_exponential_in_pieces(size):
    exponents = -np.random.default_rng(0).random((size, 1))
    np.testing.assert_allclose(exp2_in_place(exponents.copy()), 2**exponents, rtol=1e-15)


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("shape", [(0, 3), (1, 500), (64, 3), (63, 101)])
def test_scores_in_pieces_are_the_same_to_the_last_bit(shape):
    logits = 5 * torch.randn(shape, dtype=torch.float64)
    assert torch.equal(small_batches.log_softmax(logits), logits.log_softmax(1))
    assert torch.equal(small_batches.exp(logits), logits.exp())
    assert torch.equal(small_batches.log1p(logits.abs()), logits.abs().log1p())


class SharedOut(TorchFunctionMode):
    """Lists the calls that torch would hand to its threads."""

    def __init__(self):
        super().__init__()
        self.calls = []

    def __torch_function__(self, func, types, args=(), kwargs=None):
        name = getattr(func, "__name__", "")
        is_large = name in SERIAL_UP_TO and args[0].numel() > SERIAL_UP_TO[name]
        if is_large or (name == "log_softmax" and args[0].ndim > 1):
            self.calls.append(name)
        return func(*args, **(kwargs or {}))


@pytest.mark.usefixtures("two_threads")
@pytest.mark.parametrize("n_outputs", [1, 40])
def test_a_batch_of_64_gives_torch_nothing_to_share_out(n_outputs):
    torch.manual_seed(0)
    z = torch.randn(1264, 32)
    output = z @ torch.randn(32, n_outputs)
    noisy = output + z[:, :1].exp() * torch.randn_like(output)
    target = noisy if n_outputs == 1 else noisy.argmax(1)
    layer = ConformalLayer(calibrator=SpeedCP(gamma=0.02, lam=2.0), progress=False)
    layer.fit(z[:1200], output[:1200], target[:1200])
    layer(z[1200:], output[1200:])  # builds any wider working sets
    with SharedOut() as shared_out:
        layer(z[1200:], output[1200:])
    assert shared_out.calls == []


def test_idle_paths_and_lone_stragglers_change_no_cutoff(monkeypatch):
    problem = random_problem(5, n=400, dimension=3, **PLAIN | {"design": "features", "lam": 0.3})
    rng = np.random.default_rng(0)
    rows = {"z": rng.standard_normal((64, 3)), "features": 2 * rng.standard_normal((64, problem.features.shape[1]))}
    u = rng.uniform(-0.1, 0.9, 64)
    monkeypatch.setattr(s_path, "_FEW_PATHS", 0)
    monkeypatch.setattr(product_form_pivots, "_IDLE_RATES", 0)
    plain = problem.fit().cutoff(**rows, u=u)

    monkeypatch.setattr(s_path, "_FEW_PATHS", 64)
    monkeypatch.setattr(product_form_pivots, "_IDLE_RATES", 10**6)
    model = problem.fit()
    solver = model._fit_at(0.1).solver
    stragglers = []
    alone_on = solver._alone_on
    monkeypatch.setattr(solver, "_alone_on", lambda *arguments: stragglers.append(1) or alone_on(*arguments))
    assert problem.error(model.cutoff(**rows, u=u).numpy(), plain.numpy()) <= 1e-9
    assert stragglers


@pytest.mark.parametrize("share_below", [0.01, 0.5])
def test_fits_from_narrow_working_sets_are_the_fits_alone(share_below, monkeypatch):
    monkeypatch.setattr(multi_target_start, "_LEAST_WORKING_POINTS", 0)
    monkeypatch.setattr(multi_target_start, "_SHARE_BELOW", share_below)
    problems = [random_problem(7, n=200, **PLAIN | {"design": "features", "lam": lam}) for lam in (0.3, 3.0)]
    fits = [problem.fit()._fit_at(0.1) for problem in problems]
    for number, start in multi_target_start.starts_in_lockstep([fit.problem for fit in fits]):
        alone = fits[number]
        together = QuantileFit(alone.regression, alone.problem.alpha, start)
        torch.testing.assert_close(together.duals, alone.duals, rtol=0, atol=1e-8)


def test_a_difficulty_learner_reuses_its_work_only_for_the_same_rows():
    torch.manual_seed(0)
    latent, other_latent = torch.randn(2, 200, 3, dtype=torch.float64)
    features = torch.randn(200, 1, dtype=torch.float64)
    shared = difficulty.DifficultyLearner()
    requests = [(latent, None, 0), (latent, None, 0), (latent, None, 1), (latent, features, 1), (other_latent, None, 1)]
    inputs_used = []
    for points, given, seed in requests:
        scores = (points[:, 0].square() + 0.1) * torch.rand(200)
        reused, fresh = (
            learner.learn(points, given, scores, np.random.default_rng(seed))
            for learner in (shared, difficulty.DifficultyLearner())
        )
        assert torch.equal(reused.smoother.coefficients, fresh.smoother.coefficients)
        inputs_used.append(shared._last_inputs)
    assert inputs_used[0] is inputs_used[1]
