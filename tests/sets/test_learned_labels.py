"""score="learned" for classification."""

import io

import numpy as np
import pytest
import torch
from torch.nn.functional import one_hot

from tests.simulation import assert_mean
from torch_speedcp import CalibrationWarning, ConformalLayer, SpeedCP
from torch_speedcp._sets.learned.labels.logistic import fit_softmax
from torch_speedcp._sets.learned.labels.task import _THRIFT, ThriftyAPS
from torch_speedcp.baselines import SplitCP
from torch_speedcp.scores import APS


def clusters(seed, n, n_classes=5, blurred=0.3):
    """The model is overconfident, and reads only three of six columns. The seventh marks rows that fool it."""
    rng, centres = np.random.default_rng(seed), 1.2 * np.random.default_rng(99).standard_normal((n_classes, 6))
    labels, is_blurred = rng.integers(n_classes, size=n), rng.random((n, 1)) < blurred
    x = centres[labels] + (1 + 2 * is_blurred) * rng.standard_normal((n, 6))
    logits = -np.square(x[:, None, :3] - centres[:, :3]).sum(2)
    return tuple(map(torch.from_numpy, (np.hstack([x, 6 * is_blurred]), logits, labels)))


def fitted(rows, training=None, **options):
    return ConformalLayer(**{"score": "learned", "progress": False, **options}).fit(*rows, training=training)


def scores(layer, rows):
    """Without a draw the top label's is −inf."""
    return layer(*rows[:2], randomize=False).scores.clamp(min=-1e3)


def size(layer):
    return float(layer(*TEST[:2]).size.double().mean())


TEST, TRAINING = clusters(2, 5000), clusters(1, 2000, blurred=0)


@pytest.fixture(scope="module")
def layer():
    return fitted(clusters(0, 1500), TRAINING)


@pytest.mark.parametrize("groups", [None, "label"])
def test_coverage_is_exact_also_at_another_alpha(groups):
    runs = []
    for seed in range(50):
        rows, training = clusters(3 * seed, 600, 3), clusters(3 * seed + 1, 200, 3)
        layer = fitted(rows, training, groups=groups, calibrator=SpeedCP(kernel=None) if groups else None, seed=seed)
        z, logits, labels = clusters(3 * seed + 2, 600, 3)
        kept = labels == 0 if groups else labels >= 0
        runs.append([sets.covers(labels)[kept].double().mean() for sets in layer(z, logits, alpha=[0.1, 0.3])])
    assert_mean(runs, [0.9, 0.7], resolution=0.035)


def test_it_covers_the_rows_that_fool_the_model(layer):
    split = fitted(clusters(0, 1500), score="aps", calibrator=SplitCP())
    ours, theirs = (each(*TEST[:2]).covers(TEST[2])[TEST[0][:, -1] > 0].double().mean() for each in (layer, split))
    # About 300 such rows calibrate and 1,500 test, which makes a standard error of 0.019.
    assert ours == pytest.approx(0.9, abs=3 * 0.019)
    assert theirs < 0.8


def test_training_rows_make_the_sets_smaller(layer):
    assert size(layer) < 0.9 * size(fitted(clusters(0, 1500)))
    assert "the labels of nearby training rows" in layer.summary()
    assert "training rows: 2,000\n" in layer.summary()


def test_soft_and_missing_training_labels_are_read(layer):
    z, logits, labels = TRAINING
    mixed = 0.7 * one_hot(labels) + 0.3 * one_hot(labels.flip(0))
    assert torch.equal(scores(fitted(clusters(0, 1500), (z, logits, mixed)), TEST), scores(layer, TEST))
    unlabelled = labels.masked_fill(torch.arange(2000) < 500, -100)
    assert "training rows: 1,500\n" in fitted(clusters(0, 1500), (z, logits, unlabelled)).summary()


MISLEADING = {
    "shuffled labels": lambda z, logits, labels: (z, logits, labels.flip(0)),
    "renamed labels": lambda z, logits, labels: (z, logits, (labels + 1) % 5),
    "one label": lambda z, logits, labels: (z, logits, 0 * labels),
    "other inputs": lambda z, logits, labels: (255 * z + 40, logits, labels),
    "one input": lambda z, logits, labels: (0 * z, logits, labels),
    "other shape": lambda z, logits, labels: (z, logits, z[:, :2]),
}


@pytest.mark.parametrize("spoil", MISLEADING.values(), ids=MISLEADING)
def test_misleading_training_rows_do_no_harm(spoil):
    misled, alone = (fitted(clusters(0, 1500), training) for training in (spoil(*TRAINING), None))
    assert size(misled) < 1.02 * size(alone)
    if "not used" in misled.summary():
        assert torch.equal(scores(misled, TEST), scores(alone, TEST))


