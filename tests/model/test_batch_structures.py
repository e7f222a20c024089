"""Small look-alikes of the batches that other libraries make. Each must give what the plain way gives."""

import copy
import warnings
from collections import UserDict, namedtuple
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset
from torch_geometric.data import Data
from torch_geometric.loader import DataLoader as GraphLoader

from tests.model.toys import assert_same, calibrated, loader, regression
from torch_speedcp import CalibrationWarning, ConformalHead, load_calibration, save_calibration

Molecules = namedtuple("Molecules", "graph extra Y w")


@dataclass(frozen=True)
class Record:
    target: Any
    left: Any
    right: Any


@dataclass(slots=True)
class Packed:
    values: Any


class Encoding(UserDict):
    def rows(self):
        return torch.cat([self["left"], self["right"]], 1)


def around(forward):
    return type("Around", (nn.Module,), {"forward": forward})


def loss_too(self, x, labels):
    return {"loss": (self.net(x) - labels).square().mean(), "logits": self.net(x)}


CASES = {
    "a named tuple": (
        lambda self, graph, extra=None: self.net(graph.values),
        lambda x, y: Molecules(Packed(x), None, y, y.abs()),
    ),
    "a dataclass": (
        lambda self, right, left: self.net(torch.cat([left, right], 1)),
        lambda x, y: Record(y, x[:, :1], x[:, 1:]),
    ),
    "a whole dataclass": (
        lambda self, r: self.net(torch.cat([r.left, r.right], 1)),
        lambda x, y: Record(y, x[:, :1], x[:, 1:]),
    ),
    "a whole dict": (
        lambda self, x: self.net(x["numbers"]),
        lambda x, y: {"numbers": x, "codes": x.long(), "target": y},
    ),
    "a whole dict of one": (lambda self, x: self.net(x["numbers"]), lambda x, y: {"numbers": x, "target": y}),
    "its own mapping": (
        lambda self, batch: self.net(batch.rows()),
        lambda x, y: Encoding(left=x[:, :1], right=x[:, 1:], y=y),
    ),
    "*args": (
        lambda self, *args, **kwargs: self.net(*args, **kwargs),
        lambda x, y: {"image": x, "wind": x[:, 0], "label": y},
    ),
    "required labels": (loss_too, lambda x, y: {"x": x, "labels": y}),
    "required labels by position": (loss_too, lambda x, y: (x, y)),
    "labels from the dict": (
        lambda self, batch: loss_too(self, batch["x"], batch["labels"]),
        lambda x, y: {"x": x, "labels": y},
    ),
    "no weight": (lambda self, x: self.net(x["past"]), lambda x, y: ({"past": x, "lengths": x[:, 0]}, (y, None))),
    "a weight": (lambda self, x: self.net(x), lambda x, y: (x, (y, y.abs()))),
    "written to": (lambda self, x: self.net(x.div_(2)), lambda x, y: (2 * x, y)),
}


@pytest.mark.parametrize("case", CASES)
def test_each_structure(case):
    (net, x, y), (forward, pack), model = regression(), CASES[case], around(CASES[case][0])()
    model.net = copy.deepcopy(net)
    expected, batches = calibrated(net, loader(x, y)).predict_set(x[:20]), [pack(*batch) for batch in loader(x, y)]
    for _ in range(2):  # the first run has left the batches as they were
        assert_same(calibrated(model, batches).predict_set(pack(x[:20], y[:20] + 9)), expected)
    assert model.forward.__func__ is forward


@pytest.mark.parametrize(
    ("case", "bare"),
    [
        ("a named tuple", Packed),
        ("*args", lambda x: x),
        ("required labels", lambda x: {"x": x}),
        ("required labels by position", lambda x: x),
        ("no weight", lambda x: {"past": x}),
    ],
)
def test_new_inputs_need_no_target(case, bare):
    (net, x, y), (forward, pack) = regression(), CASES[case]
    (model := around(forward)()).net = net
    assert_same(calibrated(model, [pack(x, y)]).predict_set(bare(x)), model.predict_set(pack(x, y)))


