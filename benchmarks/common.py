"""The problem, the clocks and the reference costs that the benchmarks share."""

import resource
import time
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

from tests import oracle

ALPHA, GAMMA, LAM = 0.1, 0.5, 2.0


def heteroscedastic(n: int, seed: int = 0) -> tuple[Tensor, Tensor]:
    """A 3-d standard normal embedding, and absolute errors whose spread depends on it."""
    rng = np.random.default_rng(seed)
    z = rng.standard_normal((n, 3))
    spread = 0.3 + np.abs(np.sin(1.5 * z[:, 0])) + 0.7 * (z[:, 1] > 0.8)
    return torch.from_numpy(z), torch.from_numpy(np.abs(spread * rng.standard_normal(n)))


def draws(m: int) -> Tensor:
    return torch.from_numpy(np.random.default_rng(2).uniform(-ALPHA, 1 - ALPHA, m))


def seconds(
    *works: Callable[[], object], repeats: int = 9, clock: Callable[[], float] = time.process_time
) -> list[float]:
    """The median processor time of each, taken in turns so that a change in the machine's load touches all alike."""
    times = np.empty((repeats, len(works)))
    for repeat in range(repeats):
        for number, work in enumerate(works):
            start = clock()
            work()
            times[repeat, number] = clock() - start
    return np.median(times, axis=0).tolist()


def clarabel_solve() -> Callable[[], object]:
    """One fit of 500 rows by a general QP solver, as a unit of time."""
    z, scores = (part.numpy() for part in heteroscedastic(500))
    gram = oracle.rbf(z, z, GAMMA) / LAM
    return lambda: oracle.dual(gram, np.ones((len(z), 1)), scores, np.zeros(1), ALPHA)


def kernel_product(points: Tensor, z: Tensor, v: Tensor, block: int = 256) -> Tensor:
    """One float64 RBF row times one vector per point, in blocks: a product, an exponential and a product."""
    left = torch.column_stack([2 * points, -points.square().sum(1), -torch.ones_like(points[:, 0])]) * GAMMA
    right = torch.column_stack([z, torch.ones_like(v), z.square().sum(1)]).T.contiguous()
    rows = z.new_empty(block, len(z))  # reused, so that the reference pays for no fresh memory
    return torch.cat([torch.mm(part, right, out=rows[: len(part)]).exp_() @ v for part in left.split(block)])


def exact_cutoffs(z: Tensor, scores: Tensor, points: Tensor, u: Tensor, *, linear: bool = False) -> np.ndarray:
    """By a general solver: with the RBF kernel and an intercept, or with the columns of `z` as linear features."""
    cutoffs = []
    for point, dual in zip(points, u.tolist(), strict=True):
        both = torch.cat([z, point[None]]).numpy()
        gram = np.zeros((len(both),) * 2) if linear else oracle.rbf(both, both, GAMMA)
        phi = np.column_stack([np.ones(len(both)), both])[:, : None if linear else 1]
        cutoffs.append(oracle.cutoff(gram, scores.numpy(), phi, alpha=ALPHA, lam=LAM, u=dual))
    return np.array(cutoffs)


def peak_gib() -> float:
    """The most memory that this process has held (Linux counts it in KiB)."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20
