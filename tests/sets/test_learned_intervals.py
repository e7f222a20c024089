"""score="learned" for regression."""

import io

import numpy as np
import pytest
import torch

from tests.simulation import assert_mean
from torch_speedcp import CalibrationWarning, ConformalLayer, SpeedCP
from torch_speedcp._sets.learned.intervals import band, networks


def skewed(seed, n, n_targets=1):
    """The model is biased along one column, and its skewed error grows along another."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((n, 4))
    output = z[:, 2:3] * np.linspace(1, 2, n_targets)
    error = z[:, :1] + np.exp(0.6 * z[:, 1:2]) * (rng.exponential(size=(n, n_targets)) - 1)
    return tuple(map(torch.from_numpy, (z, output, output + error)))


def fitted(rows, training=None, **options):
    return ConformalLayer(**{"score": "learned", "progress": False, **options}).fit(*rows, training=training)


def interval_score(layer, rows):
    sets, target = layer(*rows[:2]), rows[2]
    return float((sets.size + 20 * ((sets.lower - target).clamp(min=0) + (target - sets.upper).clamp(min=0))).mean())


def bounds(layer, rows):
    sets = layer(*rows[:2], randomize=False)
    return torch.stack([sets.lower, sets.upper])


@pytest.fixture
def brief(monkeypatch):
    """For what must hold however little the networks learn."""
    monkeypatch.setattr(band, "_STEPS", 8)


@pytest.fixture(scope="module")
def layer():
    return fitted(skewed(0, 1000), skewed(1, 3000))


TEST = skewed(2, 5000)
#: Spares a simulation the tuning of a kernel.
LINEAR = SpeedCP(kernel=None)


@pytest.mark.usefixtures("brief")
@pytest.mark.filterwarnings("ignore::torch_speedcp.CalibrationWarning")
def test_coverage_is_exact_in_groups_and_at_another_alpha():
    runs = []
    for seed in range(80):
        rows, test = skewed(3 * seed, 300), skewed(3 * seed + 1, 400)
        layer = fitted((*rows, (rows[0][:, 1] > 0).long()), skewed(3 * seed + 2, 200), seed=seed)
        group = test[0][:, 1] > 0
        usual, other = (s.covers(test[2]).double() for s in layer(*test[:2], groups=group.long(), alpha=[0.1, 0.3]))
        runs.append([usual[group].mean(), usual[~group].mean(), other.mean()])
    assert_mean(runs, [0.9, 0.9, 0.7], resolution=0.02)


@pytest.mark.usefixtures("brief")
@pytest.mark.parametrize("tails", [(0.05, 0.15), (0.0, 0.1), (0.6, 0.0)])
def test_each_tail_has_its_own_share_of_misses(tails):
    runs = []
    for seed in range(30):
        z, output, target = skewed(2 * seed + 1, 500)
        sets = fitted(skewed(2 * seed, 500), tails=tails, calibrator=LINEAR, seed=seed)(z, output)
        runs.append([(target < sets.lower).double().mean(), (target > sets.upper).double().mean()])
    assert_mean(runs, tails, resolution=0.03)
    assert [bool(side.isinf().all()) for side in (sets.lower, sets.upper)] == [level == 0 for level in tails]


def test_the_band_beats_the_symmetric_default_and_gains_from_training_rows(layer):
    default, alone = (fitted(skewed(0, 1000), score=score) for score in (None, "learned"))
    assert interval_score(layer, TEST) < interval_score(alone, TEST) < 0.85 * interval_score(default, TEST)
    assert "300 tuning rows" in layer.summary()
    assert "training rows: 3,000, with weight" in layer.summary()
    assert "training rows: none given" in alone.summary()
    assert torch.equal(layer(*TEST[:2]).prediction, TEST[1])


MISLEADING = {
    "overfit": lambda z, output, target: (z, output, output + 1e-3 * z[:, 3:]),
    "other units": lambda z, output, target: (z, output, 1000 * target + 50),
    "other inputs": lambda z, output, target: (255 * z.flip(1), 100 * output, target),
    "mixed up": lambda z, output, target: (z, output, (target + target.flip(0)) / 2),
    "reversed": lambda z, output, target: (z, output, 2 * output - target),
    "not numbers": lambda z, output, target: (z, output, target * torch.nan),
    "other shape": lambda z, output, target: (z, output, target.expand(-1, 3)),
}


@pytest.mark.parametrize("spoil", MISLEADING.values(), ids=MISLEADING)
def test_misleading_training_rows_do_no_harm(spoil):
    misled, alone = (fitted(skewed(0, 1000), training) for training in (spoil(*skewed(1, 2000)), None))
    assert interval_score(misled, TEST) < 1.02 * interval_score(alone, TEST)
    if "not used" in misled.summary():
        torch.testing.assert_close(bounds(misled, TEST), bounds(alone, TEST))


def test_training_rows_that_teach_the_opposite_are_dropped():
    assert "did not help" in fitted(skewed(0, 1000), MISLEADING["reversed"](*skewed(1, 2000))).summary()


def test_units_change_nothing_else(layer):
    def changed(z, output, target):
        return 1e-3 * z + 7, 1e4 * output - 3e5, 1e4 * target - 3e5

    other = fitted(changed(*skewed(0, 1000)), changed(*skewed(1, 3000)))
    torch.testing.assert_close((bounds(other, changed(*TEST)) + 3e5) / 1e4, bounds(layer, TEST), rtol=0, atol=1e-6)


def test_it_leaves_global_state_alone_and_ignores_it(layer):
    before, dtype = torch.get_rng_state(), torch.get_default_dtype()
    torch.set_default_dtype(torch.float16)
    try:
        with torch.inference_mode():
            again = bounds(fitted(skewed(0, 1000), skewed(1, 3000)), TEST)
    finally:
        torch.set_default_dtype(dtype)
    assert torch.equal(again, bounds(layer, TEST))
    assert torch.equal(torch.get_rng_state(), before)


def test_a_row_does_not_depend_on_its_batch(layer):
    torch.testing.assert_close(bounds(layer, [part[7:8] for part in TEST]), bounds(layer, TEST)[:, 7:8])
    assert bounds(layer, [part[:0] for part in TEST]).shape == (2, 0, 1)


def test_it_is_stored_as_tensors_and_builtins(layer):
    file, loaded = io.BytesIO(), ConformalLayer()
    torch.save(layer.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(bounds(loaded, TEST), bounds(layer, TEST))
    assert loaded.summary() == layer.summary()


def test_a_far_input_gets_a_finite_interval(layer):
    assert bounds(layer, (1e6 * TEST[0][:50], 1e6 * TEST[1][:50])).isfinite().all()


def test_many_targets_with_gaps_each_get_a_band():
    rows, test = skewed(0, 1000, 20), skewed(1, 2000, 20)
    rows[2][torch.from_numpy(np.random.default_rng(0).random((1000, 20)) < 0.2)] = torch.nan
    rows[2][50:, 0] = torch.nan
    with pytest.warns(CalibrationWarning, match="too few to tune"):
        ours = fitted(rows, skewed(2, 1000, 20), ignore_index=float("nan"))(*test[:2])
    radius = (test[2] - test[1]).abs().quantile(0.9)
    assert ours.size.isfinite().all()
    assert (ours.size.mean(0)[1:] < 0.85 * 2 * radius).all()


@pytest.mark.usefixtures("brief")
def test_targets_can_be_covered_jointly_within_bounds():
    runs = []
    for seed in range(40):
        rows, test = ((*part[:2], part[2].clamp(min=-3)) for part in (skewed(2 * seed + k, 300, 3) for k in (0, 1)))
        sets = fitted(rows, calibrator=LINEAR, multi_target="joint", bounds=(-3, None), seed=seed)(*test[:2])
        assert sets.lower.min() >= -3
        runs.append([((sets.lower <= test[2]) & (test[2] <= sets.upper)).all(1).double().mean()])
    assert_mean(runs, [0.9], resolution=0.02)


def test_a_sparse_embedding_gives_what_a_dense_one_does():
    z, output, target = skewed(0, 400)
    wide = torch.nn.functional.pad(z.relu(), (0, 600))
    dense, sparse = (bounds(fitted((x, output, target)), (x, output)) for x in (wide, wide.to_sparse()))
    torch.testing.assert_close(sparse, dense, rtol=0, atol=1e-5)


@pytest.mark.filterwarnings("ignore::torch_speedcp.CalibrationWarning")
@pytest.mark.parametrize("case", ["no error", "one error", "few errors", "constant model", "ties"])
def test_degenerate_rows_are_covered(case):
    z, output, target = skewed(0, 600)
    z, output, target = {
        "no error": (z, output, output),
        "one error": (z, output.round(), output.round() + 2),
        "few errors": (z, output, output.where(z[:, :1] < 2, target)),
        "constant model": (0 * z, 0 * output, target),
        "ties": (z[:, :1].sign(), 0 * output, target.sign()),
    }[case]
    sets = fitted((z[:300], output[:300], target[:300]), task="regression")(z[300:], output[300:], randomize=False)
    assert sets.size.isfinite().all()
    # 210 rows calibrate and 300 test, which makes a standard error of 0.027.
    assert sets.covers(target[300:]).double().mean() > 0.9 - 3 * 0.027


def test_too_few_rows_warn_and_give_the_absolute_error():
    with pytest.warns(CalibrationWarning) as caught:
        layer = fitted(skewed(0, 50), skewed(1, 500))
    assert any("the score is the absolute error" in str(warning.message) for warning in caught)
    assert "learned: nothing" in layer.summary()
    torch.testing.assert_close(bounds(layer, TEST).mean(0), TEST[1])


def test_the_written_gradient_is_that_of_the_pinball_loss():
    rng, levels = np.random.default_rng(0), torch.tensor([0.1, 0.5, 0.8]).double()
    raw, errors = (torch.from_numpy(rng.standard_normal(shape)) for shape in [(2, 2, 3, 50), (2, 2, 50)])
    centre, below, above = networks.spans(raw.requires_grad_().mT)
    excess = errors[..., None] - torch.stack([centre - below, centre, centre + above], -1)
    width = (below + above + networks._LEAST_WIDTH).detach()[..., None]
    loss = torch.maximum(levels * excess, (levels - 1) * excess) / width
    (loss @ loss.new_tensor([1, networks._CENTRE_WEIGHT, 1])).sum().backward()
    torch.testing.assert_close(networks._slope(raw.detach(), errors, levels, 1e-9), raw.grad)
