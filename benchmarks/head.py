"""The cost of predict_set, and a calibration of ImageNet's size:  python -m benchmarks.head [--imagenet]"""

import argparse
import itertools
import time

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset, TensorDataset

from benchmarks.common import peak_gib, seconds
from torch_speedcp import ConformalHead

N_CLASSES, WIDTH = 1000, 2048


def overhead() -> None:
    widths = [1, 16, 32, 64, 64]
    layers = [
        nn.Sequential(nn.Conv2d(a, b, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)) for a, b in itertools.pairwise(widths)
    ]
    model = nn.Sequential(*layers, nn.AdaptiveAvgPool2d(1), nn.Flatten(), nn.Linear(64, 10)).eval()
    images = torch.randn(2000, 1, 64, 64) * 20 * torch.rand(2000, 1, 1, 1)
    with torch.no_grad():
        labels = torch.cat([model(part).softmax(1).multinomial(1)[:, 0] for part in images.split(250)])
    # Tuning on the calibration rows keeps all 2,000 of them.
    ConformalHead(DataLoader(TensorDataset(images, labels), 250), tune_fraction=0).calibrate(model)
    print(model.predict_set.summary())
    batch = images[:256].flip(-1)
    bare, sets = seconds(torch.no_grad()(lambda: model(batch)), lambda: model.predict_set(batch), repeats=21)
    print(f"forward {bare * 1e3:.0f} ms, predict_set {sets * 1e3:.0f} ms: {sets / bare:.2f} times")


class Features(Dataset):
    """A stand-in for a backbone's output: each row is its class's direction, at a random strength, plus noise."""

    def __init__(self, directions: Tensor, first: int, count: int) -> None:
        self.directions, self.first, self.count = directions, first, count

    def __len__(self) -> int:
        return self.count

    def __getitem__(self, index: int) -> tuple[Tensor, int]:
        generator, label = torch.Generator().manual_seed(self.first + index), index % N_CLASSES
        strength = 2 + 5 * torch.rand(1, generator=generator)
        return strength * self.directions[label] + torch.randn(WIDTH, generator=generator), label


def imagenet(groups: str | None) -> None:
    directions = nn.functional.normalize(torch.randn(N_CLASSES, WIDTH))
    model = nn.Sequential(nn.Linear(WIDTH, N_CLASSES, bias=False))
    model[0].weight.data = 3 * directions
    head = ConformalHead(DataLoader(Features(directions, 0, 50_000), 500), groups=groups, progress=False)
    n_test, start = 250 if groups else 5000, time.perf_counter()
    head.calibrate(model)
    calibrated = time.perf_counter()
    hits = [model.predict_set(x).covers(y) for x, y in DataLoader(Features(directions, 50_000, n_test), 250)]
    print(head.summary())
    print(
        f"calibration {calibrated - start:.0f} s; {n_test:,} sets {time.perf_counter() - calibrated:.1f} s, "
        f"covering {torch.cat(hits).float().mean():.3f}; {peak_gib():.2f} GiB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--imagenet", action="store_true", help="50,000 rows, 2,048 features and 1,000 classes")
    parser.add_argument("--groups", choices=["predicted_label"], help="with --imagenet, coverage in 1,000 groups")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    imagenet(arguments.groups) if arguments.imagenet else overhead()
