"""The kernel of low rank: exact for itself, close to the full one, stored, and taken by default for many rows."""

import io
import pickle
from contextlib import contextmanager

import numpy as np
import pytest
import torch

from tests import oracle
from tests.solver.routes import nystroem
from torch_speedcp import CalibrationWarning, ConformalLayer, SpeedCP
from torch_speedcp._calibrators import defaults
from torch_speedcp._common.progress import watched_by
from torch_speedcp._solver.fitting import exact_fit
from torch_speedcp._solver.pivoting.engine import Paths


def sample(n, seed=0):
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((n, 2))
    return z, np.abs((0.3 + np.abs(np.sin(1.5 * z[:, 0]))) * rng.standard_normal(n))


def on_landmarks(n, count=24, **settings):
    return SpeedCP(**{"gamma": 0.5, "lam": 2.0, "landmarks": count, **settings}).fit(*sample(n), tuning=sample(200, 1))


POINTS, U = sample(30, 2)[0], np.linspace(-0.09, 0.9, 30)


@pytest.mark.parametrize("kernel", ["rbf", lambda a, b: (-torch.cdist(a, b).square()).exp()])
def test_cutoffs_are_exact_for_the_kernel_of_low_rank(kernel):
    (z, scores), model = sample(150), on_landmarks(150, kernel=kernel)
    for point, u in zip(POINTS[::10], U[::10], strict=True):
        gram = nystroem(np.vstack([z, point]), model._landmark_points.numpy(), 0.5)
        exact = oracle.cutoff(gram, scores, np.ones((151, 1)), alpha=0.1, lam=2.0, u=u)
        assert float(model.cutoff(point[None], u=[u])) == pytest.approx(exact, abs=1e-6)


def test_enough_landmarks_give_nearly_the_cutoffs_of_the_full_kernel():
    full = SpeedCP(gamma=0.5, lam=2.0).fit(*sample(300))
    assert "landmarks" not in full.summary()
    assert (on_landmarks(300, 100).cutoff(POINTS, u=U) - full.cutoff(POINTS, u=U)).abs().median() < 0.01


def test_the_interior_start_shortens_the_path_and_changes_nothing(monkeypatch):
    steps, rates = [], Paths._rates
    monkeypatch.setattr(Paths, "_rates", lambda self: steps.append(1) or rates(self))
    quick, n_steps = on_landmarks(8000), len(steps)
    monkeypatch.setattr(exact_fit, "approach", lambda problem, gram, rough, *_: rough)
    plain = on_landmarks(8000)
    assert n_steps < 0.75 * (len(steps) - n_steps)
    assert torch.allclose(quick.cutoff(POINTS, u=U), plain.cutoff(POINTS, u=U), atol=1e-8)


def test_landmarks_come_from_rows_that_do_not_calibrate():
    model = SpeedCP(gamma=0.5, lam=2.0, landmarks=8).fit(*sample(200))
    assert (model.n_calibration_, model.n_tuning_) == (140, 60)
    assert torch.equal(on_landmarks(100)._landmark_points, on_landmarks(120)._landmark_points)
    with pytest.warns(CalibrationWarning, match="too few to tune on"):
        assert SpeedCP(gamma=0.5, lam=2.0, landmarks=8).fit(*sample(40)).gamma_ is None


def test_only_a_tuned_penalty_grows_with_the_rows_for_each_landmark():
    few, many = (on_landmarks(n, 2, lam=None) for n in (400, 1600))
    assert many.lam_ == pytest.approx(2 * few.lam_)
    assert on_landmarks(1600, 2).lam_ == 2.0


def test_the_difficulty_learns_from_more_rows_than_the_kernel_and_is_stored():
    model = SpeedCP(gamma=0.5, lam=2.0, landmarks=4, selection="guided").fit(*sample(300), tuning=sample(8000, 1))
    assert len(model._difficulty.smoother.bumps) == 80
    singly = torch.cat(
        [SpeedCP.from_state_dict(model.state_dict()).cutoff(POINTS[[row]], u=U[[row]]) for row in (0, 9)]
    )
    assert torch.allclose(singly, model.cutoff(POINTS, u=U)[[0, 9]], atol=1e-9)


def test_states_and_pickles_give_the_same_cutoffs():
    model, file = on_landmarks(3000), io.BytesIO()
    torch.save(model.state_dict(), file)
    state = torch.load(io.BytesIO(file.getvalue()), weights_only=True)
    twins, cutoffs = [SpeedCP.from_state_dict(state), pickle.loads(pickle.dumps(model))], model.cutoff(POINTS)
    for twin in twins:
        assert torch.equal(twin.cutoff(POINTS), cutoffs)
        assert twin.summary() == model.summary()


@pytest.mark.parametrize(("n_rows", "low_rank"), [(500, False), (501, True)])
def test_a_layer_takes_landmarks_above_a_size_and_says_so(n_rows, low_rank, monkeypatch):
    monkeypatch.setattr(defaults, "FULL_KERNEL_UP_TO", 500)
    z, errors = map(torch.from_numpy, sample(n_rows))
    layer = ConformalLayer().fit(z, z[:, 1:], z[:, 1:] + errors[:, None] * z[:, :1].exp())
    assert ("of low rank on 128 landmarks" in layer.summary()) == low_rank


@pytest.mark.parametrize("count", [None, 24])
def test_a_long_fit_reports_its_work_in_small_parts(count):
    reports = []

    @contextmanager
    def watcher(name, total):
        assert (name, total) == ("Fitting 9,000 rows", 1)
        yield reports.append

    with watched_by(watcher):
        SpeedCP(gamma=0.5, lam=2.0, landmarks=count).fit(*sample(9000), tuning=sample(200, 1))
    assert 0.6 < sum(reports) <= 1
    assert max(reports) < 0.3


@pytest.mark.parametrize("settings", [{"landmarks": 0}, {"landmarks": 1.5}, {"landmarks": 8, "kernel": None}])
def test_bad_settings_are_refused(settings):
    with pytest.raises(ValueError, match="landmarks"):
        SpeedCP(**settings)
