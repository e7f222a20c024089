"""Time and loss as n grows, with and without landmarks:  python -m benchmarks.scaling"""

import torch
from torch import Tensor

from benchmarks.common import ALPHA, GAMMA, LAM, draws, heteroscedastic, seconds
from benchmarks.networks import table, train
from torch_speedcp import SpeedCP
from torch_speedcp.embeddings import PCA

N_LANDMARKS, N_TEST = 128, 2048


def pinball(model: SpeedCP, z: Tensor, scores: Tensor) -> float:
    """The loss of the fitted quantile, which is the cutoff at u = 0."""
    residual = scores - model.cutoff(z, u=torch.zeros(len(z)))
    return float((residual.clamp(min=0) - ALPHA * residual).mean())


def growth(name: str, sizes: tuple[int, ...], **settings: float) -> None:
    (points, _), u = heteroscedastic(N_TEST, seed=1), draws(N_TEST)
    models, samples = [SpeedCP(**settings) for _ in sizes], map(heteroscedastic, sizes)
    fits = seconds(*(lambda m=m, rows=rows: m.fit(*rows) for m, rows in zip(models, samples, strict=True)), repeats=1)
    asks = [lambda model=model: model.cutoff(points, u=u) for model in models]
    later = seconds(*asks, repeats=3)
    for n, fit, ask in zip(sizes, fits, later, strict=True):
        print(f"{name}, n = {n:,}: fit {fit:.1f} s; a cutoff {ask / N_TEST * 1e6:.0f} µs")
    print(f"  the fit grows {fits[-1] / fits[0]:.1f} times, and a cutoff {later[-1] / later[0]:.1f} times", flush=True)


def cost_of_the_low_rank(name: str, z: Tensor, scores: Tensor, n: int, **settings: object) -> None:
    """Each is tuned and fitted on the first ``n`` rows, and judged on the others."""
    losses = [
        pinball(SpeedCP(**own).fit(z[:n], scores[:n]), z[n:], scores[n:])
        for own in (settings, {**settings, "landmarks": N_LANDMARKS}, {"kernel": None})
    ]
    print(
        f"{name}, n = {n:,}: pinball loss {losses[0]:.4f}; on landmarks {losses[1] / losses[0] - 1:+.1%}, "
        f"and with one cutoff for all {losses[2] / losses[0] - 1:+.1%}",
        flush=True,
    )


def diamonds() -> tuple[Tensor, Tensor]:
    x, y = table("diamond prices")
    model = train(x[:4000], y[:4000])
    return model[:-1](x[4000:]), (y - model(x))[4000:, 0].abs()


if __name__ == "__main__":
    torch.set_num_threads(1)
    torch.manual_seed(0)
    growth("The full kernel", (4000, 40_000), gamma=GAMMA, lam=LAM)
    growth("Landmarks, tuned", (40_000, 400_000), landmarks=N_LANDMARKS)
    cost_of_the_low_rank("3-d", *heteroscedastic(80_000), 40_000)
    cost_of_the_low_rank("diamond prices", *diamonds(), 40_000, embedding=PCA(16), selection="guided")
