"""Programs with dicts, named tuples, sequences, graphs and texts for batches."""

from collections import namedtuple

import pytest
import torch
from torch import nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pack_padded_sequence
from torch.utils.data import DataLoader

from torch_speedcp import ConformalHead, load_calibration, save_calibration

from .common import (
    HELD_OUT_ROWS,
    TEST_ROWS,
    Regressor,
    assert_coverage,
    assert_good_intervals,
    assert_good_label_sets,
    assert_serves_regression_rows,
    loader,
    make_trainer,
    mlp,
    noisy,
    regression_rows,
    sampled_labels,
)

Sample = namedtuple("Sample", ["features", "target", "weight"])


def test_dict_batches_with_file_names_and_sites():
    class FromDict(Regressor):
        def training_step(self, batch, batch_idx):
            return F.mse_loss(self(batch["image"]), batch["label"])

    def records(n_rows):
        x, y = regression_rows(n_rows)
        rows = [{"image": x[i], "label": y[i], "path": f"scan_{i}.png", "site": i % 2} for i in range(n_rows)]
        return DataLoader(rows, batch_size=100)

    model = FromDict()
    make_trainer(ConformalHead(records(HELD_OUT_ROWS), groups=lambda batch: batch["site"])).fit(model, records(500))
    x, y = regression_rows(TEST_ROWS)
    assert_good_intervals(model.predict_set({"image": x, "site": torch.arange(TEST_ROWS) % 2}), y)


def test_named_tuples_with_sample_weights():
    class Weighted(Regressor):
        def training_step(self, batch, batch_idx):
            return (batch.weight * (self(batch.features) - batch.target).square()).mean()

    def samples():
        x, y = regression_rows(HELD_OUT_ROWS)
        return DataLoader([Sample(x[i], y[i], torch.rand(1)) for i in range(len(x))], batch_size=100)

    model = Weighted()
    make_trainer(ConformalHead(samples())).fit(model, samples())
    assert_serves_regression_rows(model)


def test_a_dataset_that_also_returns_its_index():
    class Indexed(Regressor):
        def training_step(self, batch, batch_idx):
            x, y, _ = batch
            return F.mse_loss(self(x), y)

    def indexed():
        return loader(*regression_rows(HELD_OUT_ROWS), torch.arange(HELD_OUT_ROWS))

    model = Indexed()
    head = ConformalHead(indexed(), split_batch=lambda batch: (batch[0], batch[1]))
    make_trainer(head).fit(model, indexed())
    assert_serves_regression_rows(model)


class Packed(Regressor):
    def __init__(self):
        super().__init__()
        self.rnn = nn.GRU(4, 8, batch_first=True)
        self.net = nn.Linear(8, 1)

    def forward(self, x, lengths):
        self.rnn.flatten_parameters()
        _, state = self.rnn(pack_padded_sequence(x, lengths.cpu(), batch_first=True, enforce_sorted=False))
        return self.net(state[-1]).squeeze(-1)

    def training_step(self, batch, batch_idx):
        x, y, lengths = batch
        return F.mse_loss(self(x, lengths), y)

    def validation_step(self, batch, batch_idx):
        self.log("val_loss", self.training_step(batch, batch_idx))


def sequences(model, n_rows):
    x = torch.randn(n_rows, 6, 4)
    lengths = torch.randint(1, 7, (n_rows,))
    return x, noisy(model(x, lengths)), lengths


def test_lengths_after_the_target_are_never_taken_for_it():
    model = Packed()
    held_out = loader(*sequences(model, HELD_OUT_ROWS))
    x, y, lengths = sequences(model, TEST_ROWS)
    try:
        make_trainer(ConformalHead(held_out), max_epochs=1).fit(model, loader(*sequences(model, 200)))
    except ValueError as error:
        if "split_batch" not in str(error):
            raise
        ConformalHead(held_out, split_batch=lambda batch: ((batch[0], batch[2]), batch[1])).calibrate(model)
    assert_good_intervals(model.predict_set((x, y, lengths)), y)


def test_lengths_before_the_target():
    class LengthsFirst(Packed):
        def training_step(self, batch, batch_idx):
            x, lengths, y = batch
            return F.mse_loss(self(x, lengths), y)

    model = LengthsFirst()
    x, y, lengths = sequences(model, HELD_OUT_ROWS)
    ConformalHead(loader(x, lengths, y)).calibrate(model)
    x, y, lengths = sequences(model, TEST_ROWS)
    assert_good_intervals(model.predict_set((x, lengths)), y)


class TextClassifier(nn.Module):
    def __init__(self):
        super().__init__()
        self.embedding = nn.Embedding(30, 8, padding_idx=0)
        self.encoder = nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, batch_first=True), 1)
        self.head = nn.Linear(8, 4)

    def forward(self, tokens):
        padding = tokens == 0
        states = self.encoder(self.embedding(tokens), src_key_padding_mask=padding)
        return 8 * self.head(states.masked_fill(padding[..., None], 0).sum(1) / (~padding).sum(1, keepdim=True))


def padded_tokens(n_rows, length):
    lengths = torch.randint(2, length + 1, (n_rows, 1))
    return torch.randint(1, 30, (n_rows, length)) * (torch.arange(length) < lengths)


