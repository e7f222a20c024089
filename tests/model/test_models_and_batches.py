"""Each way of feeding and reading a model must give what the plain way gives."""

import copy
from collections import namedtuple
from types import SimpleNamespace

import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset, WeightedRandomSampler
from torch_geometric.data import Batch, Data
from torch_geometric.loader import DataLoader as GraphLoader
from torch_geometric.nn import GCN, GCNConv, GraphSAGE, global_mean_pool

from tests.model.toys import Wrapped, assert_same, calibrated, classification, loader, regression, untuned
from torch_speedcp import CalibrationWarning, ConformalHead


@pytest.fixture
def plain():
    model, x, y = regression()
    return copy.deepcopy(model), x, y, calibrated(model, loader(x, y)).predict_set(x[:20])


def test_the_head_is_speedcp_on_the_penultimate_layer(plain):
    model, x, y, result = plain
    z, scores = model[:2](x), (y.double() - model(x).double()).abs()
    torch.testing.assert_close(result.cutoff, untuned().fit(z, scores).cutoff(z[:20]), rtol=0, atol=1e-5)
    assert result.lower.shape == result.upper.shape == result.prediction.shape == (20, 1)
    assert repr(result).startswith("Intervals(shape (20, 1), mean width")


def test_a_batch_with_or_without_its_target(plain):
    model, x, y, result = plain
    calibrated(model, loader(x, y))
    for batch in ((x[:20], y[:20]), [x[:20]], x[:20].numpy()):
        assert_same(model.predict_set(batch), result)
    assert model.predict_set(x[:0]).lower.shape == (0, 1)


class TwoInputs(nn.Module):
    def __init__(self, inner):
        super().__init__()
        self.inner = inner

    def forward(self, left, right):
        return self.inner(torch.cat([left, right], 1))


@pytest.mark.parametrize(
    "pack",
    [
        lambda x, y: (x[:, :1], x[:, 1:], y),
        lambda x, y: ((x[:, :1], x[:, 1:]), y),
        lambda x, y: ({"left": x[:, :1], "right": x[:, 1:]}, y),
        lambda x, y: {"right": x[:, 1:], "labels": y, "left": x[:, :1], "name": ["a"] * len(y)},
    ],
)
def test_several_inputs(plain, pack):
    model, x, y, result = plain
    model = calibrated(TwoInputs(model), [pack(*batch) for batch in loader(x, y)])
    assert_same(model.predict_set(pack(x[:20], y[:20])), result)


class Masked(TwoInputs):
    def forward(self, x, mask=None):
        return self.inner(x if mask is None else x * mask.reshape(len(x), -1))


def test_an_optional_input_is_neither_guessed_nor_dropped(plain):
    model, x, y, result = plain
    model, mask = Masked(model), torch.ones_like(x)
    assert_same(calibrated(model, loader(x, mask, y)).predict_set((x[:20], mask[:20])), result)
    with pytest.raises(ValueError, match=r"could be the target.*split_batch="):
        calibrated(model, loader(x, y, torch.rand(300)))
    with pytest.raises(ValueError, match=r"'attention_mask'.*'mask'.*split_batch="):
        calibrated(model, [{"x": x, "attention_mask": mask, "y": y}])
    calibrated(model, [{"x": x, "mask": mask, "y": y}])
    with pytest.raises(ValueError, match=r"gave the model \['mask'\]"):
        model.predict_set({"x": x})


def test_a_dict_with_one_input_and_then_a_bare_tensor(plain):
    model, x, y, result = plain
    calibrated(model, DataLoader([{"image": a, "target": b} for a, b in zip(x, y, strict=True)], 50))
    assert_same(model.predict_set(x[:20]), result)
    assert_same(model.predict_set({"image": x[:20]}), result)


@pytest.mark.parametrize(
    "after",
    [
        lambda out: (out,),
        lambda out: (out.sum(), out),
        lambda out: {"loss": out.sum(), "pred": out},
        lambda out: SimpleNamespace(logits=out, other=out + 1),
        lambda out: namedtuple("Output", "logits aux")(out, -out),
    ],
)
def test_kinds_of_outputs(plain, after):
    model, x, y, result = plain
    assert_same(calibrated(Wrapped(model, after), loader(x, y)).predict_set(x[:20]), result)


def test_ambiguity_names_the_option_that_settles_it(plain):
    model, x, y, result = plain
    ids = torch.arange(len(x))
    with pytest.raises(ValueError, match="split_batch="):
        calibrated(model, loader(x, y, ids))
    calibrated(model, loader(x, y, ids), split_batch=lambda batch: batch[:2])
    assert_same(model.predict_set((x[:20], y[:20], ids[:20])), result)

    two = Wrapped(model, lambda out: (-out, out))
    with pytest.raises(ValueError, match="read_output="):
        calibrated(two, loader(x, y))
    for reading in (1, lambda out: out[1]):
        assert_same(calibrated(two, loader(x, y), read_output=reading).predict_set(x[:20]), result)

    with pytest.raises(ValueError, match=r"layer=.*embed="):
        calibrated(Wrapped(nn.Identity(), lambda x: x.sum(1)), loader(x, y))
    with pytest.raises(ValueError, match="closest names"):
        calibrated(model, loader(x, y), layer="head")


