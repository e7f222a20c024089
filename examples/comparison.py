"""Calibrate several methods on the same held-out predictions, over many splits, and judge them on the same cells."""

import argparse
import time
import warnings
from collections.abc import Callable, Iterable, Iterator
from typing import Any, NamedTuple

import torch
from report import Measurement, publish
from rivals import binned_tails, tempered_aps
from sklearn.cluster import KMeans
from torch import Tensor

from torch_speedcp import CalibrationWarning, ConformalLayer, SpeedCP
from torch_speedcp.baselines import PCP, RLCP, NormalizedSplitCP, SplitCP
from torch_speedcp.embeddings import PCA
from torch_speedcp.scores import LAC

ALPHA = 0.1
N_CELLS = 6
MAX_CALIBRATION = MAX_TEST = 1000
MAX_PEER_ROWS = 500

#: Options for ConformalLayer, or a function from `rivals`.
Method = dict[str, Any] | Callable[..., Any]
Methods = dict[str, Method]


class Rows(NamedTuple):
    """What a model made of some rows. ``output`` is logits, or one column of predictions."""

    embedding: Tensor
    output: Tensor
    target: Tensor

    def take(self, rows: Tensor) -> "Rows":
        return Rows(*(part[rows] for part in self))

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
    calibration: Rows
    test: Rows
    cells: Tensor  # of the test rows
    training: Rows


def leading(is_classification: bool) -> Methods:
    """The learned score, the defaults, the rival, and split conformal."""
    rival = {"Tempered APS": tempered_aps} if is_classification else {"Binned tails": binned_tails}
    return {"SpeedCP, learned": {"score": "learned"}, "SpeedCP": {}, **rival, "SplitCP": {"calibrator": SplitCP()}}


def paper_recipe(embedding: Any, **options: Any) -> dict[str, Any]:
    """As in the paper's experiments, which tune on the calibration rows."""
    return {"recipe": "paper", "embedding": embedding, "tune_fraction": 0.0, **options}


def baselines(embedding: Any = "pca") -> Methods:
    kinds = {"Normalised split": NormalizedSplitCP, "RLCP": RLCP, "PCP": PCP}
    return {name: {"calibrator": kind(embedding=embedding)} for name, kind in kinds.items()}


def predict(trial: Trial, method: Method, seed: int) -> Tensor | tuple[Tensor, Tensor]:
    """The test rows' masks of labels, or their lower and upper bounds."""
    calibration, test, training = trial.calibration, trial.test, trial.training
    if callable(method):
        return method(calibration.output, calibration.target, test.output, ALPHA)
    task = "classification" if test.is_classification else "regression"
    layer = ConformalLayer(alpha=ALPHA, task=task, seed=seed, progress=False, **method)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".*cutoffs are infinite", CalibrationWarning)  # the table counts them
        layer.fit(*calibration, training=training if method.get("score") == "learned" else None)
        sets = layer(test.embedding, test.output)
    return sets.mask if test.is_classification else (sets.lower.flatten(), sets.upper.flatten())


def measure(trial: Trial, method: Method, seed: int) -> Measurement:
    start = time.perf_counter()
    sets, target = predict(trial, method, seed), trial.test.target.flatten()
    seconds, cells = time.perf_counter() - start, trial.cells.numpy()
    if isinstance(sets, Tensor):
        covered = sets[torch.arange(len(target)), target]
        return Measurement(covered.numpy(), cells, float(sets.sum(1).double().mean()), seconds)
    lower, upper = sets
    covered, width = (lower <= target) & (target <= upper), (upper - lower).clamp(min=0)
    score = width + 2 / ALPHA * ((lower - target).clamp(min=0) + (target - upper).clamp(min=0))
    finite = score.isfinite()
    size, interval_score, infinite = (float(x.double().mean()) for x in (width[finite], score[finite], ~finite))
    return Measurement(covered.numpy(), cells, size, seconds, interval_score, infinite)


def resplit(held_out: Rows, training: Rows, n_splits: int, cells: Tensor) -> Iterator[Trial]:
    """Half of the rows calibrate. No method is told the ``cells``."""
    n_calibration = min(len(cells) // 2, MAX_CALIBRATION)
    for _ in range(n_splits):
        order = torch.randperm(len(cells))
        test = order[n_calibration:][:MAX_TEST]
        yield Trial(held_out.take(order[:n_calibration]), held_out.take(test), cells[test], training)


def measure_all(trials: Iterable[Trial], methods: Methods) -> dict[str, list[Measurement]]:
    found: dict[str, list[Measurement]] = {name: [] for name in methods}
    for seed, trial in enumerate(trials):
        for name, method in methods.items():
            found[name].append(measure(trial, method, seed))
    return found


def compare(
    name: str, held_out: Rows, training: Rows, methods: Methods, args: argparse.Namespace, space: Any = None
) -> None:
    """Print and save the table and the figure, for `leading` and then ``methods``.

    The cells are k-means cells of ``space``, which defaults to the embedding's three principal components.
    """
    space = PCA(3).fit(held_out.embedding).transform(held_out.embedding) if space is None else space
    cells = torch.from_numpy(KMeans(N_CELLS, n_init=4, random_state=0).fit_predict(space.numpy()))
    trials = resplit(held_out, training, args.splits, cells)
    publish(name, measure_all(trials, leading(held_out.is_classification) | methods), ALPHA, args.output)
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
