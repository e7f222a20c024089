import copy
import io
import pickle
import warnings

import numpy as np
import pytest
import torch
from mapie.conditional_conformal_prediction import ConditionalSplitConformalRegressor
from sklearn.dummy import DummyRegressor

from tests.problems import N_TEST, TOLERANCE, random_problem
from tests.simulation import heteroscedastic
from torch_speedcp import CalibrationWarning, Calibrator, SpeedCP
from torch_speedcp._calibrators.selection import cross_validation
from torch_speedcp._solver.cutoffs.working_set import WorkingSet
from torch_speedcp._solver.pivoting.engine import Paths
from torch_speedcp.baselines import SplitCP

Z, SCORES = heteroscedastic(np.random.default_rng(0), 400)
POINTS = heteroscedastic(np.random.default_rng(1), 100)[0]
FIXED = {"gamma": 0.5, "lam": 2.0}
SELECTIONS = ["cv", "sic", "guided"]


def test_given_settings_use_every_row_and_give_float64():
    model = SpeedCP(**FIXED).fit(torch.tensor(Z).float().requires_grad_(), SCORES.tolist())
    cutoffs = model.cutoff(POINTS)
    assert (model.gamma_, model.lam_, model.n_calibration_, model.n_tuning_) == (0.5, 2.0, 400, 0)
    assert (cutoffs.shape, cutoffs.dtype) == ((100,), torch.float64)
    assert model.cutoff(POINTS[:0]).shape == (0,)


def test_one_batch_gives_what_single_points_give():
    whole, piecewise = (SpeedCP(seed=3, **FIXED).fit(Z, SCORES) for _ in range(2))
    singles = torch.cat([piecewise.cutoff(point[None]) for point in POINTS])
    torch.testing.assert_close(whole.cutoff(POINTS), singles, rtol=0, atol=1e-9)
    assert not torch.allclose(whole.cutoff(POINTS), singles)


def test_the_process_is_left_as_it_was():
    before = torch.get_rng_state(), np.random.get_state()[1].copy()
    SpeedCP(selection="guided", embedding="pca", latent_groups=2).fit(Z, SCORES).cutoff(POINTS)
    assert torch.equal(before[0], torch.get_rng_state())
    assert (before[1] == np.random.get_state()[1]).all()


@pytest.mark.parametrize("context", [torch.inference_mode, lambda: torch.device("meta"), lambda: torch.autocast("cpu")])
def test_the_callers_torch_modes_change_nothing(context):
    def cutoffs():
        return SpeedCP(selection="guided", embedding="pca").fit(Z, SCORES, Z[:, 0] > 0).cutoff(POINTS, POINTS[:, 0] > 0)

    with context():
        inside = cutoffs()
    torch.testing.assert_close(inside, cutoffs(), rtol=0, atol=1e-9)


def test_tuning_rows_do_not_calibrate():
    model = SpeedCP().fit(Z, SCORES)
    assert (model.n_tuning_, model.n_calibration_) == (120, 280)
    assert len(model.cross_validation_.gammas) >= 8
    own = SpeedCP().fit(Z[:250], SCORES[:250], tuning=(Z[250:], SCORES[250:]))
    other = SpeedCP().fit(Z[:250], SCORES[:250][::-1], tuning=(Z[250:], SCORES[250:]))
    assert (own.gamma_, own.lam_, own.n_calibration_) == (other.gamma_, other.lam_, 250)
    assert "approximate only" in SpeedCP(tune_fraction=0).fit(Z, SCORES).summary()


def test_cross_validation_takes_the_least_loss_and_keeps_a_given_value():
    model = SpeedCP(tune_fraction=0).fit(Z, SCORES)
    surface = model.cross_validation_
    assert surface.loss[surface.gammas == model.gamma_, surface.lams == model.lam_] == surface.loss.min()
    assert surface.loss.min() < surface.loss_without_kernel
    assert SpeedCP(gamma=0.3).fit(Z, SCORES).gamma_ == 0.3
    assert SpeedCP(lam=0.7).fit(Z, SCORES).lam_ == 0.7


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("factor", [1e-9, 1e9])
def test_units_do_not_matter(selection, factor):
    def cutoffs(scale=1.0, stretch=1.0, shift=0.0):
        return SpeedCP(selection=selection).fit(Z * stretch + shift, SCORES * scale).cutoff(POINTS * stretch + shift)

    for changed in (cutoffs(scale=factor) / factor, cutoffs(stretch=factor), cutoffs(shift=1e3)):
        torch.testing.assert_close(changed, cutoffs(), rtol=0, atol=TOLERANCE * SCORES.std())


