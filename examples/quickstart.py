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
from torch_speedcp.baselines import SplitCP

try:
    from matplotlib.figure import Figure
    from sklearn.datasets import load_digits
except ImportError:
    raise SystemExit("This needs scikit-learn and matplotlib: run `pip install '.[quickstart]'`.") from None

N_TRAINING, N_HELD_OUT = 400, 900
POOR_SHARE = 1 / 3
TEST_COPIES = 10
COLUMNS = ("coverage", "good scans", "poor scans", "size, good", "size, poor")


def scanned(images: Tensor) -> tuple[Tensor, Tensor]:
    """The images as they arrive in use, and which of them came from the poor scanner."""
    is_poor = torch.rand(len(images)) < POOR_SHARE
    return images.roll(1, -1).where(is_poor[:, None, None, None], images), is_poor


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
        return nn.functional.cross_entropy(self(images), labels)

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=2e-3)


def measure(model: CNN, images: Tensor, labels: Tensor, is_poor: Tensor) -> list[float]:
    sets = model.predict_set(images)
    covered, size = sets.covers(labels).float(), sets.size.float()
    return [float(x.mean()) for x in (covered, covered[~is_poor], covered[is_poor], size[~is_poor], size[is_poor])]


def draw(table: dict[str, list[float]], path: Path) -> None:
    figure = Figure(figsize=(9, 3), layout="constrained")
    left, right = figure.subplots(1, 2)
    for number, (name, row) in enumerate(table.items()):
        places = [source + 0.22 * (number - 1.5) for source in (0, 1)]
        left.bar_label(left.bar(places, row[1:3], 0.2, label=name), fmt="%.2f", label_type="center", color="white")
        right.bar_label(right.bar(places, row[3:], 0.2), fmt="%.1f", label_type="center", color="white")
    left.axhline(0.9, color="0.2", linestyle="--", linewidth=1, label="target")
    for axes, title in ((left, "share of sets that hold the true digit"), (right, "digits in a set")):
        axes.set(title=title, xticks=[0, 1], xticklabels=COLUMNS[1:3])
    figure.legend(loc="outside lower center", ncols=5, frameon=False)
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path, dpi=110)
    except OSError as error:
        raise SystemExit(f"error: cannot write {path} ({error.strerror}). Choose another --output.") from None
    print(f"Saved a picture as {path}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seed", type=int, default=0, help="seed of every random draw (default: 0)")
    parser.add_argument("--output", type=Path, default=Path("outputs"), help="the picture's folder (default: outputs/)")
    args = parser.parse_args()
    L.seed_everything(args.seed, verbose=False)
    logging.getLogger("lightning.pytorch").setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", message=".*(does not have many workers|LeafSpec)")  # Lightning's own hints

    digits = load_digits()
    images, labels = torch.tensor(digits.images).float()[:, None] / 16, torch.tensor(digits.target)
    training, held_out, test = torch.randperm(len(labels)).tensor_split([N_TRAINING, N_TRAINING + N_HELD_OUT])
    train_loader = DataLoader(TensorDataset(images[training], labels[training]), batch_size=50, shuffle=True)
    # The held-out rows must be like those that the model will meet, so they too hold poor scans.
    held_out_loader = DataLoader(TensorDataset(scanned(images[held_out])[0], labels[held_out]), batch_size=100)

    # To cover exactly 90% where a model is right more often than that, some sets would have to be empty.
    # allow_empty=False puts the likeliest label into those, which can only raise the coverage.
    model, head = CNN(), ConformalHead(held_out_loader, alpha=0.1, allow_empty=False)
    quiet = dict.fromkeys(["logger", "enable_checkpointing", "enable_model_summary", "enable_progress_bar"], False)
    L.Trainer(max_epochs=40, callbacks=[head], **quiet).fit(model, train_loader)
    print(head.summary())

    test = test.repeat(TEST_COPIES)  # each copy is scanned anew
    test_images, is_poor = scanned(images[test])
    print(f"\n{model.predict_set(test_images[:100])}\n")
    default = measure(model, test_images, labels[test], is_poor)

    def with_options(**options: object) -> list[float]:
        ConformalHead(held_out_loader, alpha=0.1, allow_empty=False, **options).calibrate(model)
        return measure(model, test_images, labels[test], is_poor)

    table = {
        "SpeedCP, learned": with_options(score="learned", training_loader=train_loader),
        "SpeedCP": default,
        "without a kernel": with_options(calibrator=SpeedCP(kernel=None)),
        "split conformal": with_options(calibrator=SplitCP()),
    }
    learned, _, linear, split = table.values()
    print(f"The target is a coverage of 0.9. On the poor scans split conformal has {split[2]:.2f}, and a cutoff that")
    print(f"follows the model's confidence {linear[2]:.2f}. The kernel finds them in the embedding: {default[2]:.2f}.")
    print(
        f'score="learned" also corrects the probabilities: {learned[2]:.2f}, with {learned[4]:.1f} digits in a set.\n'
    )
    print(" " * 16 + "".join(f"{column:>12}" for column in COLUMNS))
    for name, row in table.items():
        print(f"{name:16}" + "".join(f"{value:12.2f}" for value in row))
    draw(table, args.output / "quickstart.png")


if __name__ == "__main__":
    main()
