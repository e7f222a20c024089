"""What the check of a model costs on a device: no memory, and a few blocking reads however many weights there are."""

import pytest
import torch
from torch import nn

from tests import fake_device
from tests.model.toys import assert_same, calibrated, loader
from torch_speedcp import StaleCalibrationError, load_calibration, save_calibration

pytestmark = pytest.mark.filterwarnings("error:the model's .* has changed")

X = torch.randn(320, 4, generator=torch.Generator().manual_seed(0))
Y = X[:, :1] * X[:, 1:2]


class Block(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(4, 4), nn.BatchNorm1d(4))
        self.register_buffer("gain", torch.ones(4), persistent=False)
        self.register_buffer("table", torch.randn(100, 4), persistent=False)

    def forward(self, x):
        return x + self.gain * super().forward(x) + self.table[0]


class Deep(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(4, 300), nn.Linear(300, 4), *(Block() for _ in range(12)), nn.Linear(4, 1))
        self.temperature = 1.0
        self.note = "draft"

    def forward(self, x):
        return super().forward(x) / self.temperature


def reads_of(work):
    with fake_device.counting() as counts:
        work()
    return counts["syncs"]


def test_a_calibration_batch_takes_a_few_reads():
    model = Deep().to("fake").eval()
    shorter, longer = (reads_of(lambda n=n: calibrated(model, loader(X[:n], Y[:n], batch_size=32))) for n in (160, 320))
    assert (longer - shorter) / 5 <= 3


def test_every_request_takes_at_most_ten_reads(tmp_path):
    model = calibrated(Deep().eval(), loader(X, Y))
    save_calibration(model, tmp_path / "c.pt")
    changes = {
        "moved": lambda: model.to("fake"),
        "unchanged": lambda: None,
        "loaded": lambda: load_calibration(model, tmp_path / "c.pt"),
        "another note": lambda: setattr(model, "note", "deployed"),
        "weights loaded again": lambda: model.load_state_dict(model.state_dict()),
    }
    reads = {}
    for name, change in changes.items():
        change()
        reads[name] = reads_of(lambda: model.predict_set(X[:3]))
    assert max(reads.values()) <= 10, reads
    assert reads["unchanged"] <= 4


def test_no_memory_stays_on_the_device():
    before = fake_device.memory_allocated()
    model = calibrated(Deep().to("fake"), loader(X, Y))
    model.note = "deployed"
    model.predict_set(X[:3].to("fake"))
    whole = fake_device.memory_allocated()
    model[0] = nn.Identity()
    assert fake_device.memory_allocated() == whole - 4 * (4 * 300 + 300)
    model.cpu()
    assert fake_device.memory_allocated() == before


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model[0].weight.data.mul_(1.1),
        lambda model: model[5].gain.data.mul_(2),
        lambda model: model[5].table.neg_(),
        lambda model: setattr(model, "temperature", 2.0),
    ],
)
def test_a_change_on_the_device_is_noticed(change):
    model = calibrated(Deep().to("fake").eval(), loader(X, Y))
    model.predict_set(X[:3])
    change(model)
    with pytest.raises(StaleCalibrationError):
        model.predict_set(X[:3])


def test_the_rounding_of_tf32_is_no_change(monkeypatch):
    model = nn.Sequential(nn.Unflatten(1, (1, 4)), nn.Conv1d(1, 8, 3), nn.Tanh(), nn.Flatten(), nn.Linear(16, 1))
    model.note = "draft"
    expected = calibrated(model.to("fake"), loader(X, Y)).predict_set(X).to("cpu")
    monkeypatch.setattr(fake_device, "TF32", True)
    model.note = "deployed"
    rounded = model.predict_set(X).to("cpu")
    assert not torch.equal(rounded.prediction, expected.prediction)
    assert_same(rounded, expected, tolerance=0.05)
