"""The rows that calibrate are those that the loader yields."""

import itertools

import pytest
import torch
from lightning.pytorch.utilities import CombinedLoader
from torch.utils import data
from torch_geometric.data import HeteroData
from torch_geometric.nn import SAGEConv, to_hetero

from tests.model.toys import assert_same, calibrated, loader, regression, untuned
from torch_speedcp import CalibrationWarning, ConformalHead
from torch_speedcp._model.data.merge_ranks import pooled_once
from torch_speedcp._sets.rows import Examples


class Odd(data.SequentialSampler):
    def __iter__(self):
        return iter(range(1, len(self.data_source), 2))


class Once(data.IterableDataset):
    def __init__(self, *tensors):
        self.rows = zip(*tensors, strict=True)

    def __iter__(self):
        return self.rows


class Pairs(data.TensorDataset):
    def __getitem__(self, index):
        return super().__getitem__(2 * index["pair"] + 1)


def reused_buffers(x, y):
    buffers = x[:50].clone(), y[:50].clone()
    for start in range(0, len(x), 50):
        yield buffers[0].copy_(x[start : start + 50]), buffers[1].copy_(y[start : start + 50])


LOADERS = {
    "a subclass of a sampler": lambda x, y: loader(x, y, sampler=Odd(x)),
    "a subset": lambda x, y: loader(x, y, sampler=data.SubsetRandomSampler(range(1, 300, 2))),
    "a list of rows": lambda x, y: loader(x, y, sampler=list(range(1, 300, 2))),
    "one shard of two": lambda x, y: loader(x, y, sampler=data.DistributedSampler(x, 2, 1, shuffle=False)),
    "a batch sampler": lambda x, y: loader(x, y, batch_size=1, batch_sampler=torch.arange(1, 300, 2).split(7)),
    "indices that are no numbers": lambda x, y: data.DataLoader(
        Pairs(x, y), 64, sampler=[{"pair": n} for n in range(150)]
    ),
    "a stream that can be read once": lambda x, y: data.DataLoader(Once(x[1::2], y[1::2]), 64, drop_last=True),
    "an iterator that reuses its buffers": lambda x, y: reused_buffers(x[1::2], y[1::2]),
    "a list of loaders": lambda x, y: [loader(x[1:100:2], y[1:100:2]), iter(loader(x[101::2], y[101::2]))],
    "a dict of loaders": lambda x, y: {"a": loader(x[1:100:2], y[1:100:2]), "b": loader(x[101::2], y[101::2])},
    "a CombinedLoader": lambda x, y: CombinedLoader(
        [loader(x[1:80:2], y[1:80:2]), loader(x[81::2], y[81::2])], "min_size"
    ),
}


@pytest.mark.parametrize("kind", LOADERS)
def test_each_kind_of_loader(kind):
    model, x, y = regression()
    expected = calibrated(model, [(x[1::2], y[1::2])]).predict_set(x)
    assert_same(calibrated(model, LOADERS[kind](x, y)).predict_set(x), expected)
    assert model.predict_set.calibrators[0].n_calibration_ == 150


def test_a_random_part_is_that_part_and_its_generator_is_not_advanced():
    model, x, y = regression()
    generator = torch.Generator().manual_seed(1)
    batches = loader(x, y, sampler=data.RandomSampler(x, num_samples=100, generator=generator))
    found = calibrated(model, batches).predict_set(x)
    assert_same(found, calibrated(model, list(batches)).predict_set(x))


def test_an_iterator_serves_a_second_calibration():
    model, x, y = regression()
    head = ConformalHead(reused_buffers(x, y), calibrator=untuned())
    results = [(head.calibrate(model), model.predict_set(x))[1] for _ in range(2)]
    assert_same(*results, tolerance=0)


def test_a_sampler_that_repeats_is_warned_of_and_one_without_end_is_refused():
    model, x, y = regression()
    with pytest.warns(CalibrationWarning, match="repeating sampler"):
        calibrated(model, loader(x, y, sampler=[*range(300), *range(50)]))
    with pytest.raises(ValueError, match="never ends"):
        calibrated(model, loader(x, y, sampler=itertools.cycle(range(300))))


def parts_of(values, *rows):
    return [Examples(values[each], values[each], target=values[each]) for each in rows]


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ([torch.arange(40), torch.arange(40, 100)], 100),
        ([torch.arange(100), torch.arange(100).flip(0), torch.arange(100)], 100),
        ([torch.arange(50), torch.arange(50, 100) % 99], 99),
        ([torch.arange(50) % 3, torch.arange(50) % 4], 100),
    ],
    ids=["shards", "copies", "padded shards", "few distinct rows"],
)
def test_what_ranks_read_by_themselves_counts_once(rows, expected):
    assert sum(map(len, pooled_once(parts_of(torch.randn(100, 1), *rows)))) == expected


class Sage(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.convolution = SAGEConv((-1, -1), 3)

    def forward(self, x, edge_index):
        return self.convolution(x, edge_index)


def test_a_heterogeneous_graph_needs_only_its_mask():
    graph, part = HeteroData(), torch.arange(240) % 3
    graph["paper"].x, graph["paper"].y, graph["author"].x = (
        torch.randn(240, 4),
        torch.randint(3, (240,)),
        torch.randn(30, 2),
    )
    graph["paper"].train_mask, graph["paper"].held_out = part == 0, part == 1
    edges = torch.stack([torch.randint(30, (400,)), torch.randint(240, (400,))])
    graph["author", "writes", "paper"].edge_index, graph["paper", "by", "author"].edge_index = edges, edges.flip(0)
    model = to_hetero(Sage(), graph.metadata())
    with pytest.raises(ValueError, match="mask="):
        calibrated(model, graph)
    assert calibrated(model, graph, mask="held_out").predict_set(graph).mask.shape == (240, 3)
    assert "80 to calibrate" in model.predict_set.summary()
    assert "__paper" in model.predict_set.summary()
    with pytest.warns(CalibrationWarning, match="train_mask"):
        calibrated(model, graph, mask=part < 2)


class Moving:
    """A wrapper as people write it to move batches to a device."""

    def __init__(self, batches):
        self.batches = batches

    def __iter__(self):
        return iter(self.batches)


@pytest.mark.parametrize("wrap", [Moving, list])
@pytest.mark.parametrize("collect", [list, lambda parts: dict(enumerate(parts))])
def test_loaders_of_any_kind_are_pooled(wrap, collect):
    model, x, y = regression()
    expected = calibrated(model, loader(x, y)).predict_set(x)
    parts = [wrap(loader(x[part], y[part])) for part in (slice(200), slice(200, None))]
    assert_same(calibrated(model, collect(parts)).predict_set(x), expected)


class Queue(data.Sampler):
    def __init__(self, rows):
        self.rows = list(rows)

    def __iter__(self):
        while self.rows:
            yield self.rows.pop()


@pytest.mark.parametrize("once", [Queue, iter])
def test_a_sampler_that_can_be_read_once_gives_its_rows_to_each_calibration(once):
    model, x, y = regression()
    head = ConformalHead(loader(x, y, sampler=once(range(130))), calibrator=untuned())
    for _ in range(2):
        head.calibrate(model)
        assert model.predict_set.calibrators[0].n_calibration_ == 130