@pytest.mark.parametrize("option", [{"layer": "1"}, {"layer": "2"}, {"embed": lambda m, batch: m[:2](batch[0])}])
def test_naming_the_embedding(plain, option):
    model, x, y, result = plain
    assert_same(calibrated(model, loader(x, y), **option).predict_set(x[:20]), result)


@pytest.mark.parametrize("squeeze_output", [True, False])
@pytest.mark.parametrize("squeeze_target", [True, False])
def test_a_lone_axis_on_either_side_and_a_last_batch_of_one(plain, squeeze_output, squeeze_target):
    model, x, y, result = plain
    model = Wrapped(model, torch.squeeze) if squeeze_output else model
    calibrated(model, loader(x, y[:, 0] if squeeze_target else y, batch_size=299))
    assert_same(model.predict_set(x[:20]), result)
    assert model.predict_set(x[:20]).lower.shape == model(x[:20]).shape
    assert float(model.predict_set(x[:1]).cutoff) == pytest.approx(float(result.cutoff[0]), abs=1e-5)


def test_shuffling_and_dropping_the_last_batch_change_nothing():
    model, x, y = regression()
    results = []
    for settings in ({}, {"shuffle": True, "drop_last": True}):
        ConformalHead(loader(x, y, **settings)).calibrate(model)
        results.append(model.predict_set(x))
    assert_same(*results, tolerance=0)


def test_a_weighted_sampler_warns_and_each_row_counts_once(plain):
    model, x, y, result = plain
    with pytest.warns(CalibrationWarning, match="weighted"):
        calibrated(model, loader(x, y, sampler=WeightedRandomSampler(torch.rand(300) + 0.1, 1000)))
    assert_same(model.predict_set(x[:20]), result)


def test_a_tuning_loader_takes_the_place_of_the_fraction():
    model, x, y = regression()
    rows = TensorDataset(x, y)
    first, second, overlapping = (DataLoader(Subset(rows, range(*r)), 64) for r in [(200,), (200, 300), (150, 300)])
    head = ConformalHead(first, tuning_loader=second)
    head.calibrate(model)
    assert "200 to calibrate, 100 to tune" in head.summary()
    with pytest.warns(CalibrationWarning, match="shares rows with the tuning data"):
        ConformalHead(first, tuning_loader=overlapping).calibrate(model)


def test_the_model_and_the_process_are_left_as_they_were():
    model = nn.Sequential(nn.Linear(4, 8), nn.BatchNorm1d(8), nn.Dropout(), nn.Linear(8, 1)).train()
    model[2].eval()
    x, y = torch.randn(200, 4), torch.randn(200)
    weights, generator = copy.deepcopy(model.state_dict()), torch.get_rng_state()
    ConformalHead(loader(x, y, shuffle=True)).calibrate(model)
    model.predict_set(x)
    assert [module.training for module in model.modules()] == [True, True, True, False, True]
    assert not any(module._forward_hooks for module in model.modules())
    assert torch.equal(generator, torch.get_rng_state())
    torch.testing.assert_close(model.state_dict(), weights, rtol=0, atol=0)


def test_a_model_compiled_and_called_before(plain):
    model, x, y, result = plain
    compiled = torch.compile(model, backend="eager")
    compiled(x)
    assert_same(calibrated(compiled, loader(x, y)).predict_set(x[:20]), result)
    assert_same(model.predict_set(x[:20]), result)


def test_autocast_and_inference_mode_around_either_call(plain):
    model, x, y, result = plain
    with torch.autocast("cpu"), torch.inference_mode():
        assert_same(calibrated(model, loader(x, y)).predict_set(x[:20]), result)


def test_half_precision_weights_take_float32_inputs(plain):
    model, x, y, result = plain
    assert_same(calibrated(model.bfloat16(), loader(x, y)).predict_set(x[:20]), result, tolerance=0.1)
    with pytest.warns(CalibrationWarning, match="calibrated in torch.bfloat16"):
        model.float().predict_set(x)


def test_lazy_layers_can_be_trained_afterwards():
    model, (x, y) = nn.Sequential(nn.LazyLinear(8), nn.Linear(8, 1)), torch.randn(2, 50, 1)
    with torch.inference_mode():
        calibrated(model, loader(x, y)).predict_set(x)
    model(x).sum().backward()
    assert model[0].weight.grad is not None


