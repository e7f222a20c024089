"""Hundreds of groups, and a calibration of ImageNet's size:  python -m benchmarks.groups [--imagenet [--pooled]]"""

import argparse
import time

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader, Dataset

from benchmarks.common import GAMMA, LAM, draws, heteroscedastic, kernel_product, peak_gib, seconds
from torch_speedcp import ConformalHead, SpeedCP

N_GROUPS, ROWS_PER_GROUP, N_TEST = 300, 35, 1000
N_CLASSES, WIDTH = 1000, 2048


def many_groups() -> None:
    (z, scores), (points, _), u = heteroscedastic(N_GROUPS * ROWS_PER_GROUP), heteroscedastic(N_TEST, 1), draws(N_TEST)
    model, groups = SpeedCP(gamma=GAMMA, lam=LAM), torch.arange(len(z)) % N_GROUPS
    (fit,) = seconds(lambda: model.fit(z, scores, groups), repeats=3)
    floor, drawn, fixed = seconds(
        lambda: kernel_product(points, z, scores),
        lambda: model.cutoff(points, groups[:N_TEST], u=u),
        lambda: model.cutoff(points, groups[:N_TEST], randomize=False),
    )
    print(
        f"{N_GROUPS} groups of {ROWS_PER_GROUP} rows: fit {fit:.1f} s; a cutoff {drawn / N_TEST * 1e6:.0f} µs, "
        f"{drawn / floor:.1f} floors; not randomised {fixed / floor:.1f} floors"
    )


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
    batches, start = list(DataLoader(Features(directions, 50_000, N_TEST), 250)), time.process_time()
    head.calibrate(model)
    calibrated = time.process_time()
    hits = [model.predict_set(x).covers(y) for x, y in batches]
    print(head.summary())
    print(
        f"calibration {calibrated - start:.0f} s; a set {(time.process_time() - calibrated) / N_TEST * 1e3:.1f} ms, "
        f"covering {torch.cat(hits).float().mean():.3f}; {peak_gib():.2f} GiB"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--imagenet", action="store_true", help="50,000 rows, 2,048 features and 1,000 classes")
    parser.add_argument("--pooled", action="store_true", help="without a group for each predicted label")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    torch.manual_seed(0)
    imagenet(None if arguments.pooled else "predicted_label") if arguments.imagenet else many_groups()
