"""Predict the violent crime rate of US communities with a multilayer perceptron.

--data takes the normalised Communities and Crime set, as its zip or as communities.data with or without a header:
https://archive.ics.uci.edu/dataset/183/communities+and+crime
Identifiers, and predictors with missing values, are not used. The source scales the rate to lie between 0 and 1.
Credit: Redmond and Baveja (2002), Eur. J. Oper. Res. 141, 660, from the 1990 US Census, the 1990 LEMAS survey
and the FBI's 1995 crime reports.
"""

from pathlib import Path

import lightning as L
import torch
from common import argument_parser, fit, one_cycle_adamw, run, split_rows
from comparison import Rows, baselines, compare, paper_recipe
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from readers.crime import Communities, read_communities
from sklearn.preprocessing import StandardScaler
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_speedcp.embeddings import PCA

EPOCHS = 20


class MLP(L.LightningModule):
    def __init__(self, n_predictors: int, width: int = 64) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Linear(n_predictors, width), nn.ReLU(), nn.Dropout(0.3), nn.Linear(width, width), nn.ReLU()
        )
        self.head = nn.Linear(width, 1)

    def embed(self, predictors: Tensor) -> Tensor:
        return self.layers(predictors)

    def forward(self, predictors: Tensor) -> Tensor:
        return self.head(self.embed(predictors))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        predictors, rates = batch
        return nn.functional.mse_loss(self(predictors), rates)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return one_cycle_adamw(self, peak_rate=2e-3, weight_decay=0.5)


def split(communities: Communities) -> tuple[TensorDataset, TensorDataset]:
    training, held_out = split_rows(len(communities.crime_rates))
    scaler = StandardScaler().fit(communities.predictors[training.numpy()])
    predictors = torch.tensor(scaler.transform(communities.predictors), dtype=torch.float32)
    rates = torch.tensor(communities.crime_rates, dtype=torch.float32).unsqueeze(1)
    return TensorDataset(predictors[training], rates[training]), TensorDataset(predictors[held_out], rates[held_out])


def train(training: TensorDataset, epochs: int) -> MLP:
    model = MLP(n_predictors=training.tensors[0].shape[1])
    fit(model, DataLoader(training, batch_size=32, shuffle=True), epochs)
    return model


def main() -> None:
    parser = argument_parser(__doc__, epochs=EPOCHS)
    parser.add_argument("--data", type=Path, required=True, help="communities.data, its zip, or a CSV of it")
    args = parser.parse_args()
    L.seed_everything(args.seed, verbose=False)

    training, held_out = split(read_communities(args.data))
    model = train(training, args.epochs)

    with torch.no_grad():
        rows, seen = (Rows(model.embed(x), model(x), rates) for x, rates in (held_out.tensors, training.tensors))
    print(f"Mean absolute error {rows.scores.mean():.3f} on {len(held_out):,} held-out communities")
    compare("crime", rows, seen, {"SpeedCP, paper": paper_recipe(PCA(3)), **baselines()}, args)


if __name__ == "__main__":
    run(main)
