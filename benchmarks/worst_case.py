"""Large and unusual work, on five draws of the data:  python -m benchmarks.worst_case [NAME ...]"""

import io
import time
from functools import partial

import numpy as np
import torch
from sklearn.datasets import load_sample_images
from torch import Tensor, nn

from benchmarks.common import ALPHA, GAMMA, LAM, heteroscedastic, peak_gib, seconds
from benchmarks.draws import HELD_OUT, N_TRAINING, Figures, main, network, once
from benchmarks.networks import N_HELD_OUT, train
from benchmarks.served import forecaster
from torch_speedcp import ConformalHead, ConformalLayer, SpeedCP

N_FIRST_REQUESTS = 31
layer = partial(ConformalLayer, progress=False)


def fit_and_load(name: str, z: Tensor, output: Tensor, y: Tensor, n_rows: int) -> tuple[ConformalLayer, Figures]:
    """Fit a layer on the first ``n_rows``. Returns it, and the cost of its fit, its load and its first requests."""

    def first_request(ready: ConformalLayer) -> float:
        rows = range(n_rows, n_rows + N_FIRST_REQUESTS)
        first, *later = [once(partial(ready, z[row, None], output[row, None])) for row in rows]
        return first / np.mean(later)

    fitted = layer()
    fit = once(lambda: fitted.fit(z[:n_rows], output[:n_rows], y[:n_rows]))
    after_fit = first_request(fitted)

    file = io.BytesIO()
    torch.save(fitted.state_dict(), file)
    loaded = layer()
    load = once(lambda: loaded.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True)))
    return fitted, {
        f"{name}: the fit, s": fit,
        f"{name}: the first request after a fit or a load, in later ones": max(after_fit, first_request(loaded)),
        f"{name}: the load, in fits": load / fit,
        f"{name}: stored, MB": file.tell() / 1e6,
    }


def start_up(_seed: int) -> Figures:
    """Fitting, loading and the first request, for one target and for 96."""
    figures = {}
    rows = slice(N_TRAINING, HELD_OUT.stop + N_FIRST_REQUESTS)
    for name, (model, x, y) in (("one target", network("diamond prices")), ("96 targets", forecaster())):
        _, costs = fit_and_load(name, model[:-1](x[rows]), model(x[rows]), y[rows], N_HELD_OUT)
        figures |= costs
    return figures


def crops(count: int, size: int) -> tuple[Tensor, Tensor]:
    """Return noisy parts of scikit-learn's two photographs, and each pixel's true brightness in four classes."""
    photos = torch.stack([torch.tensor(photo) for photo in load_sample_images().images]).float().mean(3) / 64
    corners = torch.stack([torch.randint(high, (count,)) for high in (2, 427 - size, 640 - size)], 1).tolist()
    clean = torch.stack([photos[which, top : top + size, left : left + size] for which, top, left in corners])
    noisy = clean - 2 + torch.rand(count, 1, 1) * torch.randn_like(clean)
    return noisy[:, None], clean.long()


def image(_seed: int) -> Figures:
    """The sets of every pixel of one large image."""
    convolution = partial(nn.Conv2d, kernel_size=3, padding=1)
    model = nn.Sequential(convolution(1, 12), nn.ReLU(), convolution(12, 12), nn.ReLU(), convolution(12, 4))
    optimiser = torch.optim.Adam(model.parameters(), 0.01)
    large, _ = crops(1, 256)
    images, labels = crops(1200, 32)
    for x, y in zip(images.split(8), labels.split(8), strict=True):
        optimiser.zero_grad()
        nn.functional.cross_entropy(model(x), y).backward()
        optimiser.step()
    ConformalHead([crops(100, 32), crops(100, 32)], progress=False).calibrate(model.eval())
    bare, sets = seconds(torch.no_grad()(lambda: model(large)), lambda: model.predict_set(large))
    return {"a 256 × 256 image, in bare passes": sets / bare, "a 256 × 256 image, ms": sets * 1e3}


def classes(n_rows: int, n_classes: int) -> tuple[Tensor, Tensor, Tensor]:
    """Return Gaussian clusters in 16 dimensions, their true logits and their labels."""
    means = torch.randn(n_classes, 16)
    y = torch.randint(n_classes, (n_rows,))
    z = means[y] + torch.randn(n_rows, 16)
    return z, z @ means.T - means.square().sum(1) / 2, y


