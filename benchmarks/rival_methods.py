"""Other packages' conformal methods, each set up as a careful user would.

Each function takes a trial and a seed, and returns the test rows' sets: a mask (m, n_classes) of labels, or the lower
and upper bounds (m, 2). All get the same held-out rows as our own methods, and may use the model's training rows.
"""

from typing import Self

import numpy as np
import torch
from crepes import ConformalClassifier, ConformalRegressor
from crepes.extras import DifficultyEstimator, binning, hinge
from mapie.conditional_conformal_prediction import (
    ConditionalSplitConformalClassifier,
    ConditionalSplitConformalRegressor,
)
from quantile_forest import RandomForestQuantileRegressor
from sklearn.base import BaseEstimator, ClassifierMixin, RegressorMixin
from sklearn.decomposition import PCA
from torch import Tensor
from torchcp.classification.predictor import SplitPredictor
from torchcp.classification.score import RAPS
from torchcp.utils.common import calculate_conformal_value

from benchmarks.quality import ALPHA, Rows, Trial

N_BINS = 5
MAPIE_RANK = 8
FOREST_RANK = 16
FOREST_LEAF = 20
TEMPERATURE_SHARE = 0.3


class StoredPrediction(RegressorMixin, BaseEstimator):
    """Stands in for the network, which has already run: the first column of a row is its prediction."""

    def fit(self, x: np.ndarray, y: np.ndarray) -> Self:
        self.n_features_in_ = x.shape[1]
        return self

    def predict(self, x: np.ndarray) -> np.ndarray:
        return x[:, 0]


class StoredProbabilities(ClassifierMixin, BaseEstimator):
    """Stands in for the network, which has already run: the first columns of a row are its probabilities."""

    def fit(self, x: np.ndarray, classes: np.ndarray) -> Self:
        self.n_features_in_ = x.shape[1]
        self.classes_ = classes
        return self

    def predict_proba(self, x: np.ndarray) -> np.ndarray:
        return x[:, : len(self.classes_)]

    def predict(self, x: np.ndarray) -> np.ndarray:
        return self.predict_proba(x).argmax(1)


def _values(rows: Rows) -> np.ndarray:
    """Return the probabilities (n, n_classes), or the predictions (n, 1)."""
    output = rows.output.double()
    return (output.softmax(1) if rows.is_classification else output).numpy()


def _errors(rows: Rows) -> np.ndarray:
    return rows.target.double().numpy() - _values(rows)[:, 0]


def _columns(trial: Trial, rank: int) -> tuple[np.ndarray, np.ndarray]:
    """Return the model's values beside the embedding's principal components, for the held-out and the test rows."""
    pca = PCA(rank, whiten=True, random_state=0).fit(trial.training.embedding.double().numpy())

    def columns(rows: Rows) -> np.ndarray:
        return np.column_stack([_values(rows), pca.transform(rows.embedding.double().numpy())])

    return columns(trial.calibration), columns(trial.test)


def mapie_intervals(trial: Trial, seed: int) -> Tensor:
    """MAPIE's conditional method (Gibbs, Cherian and Candès), linear in the prediction and the components."""
    held_out, test = _columns(trial, MAPIE_RANK)
    target = trial.calibration.target.double().numpy()
    method = ConditionalSplitConformalRegressor(
        lambda x: np.column_stack([np.ones(len(x)), x]),
        StoredPrediction().fit(held_out, target),
        confidence_level=1 - ALPHA,
        randomize=True,
        seed=seed,
    )
    _, bounds = method.conformalize(held_out, target).predict_interval(test)
    return torch.from_numpy(bounds[:, :, 0])


def mapie_labels(trial: Trial, seed: int) -> Tensor:
    """MAPIE's conditional method with its default score, linear in the model's doubt and the components."""
    held_out, test = _columns(trial, MAPIE_RANK)
    n_classes = trial.test.output.shape[1]

    def features(x: np.ndarray) -> np.ndarray:
        # Without the root, this would equal the score of each correct prediction, and such ties stall MAPIE's solver.
        doubt = np.sqrt(1 - x[:, :n_classes].max(1))
        return np.column_stack([np.ones(len(x)), doubt, x[:, n_classes:]])

    method = ConditionalSplitConformalClassifier(
        features,
        StoredProbabilities().fit(held_out, np.arange(n_classes)),
        confidence_level=1 - ALPHA,
        randomize=True,
        seed=seed,
    )
    _, masks = method.conformalize(held_out, trial.calibration.target.numpy()).predict_set(test)
    return torch.from_numpy(masks[:, :, 0])


