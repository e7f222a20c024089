"""Train a small CNN on handwritten digits with ConformalHead, and compare its sets with split conformal's.

The 1,797 images of 8x8 pixels come with scikit-learn (Alpaydin and Kaynak, UCI Machine Learning Repository). They are
easy, so each gets its own amount of noise: as with real inputs, some are then far harder than others.
"""

import argparse
import logging
import warnings

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_speedcp import ConformalHead
from torch_speedcp.baselines import SplitCP

try:
    from sklearn.datasets import load_digits
except ImportError:
    raise SystemExit("This example needs scikit-learn: run `pip install '.[quickstart]'` in the checkout.") from None

N_TRAINING, N_CALIBRATION = 500, 700
MAX_NOISE = 0.7
N_REGIONS = 4
TEST_COPIES = 10


def noisy(images: Tensor) -> tuple[Tensor, Tensor]:
    """The images with noise, and the level that each got, in [0, 1)."""
    level = torch.rand(len(images))
    return images + MAX_NOISE * level[:, None, None, None] * torch.randn_like(images), level


class CNN(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            *(nn.Conv2d(1, 16, 3, padding=1), nn.ReLU()),
            *(nn.Conv2d(16, 32, 3, stride=2, padding=1), nn.ReLU()),
            *(nn.Flatten(), nn.Linear(512, 64), nn.ReLU(), nn.Linear(64, 10)),
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(images)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, labels = batch
        return nn.functional.cross_entropy(self(noisy(images)[0]), labels)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=2e-3)


def report(name: str, model: CNN, images: Tensor, labels: Tensor, regions: Tensor) -> None:
    sets = model.predict_set(images)
    covered = sets.covers(labels).float()
    worst = min(covered[regions == region].mean() for region in range(N_REGIONS))
    print(f"{name:18}{covered.mean():10.3f}{worst:15.3f}{sets.size.float().mean():11.2f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0, help="seed of every random draw (default: 0)")
    L.seed_everything(parser.parse_args().seed, verbose=False)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", message=".*(does not have many workers|LeafSpec)")  # Lightning's own hints

    digits = load_digits()
    images, labels = torch.tensor(digits.images).float()[:, None] / 16, torch.tensor(digits.target)
    training, calibration, test = torch.randperm(len(labels)).tensor_split([N_TRAINING, N_TRAINING + N_CALIBRATION])
    train_loader = DataLoader(TensorDataset(images[training], labels[training]), batch_size=50, shuffle=True)
    calibration_loader = DataLoader(TensorDataset(noisy(images[calibration])[0], labels[calibration]), batch_size=100)

    model, head = CNN(), ConformalHead(calibration_loader, alpha=0.1)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_model_summary", "enable_progress_bar"], False)
    L.Trainer(max_epochs=40, callbacks=[head], **quiet).fit(model, train_loader)
    print(head.summary())

    test = test.repeat(TEST_COPIES)  # each copy gets its own noise
    test_images, level = noisy(images[test])
    regions = (N_REGIONS * level).long()
    print(f"\n{model.predict_set(test_images[:100])}\n")
    print(f"The target is 0.9. The regions are {N_REGIONS} bands of noise, which neither method is told.")
    print(f"{'':18}{'coverage':>10}{'worst region':>15}{'set size':>11}")
    report("SpeedCP", model, test_images, labels[test], regions)
    ConformalHead(calibration_loader, calibrator=SplitCP(alpha=0.1)).calibrate(model)
    report("split conformal", model, test_images, labels[test], regions)


if __name__ == "__main__":
    main()
