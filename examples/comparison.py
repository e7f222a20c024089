"""Calibrate several methods on the same held-out predictions, over many splits, and judge them on the same cells."""

import argparse
import time
import warnings
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import torch
from report import Measurement, publish
from sklearn.cluster import KMeans
from torch import Tensor, nn

from torch_speedcp import CalibrationWarning, ConformalHead, LabelSets, SpeedCP
from torch_speedcp.baselines import PCP, RLCP, NormalizedSplitCP, SplitCP
from torch_speedcp.embeddings import PCA
from torch_speedcp.scores import LAC

ALPHA = 0.1
N_CELLS = 6
MAX_CALIBRATION = MAX_TEST = 1000
MAX_PEER_ROWS = 500

#: Each method's name, and its options for ConformalHead.
Methods = dict[str, dict[str, Any]]


class HeldOut(NamedTuple):
    """What a model made of rows that it did not train on. ``output`` is logits, or one column of predictions."""

    embedding: Tensor
    output: Tensor
    target: Tensor

    def take(self, rows: Tensor) -> "HeldOut":
        return HeldOut(*(part[rows] for part in self))

    @property
    def is_classification(self) -> bool:
        return self.output.shape[1] > 1

    @property
    def scores(self) -> Tensor:
        if self.is_classification:
            of_each_label = LAC().scores(self.output.double().log_softmax(1), torch.empty(0))
            return of_each_label.gather(1, self.target[:, None])[:, 0]
        return (self.target.flatten().double() - self.output.flatten()).abs()


class Trial(NamedTuple):
    calibration: HeldOut
    test: HeldOut
    cells: Tensor  # of the test rows


class Replay(nn.Module):
    """Stands in for the model, so that a new split does not run it again."""

    def forward(self, embedding: Tensor, output: Tensor) -> Tensor:
        return output


def paper_recipe(embedding: Any, **options: Any) -> dict[str, Any]:
    """As in the paper's experiments, which tune on the calibration rows."""
    return {"recipe": "paper", "embedding": embedding, "tune_fraction": 0.0, **options}


def baselines(embedding: Any = "pca") -> Methods:
    kinds = {"Normalised split": NormalizedSplitCP, "RLCP": RLCP, "PCP": PCP}
    learned = {name: {"calibrator": kind(embedding=embedding)} for name, kind in kinds.items()}
    return {"SplitCP": {"calibrator": SplitCP()}, **learned}


def measure(trial: Trial, options: dict[str, Any], seed: int) -> Measurement:
    model, test, start = Replay(), trial.test, time.perf_counter()
    task = "classification" if test.is_classification else "regression"
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cutoffs are infinite", CalibrationWarning)  # the table counts them
        settings = {"alpha": ALPHA, "task": task, "embed": lambda _, batch: batch[0], "seed": seed, "progress": False}
        ConformalHead([tuple(trial.calibration)], **settings, **options).calibrate(model)
        result = model.predict_set(tuple(test))
    seconds = time.perf_counter() - start
    scores, cutoff = test.scores, result.cutoff
    if isinstance(result, LabelSets):  # all are judged on the paper's score, 1 − p
        scores, cutoff = scores.sigmoid(), cutoff.clamp(0, 1) if options.get("recipe") == "paper" else cutoff.sigmoid()
    covered, size, excess = result.covers(test.target).flatten(), result.size.flatten().double(), scores - cutoff
    loss = excess.clamp(min=0) - ALPHA * excess
    finite_means = (float(values[cutoff.isfinite()].mean()) for values in (size, loss))
    infinite = float(result.cutoff.isinf().double().mean())
    return Measurement(covered.numpy(), trial.cells.numpy(), *finite_means, infinite, seconds)


def resplit(held_out: HeldOut, n_splits: int, space: Tensor) -> Iterator[Trial]:
    """Half of the rows calibrate. The cells are k-means cells of ``space``, which no method is told."""
    cells = torch.from_numpy(KMeans(N_CELLS, n_init=4, random_state=0).fit_predict(space.numpy()))
    n_calibration = min(len(cells) // 2, MAX_CALIBRATION)
    for _ in range(n_splits):
        order = torch.randperm(len(cells))
        test = order[n_calibration:][:MAX_TEST]
        yield Trial(held_out.take(order[:n_calibration]), held_out.take(test), cells[test])


def measure_all(trials: Iterable[Trial], methods: Methods) -> dict[str, list[Measurement]]:
    found: dict[str, list[Measurement]] = {name: [] for name in methods}
    for seed, trial in enumerate(trials):
        for name, options in methods.items():
            found[name].append(measure(trial, options, seed))
    return found


def compare(name: str, held_out: HeldOut, methods: Methods, args: argparse.Namespace, space: Any = None) -> None:
    """Print and save the table and the figure. ``space`` defaults to the embedding's three principal components."""
    space = PCA(3).fit(held_out.embedding).transform(held_out.embedding) if space is None else space
    publish(name, measure_all(resplit(held_out, args.splits, space), methods), ALPHA, args.output)
    if args.peer_points:
        ask_the_peer(space, held_out.scores, args.peer_points)


def ask_the_peer(z: Tensor, scores: Tensor, n_points: int) -> None:
    """conditionalconformal takes seconds a point, so it gets a few, with the γ and λ that SpeedCP tuned."""
    try:
        from conditionalconformal import CondConf
    except ImportError:
        raise SystemExit("error: --peer-points needs the benchmarks extra: pip install '.[benchmarks]'") from None
    n_points = min(n_points, len(z) // 2)
    (points, z), scores = z[: n_points + MAX_PEER_ROWS].tensor_split([n_points]), scores[n_points:][:MAX_PEER_ROWS]
    ours = SpeedCP(alpha=ALPHA, tune_fraction=0, randomize=False).fit(z, scores)
    if ours.lam_ is None:
        raise SystemExit("error: --peer-points needs enough held-out rows to tune a kernel on")
    # It is accurate only at λ = 1, so it gets the scores in the unit that makes this the same problem.
    settings = {"kernel": "rbf", "gamma": ours.gamma_, "lambda": 1 / (len(z) + 1)}
    peer = CondConf(lambda x, y: y, lambda x: torch.ones(len(x), 1).double().numpy(), infinite_params=settings)
    with warnings.catch_warnings(action="ignore"):
        peer.setup_problem(z.numpy(), ours.lam_ * scores.numpy())
        start = time.perf_counter()
        theirs = [peer.predict(1 - ALPHA, point[None].numpy(), lambda s, x: s, exact=False).item() for point in points]
    seconds, exact = (time.perf_counter() - start) / n_points, ours.cutoff(points)
    error = (torch.tensor(theirs) / ours.lam_ - exact).abs().max() / scores.std()
    print(f"conditionalconformal, {len(z)} rows: {seconds:.1f} s a point, off by {error:.0e} deviations of the scores")
