"""The simulated documents of admixture.py, and the two predictors of their response."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import lightning as L
import numpy as np
import torch
from common import fit, one_cycle_adamw
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from sklearn.linear_model import LinearRegression
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset


class Documents(NamedTuple):
    counts: Tensor  # (n, n_words)
    responses: Tensor  # (n, 1)
    topic_weights: Tensor  # (n, n_topics); the truth, for judging coverage only

    @property
    def frequencies(self) -> Tensor:
        return self.counts / self.counts.sum(1, keepdim=True)


@dataclass(frozen=True)
class Simulation:
    n_training: int = 600
    n_calibration: int = 300
    n_test: int = 100
    n_words: int = 1000
    document_length: int = 1000
    dirichlet: tuple[float, ...] = (2.0, 1.0, 1.0)
    noise: tuple[float, ...] = (0.1,)  # one standard deviation, or one for each leading topic

    def draw(self, rng: np.random.Generator) -> tuple[Documents, Documents, Documents]:
        """Draw new topics and slopes, and from them the training, calibration and test documents."""
        n_topics = len(self.dirichlet)
        topics = rng.uniform(size=(n_topics, self.n_words))
        topics /= topics.sum(1, keepdims=True)
        slopes = rng.uniform(1, 10, n_topics)
        slopes /= slopes.sum()

        def documents(n: int, *, shifted: bool) -> Documents:
            weights = rng.dirichlet(self.dirichlet, n)
            if not shifted:
                weights = rng.permuted(weights, axis=1)
            counts = rng.multinomial(self.document_length, weights @ topics)
            means = np.sin(2 * np.pi * weights[:, 0]) + weights[:, 1] ** 2 + weights @ slopes
            responses = rng.normal(means, np.broadcast_to(self.noise, n_topics)[weights.argmax(1)])
            return Documents(*(torch.tensor(array).float() for array in (counts, responses[:, None], weights)))

        return (
            documents(self.n_training, shifted=False),
            documents(self.n_calibration, shifted=False),
            documents(self.n_test, shifted=True),
        )


class TwoLayerNetwork(L.LightningModule):
    def __init__(self, n_words: int, width: int = 32) -> None:
        super().__init__()
        # Dropping words keeps a network with more inputs than documents from learning their sampling noise.
        self.hidden = nn.Sequential(nn.Dropout(0.5), nn.Linear(n_words, width), nn.Tanh())
        self.head = nn.Linear(width, 1)

    def embed(self, frequencies: Tensor) -> Tensor:
        return self.hidden(frequencies * frequencies.shape[1] - 1)  # centred, and of order one

    def forward(self, frequencies: Tensor) -> Tensor:
        return self.head(self.embed(frequencies))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        frequencies, responses = batch
        return nn.functional.mse_loss(self(frequencies), responses)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return one_cycle_adamw(self, peak_rate=1e-2, weight_decay=1.0)


def train(predictor: str, training: Documents, epochs: int) -> Callable[[Tensor], Tensor]:
    """Fit the named predictor. It maps word frequencies to responses."""
    if predictor == "linear":
        regression = LinearRegression().fit(training.frequencies.double().numpy(), training.responses.numpy())
        return lambda frequencies: torch.tensor(regression.predict(frequencies.numpy())).float()
    network = TwoLayerNetwork(n_words=training.counts.shape[1])
    loader = DataLoader(TensorDataset(training.frequencies, training.responses), batch_size=64, shuffle=True)
    fit(network, loader, epochs, quiet=True)
    return network.requires_grad_(False)
