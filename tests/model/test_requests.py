"""Frames, weights and loaders on their way through a model. A row must never meet another row's values."""

import numpy as np
import pandas as pd
import pytest
import torch
from lightning.fabric import Fabric
from torch import nn
from torch.utils.data import BatchSampler, DataLoader, RandomSampler, SequentialSampler, TensorDataset

from torch_speedcp import CalibrationWarning, ConformalHead, ConformalLayer, load_calibration, save_calibration
from torch_speedcp.baselines import SplitCP
from torch_speedcp.metrics import CellCoverage, GroupCoverage
from torch_speedcp.plots import plot_cell_coverage, plot_intervals

N = 200


class FrameModel(nn.Linear):
    def forward(self, frame):
        return super().forward(torch.tensor(frame.to_numpy()))


def problem():
    torch.manual_seed(0)
    x = torch.randn(N, 2)
    model = nn.Linear(2, 1)
    return model, x, model(x).detach() + (0.1 + (x[:, :1] > 0)) * torch.randn(N, 1)


def frames():
    _, x, y = problem()
    index = np.random.default_rng(0).permutation(N) + 5
    return FrameModel(2, 1), pd.DataFrame(x.numpy(), index, ["a", "b"]), pd.Series(y[:, 0].numpy(), index)


def calibrated(model, batch, **options):
    return ConformalHead([batch], calibrator=SplitCP(), randomize=False, **options).calibrate(model)


def side(batch):
    return pd.get_dummies(np.where(np.asarray(batch[0])[:, 0] > 0, "right", "left"))


def test_columns_of_groups_are_matched_by_name(tmp_path):
    model, x, y = problem()
    ConformalHead([(x, y)], groups=side, randomize=False).calibrate(model)
    save_calibration(model, tmp_path / "calibration.pt")
    predictor = load_calibration(model, tmp_path / "calibration.pt", groups=side)
    swapped = side([x])[["right", "left"]]
    for request in (x, DataLoader(TensorDataset(x), batch_size=64)):
        torch.testing.assert_close(predictor(request, groups=swapped).upper, predictor(x).upper, rtol=0, atol=1e-5)
    with pytest.raises(ValueError, match="columns of groups"):
        predictor(x, groups=swapped.rename(columns={"left": "up"}))


def test_targets_and_groups_follow_the_index_of_the_input():
    model, x, y = frames()

    def is_right(batch):
        return batch[0].a > 0

    expected = calibrated(model, (x, y), groups=is_right)(x)
    predictor = calibrated(model, (x, y.sort_index()), groups=is_right)
    assert torch.equal(predictor(x, groups=is_right([x]).sort_index()).upper, expected.upper)


@pytest.mark.parametrize(
    "judge",
    [
        lambda sets, y, column: GroupCoverage()(sets, y, groups=column > 0),
        lambda sets, y, column: CellCoverage()(sets, y, latent=column),
        lambda sets, y, column: plot_cell_coverage({"sets": sets}, y, groups=column > 0),
        lambda sets, y, column: plot_intervals(sets, y, x=column),
    ],
)
def test_metrics_and_plots_refuse_frames_in_different_orders(judge):
    model, x, y = frames()
    with pytest.raises(ValueError, match="same index in different orders"):
        judge(calibrated(model, (x, y))(x), y, x.a.sort_index())


@pytest.mark.parametrize("key", ["sample_weight", "weight"])
def test_a_named_weight_of_zero_does_not_count(key):
    model, x, y = problem()
    counts = torch.arange(N) % 2 == 0
    expected = calibrated(model, (x[counts], y[counts]))(x)
    padded = y.where(counts[:, None], model(x).detach())
    torch.testing.assert_close(calibrated(model, {"x": x, "y": padded, key: counts.float()})(x).size, expected.size)


def test_a_weight_that_the_model_takes_is_an_input():
    class Patient(nn.Linear):
        def forward(self, x, weight):
            return super().forward(x) + weight[:, None]

    _, x, y = problem()
    model = Patient(2, 1)
    weight = (torch.arange(N) % 2).float()
    expected = calibrated(model, (x, weight, y))((x, weight))
    assert torch.equal(calibrated(model, {"x": x, "weight": weight, "y": y})(x=x, weight=weight).upper, expected.upper)