def test_a_padded_transformer_is_saved_and_served():
    model = TextClassifier().eval()
    batches = [padded_tokens(100, length) for length in range(5, 10)]
    ConformalHead([(tokens, sampled_labels(model(tokens))) for tokens in batches]).calibrate(model)
    save_calibration(model, "calibration.pt")

    served = TextClassifier()
    served.load_state_dict(model.state_dict())
    load_calibration(served, "calibration.pt")
    tokens = padded_tokens(TEST_ROWS, 7)
    assert_good_label_sets(served.predict_set(tokens), sampled_labels(model(tokens)), largest=2.8)
    assert served.predict_set(tokens[:1, :2]).mask.shape == (1, 4)


def test_a_recommender_with_two_inputs_and_limited_norms():
    class Recommender(nn.Module):
        def __init__(self):
            super().__init__()
            self.users = nn.Embedding(2000, 6, max_norm=1.0)
            self.items = nn.Embedding(50, 6, sparse=True)

        def forward(self, user, item):
            return 3 + (self.users(user) * self.items(item)).sum(-1)

    def ratings(n_rows):
        user = torch.randint(2000, (n_rows,))
        item = torch.randint(50, (n_rows,))
        return user, item, noisy(model(user, item))

    model = Recommender()
    ConformalHead(loader(*ratings(HELD_OUT_ROWS))).calibrate(model)
    user, item, rating = ratings(TEST_ROWS)
    assert_good_intervals(model.predict_set(user=user, item=item), rating)


def test_a_forecaster_normalises_each_window_and_keeps_its_statistics():
    class Forecaster(nn.Module):
        def __init__(self):
            super().__init__()
            self.linear = nn.Linear(12, 3)

        def forward(self, window):
            self.mean = window.mean(1, keepdim=True).detach()
            self.std = window.std(1, keepdim=True).detach()
            return self.linear((window - self.mean) / self.std) * self.std + self.mean

    model = Forecaster()
    windows = 50 + torch.randn(HELD_OUT_ROWS, 12)
    ConformalHead(loader(windows, noisy(model(windows)))).calibrate(model)
    save_calibration(model, "calibration.pt")
    served = Forecaster()
    served.load_state_dict(model.state_dict())
    load_calibration(served, "calibration.pt")

    windows = 50 + torch.randn(TEST_ROWS, 12)
    target = noisy(model(windows))
    served(windows[:7])
    assert_good_intervals(served.predict_set(windows), target)
    assert_good_intervals(model.predict_set(windows), target)


def test_a_multitask_model_is_calibrated_on_one_of_its_outputs():
    class Multitask(nn.Module):
        def __init__(self):
            super().__init__()
            self.trunk = mlp(8)
            self.heads = nn.ModuleDict({"age": nn.Linear(8, 1), "diagnosis": nn.Linear(8, 3)})

        def forward(self, x):
            features = self.trunk(x)
            return {name: head(features) for name, head in self.heads.items()}

    model = Multitask()
    x = torch.randn(HELD_OUT_ROWS, 4)
    ConformalHead(loader(x, noisy(model(x)["age"])), read_output="age").calibrate(model)
    x = torch.randn(TEST_ROWS, 4)
    assert_good_intervals(model.predict_set(x), noisy(model(x)["age"]))


def test_a_cached_graph_convolution_on_one_graph():
    geometric = pytest.importorskip("torch_geometric")

    class Network(nn.Module):
        def __init__(self):
            super().__init__()
            self.first = geometric.nn.GCNConv(4, 8, cached=True)
            self.second = geometric.nn.GCNConv(8, 3, cached=True)

        def forward(self, x, edge_index):
            return F.log_softmax(15 * self.second(self.first(x, edge_index).relu(), edge_index), dim=1)

    n_nodes = HELD_OUT_ROWS + TEST_ROWS
    graph = geometric.data.Data(x=torch.randn(n_nodes, 4), edge_index=torch.randint(n_nodes, (2, 2000)))
    model = Network()
    graph.y = sampled_labels(model(graph.x, graph.edge_index))
    graph.val_mask = torch.arange(n_nodes) < HELD_OUT_ROWS
    ConformalHead(graph, mask="val_mask").calibrate(model)
    save_calibration(model, "calibration.pt")

    served = Network()
    served.load_state_dict(model.state_dict())
    load_calibration(served, "calibration.pt")
    for network in (model, served, served):
        assert_coverage(network.predict_set(graph).covers(graph.y)[~graph.val_mask].float().mean())


def test_a_small_bert_is_saved_as_pretrained_and_served():
    transformers = pytest.importorskip("transformers")
    sizes = {"hidden_size": 8, "num_hidden_layers": 1, "num_attention_heads": 2, "intermediate_size": 16}
    config = transformers.BertConfig(vocab_size=30, num_labels=4, initializer_range=1.0, **sizes)
    model = transformers.BertForSequenceClassification(config).eval()

    def texts(n_rows):
        tokens = padded_tokens(n_rows, 8)
        encoding = {"input_ids": tokens, "attention_mask": (tokens > 0).long()}
        return encoding, sampled_labels(model(**encoding).logits)

    encoding, labels = texts(HELD_OUT_ROWS)
    ConformalHead([transformers.BatchEncoding(encoding | {"labels": labels})]).calibrate(model)
    model.save_pretrained("bert")
    save_calibration(model, "bert/calibration.pt")

    served = transformers.BertForSequenceClassification.from_pretrained("bert")
    served.config.id2label = dict(enumerate(["world", "sport", "business", "science"]))
    load_calibration(served, "bert/calibration.pt")
    encoding, labels = texts(TEST_ROWS)
    assert_good_label_sets(served.predict_set(**encoding), labels, largest=3)
    assert_good_label_sets(model.predict_set(**encoding), labels, largest=3)