def test_split_batch_may_give_the_dict_that_forward_takes_whole():
    (net, x, y), (forward, _) = regression(), CASES["a whole dict"]
    (model := around(forward)()).net = net
    batch = {"numbers": x, "codes": x.long(), "price": y}
    with pytest.raises(ValueError, match="split_batch="):
        calibrated(model, [batch])
    calibrated(model, [batch], split_batch=lambda b: ({key: b[key] for key in b if key != "price"}, b.get("price")))
    assert_same(model.predict_set(batch), calibrated(copy.deepcopy(net), [(x, y)]).predict_set(x))


def test_one_input_that_could_be_either_of_two_keys_is_refused():
    model, x, y = regression()
    with pytest.raises(ValueError, match=r"any of \['before', 'after'\].*split_batch="):
        calibrated(model, [{"before": x, "after": x + 1, "y": y}])


def test_a_prediction_that_depends_on_the_labels_is_refused():
    net, x, y = regression()
    (model := around(lambda self, x, labels: self.net(x + labels))()).net = net
    with pytest.raises(ValueError, match="depends on the target"):
        calibrated(model, [(x, y)])


class Sequences(nn.Module):
    def __init__(self):
        super().__init__()
        self.head = nn.Linear(2, 1)

    def forward(self, x, n):
        return self.head(x.sum(1) / n.reshape(-1, 1))


def test_a_target_before_the_lengths_is_not_taken_for_them():
    lengths, model = torch.randint(1, 7, (200,)), Sequences()
    x = torch.randn(200, 6, 2) * (torch.arange(6) < lengths[:, None])[..., None]
    y = model(x, lengths).detach()[:, 0] + 0.05 * torch.randn(200)
    expected = calibrated(model, [(x, lengths, y)]).predict_set((x, lengths))
    for padded in (x, x + 1e-6):  # told by the padding, and else by the model's fit
        with pytest.raises(ValueError, match=r"could be the target.*split_batch="):
            calibrated(model, [(padded, y, lengths)])
    calibrated(model, [(x, y, lengths)], split_batch=lambda batch: ((batch[0], batch[2]), batch[1]))
    assert_same(model.predict_set((x, y, lengths)), expected)


@pytest.mark.parametrize(
    "option",
    [
        {"groups": lambda batch: batch[1][:, 0] > 0},
        {"features": lambda batch: batch[1].abs()},
        {"embed": lambda model, batch: torch.cat(batch, 1)},
        {"features": lambda batch: batch[1], "split_batch": lambda batch: (batch[0], batch[1].double())},
    ],
)
def test_a_function_that_reads_the_target_is_warned_of(option):
    model, x, y = regression()
    with pytest.warns(CalibrationWarning, match=f"{next(iter(option))}= reads the target"):
        calibrated(model, loader(x, y), **option)


@pytest.mark.filterwarnings("error::torch_speedcp.CalibrationWarning")
def test_one_that_reads_the_inputs_in_a_table_with_the_target_is_not():
    model, x, y = regression()
    options = {
        "split_batch": lambda batch: (batch[0][:, :4], batch[0][:, 4]),
        "groups": lambda batch: batch[0][:, 0] > 0,
    }
    assert "which of 2 groups" in calibrated(model, loader(torch.cat([x, y], 1)), **options).predict_set.summary()


@pytest.mark.parametrize(
    ("spoil", "advice", "mend"),
    [
        (
            pd.DataFrame,
            r"torch.tensor\(frame.to_numpy",
            lambda frame: torch.tensor(frame.to_numpy(), dtype=torch.float32),
        ),
        (np.float64, "torch.as_tensor", lambda x: torch.as_tensor(x, dtype=torch.float32)),
    ],
)
def test_inputs_that_the_model_cannot_take(spoil, advice, mend):
    model, x, y = regression()
    spoiled, targets = spoil(x.numpy()), pd.Series(y[:, 0].numpy())
    with pytest.raises(ValueError, match=advice):
        calibrated(model, [(spoiled, targets)])
    found = calibrated(model, [(mend(spoiled), targets)]).predict_set(x)
    assert_same(found, calibrated(model, [(x, y)]).predict_set(x))
    with pytest.raises(ValueError, match=r"as \[\(x, y\)\]"):
        ConformalHead((x, y)).calibrate(model)