def _crepes_difficulties(trial: Trial) -> tuple[np.ndarray, np.ndarray]:
    """Return the mean error of the nearest training rows in the embedding, for the held-out and the test rows."""
    estimator = DifficultyEstimator().fit(trial.training.embedding.numpy(), residuals=_errors(trial.training))
    return estimator.apply(trial.calibration.embedding.numpy()), estimator.apply(trial.test.embedding.numpy())


def crepes_normalised(trial: Trial, seed: int) -> Tensor:
    """crepes, with each error divided by its estimated difficulty."""
    held_out, test = _crepes_difficulties(trial)
    method = ConformalRegressor().fit(_errors(trial.calibration), sigmas=held_out)
    return torch.from_numpy(method.predict_int(_values(trial.test)[:, 0], sigmas=test, confidence=1 - ALPHA))


def crepes_mondrian_intervals(trial: Trial, seed: int) -> Tensor:
    """crepes, with one cutoff for each fifth of the estimated difficulty."""
    held_out, test = _crepes_difficulties(trial)
    bins, edges = binning(held_out, bins=N_BINS, seed=seed)
    method = ConformalRegressor().fit(_errors(trial.calibration), bins=bins)
    test_bins = binning(test, bins=edges, seed=seed)
    return torch.from_numpy(method.predict_int(_values(trial.test)[:, 0], bins=test_bins, confidence=1 - ALPHA))


def crepes_mondrian_labels(trial: Trial, seed: int) -> Tensor:
    """crepes, with one cutoff for each fifth of the top probability."""
    held_out = _values(trial.calibration)
    test = _values(trial.test)
    bins, edges = binning(held_out.max(1), bins=N_BINS, seed=seed)
    scores = hinge(held_out, np.arange(held_out.shape[1]), trial.calibration.target.numpy())
    method = ConformalClassifier().fit(scores, bins=bins)
    test_bins = binning(test.max(1), bins=edges, seed=seed)
    return torch.from_numpy(method.predict_set(hinge(test), bins=test_bins, confidence=1 - ALPHA, seed=seed)).bool()


def quantile_forest(trial: Trial, seed: int) -> Tensor:
    """A forest learns the error's quantiles on half of the held-out rows, and CQR corrects them on the other half."""
    held_out, test = _columns(trial, FOREST_RANK)
    errors = _errors(trial.calibration)
    n_fitting = len(errors) // 2
    forest = RandomForestQuantileRegressor(
        min_samples_leaf=FOREST_LEAF, max_samples_leaf=None, max_features=1 / 3, random_state=seed
    )
    forest.fit(held_out[:n_fitting], errors[:n_fitting])
    levels = [ALPHA / 2, 1 - ALPHA / 2]
    lower, upper = forest.predict(held_out[n_fitting:], quantiles=levels).T
    scores = np.maximum(lower - errors[n_fitting:], errors[n_fitting:] - upper)
    margin = float(calculate_conformal_value(torch.from_numpy(scores), ALPHA))
    return torch.from_numpy(_values(trial.test) + forest.predict(test, quantiles=levels) + [-margin, margin])


def best_temperature(logits: Tensor, labels: Tensor) -> float:
    temperatures = torch.logspace(-1, 1.5, 100).tolist()
    return min(temperatures, key=lambda temperature: torch.nn.functional.cross_entropy(logits / temperature, labels))


def torchcp_raps(trial: Trial, seed: int) -> Tensor:
    """TorchCP's RAPS (Angelopoulos et al.), after a temperature that 30% of the held-out rows choose."""
    logits = trial.calibration.output
    labels = trial.calibration.target
    n_tuning = round(TEMPERATURE_SHARE * len(labels))
    temperature = best_temperature(logits[:n_tuning], labels[:n_tuning])
    torch.manual_seed(seed)
    method = SplitPredictor(RAPS(penalty=0.01, kreg=1), alpha=ALPHA)
    method.calculate_threshold(logits[n_tuning:] / temperature, labels[n_tuning:], ALPHA)
    return method.predict_with_logits(trial.test.output / temperature).bool()
