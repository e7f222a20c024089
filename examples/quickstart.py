"""Train a small CNN on clean digits, then use it where a third of the images come from a poor scanner.

The 1,797 images of 8x8 pixels come with scikit-learn (Alpaydin and Kaynak, UCI Machine Learning Repository). The poor
scanner is off by one pixel. The model is often sure and wrong on its images, and no method is told which they are.
"""

import argparse
import logging
import warnings
from pathlib import Path

import lightning as L
import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torch_speedcp import ConformalHead, SpeedCP

try:
    import matplotlib  # noqa: F401  (compare needs these two only after the training)
    import pandas  # noqa: F401
    from sklearn.datasets import load_digits
except ImportError:
    raise SystemExit("This needs scikit-learn, matplotlib and pandas: run `pip install '.[quickstart]'`.") from None

N_TRAINING = 400
N_HELD_OUT = 900
POOR_SHARE = 1 / 3


def scanned(images: Tensor) -> tuple[Tensor, Tensor]:
    """Return the images as they arrive in use, and which of them came from the poor scanner."""
    is_poor = torch.rand(len(images)) < POOR_SHARE
    return images.roll(1, -1).where(is_poor[:, None, None, None], images), is_poor


class CNN(L.LightningModule):
    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.Sequential(
            nn.Conv2d(1, 16, 3, padding=1),
            nn.ReLU(),
            nn.Conv2d(16, 32, 3, stride=2, padding=1),
            nn.ReLU(),
            nn.Flatten(),
            nn.Linear(512, 64),
            nn.ReLU(),
            nn.Linear(64, 10),
        )

    def forward(self, images: Tensor) -> Tensor:
        return self.layers(images)

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, labels = batch
        return nn.functional.cross_entropy(self(images), labels)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=2e-3)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0, help="seed of every random draw (default: 0)")
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="the picture's folder (default: outputs/)")
    args = parser.parse_args()
    L.seed_everything(args.seed, verbose=False)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", message=".*(does not have many workers|LeafSpec)")  # Lightning's own hints

    digits = load_digits()
    images = torch.tensor(digits.images).float()[:, None] / 16
    labels = torch.tensor(digits.target)
    training, held_out, test = torch.randperm(len(labels)).tensor_split([N_TRAINING, N_TRAINING + N_HELD_OUT])
    train_loader = DataLoader(TensorDataset(images[training], labels[training]), batch_size=50, shuffle=True)
    # The held-out rows must be like those that the model will meet, so they too hold poor scans.
    held_out_loader = DataLoader(TensorDataset(scanned(images[held_out])[0], labels[held_out]), batch_size=100)

    # To cover exactly 90% where a model is right more often than that, some sets would have to be empty.
    # allow_empty=False puts the likeliest label into those, which can only raise the coverage.
    model = CNN()
    head = ConformalHead(held_out_loader, alpha=0.1, allow_empty=False)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_model_summary", "enable_progress_bar"], False)
    L.Trainer(max_epochs=40, callbacks=[head], **quiet).fit(model, train_loader)
    print(head.summary())

    test_images, is_poor = scanned(images[test])
    print(f"\n{model.predict_set(test_images[:100])}\n")

    # Without the kernel a cutoff follows only the model's confidence, which is high on many poor scans too.
    no_kernel = {"without a kernel": SpeedCP(kernel=None)}
    scanners = ["poor scans" if poor else "good scans" for poor in is_poor]  # to judge by, and not to make the sets
    test_loader = [(test_images, labels[test])]  # one batch
    comparison = head.compare(model, test_loader, groups=lambda batch: scanners, calibrators=no_kernel)
    print(f"{comparison}\n")
    by_scanner = comparison.to_frame(by_group=True)[["coverage", "size"]].unstack(sort=False)
    by_scanner.insert(0, ("coverage", "all"), comparison.to_frame()["coverage"])
    print(by_scanner.round(2).to_string(index_names=False))

    path = args.output / "quickstart.png"
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        comparison.plot().savefig(path, dpi=110)
    except OSError as error:
        raise SystemExit(f"error: cannot write {path} ({error.strerror}). Choose another --output.") from None
    print(f"Saved a picture as {path}")


if __name__ == "__main__":
    main()
