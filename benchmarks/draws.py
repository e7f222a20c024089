"""Runs a measurement on several draws of its data, and prints the best and the worst of each figure."""

import argparse
import warnings
from collections.abc import Callable

import torch
from torch import Tensor, nn

from benchmarks.common import seconds
from benchmarks.networks import N_HELD_OUT, table, train
from torch_speedcp import CalibrationWarning

N_TRAINING = 4000
HELD_OUT = slice(N_TRAINING, N_TRAINING + N_HELD_OUT)
#: A measurement's results, by their titles.
Figures = dict[str, float]


def once(work: Callable[[], object]) -> float:
    """Return the processor time of one call."""
    return seconds(work, repeats=1)[0]


def network(name: str) -> tuple[nn.Sequential, Tensor, Tensor]:
    """Train a 10-128-64-· MLP on a table in a new order. Returns the model, and the table's inputs and targets."""
    inputs, targets = table(name)
    order = torch.randperm(len(inputs))
    inputs = inputs[order, :10].contiguous()
    targets = targets[order]
    return train(inputs[:N_TRAINING], targets[:N_TRAINING]), inputs, targets


def main(description: str | None, *measurements: Callable[[int], Figures]) -> None:
    """Run the ``measurements`` that the command line names, or all. Each takes the seed of its draw."""
    by_name = {measurement.__name__: measurement for measurement in measurements}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", default=list(by_name), metavar="NAME", help=", ".join(by_name))
    parser.add_argument("--draws", type=int, default=5)
    arguments = parser.parse_args()
    for name in arguments.names:
        if name not in by_name:
            parser.error(f"there is no measurement {name!r}; choose from {', '.join(by_name)}")

    torch.set_num_threads(1)
    warnings.simplefilter("ignore", CalibrationWarning)
    for name in arguments.names:
        draws = []
        for seed in range(arguments.draws):
            torch.manual_seed(seed)
            draws.append(by_name[name](seed))
        for title in draws[0]:
            values = [figures[title] for figures in draws]
            print(f"{title:90}{min(values):9.3g} to {max(values):.3g}", flush=True)
