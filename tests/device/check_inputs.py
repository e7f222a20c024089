"""The user's functions and the model's inputs are given the device that they work on."""

import copy
from types import SimpleNamespace

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn.utils.rnn import pack_padded_sequence

from tests import fake_device
from tests.device.jobs import Job, assert_alike, moved
from tests.lightning_layer import modules
from tests.model.toys import calibrated, loader, regression
from torch_speedcp import load_calibration, save_calibration

pytestmark = pytest.mark.filterwarnings("error::torch_speedcp.CalibrationWarning")

SITES = torch.arange(200) % 3
PATIENTS = np.array([f"p{row // 2}" for row in range(200)])
MEAN = torch.full((4,), 0.01)


def table_job(**options):
    model, x, y = regression(200)
    return Job(model, {"x": x, "y": y, "id": torch.arange(200)}, y, options)


@pytest.mark.parametrize(
    "options",
    [
        {"groups": lambda batch: SITES[batch["id"]]},
        {"groups": lambda batch: np.digitize(batch["x"][:, 0], [0])},
        {"features": lambda batch: batch["x"].numpy()[:, :2]},
        {"features": lambda batch: batch["x"].double()[:, :2]},
        {"subjects": lambda batch: PATIENTS[batch["id"]]},
        {"mask": lambda batch: SITES[batch["id"]] > 0},
        {"split_batch": lambda batch: (batch["x"] - MEAN, batch["y"])},
        {"split_batch": lambda batch: (torch.from_numpy(batch["x"].numpy()), batch["y"].numpy())},
    ],
)
@pytest.mark.parametrize("loader_device", ["cpu", "fake"])
def test_a_function_that_was_written_for_the_cpu(options, loader_device):
    job = table_job(**options)
    expected = job.calibrated_on("cpu").model.predict_set(job.batch)
    job.batch = moved(job.batch, loader_device)
    assert_alike(job.calibrated_on("fake").model.predict_set(job.batch), expected)


def test_a_function_that_was_written_for_the_device():
    job = table_job()
    other = nn.Linear(4, 1)
    job.options = {"features": lambda batch: other(batch["x"])}
    expected = job.calibrated_on("cpu").model.predict_set(job.batch)
    other.to("fake")
    assert_alike(job.calibrated_on("fake").model.predict_set(job.batch), expected)


def test_a_function_that_fails_everywhere_shows_its_own_error():
    with pytest.raises(KeyError, match="site"):
        table_job(groups=lambda batch: batch["site"]).calibrated_on("fake")


class Packing(nn.Module):
    """Wants its lengths on the CPU, and its other vector of whole numbers on the device."""

    def __init__(self):
        super().__init__()
        self.kinds = nn.Embedding(3, 5)
        self.rnn = nn.GRU(2, 5, batch_first=True)
        self.head = nn.Linear(5, 1)
        self.passes = []

    def forward(self, x, kind, lengths):
        self.passes.append(None)
        packed = pack_padded_sequence(x, lengths, batch_first=True, enforce_sorted=False)
        return self.head(self.rnn(packed)[1][0] + self.kinds(kind))


@pytest.mark.parametrize("calibrated_on", ["cpu", "fake"])
@pytest.mark.parametrize("by_name", [False, True])
def test_lengths_that_the_model_wants_on_the_cpu(calibrated_on, by_name, tmp_path):
    y = torch.randn(100)
    batch = {
        "x": torch.randn(100, 4, 2),
        "kind": torch.randint(3, (100,)),
        "lengths": torch.randint(1, 5, (100,)),
        "y": y,
    }
    job = Job(Packing(), batch if by_name else tuple(batch.values()), y)
    expected = job.calibrated_on("cpu").model.predict_set(job.batch)
    save_calibration(job.calibrated_on(calibrated_on).model, tmp_path / "calibration.pt")
    model = job.model.to("fake")
    load_calibration(model, tmp_path / "calibration.pt")
    assert_alike(model.predict_set(job.batch), expected)
    model.passes.clear()
    assert_alike(model.predict_set(moved(job.batch, "fake")), expected)
    assert len(model.passes) == 1


def test_an_input_that_hides_its_tensors_is_moved_by_its_own_method():
    class Opaque:
        def __init__(self, values):
            self.storage = SimpleNamespace(values=values)

        def to(self, device):
            return Opaque(self.storage.values.to(device))

    class Unpacking(nn.Sequential):
        def forward(self, x):
            return super().forward(x.storage.values)

    net, x, y = regression(200)
    job = Job(Unpacking(*net), (Opaque(x), y), y)
    assert_alike(*(job.calibrated_on(device).model.predict_set(job.batch) for device in ("fake", "cpu")))


def test_inputs_in_float64_that_the_model_converts():
    class Converting(nn.Sequential):
        def forward(self, x):
            return super().forward(x.float())

    net, x, y = regression(200)
    job = Job(Converting(*net), (x.double().numpy(), y.double().numpy()), y)
    assert_alike(*(job.calibrated_on(device).model.predict_set(job.batch) for device in ("fake", "cpu")))


def test_a_model_that_runs_only_under_autocast(tmp_path):
    model, x, y = regression(200)
    model[0].bfloat16()
    restored = copy.deepcopy(model)
    expected = calibrated(model.to("fake"), loader(x, y)).predict_set(x)
    with torch.autocast("fake", torch.bfloat16), torch.no_grad():
        assert_alike(expected.prediction, model(x.to("fake")).cpu())
    save_calibration(model, tmp_path / "calibration.pt")
    for device in ("fake", "cpu"):
        load_calibration(restored.to(device), tmp_path / "calibration.pt")
        assert_alike(restored.predict_set(x), expected)


def test_watching_steps_leaves_nothing_on_the_device(tmp_path):
    def allocated_after_a_fit(*callbacks):
        before = fake_device.memory_allocated()
        model = modules.Module()
        trainer = modules.trainer(tmp_path, *callbacks, enable_checkpointing=False, **fake_device.lightning())
        trainer.fit(model, loader(*modules.TRAINING), loader(*modules.TEST))
        return fake_device.memory_allocated() - before

    assert allocated_after_a_fit(modules.head()) <= allocated_after_a_fit()
