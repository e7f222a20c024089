"""A cutoff against the plug-in estimate, and two threads against one:  python -m benchmarks.floor"""

import torch

from benchmarks.common import GAMMA, LAM, draws, heteroscedastic, kernel_product, seconds
from torch_speedcp import SpeedCP

BATCH = 2048


def against_the_floor(n: int) -> None:
    (z, scores), (points, _), u = heteroscedastic(n), heteroscedastic(BATCH, seed=1), draws(BATCH)
    model = SpeedCP(gamma=GAMMA, lam=LAM).fit(z, scores)
    floor, random, fixed = seconds(
        lambda: kernel_product(points, z, scores),
        lambda: model.cutoff(points, u=u),
        lambda: model.cutoff(points, randomize=False),
        repeats=21,
    )
    print(
        f"n = {n:,}: floor {floor / BATCH * 1e6:.1f} µs a point; cutoff {random / BATCH * 1e6:.1f} µs "
        f"({random / floor:.1f} floors); not randomised {fixed / BATCH * 1e6:.1f} µs ({fixed / floor:.1f} floors)"
    )


def two_threads() -> None:
    (z, scores), (points, _), u = heteroscedastic(20_000), heteroscedastic(BATCH, seed=1), draws(BATCH)
    small, model = (SpeedCP(gamma=GAMMA, lam=LAM).fit(z[:n], scores[:n]) for n in (500, 2000))
    works = {
        "cutoffs, n = 500": lambda: small.cutoff(points, u=u),
        "cutoffs, n = 2,000": lambda: model.cutoff(points, u=u),
        "one point per call": lambda: [small.cutoff(points[i : i + 1], u=u[i : i + 1]) for i in range(50)],
        "tuning, n = 500": lambda: SpeedCP(tune_fraction=0).fit(z[:500], scores[:500]),
        "fit, n = 20,000": lambda: SpeedCP(gamma=GAMMA, lam=LAM).fit(z, scores),
    }
    for name, work in works.items():
        one, two = seconds(
            *(lambda count=count, work=work: (torch.set_num_threads(count), work()) for count in (1, 2)),
            repeats=3 if "20,000" in name else 15,
        )
        print(f"{name}: two threads take {two / one:.2f} of the time of one")


if __name__ == "__main__":
    torch.set_num_threads(1)
    against_the_floor(500)
    against_the_floor(2000)
    two_threads()
