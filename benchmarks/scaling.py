"""Time and memory as n and the number of test points grow, on one thread:  python -m benchmarks.scaling [--large]"""

import argparse
import multiprocessing
import time

import numpy as np
import torch

from benchmarks.common import GAMMA, LAM, heteroscedastic, kernel_product, peak_gib
from torch_speedcp import SpeedCP


def measure(n: int, m: int) -> float:
    torch.set_num_threads(1)
    (z, scores), (points, _) = heteroscedastic(n), heteroscedastic(m, seed=1)
    start = time.perf_counter()
    model = SpeedCP(gamma=GAMMA, lam=LAM).fit(z, scores)
    fitted = time.perf_counter()
    model.cutoff(points)
    done, memory = time.perf_counter(), peak_gib()
    line = f"n = {n:7,}, {m:9,} cutoffs: fit {fitted - start:6.2f} s, cutoffs {done - fitted:7.2f} s, {memory:.2f} GiB"
    if n <= 20_000 and m <= n:
        kernel_product(z, z, scores)
        line += f", in all {(done - start) / (time.perf_counter() - done):.1f} blocked kernel products"
    print(line, flush=True)
    return done - start


def in_a_new_process(n: int, m: int) -> float:
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(measure, (n, m))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--large", action="store_true", help="also n = 100,000, with up to a million test points")
    arguments = parser.parse_args()
    sizes = [2000, 5000, 10_000, 20_000]
    times = [in_a_new_process(n, 1000) for n in sizes]
    print(f"Time grows as n to the power {np.polyfit(np.log(sizes), np.log(times), 1)[0]:.2f}")
    if arguments.large:
        for n, m in [(50_000, 1000), (100_000, 10_000), (100_000, 1_000_000)]:
            in_a_new_process(n, m)