def scans_with_a_spot() -> tuple[Tensor, Tensor, Tensor]:
    """Return 200 scans with one small spot each, whose scores are a smooth function of the embedding."""
    pixels = torch.cartesian_prod(torch.arange(32.0), torch.arange(32.0))
    distances = torch.cdist(torch.randint(4, 28, (200, 2)).float(), pixels)
    y = (distances <= 1.5 + 1.5 * torch.rand(200, 1)).long().view(-1, 32, 32)
    seen = 2.5 * y + torch.randn(y.shape)
    z = torch.stack([seen, torch.randn_like(seen)], 1)
    return z, torch.stack([0 * seen, 2.5 * seen - 7.125], 1), y


def each_class(_seed: int) -> Figures:
    """Coverage for each true class, beside a calibration without groups."""
    z, output, y = classes(5500, 100)
    old = slice(5000)
    new = slice(5000, None)
    layers = [layer(), layer(groups="label")]
    plain_fit, fit = seconds(*(partial(unfitted.fit, z[old], output[old], y[old]) for unfitted in layers), repeats=2)
    plain_sets, sets = seconds(*(partial(fitted, z[new], output[new]) for fitted in layers), repeats=5)
    scans = scans_with_a_spot()
    plain_scan_fit, scan_fit = seconds(*(partial(unfitted.fit, *scans) for unfitted in layers), repeats=1)
    return {
        'groups="label", 100 classes: a set, in sets without groups': sets / plain_sets,
        'groups="label", 100 classes: a set, ms': sets / len(z[new]) * 1e3,
        'groups="label", 100 classes: calibrating, in that without groups': fit / plain_fit,
        'groups="label", a rare class of pixels: calibrating, in that without groups': scan_fit / plain_scan_fit,
    }


def options(_seed: int) -> Figures:
    """Calibrating with each option by itself, on the slower of a regression and a classification."""
    for_both = [{"recipe": "paper"}, {"score": "learned"}, {"groups": "latent_cluster"}, {"alpha": 0.5}]
    for_both += [{"tune_fraction": 0}]
    for_one_table = {
        "diamond prices": [{"tails": (0.05, 0.05)}, {"distribution": True}],
        "diamond cuts": [{"groups": "label"}, {"groups": "predicted_label"}, {"score": "aps"}],
    }
    per_row = {
        "groups": torch.randint(50, (N_HELD_OUT,)),
        "features": torch.randn(N_HELD_OUT, 30),
        "subjects": torch.arange(N_HELD_OUT) // 5,
    }
    figures: Figures = {}
    for name, for_this_table in for_one_table.items():
        model, x, y = network(name)
        rows = (model[:-1](x[HELD_OUT]), model(x[HELD_OUT]), y[HELD_OUT])
        fits = {str(settings): partial(layer(**settings).fit, *rows) for settings in for_both + for_this_table}
        fits |= {f"{key}=": partial(layer().fit, *rows, **{key: values}) for key, values in per_row.items()}
        for option, fit in fits.items():
            without, with_option = seconds(partial(layer().fit, *rows), fit, repeats=1)
            title = f"calibrating with {option}, in that without"
            figures[title] = max(with_option / without, figures.get(title, 0))
    return figures


def ignored_tokens(_seed: int) -> Figures:
    """The first half of each sentence is a prompt without labels, whose embeddings lie far from the others."""
    z, output, y = (values.unflatten(0, (400, 64)) for values in classes(400 * 64, 20))
    prompt = slice(32)
    answer = slice(32, None)
    z[:, prompt] = 3 * z[:, prompt] + 5
    output[:, prompt] *= 4
    y[:, prompt] = -100
    fitted = layer().fit(z[:300], output[:300], y[:300])
    ignored, other = seconds(*(partial(fitted, z[300:, tokens], output[300:, tokens]) for tokens in (prompt, answer)))
    return {"an ignored token, in other tokens": ignored / other, "an ignored token, µs": ignored / 3200 * 1e6}


