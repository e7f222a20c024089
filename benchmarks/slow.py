"""The kinds of problem on which paths are long, on one thread:  python -m benchmarks.slow"""

import time

import torch
from torch import Tensor

from benchmarks.common import GAMMA, LAM, heteroscedastic
from torch_speedcp import SpeedCP

N_TEST = 20


def measure(name: str, model: SpeedCP, z: Tensor, scores: Tensor) -> None:
    points, _ = heteroscedastic(N_TEST, seed=1)
    start = time.perf_counter()
    model.fit(z, scores)
    fitted = time.perf_counter()
    model.cutoff(points)
    per_point = (time.perf_counter() - fitted) / N_TEST
    print(f"{name}, n = {len(z):,}: fit {fitted - start:.2f} s, {per_point * 1e3:.1f} ms a point", flush=True)


if __name__ == "__main__":
    torch.set_num_threads(1)
    for n in (500, 1000):
        z, scores = heteroscedastic(n)
        measure("γ = 20 and λ = 0.01", SpeedCP(gamma=20, lam=0.01), z, scores)
    for n in (300, 500):
        z, scores = heteroscedastic(n)
        measure("equal scores", SpeedCP(gamma=GAMMA, lam=LAM), z, torch.ones_like(scores))
