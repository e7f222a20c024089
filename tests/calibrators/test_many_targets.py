"""Targets that are fitted and asked together give what each gives alone."""

import copy
import pickle
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch

from tests import oracle
from torch_speedcp import CalibrationWarning, SpeedCP
from torch_speedcp._calibrators.defaults import default_calibrator
from torch_speedcp._calibrators.draws import Draws
from torch_speedcp._calibrators.inputs import Rows
from torch_speedcp._calibrators.multi_target.per_target import PerTarget

N_TARGETS, N_ROWS = 10, 400
LEVELS = [[0.1] * N_TARGETS]


def table(n, seed=0):
    """Errors in very different units. Those of the last target do not depend on z."""
    rng = np.random.default_rng(seed)
    z, groups = rng.standard_normal((n, 3)), rng.integers(2, size=n)
    spread = np.column_stack([np.exp(z[:, :1] * np.linspace(0.6, 1, N_TARGETS - 1)), np.ones(n)])
    scores = np.abs(spread * rng.standard_normal((n, N_TARGETS))) * np.logspace(-3, 3, N_TARGETS)
    return Rows(*map(torch.from_numpy, (z, scores, groups)))


def fit(rows, tuning=None):
    return PerTarget.fit(default_calibrator("default", N_ROWS), LEVELS[0], rows, tuning, progress=False)


def ask(columns, rows, levels=LEVELS, randomize=True):
    return columns.cutoffs(rows.z, rows.groups, rows.features, levels, randomize, 0)[0]


@pytest.fixture(scope="module")
def fitted():
    return fit(table(N_ROWS))


@pytest.fixture
def columns(fitted):
    return copy.deepcopy(fitted)


@pytest.mark.parametrize("randomize", [True, False])
@pytest.mark.parametrize("n_rows", [1, 20, 300])
def test_together_equals_each_alone(columns, n_rows, randomize):
    rows, alone = table(n_rows, 1), copy.deepcopy(columns.calibrators)
    for _ in range(2):
        expected = torch.stack([each.cutoff(rows.z, rows.groups, randomize=randomize) for each in alone], 1)
        assert torch.allclose(ask(columns, rows, randomize=randomize)[0], expected, rtol=1e-8, atol=0)
    ((_, together),) = columns._by_projection()[0]
    assert len(together._level(tuple(LEVELS[0])).alone) <= 2
    for ours, theirs in zip(columns.calibrators, alone, strict=True):
        assert torch.equal(ours.cutoff(rows.z, rows.groups), theirs.cutoff(rows.z, rows.groups))


@pytest.mark.parametrize("randomize", [True, False])
def test_one_row_of_one_target_gets_the_cutoff_and_draw_of_a_batch(columns, randomize):
    rows, one, twin = table(20, 1), PerTarget(columns.calibrators[:1]), copy.deepcopy(columns.calibrators[0])
    singly = torch.cat([ask(one, rows.take(row[None]), [[0.1]], randomize)[0, 0] for row in torch.arange(20)])
    assert torch.allclose(singly, twin.cutoff(rows.z, rows.groups, randomize=randomize), rtol=1e-8, atol=0)


def test_a_batch_gives_what_its_rows_give_singly(columns):
    rows, twin = table(6, 1), copy.deepcopy(columns)
    singly = [ask(twin, Rows(rows.z[[row]], rows.scores[[row]], rows.groups[[row]])) for row in range(6)]
    assert torch.allclose(ask(columns, rows), torch.cat(singly, 1), rtol=1e-8, atol=0)


@pytest.mark.parametrize("number", [0, 4])
def test_cutoffs_are_exact(columns, number):
    rows, calibrator = table(1, 1), columns.calibrators[number]
    sample, latent = calibrator._regression.sample, calibrator.transform(rows.z).numpy()
    z = np.vstack([sample.z, latent])
    phi = np.column_stack([np.eye(2)[torch.cat([sample.groups, rows.groups])], calibrator._difficulty.formula(z, None)])
    gram, unit = oracle.rbf(z, z, calibrator.gamma_), float(sample.scores.std())
    exact = oracle.cutoff(gram, sample.scores.numpy() / unit, phi, alpha=0.1, lam=calibrator.lam_ * unit, u=0.9)
    assert float(ask(columns, rows, randomize=False)[0, 0, number]) / unit == pytest.approx(exact, abs=1e-6)


def test_targets_share_a_bandwidth_and_each_covers(columns):
    assert len({each.gamma_ for each in columns.calibrators[:-1]}) == 1
    rows = table(1500, 1)
    coverage = (rows.scores <= ask(columns, rows)[0]).double().mean(0)
    assert (coverage - 0.9).abs().max() < 0.06
    assert abs(coverage.mean() - 0.9) < 0.02


def test_no_calibration_row_tunes_any_target():
    first, second = (fit(table(200, seed), table(100, 3)).calibrators for seed in (1, 2))
    assert [(each.gamma_, each.lam_) for each in first] == [(each.gamma_, each.lam_) for each in second]


def test_states_and_pickles_give_the_same_cutoffs(columns):
    rows = table(5, 1)
    ask(columns, rows)
    restored = PerTarget([SpeedCP.from_state_dict(each.state_dict()) for each in columns.calibrators])
    twins, cutoffs = [restored, pickle.loads(pickle.dumps(columns))], ask(columns, rows)
    assert all(torch.equal(ask(twin, rows), cutoffs) for twin in twins)


def test_threads_get_the_serial_answer(columns):
    batches, twin = [table(1 + seed % 3, seed) for seed in range(12)], copy.deepcopy(columns)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda rows: ask(columns, rows, randomize=False), batches))
    assert all(torch.equal(each, ask(twin, rows, randomize=False)) for each, rows in zip(found, batches, strict=True))


def test_a_calibrator_that_is_fitted_again_is_noticed(columns):
    rows, new = table(3, 1), table(200, 2)
    ask(columns, rows)
    columns.calibrators[2].fit(new.z, new.scores[:, 5], new.groups)
    expected = columns.calibrators[2].cutoff(rows.z, rows.groups, randomize=False)
    assert torch.allclose(ask(columns, rows, randomize=False)[0, :, 2], expected, rtol=1e-8)


def test_an_unseen_group_is_infinite_for_every_target(columns):
    rows = table(2, 1)
    rows.groups[1] = 7
    with pytest.warns(CalibrationWarning, match="its group 7"):
        cutoffs = ask(columns, rows, randomize=False)[0]
    assert cutoffs[0].isfinite().all()
    assert cutoffs[1].isposinf().all()


def test_a_target_without_tuning_rows_is_not_tuned_and_one_without_calibration_rows_is_named():
    rows, tuning = table(200), table(100, 1)
    tuning.scores[:, 3] = torch.nan
    with pytest.warns(CalibrationWarning, match="0 rows are too few to tune on"):
        bare = fit(rows, tuning).calibrators[3]
    assert (bare.gamma_, bare.n_tuning_, bare.n_calibration_) == (None, 0, 200)
    rows.scores[:, 6] = torch.nan
    with pytest.raises(ValueError, match="column 6; add rows"):
        fit(rows, tuning)


def test_skipped_draws_are_those_that_were_not_taken():
    rows = torch.randn(5, 2)
    skipping, drawing = Draws.for_rows_like(0, rows), Draws.for_rows_like(0, rows)
    skipping.skip(2)
    skipping.skip(1)
    drawing.uniform(rows[:3])
    assert torch.equal(copy.copy(skipping).uniform(rows), copy.copy(drawing).uniform(rows))
    assert torch.equal(skipping.uniform(rows), drawing.uniform(rows))