def test_the_guided_rule_adapts_only_where_there_is_something_to_adapt_to():
    assert "learned difficulty" in SpeedCP(selection="guided").fit(Z, SCORES).summary()
    shuffled = (np.random.default_rng(seed).permutation(SCORES) for seed in range(20))
    assert sum(SpeedCP(selection="guided").fit(Z, scores).gamma_ is None for scores in shuffled) >= 15
    far = SpeedCP(selection="guided").fit(Z, SCORES).cutoff(POINTS * 1e6)
    assert far.abs().max() < 10 * SCORES.max()


@pytest.mark.parametrize("selection", SELECTIONS)
def test_constant_scores_are_all_covered(selection):
    assert (SpeedCP(selection=selection).fit(Z, np.full(400, 0.3)).cutoff(POINTS) == 0.3).all()


@pytest.mark.parametrize("n", [9, 19, 50, 399])
def test_an_intercept_alone_is_split_conformal(n):
    ours = SpeedCP(kernel=None, randomize=False).fit(Z[:n], SCORES[:n]).cutoff(POINTS)
    assert (ours == np.sort(SCORES[:n])[-((n + 1) // 10)]).all()
    assert torch.equal(ours, SplitCP().fit(Z[:n], SCORES[:n]).cutoff(POINTS))


def test_linear_features_alone_equal_mapie():
    zero = DummyRegressor(strategy="constant", constant=0.0).fit(Z, SCORES)
    peer = ConditionalSplitConformalRegressor(lambda x: np.column_stack([np.ones(len(x)), x]), estimator=zero)
    theirs = peer.conformalize(Z, SCORES).predict_interval(POINTS)[1][:, 1, 0]
    ours = SpeedCP(kernel=None, randomize=False).fit(Z, SCORES, features=Z).cutoff(POINTS, features=POINTS)
    assert np.abs(ours.numpy() - theirs).max() <= 1e-9


def test_other_levels_are_exact():
    kinds = {"scores": "smooth", "embedding": "distinct", "design": "groups"}
    problem = random_problem(0, n=110, alpha=0.1, gamma=0.5, lam=2.0, **kinds)
    problem.u = np.array([-0.04, 0.2, 0.5, 0.7])
    later, by_group = problem.cutoffs(problem.fit(), alpha=0.3), problem.cutoffs(problem.fit(group_alpha={5: 0.05}))
    levels = np.where(problem.groups[: problem.n] == 5, 0.05, 0.1)
    for test in range(N_TEST):
        assert problem.refereed_error(later[test], test, alpha=0.3) <= TOLERANCE
        assert problem.refereed_error(by_group[test], test, alpha=levels) <= TOLERANCE


def test_an_infinite_cutoff_warns_once_with_its_cause():
    model = SpeedCP(randomize=False, **FIXED).fit(Z, SCORES, groups=np.arange(400) < 4)
    with pytest.warns(CalibrationWarning, match="group 1 has 4 calibration rows where alpha = 0.1 needs at least 9"):
        assert model.cutoff(POINTS[:3], groups=[0, 1, 7]).isinf().tolist() == [False, True, True]
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        model.cutoff(POINTS[:1], groups=[1])


def test_too_few_rows_to_tune_drop_the_kernel_and_say_so():
    with pytest.warns(CalibrationWarning, match="too few to tune"):
        model = SpeedCP().fit(Z[:40], SCORES[:40])
    assert (model.gamma_, model.n_calibration_) == (None, 40)


def spoiled(array, value):
    array = array.copy()
    array[7] = array[30] = value
    return array


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"z": spoiled(Z, np.nan)}, "z holds nan in row 7"),
        ({"scores": spoiled(SCORES, np.inf)}, "scores holds inf in row 7"),
        ({"features": spoiled(Z, -np.inf)}, "features holds -inf in row 7"),
        ({"groups": spoiled(np.zeros(400), 0.5)}, "groups must hold whole-number labels, but row 7"),
        ({"scores": SCORES[:-1]}, "scores has 399 rows but z has 400"),
        ({"z": Z[:0], "scores": SCORES[:0]}, "empty"),
        ({"groups": [[0], [0, 1]] * 200}, "groups must be a rectangular array of numbers"),
        ({"features": np.zeros((400, 2001))}, "past the limit of 2,000"),
        ({"z": np.zeros(1_000_001), "scores": np.zeros(1_000_001)}, "past the limit of 1,000,000"),
        ({"tuning": (Z[:, :2], SCORES)}, "tuning z is 2 columns wide"),
    ],
)
def test_bad_data_is_named_and_costs_no_earlier_fit(arguments, message):
    model = SpeedCP(randomize=False, **FIXED).fit(Z, SCORES)
    before = model.cutoff(POINTS)
    with pytest.raises(ValueError, match=message):
        model.fit(**{"z": Z, "scores": SCORES, **arguments})
    assert torch.equal(model.cutoff(POINTS), before)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("alpha", 0),
        ("alpha", 1),
        ("gamma", -1),
        ("lam", np.nan),
        ("tune_fraction", 1),
        ("selection", "x"),
        ("seed", -1),
    ],
)
def test_bad_settings_are_named(name, value):
    with pytest.raises(ValueError, match=name):
        SpeedCP(**{name: value})