def fixed_settings(seed: int) -> Figures:
    """Calibrations that tuning would not choose: without a kernel, and with a large elbow."""
    return {
        **fixed_problem("no kernel", SpeedCP(kernel=None), seed, n_rows=2000, batch_size=2048),
        **fixed_problem("no kernel, six features", SpeedCP(kernel=None), seed, 500, 2048, has_features=True),
        **fixed_problem("γ = 20 and λ = 0.01", SpeedCP(gamma=20, lam=0.01), seed, n_rows=1000, batch_size=200),
    }


def fixed_problem(
    name: str, calibrator: SpeedCP, seed: int, n_rows: int, batch_size: int, has_features: bool = False
) -> Figures:
    z, scores = heteroscedastic(n_rows, seed)
    features = torch.cat([z, heteroscedastic(n_rows, 300 + seed)[0]], 1) if has_features else None
    points = torch.cat([heteroscedastic(2048, 100 + seed)[0], heteroscedastic(2048, 200 + seed)[0]], 1)

    def ask(size: int, n_calls: int) -> None:
        for rows in points.split(size)[:n_calls]:
            calibrator.cutoff(rows[:, :3], features=rows if has_features else None)

    (fit,) = seconds(partial(calibrator.fit, z, scores, None, features), repeats=3)
    in_a_batch, alone = seconds(partial(ask, batch_size, 1), partial(ask, 1, 20), repeats=5)
    return {
        f"{name}: the fit, ms": fit * 1e3,
        f"{name}: a row in a batch of {batch_size:,}, µs": in_a_batch / batch_size * 1e6,
        f"{name}: a row alone, ms": alone / 20 * 1e3,
    }


def million(seed: int) -> Figures:
    """The defaults, on a network's 64-d embedding of made-up rows."""
    n_rows = 1_000_000
    x, errors = (values.float() for values in heteroscedastic(n_rows + 104_000, seed))
    y = (x[:, 0] * x[:, 2] + errors * torch.randn_like(errors).sign())[:, None]
    model = train(x[-4000:], y[-4000:])
    z = torch.cat([model[:-1](block) for block in x[:-4000].split(10_000)])
    output = model[-1](z)
    y = y[:-4000]
    new = slice(n_rows, None)

    def pinball_loss(fitted: ConformalLayer) -> float:
        calibrator = fitted.calibrators[0]
        residual = (y - output)[new, 0].abs() - calibrator._plug_in(calibrator.transform(z[new]), None)
        return float((residual.clamp(min=0) - ALPHA * residual).mean())

    on_all, figures = fit_and_load("a million rows", z, output, y, n_rows)
    (thousand_sets,) = seconds(lambda: on_all(z[new][:1000], output[new][:1000]), repeats=3)
    on_few = layer().fit(z[:50_000], output[:50_000], y[:50_000])
    excess_loss = pinball_loss(on_all) / pinball_loss(on_few) - 1
    return figures | {
        "a million rows: a set in a batch, ms": thousand_sets,
        "a million rows: pinball loss, % above that of 50,000": 100 * excess_loss,
        "a million rows: the whole process, GiB": peak_gib(),
    }


def two_threads(seed: int) -> Figures:
    """A large batch on two threads. This goes by the wall clock, so the best of several turns counts."""
    model, x, y = network("diamond prices")
    z = model[:-1](x[N_TRAINING:])
    output = model(x[N_TRAINING:])
    fitted = layer().fit(z[:N_HELD_OUT], output[:N_HELD_OUT], y[HELD_OUT])
    fixed = SpeedCP(gamma=GAMMA, lam=LAM).fit(*heteroscedastic(10_000, seed))
    works = {
        "2,000 held-out rows": partial(fitted, z[-16_384:], output[-16_384:]),
        "10,000 rows of the 3-d problem": partial(fixed.cutoff, heteroscedastic(16_384, 100 + seed)[0]),
    }
    figures = {}
    for name, work in works.items():
        times = {2: [], 1: []}
        for _ in range(5):
            for n_threads, turns in times.items():
                torch.set_num_threads(n_threads)
                turns += seconds(work, repeats=1, clock=time.perf_counter)
        figures[f"two threads, {name}: speed-up"] = min(times[1]) / min(times[2])
    return figures


if __name__ == "__main__":
    main(__doc__, start_up, image, each_class, options, ignored_tokens, fixed_settings, million, two_threads)
