"""Simulate documents that mix a few topics, and predict a response from their word frequencies.

This is the synthetic experiment of Liu, Jung, Wu, Jeong and Donnat, SpeedCP, arXiv:2509.24100. It needs no data.
A document's topic weights w are drawn from a Dirichlet distribution, and its response is

    sin(2 pi w[0]) + w[1]^2 + w . slopes + noise

Training and calibration documents have their weights shuffled. Test documents do not, so they lean to the first topic.
The paper does not give the size of the vocabulary or the network's width; those defaults are this script's own.
"""

import argparse
import math
from collections.abc import Iterator
from dataclasses import replace

import lightning as L
import numpy as np
import torch
from common import argument_parser, positive_int, run
from comparison import ALPHA, Rows, Trial, baselines, leading, measure_all, paper_recipe
from matplotlib.figure import Figure
from mixtures import Simulation, train
from report import publish, save, with_error
from sklearn.cluster import KMeans

from torch_speedcp import SpeedCP, lambda_path
from torch_speedcp.embeddings import CLR, PLSI, Chain, dominant_topic

EPOCHS = 15
PREDICTORS = ("linear", "neural")
SIZES = (500, 2000, 5000)
N_CELLS = 10
PAPER = paper_recipe("identity", groups="dominant_topic")


def trials(simulation: Simulation, predictor: str, args: argparse.Namespace) -> Iterator[Trial]:
    """New data and a new model in each run. The cells divide the true topic weights, which no method sees."""
    rng, n_topics = np.random.default_rng(args.seed), len(simulation.dirichlet)
    cells = KMeans(N_CELLS, n_init=1, random_state=0).fit(rng.dirichlet(simulation.dirichlet, 5000))
    for _ in range(args.runs):
        training, *held_out = simulation.draw(rng)
        model, topics = train(predictor, training, args.epochs), Chain(PLSI(n_topics), CLR()).fit(training.counts)
        seen, calibration, test = (
            Rows(topics.transform(d.counts), model(d.frequencies), d.responses) for d in (training, *held_out)
        )
        yield Trial(
            calibration, test, torch.from_numpy(cells.predict(held_out[1].topic_weights.double().numpy())), seen
        )


def study_methods(name: str, simulation: Simulation, predictor: str, args: argparse.Namespace) -> None:
    methods = {**leading(is_classification=False), "SpeedCP, paper": PAPER, **baselines("identity")}
    publish(name, measure_all(trials(simulation, predictor, args), methods), ALPHA, args.output)


def study_kernels(name: str, simulation: Simulation, predictor: str, args: argparse.Namespace) -> None:
    methods = {kernel: {**PAPER, "calibrator": SpeedCP(kernel=kernel)} for kernel in ("rbf", "matern", "imq")}
    publish(name, measure_all(trials(simulation, predictor, args), methods), ALPHA, args.output)


def study_size(name: str, simulation: Simulation, predictor: str, args: argparse.Namespace) -> None:
    found = {}
    for n in args.sizes:
        found |= measure_all(trials(replace(simulation, n_calibration=n), predictor, args), {f"n = {n:,}": PAPER})
    publish(name, found, ALPHA, args.output)


def study_elbow(name: str, simulation: Simulation, predictor: str, args: argparse.Namespace) -> None:
    """The λ-path at the tuned γ, down to the tuned λ."""
    middle = replace(simulation, n_calibration=sorted(args.sizes)[len(args.sizes) // 2])
    cases = {f"n = {n:,}": replace(simulation, n_calibration=n) for n in args.sizes}
    for first in (1.0, 5.0):
        cases[f"Dirichlet({first:g}, 1, 1)"] = replace(middle, dirichlet=(first, 1.0, 1.0), noise=middle.noise[:1])
    for noise in ((0.05, 0.05, 0.05), (0.1, 0.1, 0.3), (0.5, 0.5, 1.0)):
        cases[f"noise {noise}"] = replace(middle, dirichlet=Simulation.dirichlet, noise=noise)
    figure, rows = Figure(figsize=(7, 4), layout="constrained"), []
    axes = figure.subplots()
    for case, changed in cases.items():
        found = []
        for trial in trials(changed, predictor, args):
            data = trial.calibration.embedding, trial.calibration.scores, dominant_topic(trial.calibration.embedding)
            tuned = SpeedCP(alpha=ALPHA, tune_fraction=0).fit(*data)
            path = lambda_path(*data, alpha=ALPHA, gamma=tuned.gamma_, lam_min=tuned.lam_)
            found.append([float(path.elbow_sizes.double().mean()), int(path.elbow_sizes[-1]), len(path.knots)])
        rows.append([case, *map(with_error, np.mean(found, 0), np.std(found, 0) / math.sqrt(args.runs))])
        axes.semilogx(path.knots, path.elbow_sizes, label=case, linewidth=1)
    axes.set(xlabel="λ", ylabel="points in the elbow", title="The last run of each case")
    axes.legend(fontsize="small")
    save(name, ["case", "mean elbow on the path", "elbow at the tuned λ", "knots"], rows, figure, args.output)


STUDIES = {"methods": study_methods, "kernels": study_kernels, "size": study_size, "elbow": study_elbow}


def parse_arguments() -> tuple[argparse.Namespace, Simulation]:
    parser = argument_parser(__doc__, epochs=EPOCHS, splits=False)
    parser.add_argument("--runs", type=positive_int, default=50, help="independent simulations (default: 50)")
    parser.add_argument("--predictors", nargs="+", choices=PREDICTORS, default=PREDICTORS, help="(default: both)")
    parser.add_argument("--study", choices=STUDIES, default="methods", help="what to compare (default: methods)")
    parser.add_argument("--sizes", type=positive_int, nargs="+", default=SIZES, help="n, for the size and elbow")
    sizes = {
        "n_training": "training documents",
        "n_calibration": "calibration documents",
        "n_test": "test documents",
        "n_words": "size of the vocabulary",
        "document_length": "words in a document",
    }
    for name, meaning in sizes.items():
        option, default = "--" + name.replace("_", "-"), getattr(Simulation, name)
        parser.add_argument(option, type=positive_int, default=default, help=f"{meaning} (default: {default})")
    parser.add_argument(
        "--dirichlet", type=float, nargs="+", default=Simulation.dirichlet, help="one value a topic (default: 2 1 1)"
    )
    parser.add_argument(
        "--noise",
        type=float,
        nargs="+",
        default=Simulation.noise,
        help="standard deviation: one for all, or one for each leading topic (default: 0.1)",
    )
    args = parser.parse_args()
    if len(args.dirichlet) < 2 or not all(0 < value < math.inf for value in args.dirichlet):
        parser.error("--dirichlet needs two or more positive numbers")
    if len(args.noise) not in (1, len(args.dirichlet)) or not all(0 <= value < math.inf for value in args.noise):
        parser.error(f"--noise needs 1 or {len(args.dirichlet)} numbers, none negative")
    if min(args.sizes) < 30 or (args.study == "elbow" and max(args.sizes) > 5000):
        parser.error("--sizes must be at least 30, and at most 5000 for the elbow")
    chosen_sizes = {name: getattr(args, name) for name in sizes}
    return args, Simulation(**chosen_sizes, dirichlet=tuple(args.dirichlet), noise=tuple(args.noise))


def main() -> None:
    args, simulation = parse_arguments()
    for predictor in args.predictors:
        L.seed_everything(args.seed, verbose=False)
        STUDIES[args.study](f"admixture_{args.study}_{predictor}", simulation, predictor, args)


if __name__ == "__main__":
    run(main)
