"""Every pair of options fits, covers and can be stored, or is refused for a reason with advice that works.

A new option joins by one entry in ``OPTIONS``, and one in ``REFUSALS`` for anything that it cannot be combined with.
The table in docs/guarantees.md says the same in words.
"""

import itertools
import math
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
import pytest
import torch

from tests.simulation import STANDARD_ERRORS
from torch_speedcp import ConformalLayer, SpeedCP
from torch_speedcp.baselines import RLCP, NormalizedSplitCP, SplitCP

pytestmark = pytest.mark.filterwarnings("ignore::torch_speedcp.CalibrationWarning")

ALPHA = 0.2
N_UNITS = 120
N_NEW = 150
ROWS_PER_SUBJECT = 3
TASKS = ("regression", "labels", "multilabel", "pixels")
CLASSIFIERS = ("labels", "multilabel", "pixels")
CLASSES = np.array(["dog", "cat", "bird"])


@dataclass(frozen=True)
class Option:
    """``settings`` go to the layer. ``data`` gives further arguments of ``fit`` from random numbers (n, 2)."""

    settings: dict = field(default_factory=dict)
    data: dict[str, Callable] = field(default_factory=dict)
    tasks: tuple[str, ...] = TASKS

    def arguments(self):
        return self.settings.keys() | self.data.keys()


