"""Tell brain images with a tumour from healthy ones, with a small convolutional network.

--data takes Masoud Nickparvar's Brain Tumor MRI Dataset, compiled from the figshare, SARTAJ and Br35H sets:
https://www.kaggle.com/datasets/masoudnickparvar/brain-tumor-mri-dataset
Give the zip, the folder that holds Training/ and Testing/, or an npz with `images` (n, 64, 64; uint8) and
`labels` (0 healthy, 1 tumour). The folders are pooled, and one image is kept from each group of near duplicates.

Do not read the accuracy as a medical result. The two classes differ in origin, contrast and framing, which a
network can learn in place of the disease, and slices of one patient may be both trained on and held out.
"""

from pathlib import Path

import lightning as L
import torch
from common import argument_parser, fit, one_cycle_adamw, run, split_rows
from comparison import Rows, baselines, compare, paper_recipe
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from readers.brain_mri import SIDE, Scans, read_scans
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_speedcp import ConformalHead
from torch_speedcp.embeddings import PCA

EPOCHS = 8
MAX_TRAINING = 2000


def halving_block(n_in: int, n_out: int) -> nn.Module:
    return nn.Sequential(nn.Conv2d(n_in, n_out, 3, stride=2, padding=1), nn.BatchNorm2d(n_out), nn.ReLU())


class CNN(L.LightningModule):
    def __init__(self, n_features: int = 256) -> None:
        super().__init__()
        self.blocks = nn.Sequential(halving_block(1, 16), halving_block(16, 32), halving_block(32, 64))
        self.dense = nn.Sequential(nn.Flatten(), nn.Dropout(), nn.Linear(64 * (SIDE // 8) ** 2, n_features), nn.ReLU())
        self.head = nn.Linear(n_features, 2)

    def embed(self, images: Tensor) -> Tensor:
        return self.dense(self.blocks(images))

    def forward(self, images: Tensor) -> Tensor:
        return self.head(self.embed(images))

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, labels = batch
        return nn.functional.cross_entropy(self(images), labels)

    def configure_optimizers(self) -> OptimizerLRScheduler:
        return one_cycle_adamw(self, peak_rate=1e-3, weight_decay=0.05)


def split(scans: Scans) -> tuple[TensorDataset, TensorDataset]:
    images, labels = torch.tensor(scans.images).unsqueeze(1) / 255, torch.tensor(scans.labels)
    training, held_out = split_rows(len(labels), max_training=MAX_TRAINING)
    return TensorDataset(images[training], labels[training]), TensorDataset(images[held_out], labels[held_out])


@torch.no_grad()
def read(model: CNN, images: Tensor, labels: Tensor) -> Rows:
    features = torch.cat([model.embed(batch) for batch in images.split(256)])
    return Rows(features, model.head(features), labels)


def main() -> None:
    parser = argument_parser(__doc__, epochs=EPOCHS)
    parser.add_argument("--data", type=Path, required=True, help="the zip, the folder of images, or an npz")
    args = parser.parse_args()
    L.seed_everything(args.seed, verbose=False)

    training, held_out = split(read_scans(args.data))
    images, labels = held_out.tensors
    calibration_loader = DataLoader(TensorDataset(images[1::2], labels[1::2]), batch_size=256)
    model = CNN()
    head = ConformalHead(calibration_loader, alpha=0.1, score="learned", groups="predicted_label", allow_empty=False)
    fit(model, DataLoader(training, batch_size=32, shuffle=True), args.epochs, head)
    print(head.summary(), model.predict_set(images[:512:2]), sep="\n")

    rows, seen = (read(model, *part.tensors) for part in (held_out, training))
    print(f"Error rate {(rows.output.argmax(1) != labels).float().mean():.1%} on {len(labels):,} held-out images")
    methods = {"SpeedCP, by label": {"groups": "predicted_label"}}
    for name, embedding in (("256 features", "identity"), ("PCA 8", PCA(8))):
        methods[f"paper, {name}"] = paper_recipe(embedding)
        methods[f"paper, {name}, by label"] = paper_recipe(embedding, groups="predicted_label")
    compare("brain_mri", rows, seen, methods | baselines(), args)


if __name__ == "__main__":
    run(main)