def test_bad_test_points_are_named():
    with pytest.raises(RuntimeError, match="not fitted"):
        SpeedCP().cutoff(POINTS)
    model = SpeedCP(**FIXED).fit(Z, SCORES)
    for arguments, message in [
        ({"z": spoiled(POINTS, np.nan)}, "z holds nan in row 7"),
        ({"z": POINTS[:, :2]}, "z is 2 columns wide here but was 3"),
        ({"groups": np.zeros(100)}, "groups is a vector of labels here but was not given"),
        ({"u": spoiled(np.zeros(100), 0.95)}, r"u must lie in \[-0.1, 0.9\], but is 0.95 in row 7"),
    ]:
        with pytest.raises(ValueError, match=message):
            model.cutoff(**{"z": POINTS, **arguments})


def through_a_file(model):
    file = io.BytesIO()
    torch.save(model.state_dict(), file)
    return Calibrator.from_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))


@pytest.mark.parametrize("clone", [through_a_file, copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
def test_a_copy_carries_on_with_the_same_cutoffs(clone):
    model = SpeedCP(kernel="matern", selection="guided", embedding="pca", latent_groups=2).fit(Z, SCORES, features=Z)
    model.cutoff(POINTS, features=POINTS)
    twin = clone(model)
    assert twin.summary() == model.summary()
    assert torch.equal(twin.cutoff(POINTS, features=POINTS), model.cutoff(POINTS, features=POINTS))


def test_masked_entries_are_missing_and_not_their_hidden_values():
    scores = np.ma.masked_array(np.arange(20), mask=np.arange(20) == 3)
    with pytest.raises(ValueError, match="nan in row 3"):
        SpeedCP(kernel=None).fit(np.zeros((20, 1)), scores)


def test_tuning_stops_where_a_kernel_fits_the_scores_almost_exactly(monkeypatch):
    z, steps, rates = np.random.default_rng(0).standard_normal((1000, 2)), [], Paths._rates
    monkeypatch.setattr(Paths, "_rates", lambda self: steps.append(len(self.ids) > 1) or rates(self))
    assert SpeedCP(gamma=0.05).fit(z[:50], z[:50, 0], tuning=(z, z[:, 0])).lam_ is not None
    assert sum(steps) < 1000


def test_a_dearer_elbow_is_smaller(monkeypatch):
    sizes = []
    for price in (0, 3):
        monkeypatch.setattr(cross_validation, "_ELBOW_PRICE", price)
        sizes.append(
            int(SpeedCP(selection="guided", tune_fraction=0).fit(Z, SCORES)._fit_at(0.1).vertex.in_elbow.sum())
        )
    assert sizes[1] < sizes[0]


def test_the_kernel_gets_no_credit_for_the_levels_of_many_groups():
    rng = np.random.default_rng(0)
    means, groups = 3 * rng.standard_normal((40, 2)), rng.integers(40, size=600)
    z, scores = means[groups] + 0.1 * rng.standard_normal((600, 2)), means[groups, 0] + rng.standard_normal(600)
    surface = SpeedCP(tune_fraction=0).fit(z, scores, groups).cross_validation_
    assert surface.loss.min() > 0.9 * surface.loss_without_kernel


@pytest.mark.parametrize("clone", [lambda model: model, through_a_file])
def test_the_first_request_builds_no_working_set(clone, monkeypatch):
    model = clone(SpeedCP(**FIXED).fit(Z, SCORES))
    monkeypatch.setattr(WorkingSet, "__init__", None)
    assert model.cutoff(POINTS[:1]).isfinite().all()