class Transformer(nn.Module):
    def __init__(self):
        super().__init__()
        self.words, self.head = nn.Embedding(20, 8), nn.Linear(8, 3)
        self.encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 1)

    def pooled(self, input_ids, attention_mask):
        tokens = self.encoder(self.words(input_ids), src_key_padding_mask=~attention_mask)
        return (tokens * attention_mask[..., None]).sum(1) / attention_mask.sum(1, keepdim=True)

    def forward(self, input_ids, attention_mask=None, labels=None):
        return SimpleNamespace(logits=self.head(input=self.pooled(input_ids, attention_mask)))


@pytest.mark.filterwarnings("ignore:The PyTorch API of nested tensors")
def test_a_transformer_with_padding_and_pooling():
    model = Transformer().eval()
    inputs = {"input_ids": torch.randint(20, (90, 6)), "attention_mask": torch.arange(6) < torch.randint(2, 7, (90, 1))}
    result = calibrated(model, [{**inputs, "labels": torch.randint(3, (90,))}]).predict_set(inputs)
    torch.testing.assert_close(result.latent.float(), model.pooled(**inputs))


def test_a_cnn_that_ends_in_a_convolution_is_pooled():
    model = nn.Sequential(nn.Conv2d(1, 5, 3), nn.ReLU(), nn.Conv2d(5, 3, 1), nn.AdaptiveAvgPool2d(1), nn.Flatten())
    images = torch.randn(90, 1, 6, 6)
    result = calibrated(model, loader(images, torch.randint(3, (90,)))).predict_set(images)
    torch.testing.assert_close(result.latent.float(), model[:2](images).mean((2, 3)))


class GraphNetwork(nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution, self.head = GCNConv(3, 6), nn.Linear(6, 1)

    def pooled(self, x, edge_index, batch):
        return global_mean_pool(self.convolution(x, edge_index), batch)

    def forward(self, x, edge_index, batch):
        return self.head(self.pooled(x, edge_index, batch))


class WholeBatch(GraphNetwork):
    def forward(self, data):
        return super().forward(data.x, data.edge_index, data.batch)


@pytest.mark.parametrize("kind", [GraphNetwork, WholeBatch])
def test_one_prediction_for_each_graph(kind):
    graphs = [Data(torch.randn(5, 3), torch.randint(5, (2, 8)), y=torch.randn(1)) for _ in range(65)]
    model, batch = calibrated(kind(), GraphLoader(graphs, 32, shuffle=True)), Batch.from_data_list(graphs[:7])
    result = model.predict_set(batch)
    torch.testing.assert_close(result.latent.float(), model.pooled(batch.x, batch.edge_index, batch.batch))
    del batch.y
    assert_same(model.predict_set(batch), result)
    assert model.predict_set(graphs[0]).lower.shape == (1, 1)


@pytest.mark.parametrize("kind", [GCN, GraphSAGE])
def test_nodes_under_a_mask(kind):
    nodes, model = torch.arange(200), kind(3, 8, 2, out_channels=4)
    graph = Data(torch.randn(200, 3), torch.randint(200, (2, 600)), y=torch.randint(4, (200,)))
    graph.train_mask, graph.held_out = nodes < 50, nodes >= 110
    with pytest.raises(ValueError, match="mask="):
        calibrated(model, graph)
    result = calibrated(model, GraphLoader([graph]), mask="held_out").predict_set(graph)
    assert "90 to calibrate" in model.predict_set.summary()
    assert (result.mask.shape, result.latent.shape) == ((200, 4), (200, 8))
    graph.y[:110] = 0
    assert_same(calibrated(model, graph, mask=nodes[110:]).predict_set(graph), result)
    with pytest.warns(CalibrationWarning, match="train_mask"):
        calibrated(model, graph, mask=nodes >= 40)


@pytest.mark.parametrize("make", [regression, classification])
@pytest.mark.parametrize("spoiled", ["target", "output"])
def test_a_nan_is_located_and_costs_no_earlier_calibration(make, spoiled):
    model, x, y = make()
    before, inputs, y = calibrated(model, loader(x, y)).predict_set(x), x.clone(), y.float()
    (y if spoiled == "target" else inputs)[70] = torch.nan
    with pytest.raises(ValueError, match=rf"the {spoiled} is NaN in row 70 of the calibration loader \(batch 1, row 6"):
        calibrated(model, loader(inputs, y))
    assert_same(model.predict_set(x), before, tolerance=0)
    x[3] = torch.nan
    with pytest.raises(ValueError, match="in row 3"):
        model.predict_set(x)


@pytest.mark.parametrize(("batches", "message"), [([], "is empty"), (TensorDataset(torch.ones(3)), "DataLoader")])
def test_what_is_no_loader(batches, message):
    with pytest.raises(ValueError, match=message):
        calibrated(regression()[0], batches)
