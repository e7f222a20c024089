import torch
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader
from torch_geometric.nn import SchNet

from tests.libraries.judging import assert_covers
from torch_speedcp import ConformalHead


def all_pairs(positions, batch):
    """In place of the radius graph, which needs a compiled package."""
    edges = (batch[:, None] == batch).fill_diagonal_(False).nonzero().T
    return edges, (positions[edges[0]] - positions[edges[1]]).norm(dim=1)


def molecules():
    sizes = torch.randint(3, 9, (500,)).tolist()
    return [Data(z=torch.randint(1, 9, (n,)), pos=torch.randn(n, 3), y=n * torch.randn(1)) for n in sizes]


def test_schnet():
    model = SchNet(16, 16, 1, 8, interaction_graph=all_pairs)
    ConformalHead(DataLoader(molecules(), 50)).calibrate(model)
    assert_covers(model, DataLoader(molecules(), 50), lambda batch: batch.y, "'lin2', pooled")
    assert model.predict_set(molecules()[0]).lower.shape == (1, 1)