def test_the_unit_of_the_embedding_changes_nothing(layer):
    def changed(z, *rest):
        return 1e-3 * z + 7, *rest

    other = fitted(changed(*clusters(0, 1500)), changed(*TRAINING))
    torch.testing.assert_close(scores(other, changed(*TEST)), scores(layer, TEST), rtol=0, atol=1e-5)


def test_it_leaves_global_state_alone_and_ignores_it(layer):
    before, dtype = torch.get_rng_state(), torch.get_default_dtype()
    torch.set_default_dtype(torch.float16)
    try:
        with torch.inference_mode():
            again = scores(fitted(clusters(0, 1500), TRAINING), TEST)
    finally:
        torch.set_default_dtype(dtype)
    assert torch.equal(again, scores(layer, TEST))
    assert torch.equal(torch.get_rng_state(), before)


def test_a_row_does_not_depend_on_its_batch(layer):
    torch.testing.assert_close(scores(layer, [part[4000:4001] for part in TEST]), scores(layer, TEST)[4000:4001])
    assert scores(layer, [part[:0] for part in TEST]).shape == (0, 5)


def test_it_is_stored_as_tensors_and_builtins(layer):
    file, loaded = io.BytesIO(), ConformalLayer()
    torch.save(layer.state_dict(), file)
    loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    assert torch.equal(scores(loaded, TEST), scores(layer, TEST))
    assert loaded.summary() == layer.summary()


def test_sets_that_may_not_be_empty_are_nested():
    narrow, wide = fitted(clusters(0, 1500), TRAINING, allow_empty=False)(*TEST[:2], alpha=[0.6, 0.3])
    assert narrow.size.min() == 1
    assert (wide.mask >= narrow.mask).all()


def test_a_binary_model_that_was_trained_with_class_weights_is_corrected():
    def weighted(seed):
        rng = np.random.default_rng(seed)
        z = rng.standard_normal((2000, 3))
        labels = rng.random(2000) < 1 / (1 + np.exp(3 - z[:, 0]))
        return torch.from_numpy(z), torch.from_numpy(z[:, :1]), torch.from_numpy(labels).long()

    ours, plain = (fitted(weighted(0), score=score) for score in ("learned", "aps"))
    assert "an offset for each class" in ours.summary()
    assert ours(*weighted(1)[:2]).size.sum() < 0.8 * plain(*weighted(1)[:2]).size.sum()


def test_a_thousand_classes_of_which_some_are_ruled_out():
    z, logits, labels = clusters(0, 2000, 1000)
    logits[:, 0] = -torch.inf
    sets = fitted((z[:1000], logits[:1000], labels[:1000]), clusters(1, 2000, 1000))(z[1000:], logits[1000:])
    # 700 rows calibrate and 1,000 test, which makes a standard error of 0.015.
    assert sets.covers(labels[1000:]).double().mean() == pytest.approx(0.9, abs=3 * 0.015)


@pytest.mark.parametrize("logit", [5.0, 1e30])
def test_a_model_that_is_never_wrong_gets_its_own_label(logit):
    z, _, labels = clusters(0, 400)
    logits = logit * one_hot(labels)
    assert torch.equal(fitted((z, logits, labels), allow_empty=False)(z, logits).mask, one_hot(labels).bool())


def test_too_few_rows_warn():
    with pytest.warns(CalibrationWarning) as caught:
        layer = fitted(clusters(0, 50), TRAINING)
    assert any("the model's own probabilities" in str(warning.message) for warning in caught)
    assert "learned: nothing" in layer.summary()


def test_the_score_is_aps_and_a_multiple_of_the_surprise():
    values, uniform = TEST[1].log_softmax(1), torch.linspace(0.01, 0.99, 5000).double()[:, None]
    torch.testing.assert_close(ThriftyAPS().scores(values, uniform), APS().scores(values, uniform) - _THRIFT * values)


def test_the_evidence_is_that_of_quadrature():
    logits, labels = TEST[1][:300] / 10, TEST[2][:300]
    w, evidence = fit_softmax(logits, logits[:, :, None], labels, logits.new_full((1,), 4.0), logits.new_zeros(1))
    grid = torch.linspace(-2, 2, 801).double()
    likelihood = ((1 + grid[:, None, None]) * logits).log_softmax(2)[:, torch.arange(300), labels].sum(1)
    posterior = likelihood + torch.distributions.Normal(0, 0.5).log_prob(grid)
    assert float(w) == pytest.approx(float(grid[posterior.argmax()]), abs=0.005)
    assert evidence == pytest.approx(float(posterior.logsumexp(0)) + np.log(0.005), abs=0.01)
