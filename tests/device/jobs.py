"""Ordinary calibration jobs, and a way to compare what they give on the device with what they give on the CPU."""

import copy
import dataclasses
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import nn
from torch.utils._pytree import tree_map_only
from torch_geometric.data import Data
from torch_geometric.nn import GCN

from tests.model.made_graphs import NodeModel, made_graph
from tests.model.test_heads import KEPT, PerToken, X, packed_sum
from tests.model.test_links_and_weights import Links, split_graph
from tests.model.toys import Wrapped, classification, regression, untuned
from torch_speedcp import ConformalHead


@dataclass
class Job:
    """A model, one ``batch`` that has its ``target``, and the options of the head."""

    model: nn.Module
    batch: Any
    target: torch.Tensor
    options: dict[str, Any] = field(default_factory=dict)

    def head(self):
        return ConformalHead([self.batch], **{"calibrator": untuned(), "progress": False, **self.options})

    def calibrated_on(self, device):
        """Return a copy of the job with its model calibrated on ``device``. The batch stays on the CPU."""
        job = dataclasses.replace(self, model=copy.deepcopy(self.model).to(device))
        job.head().calibrate(job.model)
        return job


def numbers(n_outputs=1, **options):
    model, x, y = regression(200, n_outputs)
    return Job(model, (x, y), y, options)


def labels(**options):
    model, x, y = classification(200)
    return Job(model, (x, y), y, options)


def double_targets():
    model, x, y = regression(200)
    return Job(model, {"x": x, "y": y.double()}, y.double())


def weighted_targets():
    model, x, y = regression(200, 2)
    return Job(model, (x, (y, (torch.rand(200, 2) > 0.2).float())), y)


def probabilities():
    model, x, y = classification(200)
    return Job(Wrapped(model, nn.Softmax(1)), (x, y), y)


def flags():
    model, x, _ = classification(200)
    y = model(x).detach().sigmoid().bernoulli()
    return Job(model, (x, y), y, {"task": "multilabel"})


def pixels():
    model = nn.Sequential(nn.Conv2d(1, 4, 3, padding=1), nn.BatchNorm2d(4), nn.ReLU(), nn.Conv2d(4, 3, 1))
    y = torch.randint(3, (40, 5, 5))
    return Job(model, (torch.randn(40, 1, 5, 5), y), y)


def tokens(n_words):
    ids = torch.randint(n_words, (40, 5))
    return Job(nn.Sequential(nn.Embedding(n_words, 6), nn.Linear(6, n_words)), (ids[:, :-1], ids[:, 1:]), ids[:, 1:])


def pooled_atoms():
    y = torch.randn(90, 1)
    return Job(PerToken(packed_sum), (X, KEPT, y), y)


def nodes(**options):
    graph = Data(x=torch.randn(300, 4), edge_index=torch.randint(300, (2, 900)), y=torch.randint(3, (300,)))
    graph.held_out = torch.arange(300) < 250
    return Job(GCN(4, 8, num_layers=2, out_channels=3), graph, graph.y, {"mask": "held_out", **options})


def nodes_with_votes():
    graph = made_graph(450, n_held_out=400)
    return Job(NodeModel(), graph, graph.y, {"mask": "held_out", "score": "graph"})


def links():
    held_out, _ = split_graph()
    return Job(Links(), held_out, held_out.edge_label)


def side_of(batch):
    return np.where(batch[0][:, 0] > 0, "right", "left")


JOBS = {
    "numbers": numbers,
    "two targets": lambda: numbers(2),
    "tails": lambda: numbers(tails=(0.05, 0.05)),
    "double targets": double_targets,
    "weighted targets": weighted_targets,
    "the default calibrator": lambda: numbers(calibrator=None, randomize=False),
    "learned intervals": lambda: numbers(score="learned"),
    "labels": labels,
    "each class": lambda: labels(groups="label"),
    "probabilities": probabilities,
    "flags": flags,
    "pixels": pixels,
    "tokens": lambda: tokens(7),
    "a vocabulary": lambda: tokens(2500),
    "pooled atoms": pooled_atoms,
    "nodes": nodes,
    "the graph score": lambda: nodes(score="graph"),
    "links": links,
    "named classes and groups": lambda: labels(classes=list("abcd"), groups=side_of),
    "nodes with votes": nodes_with_votes,
}


def moved(value, device):
    """Return a batch or a tensor as a user would move it. Apple's device takes no float64."""
    if isinstance(value, Data):
        return value.clone().to(device)
    return tree_map_only(
        torch.Tensor, lambda tensor: (tensor.float() if tensor.is_floating_point() else tensor).to(device), value
    )


def tensors_of(value):
    """Return the tensors in a result, a frame or a container of those."""
    if isinstance(value, torch.Tensor):
        return [value]
    if hasattr(value, "select_dtypes"):
        return [torch.tensor(value.select_dtypes("number").to_numpy(dtype=float))]
    if dataclasses.is_dataclass(value):
        value = [getattr(value, field.name) for field in dataclasses.fields(value)]
    if isinstance(value, Mapping):
        value = list(value.values())
    if isinstance(value, list | tuple):
        return [tensor for item in value for tensor in tensors_of(item)]
    return [torch.tensor(value)] if isinstance(value, int | float) else []


def assert_alike(on_device, on_cpu):
    actual = [tensor.cpu().double() for tensor in tensors_of(on_device)]
    expected = [tensor.cpu().double() for tensor in tensors_of(on_cpu)]
    assert expected
    torch.testing.assert_close(actual, expected, rtol=1e-4, atol=1e-4, equal_nan=True)