def test_the_order_of_a_batch_sampler_counts():
    model, x, y = problem()
    predictor = calibrated(model, {"x": x, "y": y}, groups=lambda batch: batch["x"][:, 0] > 0)
    groups = x[:, 0] > 0
    in_order = DataLoader(TensorDataset(x), batch_sampler=BatchSampler(SequentialSampler(x), 64, False))
    torch.testing.assert_close(predictor(in_order, groups=groups).size, predictor(x).size)
    shuffled = DataLoader(TensorDataset(x), batch_sampler=BatchSampler(RandomSampler(x), 64, False))
    with pytest.raises(ValueError, match="keeps their order"):
        predictor(shuffled, groups=groups)
    with pytest.warns(CalibrationWarning, match="shuffles"):
        predictor(shuffled)
    with pytest.warns(CalibrationWarning, match="drops its last 8 rows"):
        predictor(DataLoader(TensorDataset(x), batch_size=64, drop_last=True))


def test_the_advice_for_a_list_of_batches_works():
    model, x, y = problem()
    predictor = calibrated(model, (x, y))
    batches = list(zip(x.split(50), y.split(50), strict=True))
    with pytest.raises(ValueError, match="pass a DataLoader"):
        predictor(batches)
    assert len(predictor(DataLoader(list(batches), batch_size=None))) == N


def test_a_boolean_tensor_is_a_truth_value():
    model, x, y = problem()
    predictor = ConformalHead([(x, y)]).calibrate(model)
    assert torch.equal(predictor(x, torch.tensor(False)).upper, predictor(x, False).upper)


def test_one_row_takes_one_name():
    model, x, y = problem()
    predictor = calibrated(model, {"x": x, "y": y, "site": ["a", "b"] * 100}, groups=lambda batch: batch["site"])
    assert torch.equal(predictor(x[:1], groups="b").upper, predictor(x[:1], groups=["b"]).upper)
    with pytest.raises(KeyError, match="values as groups="):
        predictor(x)


def test_a_heterogeneous_graphs_inputs_by_name():
    data = pytest.importorskip("torch_geometric.data")

    class Papers(nn.Linear):
        def forward(self, x_dict, edge_index_dict):
            return super().forward(x_dict["paper"])

    _, x, _ = problem()
    graph = data.HeteroData(paper={"x": x, "y": torch.randint(3, (N,))})
    graph["paper", "cites", "paper"].edge_index = torch.randint(N, (2, N))
    predictor = calibrated(Papers(2, 3), graph)
    sets = predictor(x_dict=graph.x_dict, edge_index_dict=graph.edge_index_dict)
    assert torch.equal(sets.mask, predictor(graph).mask)


def test_a_function_that_falls_slightly_is_refused():
    model, x, y = problem()
    with pytest.raises(ValueError, match="falls"):
        calibrated(model, (x, y))(x).transformed(lambda value: 1e8 - value)


def test_pairs_of_names_are_refused_in_words():
    _, x, y = problem()
    with pytest.raises(ValueError, match="several names in a row"):
        ConformalLayer().fit(x, y, y, groups=[("north", "old")] * N)


def test_a_loader_that_fabric_has_set_up():
    model, x, y = problem()
    predictor = calibrated(model, (x, y))
    loader = Fabric(accelerator="cpu").setup_dataloaders(DataLoader(TensorDataset(x, y), batch_size=64))
    torch.testing.assert_close(predictor(loader).prediction, predictor(x).prediction)


@pytest.mark.parametrize(("are_flags", "advice"), [(False, {}), (True, {"task": "multilabel"})])
def test_the_graph_score_names_itself_where_it_does_not_suit(are_flags, advice):
    class Nodes(nn.Linear):
        def forward(self, x, edge_index):
            return super().forward(x)

    _, x, _ = problem()
    batch = {"x": x, "edge_index": torch.randint(N, (2, N)), "y": (x > 0).float() if are_flags else x}
    with pytest.raises(ValueError, match='score="graph" needs one label for each node'):
        ConformalHead([batch], score="graph").calibrate(Nodes(2, 2))
    assert len(calibrated(Nodes(2, 2), batch, **advice)(batch)) == N