OPTIONS = {
    "nothing": Option(),
    "subjects": Option(data={"subjects": lambda noise: torch.arange(len(noise)) // ROWS_PER_SUBJECT}),
    "groups": Option(data={"groups": lambda noise: (noise[:, 0] > 0).long()}),
    "overlapping groups": Option(data={"groups": lambda noise: noise > 0}),
    "features": Option(data={"features": lambda noise: noise[:, 1:].tanh()}),
    "latent groups": Option({"groups": "latent_cluster"}),
    "each class": Option({"groups": "label"}, tasks=CLASSIFIERS),
    "predicted label": Option({"groups": "predicted_label"}, tasks=("labels",)),
    "recall": Option({"risk": "recall"}, tasks=CLASSIFIERS),
    "learned": Option({"score": "learned"}),
    "SpeedCP": Option({"calibrator": SpeedCP(gamma=0.5, lam=5.0)}),
    "SplitCP": Option({"calibrator": SplitCP()}),
    "NormalizedSplitCP": Option({"calibrator": NormalizedSplitCP()}),
    "RLCP": Option({"calibrator": RLCP()}),
    "tails": Option({"tails": (0.05, 0.15)}, tasks=("regression",)),
    "joint": Option({"multi_target": "joint"}, tasks=("regression",)),
    "missing targets": Option({"ignore_index": math.nan}, tasks=("regression",)),
    "distribution": Option({"distribution": True}, tasks=("regression",)),
    "classes": Option({"classes": CLASSES}, tasks=CLASSIFIERS),
    "named groups": Option(data={"groups": lambda noise: np.where(noise[:, 0] > 0, "north", "south")}),
}
BASELINES = ("SplitCP", "NormalizedSplitCP", "RLCP")


@dataclass(frozen=True)
class Refusal:
    """On ``tasks``, the ``option`` is refused beside each of ``others``. It works beside each of ``advised``."""

    option: str
    others: tuple[str, ...]
    message: str
    advised: tuple[str, ...] = ("nothing",)
    tasks: tuple[str, ...] = TASKS


def all_but(*names):
    return tuple(name for name in OPTIONS if name not in names)


# The first that applies counts.
REFUSALS = [
    Refusal("latent groups", BASELINES, "leave it out, or use SpeedCP", ("SpeedCP",)),
    Refusal("each class", all_but("recall"), 'groups="label" with risk="recall"', ("recall",), ("multilabel",)),
    Refusal("recall", all_but("subjects"), 'pass groups="label" instead', ("subjects",), ("labels",)),
    Refusal("recall", ("features",), "leave features= out", tasks=("pixels",)),
    Refusal("recall", ("overlapping groups",), "pass one label for each row", ("groups",), ("pixels",)),
    Refusal("recall", ("SpeedCP", "RLCP"), r"out, or pass SplitCP\(\)", ("nothing", "SplitCP"), ("pixels",)),
    Refusal("overlapping groups", BASELINES, "use SpeedCP for groups that overlap", ("SpeedCP",)),
    Refusal("joint", ("missing targets",), "leave such rows out"),
]


def examples(task, n_units, rows_per_unit):
    """Return the embedding, the output and the target. The rows of one unit share their difficulty."""
    n_rows = n_units * rows_per_unit
    positions = (2, 2) if task == "pixels" else ()
    spread = (0.5 + torch.rand(n_units)).repeat_interleave(rows_per_unit).view(-1, 1, *[1] * len(positions))
    z = torch.randn(n_rows, 2, *positions)
    output = 2 * torch.randn(n_rows, 2 if task == "regression" else 3, *positions)
    noisy = output + spread * (0.5 + z[:, :1].abs()) * torch.randn_like(output)
    if task == "regression":
        return z, output, noisy
    if task == "multilabel":
        return z, output, (noisy > 0).float()
    return z, output, noisy.argmax(1)


def coverage(sets, target, is_recall):
    if getattr(sets, "joint", False):
        return float(sets.covers(target).all(1).double().mean())
    if not is_recall:
        return float(sets.covers(target).double().mean())
    if sets.multilabel:
        return float(((sets.mask * target).sum(1) / target.sum(1)).nanmean())
    covered = sets.covers(target).reshape(len(target), -1)
    members = [target.reshape(len(target), -1) == label for label in range(3)]
    return float(np.mean([((covered & member).sum(1) / member.sum(1)).nanmean() for member in members]))


def fitted_coverage(task, names, seed):
    """Fit with the options of these names, check a stored copy, and measure the coverage."""
    settings = {"task": "multilabel"} if task == "multilabel" else {}
    data = {}
    for name in names:
        settings |= OPTIONS[name].settings
        data |= OPTIONS[name].data

    torch.manual_seed(seed)
    z, output, target = examples(task, N_UNITS, ROWS_PER_SUBJECT if "subjects" in data else 1)
    if "missing targets" in names:
        target[::3, 0] = math.nan
    if "classes" in names:
        target = [list(CLASSES[row]) for row in target.bool().numpy()] if task == "multilabel" else CLASSES[target]
    noise = torch.randn(len(z), 2)
    layer = ConformalLayer(alpha=ALPHA, seed=seed, progress=False, **settings)
    layer.fit(z, output, target, **{argument: make(noise) for argument, make in data.items()})
    restored = ConformalLayer()
    restored.load_state_dict(layer.state_dict())
    assert restored.summary() == layer.summary()

    z, output, target = examples(task, N_NEW, 1)
    noise = torch.randn(N_NEW, 2)
    given = {argument: make(noise) for argument, make in data.items() if argument != "subjects"}
    first_rows = {argument: values[:3] for argument, values in given.items()}
    cutoffs = [twin(z[:3], output[:3], **first_rows).cutoff for twin in (layer, restored)]
    torch.testing.assert_close(*cutoffs)
    check_update(restored, task, names, (z[:3], output[:3], target[:3]), first_rows)
    return coverage(layer(z, output, **given), target, "recall" in names)


def check_update(layer, task, names, rows, arguments):
    """Rows that count by themselves can be given to ``update``. A baseline is only watched."""
    if task == "pixels" or {"subjects", "recall"} & set(names):
        with pytest.raises(ValueError, match="calibrate again"):
            layer.update(*rows, **arguments)
    else:
        assert layer.update(*rows, **arguments, adapt=not set(BASELINES) & set(names)).n_rows == 3


def pairs_of(task):
    names = [name for name, option in OPTIONS.items() if task in option.tasks]
    for first, second in itertools.combinations(names, 2):
        if not OPTIONS[first].arguments() & OPTIONS[second].arguments():
            yield first, second


def refusal_of(task, pair):
    for refusal in REFUSALS:
        if task in refusal.tasks and any({refusal.option, other} == set(pair) for other in refusal.others):
            return refusal
    return None


@pytest.mark.parametrize("task", TASKS)
def test_every_pair_that_is_not_refused_covers(task):
    # Of one calibration on 70% of the units, measured on the new ones. Several rows of a unit only lower it.
    standard_error = math.sqrt(ALPHA * (1 - ALPHA) * (1 / (0.7 * N_UNITS) + 1 / N_NEW))
    by_option = defaultdict(list)
    for seed, pair in enumerate(pairs_of(task)):
        if refusal_of(task, pair) is None:
            covered = fitted_coverage(task, pair, seed)
            assert covered >= 1 - ALPHA - STANDARD_ERRORS * standard_error, pair
            for name in pair:
                by_option[name].append(covered)

    # One pair shows only a gross fault. An option's mean over all of its partners shows a smaller one.
    for name, runs in by_option.items():
        tolerance = STANDARD_ERRORS * standard_error / math.sqrt(len(runs))
        # A pooled group of weight W is covered up to 2/(W + 1) too often, and the smallest is a fifth of the units.
        excess = 2 / (0.7 * N_UNITS / 5 + 1) if "groups" in OPTIONS[name].arguments() else 2 / (0.7 * N_UNITS + 1)
        assert 1 - ALPHA - tolerance <= np.mean(runs) <= 1 - ALPHA + excess + tolerance, name


@pytest.mark.parametrize("task", TASKS)
def test_the_other_pairs_are_refused_with_advice_that_works(task):
    for pair in pairs_of(task):
        refusal = refusal_of(task, pair)
        if refusal is not None:
            with pytest.raises(ValueError, match=refusal.message):
                fitted_coverage(task, pair, seed=0)
            # The test above fits each of these.
            assert all(refusal_of(task, (refusal.option, other)) is None for other in refusal.advised), pair
