"""Time, memory and loss as n grows, with and without landmarks:  python -m benchmarks.scaling [--million]"""

import argparse
import io
import time

import torch
from torch import Tensor

from benchmarks.common import ALPHA, GAMMA, LAM, draws, heteroscedastic, peak_gib, seconds
from benchmarks.networks import table, train
from torch_speedcp import ConformalLayer, SpeedCP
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
    first, later = seconds(*asks, repeats=1), seconds(*asks, repeats=3)
    for n, fit, setup, ask in zip(sizes, fits, first, later, strict=True):
        print(
            f"{name}, n = {n:,}: fit {fit:.1f} s; a cutoff {ask / N_TEST * 1e6:.0f} µs; first call {setup - ask:+.1f} s"
        )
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


def million() -> None:
    """The defaults, on a network's 64-d embedding of made-up rows."""
    x, errors = (part.float() for part in heteroscedastic(1_054_000))
    y = (x[:, 0] * x[:, 2] + errors * torch.randn_like(errors).sign())[:, None]
    model = train(x[-4000:], y[-4000:])
    z = torch.cat([model[:-1](part) for part in x[:-4000].split(10_000)])
    (z, test), (output, test_output), (y, test_y) = (part.split(1_000_000) for part in (z, model[-1](z), y[:-4000]))
    before, start, file = peak_gib(), time.process_time(), io.BytesIO()
    layer = ConformalLayer().fit(z, output, y)
    fit = time.process_time() - start
    first, later = (seconds(lambda: layer(test[:N_TEST], test_output[:N_TEST]), repeats=1)[0] for _ in range(2))
    memory = peak_gib()
    torch.save(layer.state_dict(), file)
    print(layer.summary())
    print(
        f"A million rows: fit {fit:.0f} s; a set {later / N_TEST * 1e6:.0f} µs; first call {first - later:+.0f} s; "
        f"{memory:.2f} GiB, of which {before:.2f} before the fit; stored in {file.tell() / 1e6:.0f} MB"
    )
    full = ConformalLayer(progress=False).fit(z[:50_000], output[:50_000], y[:50_000])
    ours, theirs = (pinball(each.calibrators[0], test, (test_y - test_output)[:, 0].abs()) for each in (layer, full))
    print(f"Its pinball loss is {ours:.4f}, {ours / theirs - 1:+.1%} beside the full kernel on 50,000 of the rows")


def usual() -> None:
    growth("The full kernel", (4000, 40_000), gamma=GAMMA, lam=LAM)
    growth("Landmarks, tuned", (40_000, 400_000), landmarks=N_LANDMARKS)
    growth("Landmarks, fixed γ and λ", (40_000, 400_000), landmarks=N_LANDMARKS, gamma=GAMMA, lam=LAM)
    cost_of_the_low_rank("3-d", *heteroscedastic(80_000), 40_000)
    cost_of_the_low_rank("diamond prices", *diamonds(), 40_000, embedding=PCA(16), selection="guided")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--million", action="store_true", help="only a million rows through ConformalLayer")
    torch.set_num_threads(1)
    torch.manual_seed(0)
    million() if parser.parse_args().million else usual()