def test_a_single_graph_reaches_a_model_that_needs_a_batch():
    def forward(self, data):
        return self.net(torch.zeros(data.num_graphs, 4).index_add_(0, data.batch, data.x))

    (model := around(forward)()).net = regression()[0]
    graphs = [Data(torch.randn(3, 4), y=torch.randn(1)) for _ in range(40)]
    calibrated(model, GraphLoader(graphs, 16))
    assert_same(model.predict_set(graphs[0]), model.predict_set(next(iter(GraphLoader(graphs, 1)))), tolerance=0)


def test_subjects_may_be_names_and_are_not_needed_to_predict():
    model, x, y = regression()
    rows = [{"x": a, "y": b, "patient": f"p{number // 5}"} for number, (a, b) in enumerate(zip(x, y, strict=True))]
    calibrated(model, torch.utils.data.DataLoader(rows, 32), subjects=lambda batch: batch["patient"])
    assert model.predict_set.calibrators[0].n_calibration_ == 60
    assert model.predict_set(x[:3]).lower.shape == (3, 1)


class TakingAnything(nn.Sequential):
    def forward(self, x, **_):
        return super().forward(x)


@pytest.mark.parametrize(
    ("pack", "part"),
    [
        (lambda x, y, ids: (x, y, ids), -1),
        (lambda x, y, ids: [x, ids, y], 1),
        (lambda x, y, ids: {"x": x, "y": y, "patient": ids, "index": ids}, "patient"),
    ],
)
def test_the_subjects_are_neither_input_nor_target(pack, part):
    (net, x, y), ids = regression(), torch.arange(300) // 2
    own = {"split_batch": lambda batch: batch[:2], "subjects": lambda batch: batch[2]}
    expected = calibrated(net, [(x, y, ids)], **own).predict_set(x)
    model = calibrated(TakingAnything(*net), [pack(x, y, ids)], subjects=lambda batch: batch[part].long())
    for batch in (pack(x, y, ids), x):
        assert_same(model.predict_set(batch), expected)


def test_a_record_whose_names_are_not_forwards_is_passed_in_order():
    class Mixture(nn.Sequential):
        def forward(self, part, extra=None):
            return super().forward(sum(part))

    record, (net, x, y) = namedtuple("Record", "parts extras y weight"), regression()
    model = calibrated(Mixture(*net), [record([x / 2, x / 2], None, y, torch.ones(300))])
    assert_same(model.predict_set(record([x, 0 * x], None, None, None)), calibrated(net, [(x, y)]).predict_set(x))


def test_masked_targets_are_missing():
    model, x, y = regression()
    masked = np.ma.masked_greater(y.numpy(), 1)
    with pytest.raises(ValueError, match=r'ignore_index=float\("nan"\)'):
        calibrated(model, [(x, masked)])
    calibrated(model, [(x, masked)], ignore_index=torch.nan)
    assert model.predict_set.calibrators[0].n_calibration_ == masked.count()


def test_a_lone_tensor_that_misses_the_preparation_of_split_batch_is_warned_of(tmp_path):
    (model, x, y), split = regression(), lambda batch: (batch[0] / 2, batch[1])
    save_calibration(calibrated(model, [(x, y)], split_batch=split), tmp_path / "own.pt")
    load_calibration(model, tmp_path / "own.pt", split_batch=split)
    with pytest.warns(CalibrationWarning, match="lone tensor.*as the loader gives it"):
        prepared = model.predict_set(x / 2)
    with pytest.raises(IndexError, match="needs a stand-in"):
        model.predict_set([x])
    with warnings.catch_warnings(action="error"):
        assert_same(model.predict_set((x, None)), prepared)
        calibrated(model, [(x.double(), y)], split_batch=lambda batch: (batch[0].float(), batch[1])).predict_set(x)


def test_a_loader_of_lone_tensors_gets_advice_that_works():
    model, x, y = regression()
    wanted, table = calibrated(model, [(x, y)]).predict_set(x), torch.cat([x, y], 1)
    with pytest.raises(ValueError, match="TensorDataset"):
        calibrated(model, DataLoader(table, len(x)), split_batch=lambda batch: batch.split(4, 1))
    calibrated(model, DataLoader(TensorDataset(table), len(x)), split_batch=lambda batch: batch[0].split(4, 1))
    assert_same(model.predict_set(x), wanted)
