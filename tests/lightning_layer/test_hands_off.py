"""Training with the callback is training without it, and calibrating leaves the model's function alone."""

import random

import lightning.pytorch as L
import numpy as np
import pytest
import torch
import torchmetrics
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn
from torch.ao.quantization import FakeQuantize

from tests.lightning_layer.modules import TEST, TRAINING, head, trainer
from tests.model.toys import loader

pytestmark = pytest.mark.filterwarnings("ignore")


class Skip(nn.Module):
    """Reads a hook's record, and removes the hook when it is deleted."""

    def __init__(self):
        super().__init__()
        self.body, self.kept = nn.Linear(8, 8), {}
        self.handle = self.body.register_forward_hook(lambda _, __, output, kept=self.kept: kept.update(z=output))

    def forward(self, x):
        return self.body(x).tanh() + self.kept["z"]

    def __del__(self):
        self.handle.remove()


class Cached(nn.Module):
    def __init__(self):
        super().__init__()
        self.length = None
        self.register_buffer("table", None, persistent=False)

    def forward(self, x):
        if self.length != len(x):
            self.length, self.table = len(x), torch.zeros(len(x), 1)
        return x + self.table


class InitialisedByData(nn.Module):
    def __init__(self):
        super().__init__()
        self.shift, self.is_ready = nn.Parameter(torch.zeros(8)), False

    def forward(self, x):
        if not self.is_ready:
            self.shift.data, self.is_ready = -x.detach().mean(0), True
        return x + self.shift


class Noisy(nn.Module):
    def __init__(self):
        super().__init__()
        self.generator = np.random.default_rng(0)

    def forward(self, x):
        own = self.generator.random() if self.training else 0
        return x + 0.01 * (own + random.random() + np.random.rand()) * self.training


class Merging(nn.Linear):
    merged = False

    def train(self, mode=True):
        if self.merged == mode:
            self.weight.data += -0.1 if mode else 0.1
            self.merged = not mode
        return super().train(mode)


class Looking(nn.Embedding):
    def forward(self, x):
        return x + super().forward((200 * x[:, 0].sigmoid()).long())


class Attending(nn.TransformerEncoderLayer):
    def forward(self, x):
        return super().forward(x.reshape(-1, 2, 4)).flatten(1)


PARTS = {
    "dropout": nn.Dropout,
    "batch norm": lambda: nn.BatchNorm1d(8),
    "lazy": lambda: nn.LazyLinear(8),
    "spectral norm": lambda: nn.utils.parametrizations.spectral_norm(nn.Linear(8, 8)),
    "weight norm": lambda: nn.utils.weight_norm(nn.Linear(8, 8)),
    "script": lambda: torch.jit.script(nn.Sequential(nn.Linear(8, 8), nn.Dropout())),
    "graph": lambda: torch.fx.symbolic_trace(nn.Sequential(nn.Linear(8, 8), nn.Dropout())),
    "observer": FakeQuantize,
    "attention": lambda: Attending(4, 2, 8, batch_first=True),
    "max norm": lambda: Looking(201, 8, max_norm=0.5),
    "merging": lambda: Merging(8, 8),
    "skip": Skip,
    "cache": Cached,
    "initialised by data": InitialisedByData,
    "noisy": Noisy,
}


class Model(L.LightningModule):
    def __init__(self, parts, folder):
        super().__init__()
        self.net = nn.Sequential(nn.Linear(4, 8), *(PARTS[name]() for name in parts), nn.Linear(8, 1))
        self.metrics, self.history, self.folder = {"error": torchmetrics.MeanSquaredError()}, [], folder

    def forward(self, x):
        return self.net(x)

    def training_step(self, batch):
        return nn.functional.mse_loss(self(batch[0]), batch[1])

    def validation_step(self, batch, index):
        output = self(batch[0])
        self.metrics["error"].update(output, batch[1])
        with open(self.folder / "rows.csv", "a" if index else "w") as file:
            file.writelines(f"{value}\n" for value in output.flatten().tolist())

    def on_validation_epoch_end(self):
        self.history.append(float(self.metrics["error"].compute()))

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), 0.01)


def trained(parts, folder, *callbacks):
    L.seed_everything(0, verbose=False)
    model = Model(parts, folder)
    trainer(folder, *callbacks, max_epochs=2).fit(model, loader(*TRAINING, shuffle=True), loader(*TEST))
    flags, draws = (
        [each.training for each in model.modules()],
        (random.random(), np.random.rand(), torch.rand(1).item()),
    )
    return model, (model.history, (folder / "rows.csv").read_text(), flags, draws)


@settings(max_examples=15)
@given(st.lists(st.sampled_from(list(PARTS)), min_size=1, max_size=4))
@example(list(PARTS))
def test_training_is_the_same_with_the_callback(tmp_path_factory, parts):
    plain, expected = trained(parts, tmp_path_factory.mktemp("plain"))
    model, found = trained(parts, tmp_path_factory.mktemp("calibrated"), head())
    assert found == expected
    torch.testing.assert_close(model.state_dict(), plain.state_dict(), rtol=0, atol=0)
    for _ in range(2):
        assert model.predict_set(TEST).lower.shape == (200, 1)


@pytest.mark.parametrize("name", PARTS)
def test_the_function_is_the_same_after_calibrating(tmp_path, name):
    (plain, _), (model, _) = (trained([name], tmp_path) for _ in range(2))
    head().calibrate(model)
    for mode in (False, True):
        outputs = []
        for each in (plain, model):
            L.seed_everything(1, verbose=False)
            outputs.append(each.train(mode)(TEST[0]))
        assert torch.equal(*outputs)
