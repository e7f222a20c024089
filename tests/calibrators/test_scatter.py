"""The default classifier calibrates on scattered scores, and reports sets in terms of the plain ones."""

import copy
import pickle

import numpy as np
import pytest
import torch

from tests import oracle
from tests.sets import made
from torch_speedcp import ConformalLayer
from torch_speedcp._sets.task_types.classification import confidence_of, scatter


@pytest.fixture(scope="module")
def layer():
    torch.manual_seed(0)
    z, logits, target = made.labels(400)
    return ConformalLayer(allow_empty=True).fit(z, logits, target)


def test_only_confident_top_labels_move_and_only_downwards():
    scores = np.linspace(-30, 30, 6001)
    moved = scores - scatter(scores)
    assert (moved[scores >= -1] == 0).all()
    assert (moved >= 0).all()
    assert (moved <= np.abs(scores + 1)).all()
    assert np.abs(np.diff(moved)).max() < 0.2  # so a model's rounding moves no score far


@pytest.mark.parametrize("alpha", [0.1, 0.7])
def test_sets_are_those_of_the_scattered_scores(layer, alpha):
    (z, logits, _), layer = made.labels(500), copy.deepcopy(layer)
    calibrator = copy.deepcopy(layer.calibrators[0])
    sets = layer(z, logits, alpha=alpha)
    cutoffs = calibrator.cutoff(z, features=confidence_of(logits.double().log_softmax(1)), alpha=alpha)
    assert np.array_equal(sets.mask, scatter(sets.scores.numpy()) <= cutoffs[:, None].numpy())
    assert torch.equal(sets.mask, sets.scores <= sets.cutoff[:, None])


def test_the_cutoff_is_exact(layer):
    (z, logits, _), calibrator = made.labels(1), layer.calibrators[0]
    sample, latent = calibrator._regression.sample, calibrator.transform(z).numpy()
    confidence = confidence_of(logits.double().log_softmax(1))
    features = calibrator._all_features(latent, confidence.numpy())
    both, phi = np.vstack([sample.z, latent]), np.vstack([sample.features, features])
    gram = oracle.rbf(both, both, calibrator.gamma_)
    phi = np.column_stack([np.ones(len(phi)), phi])
    exact = oracle.cutoff(gram, sample.scores.numpy(), phi, alpha=0.1, lam=calibrator.lam_, u=0.9)
    assert float(calibrator.cutoff(z, features=confidence, randomize=False)) == pytest.approx(exact, abs=1e-6)


def test_it_covers_and_is_stored(layer):
    (z, logits, target), layer, restored = made.labels(3000), copy.deepcopy(layer), ConformalLayer()
    restored.load_state_dict(layer.state_dict())
    twins, sets = [restored, pickle.loads(pickle.dumps(layer))], layer(z, logits)
    assert made.share(sets.covers(target)) == pytest.approx(0.9, abs=0.05)
    assert all(torch.equal(twin(z, logits).cutoff, sets.cutoff) for twin in twins)
