"""Targets that are a graph's ``edge_label``, and targets that come with weights."""

import copy

import pytest
import torch
from torch import nn
from torch_geometric.data import Data, HeteroData
from torch_geometric.nn import GCNConv
from torch_geometric.transforms import RandomLinkSplit

from tests.model.toys import assert_same, calibrated, classification, loader, regression
from torch_speedcp import CalibrationWarning, load_calibration, save_calibration

pytestmark = pytest.mark.filterwarnings("error::torch_speedcp.CalibrationWarning")


class Links(nn.Module):
    def __init__(self):
        super().__init__()
        self.conv = GCNConv(4, 4)

    def forward(self, x, edge_index, edge_label_index):
        nodes = self.conv(x, edge_index)
        return (nodes[edge_label_index[0]] * nodes[edge_label_index[1]]).sum(-1)


class LinksOfAGraph(Links):
    def forward(self, data):
        return super().forward(data.x, data.edge_index, data.edge_label_index)


def split_graph(**attributes):
    """There are as many held-out links as nodes, so that their numbers cannot tell them apart."""
    graph = Data(x=torch.randn(400, 4), edge_index=torch.randint(400, (2, 1000)), **attributes)
    _, held_out, test = RandomLinkSplit(0.2, 0.2)(graph)
    return held_out, test


@pytest.mark.parametrize("kind", [Links, LinksOfAGraph])
@pytest.mark.parametrize("has_node_labels", [False, True])
def test_links_are_calibrated_on_their_edge_label(kind, has_node_labels, tmp_path):
    labelled = {"y": torch.randint(5, (400,)), "train_mask": torch.rand(400) < 0.5}
    held_out, test = split_graph(**labelled if has_node_labels else {})
    model = calibrated(kind(), held_out)
    sets = model.predict_set(test)
    assert sets.mask.shape == (400, 2)
    # Both parts have 400 links, so the standard error is about 0.021.
    assert sets.covers(test.edge_label).double().mean() > 0.83

    save_calibration(model, tmp_path / "calibration.pt")
    load_calibration(model, tmp_path / "calibration.pt")
    del test.edge_label
    assert_same(model.predict_set(test), sets)


def test_ratings_on_the_edges_of_a_heterogeneous_graph(tmp_path):
    class Ratings(nn.Module):
        def __init__(self):
            super().__init__()
            self.head = nn.Linear(8, 1)

        def forward(self, x_dict, edge_index_dict, edge_label_index):
            users, films = edge_label_index
            return self.head(torch.cat([x_dict["user"][users], x_dict["film"][films]], 1))[:, 0]

    graph = HeteroData(user={"x": torch.randn(30, 4)}, film={"x": torch.randn(20, 4)})
    edges = graph["user", "rates", "film"]
    edges.edge_index = torch.randint(20, (2, 50))
    edges.edge_label_index = torch.randint(20, (2, 200))
    edges.edge_label = torch.randn(200)
    save_calibration(model := calibrated(Ratings(), graph), tmp_path / "calibration.pt")
    load_calibration(model, tmp_path / "calibration.pt")
    users, films = edges.edge_label_index
    pairs = torch.cat([graph["user"].x[users], graph["film"].x[films]], 1)
    plain = calibrated(copy.deepcopy(model.head), [(pairs, edges.edge_label)])
    assert_same(model.predict_set(graph), plain.predict_set(pairs))


def test_a_model_for_nodes_keeps_its_y_beside_an_edge_label():
    held_out, _ = split_graph(y=torch.randint(4, (400,)))
    held_out.edge_label = held_out.edge_label[:100]
    held_out.edge_label_index = held_out.edge_label_index[:, :100]
    assert calibrated(GCNConv(4, 4), held_out).predict_set(held_out).mask.shape == (400, 4)
    del held_out.y
    with pytest.raises(ValueError, match="one row for each edge of edge_label_index"):
        calibrated(GCNConv(4, 4), held_out)


def test_a_model_that_reads_the_edge_label_is_warned_of():
    class Peeking(LinksOfAGraph):
        def forward(self, data):
            return super().forward(data) + data.edge_label

    with pytest.warns(CalibrationWarning, match="the model reads the target"):
        calibrated(Peeking(), split_graph()[0])


def two_classes():
    model, x, y = classification(n_classes=1)
    return model, x, y[:, 0].long()


def one_hot():
    model, x, y = classification()
    return model, x, nn.functional.one_hot(y).float()


def counts():
    model, x, y = regression()
    model[2].bias.data += 4
    return model, x, (y + 4).round().long()


def tags():
    ids = torch.randint(5, (300, 3))
    return nn.Sequential(nn.Embedding(5, 4), nn.Linear(4, 5)), ids, torch.randint(5, (300, 3))


def flags():
    model, x, _ = classification()
    return model, x, model(x).detach().sigmoid().bernoulli()


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (regression, {}),
        (regression, {"distribution": True}),
        (regression, {"ignore_index": -999}),
        (lambda: regression(n_outputs=2), {"multi_target": "joint"}),
        (counts, {}),
        (classification, {}),
        (two_classes, {}),
        (one_hot, {}),
        (flags, {"task": "multilabel"}),
        (tags, {}),
    ],
)
def test_rows_of_the_weight_0_are_as_good_as_absent(make, options):
    model, x, y = make()
    weight = (torch.arange(300) < 200) * torch.rand(300).add(0.1)
    expected = calibrated(model, [(x[:200], y[:200])], **options).predict_set(x)
    filled = torch.cat([y[:200], torch.zeros_like(y[200:])])
    assert_same(calibrated(model, [(x, (filled, weight))], **options).predict_set(x), expected, tolerance=1e-4)


def test_single_targets_of_the_weight_0_are_missing_also_after_a_load(tmp_path):
    model, x, y = regression(n_outputs=3)
    weight = (torch.rand(300, 3) < 0.8).float()
    weight[:64] = 1  # the first batch gives no sign of them
    gaps = y.where(weight > 0, torch.nan)
    expected = calibrated(model, loader(x, gaps), ignore_index=torch.nan).predict_set(x)
    expected_report = model.predict_set.update((x, gaps), adapt=False)

    batches = [(rows, (50 * (1 - w) + w * target, w)) for rows, target, w in loader(x, y, weight)]
    save_calibration(calibrated(model, batches), tmp_path / "calibration.pt")
    load_calibration(model, tmp_path / "calibration.pt")
    assert_same(model.predict_set(x), expected)
    assert model.predict_set.update((x, (y * weight, weight)), adapt=False).coverage == expected_report.coverage
