"""A calibration belongs to a function, which is both more and less than a state dict."""

import copy
from collections import deque
from types import SimpleNamespace

import lightning as L
import numpy as np
import pytest
import torch
from torch import nn

from tests.model.toys import Wrapped, assert_same, calibrated, loader, regression
from torch_speedcp import ConformalHead, StaleCalibrationError, load_calibration, save_calibration


class Adapted(nn.Module):
    temperature, passes = 1.0, deque(maxlen=0)

    def __init__(self):
        super().__init__()
        self.net, self.tied = regression()[0], nn.Embedding(4, 4)
        self.adapters = nn.ModuleDict({name: nn.Linear(4, 4) for name in ("first", "second")})
        self.active, self.scaling, self.note, self.calls = ["first"], {"first": 1.0, "second": 1.0}, "", 0

    def forward(self, x):
        self.calls += 1
        self.passes.append(1)
        name = "second" if x.shape[0] == 7 else self.active[0]
        return self.net(x @ self.tied.weight + self.scaling[name] * self.adapters[name](x)) / self.temperature


@pytest.fixture
def saved(tmp_path):
    model, (_, x, y) = Adapted(), regression()
    save_calibration(calibrated(model, loader(x, y + model(x).detach())), tmp_path / "c.pt")
    return model, x, tmp_path / "c.pt"


@pytest.mark.parametrize(
    ("change", "name"),
    [
        (lambda model: model.active.__setitem__(0, "second"), "active"),
        (lambda model: model.scaling.update(first=0.0), "scaling"),
        (lambda model: setattr(model, "temperature", 2.0), "temperature"),
    ],
)
def test_a_switch_that_leaves_the_weights_alone_is_noticed(saved, change, name):
    model, x, path = saved
    twin = copy.deepcopy(model)
    change(twin)
    for _ in range(2):
        with pytest.raises(StaleCalibrationError, match=f"another function: {name} is"):
            twin.predict_set(x)
        load_calibration(twin, path)
    assert model.predict_set(x).lower.shape == (300, 1)


def test_an_attribute_that_changes_nothing_costs_one_more_pass_once(saved, monkeypatch):
    model, x, _ = saved
    before, calls, passes = model.predict_set(x), model.calls, []
    monkeypatch.setattr(Adapted, "passes", passes)
    model.note = "deployed"
    for _ in range(3):
        assert_same(model.predict_set(x), before, tolerance=0)
    assert (len(passes), model.calls) == (4, calls + 3)  # what the further pass wrote is undone


def test_a_weight_that_is_never_used_may_differ_until_it_is(saved):
    model, x, path = saved
    before = model.predict_set(x)
    model.adapters["second"].reset_parameters()
    model.adapters["third"] = nn.Linear(4, 4)
    load_calibration(model, path)
    assert_same(model.predict_set(x), before, tolerance=0)
    with pytest.raises(StaleCalibrationError):
        model.predict_set(x[:7])


def test_a_weight_is_used_even_if_its_module_is_never_called(saved):
    model, _, path = saved
    model.tied.reset_parameters()
    with pytest.raises(StaleCalibrationError):
        load_calibration(model, path)


def test_a_frozen_weight_counts_even_if_the_state_dict_leaves_it_out():
    class Partial(Adapted):
        def state_dict(self, *args, **kwargs):
            return {name: value for name, value in super().state_dict(*args, **kwargs).items() if "net.0" not in name}

    model, (_, x, y) = Partial(), regression()
    calibrated(model, loader(x, y)).net[0].reset_parameters()
    with pytest.raises(StaleCalibrationError):
        model.predict_set(x)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_weights_can_still_be_resized(dtype):
    """As a quantisation observer or an offloading library does."""
    model, x = nn.Linear(4, 1).to(dtype), torch.randn(200, 4)
    model.register_buffer("seen", torch.zeros(2, dtype=torch.long))
    ConformalHead([(x, torch.randn(200, 1))]).calibrate(model)
    model.predict_set(x[:1])
    assert all(each.untyped_storage().resizable() for each in model.state_dict().values())
    model.seen.resize_(1000).zero_()
    with pytest.raises(StaleCalibrationError):
        model.predict_set(x[:1])


class Configured(L.LightningModule):
    def __init__(self, gain=1.0):
        super().__init__()
        self.save_hyperparameters()
        same, self.ids, self.password = nn.ReLU(), ["patient-17"], "hunter2"
        self.net = nn.Sequential(nn.Linear(4, 8), same, nn.Linear(8, 8), same, nn.Linear(8, 1), nn.LeakyReLU(0.5))
        self.smooth = nn.Conv1d(1, 1, 3, padding=np.int64(1))
        self.register_buffer("spread", torch.ones(1), persistent=False)
        self.config = SimpleNamespace(factor=1.0, deeper={"factor": 1.0, "unused": object()}, key="sk-0123456789")
        self.tensor, self.number, self.array, self.act = torch.ones(1), np.float64(1), np.ones(1, "f"), torch.tanh

    def forward(self, x):
        factor = self.hparams.gain * self.config.factor * self.config.deeper["factor"] * float(self.number)
        x = self.smooth(self.act(x)[:, None])[:, 0]
        return self.net(x) * factor * self.spread * self.tensor * torch.from_numpy(self.array)


@pytest.fixture
def configured(tmp_path):
    model, (_, x, y) = Configured(), regression()
    model.net[4].bias.data -= 1
    save_calibration(calibrated(model, [(x, y + model(x).detach())]), tmp_path / "c.pt")
    return model, x, tmp_path / "c.pt"


CHANGES = {
    "a hyperparameter": lambda model: model.hparams.update(gain=3.0),
    "a configuration": lambda model: setattr(model.config, "factor", 3.0),
    "deep in a configuration": lambda model: model.config.deeper.update(factor=3.0),
    "a passing buffer": lambda model: model.spread.fill_(3),
    "a tensor": lambda model: model.tensor.fill_(3),
    "an array": lambda model: model.array.fill(3),
    "a NumPy number": lambda model: setattr(model, "number", np.float64(3)),
    "a function": lambda model: setattr(model, "act", lambda x: 3 * x),
    "another activation": lambda model: model.net.__setitem__(5, nn.Softplus()),
    "an added layer": lambda model: model.net.append(nn.Softplus()),
    "a removed layer": lambda model: model.net.pop(5),
    "a layer's setting": lambda model: vars(model.smooth).update(padding=(2,), dilation=(2,)),
    "a hook": lambda model: model.net.register_forward_hook(lambda _, __, output: 3 * output),
}


@pytest.mark.parametrize("change", CHANGES)
def test_whatever_else_shapes_the_function_is_noticed_and_left_as_it_is(configured, change):
    model, x, path = configured
    CHANGES[change](model)
    changed = model(x)
    for _ in range(2):
        with pytest.raises(StaleCalibrationError, match="another function"):
            model.predict_set(x)
        load_calibration(model, path)
    assert torch.equal(model(x), changed)


def test_a_warm_up_with_zeros_does_not_hide_a_factor(tmp_path):
    class Scaling(nn.Linear):
        factor = 1.0

        def forward(self, x):
            return super().forward(self.factor * x)

    (_, x, y), model = regression(), Scaling(4, 1)
    model.factor = 1.0
    save_calibration(calibrated(model, loader(x, y)), tmp_path / "c.pt")
    model.factor = 5.0
    for _ in range(2):
        for _ in range(3):
            model.predict_set(torch.zeros(300, 4))
        with pytest.raises(StaleCalibrationError, match="factor"):
            model.predict_set(x[:1])
        load_calibration(model, tmp_path / "c.pt")
    assert model.factor == 5.0


def test_noise_in_forward_does_not_hide_a_change():
    (net, x, y), noisy = regression(), lambda output: output + 0.01 * torch.randn_like(output)
    model = calibrated(Wrapped(nn.Sequential(net, nn.LeakyReLU(1.0)), noisy), loader(x, y))
    model.note = "deployed"
    model.predict_set(x)
    model.inner[1].negative_slope = -20.0
    with pytest.raises(StaleCalibrationError, match="another function"):
        model.predict_set(x)


def test_a_buffer_that_half_precision_has_rounded_is_the_same(configured):
    model, x, _ = configured
    model.spread.fill_(1.0039)
    calibrated(model, [(x, model(x).detach() + torch.randn(300, 1))])
    model.spread.copy_(model.spread.bfloat16())
    assert model.predict_set(x).lower.shape == (300, 1)


def test_changes_that_leave_the_function_alone_are_accepted(configured):
    model, x, path = configured
    assert not any(text in path.read_bytes() for text in (b"sk-0123456789", b"patient-17", b"hunter2"))
    before = model.predict_set(x)
    assert_same(model.predict_set(x), before, tolerance=0)
    model.net.append(nn.Dropout())
    model.net.register_forward_hook(lambda *_: None)
    model.hparams.lr, model.config.epochs, model.act = 0.1, 3, lambda x: x.tanh()
    load_calibration(model, path)
    assert_same(model.predict_set(x), before, tolerance=0)


class Remembering(nn.Module):
    """Keeps what it has learned outside its state dict, as a Gaussian process does."""

    def __init__(self):
        super().__init__()
        self.head, self.memory = nn.Linear(400, 1), (torch.randn(400, 4),)
        self.helper = Gain(np.ones(400, "f"))

    def forward(self, x):
        return self.head(self.helper(x @ self.memory[0].T))


class Gain:
    def __init__(self, values):
        self.values = values

    def __call__(self, x):
        return x * torch.from_numpy(self.values)


@pytest.mark.parametrize(
    "change",
    [
        lambda model: model.memory[0].mul_(2),
        lambda model: model.memory[0].data.mul_(2),
        lambda model: setattr(model, "memory", (torch.randn(400, 4),)),
        lambda model: model.helper.values.fill(2),
        lambda model: setattr(model, "helper", Gain(np.zeros(400, "f"))),
    ],
)
def test_state_outside_the_state_dict_is_noticed(change):
    model, (_, x, y) = Remembering(), regression()
    calibrated(model, loader(x, y)).predict_set(x)
    model.results = [torch.randn(1000)]
    model.predict_set(x)
    change(model)
    with pytest.raises(StaleCalibrationError, match="another function"):
        model.predict_set(x)


def test_a_file_knows_a_large_plain_tensor_and_holds_no_input(tmp_path):
    model, other, (_, x, y) = Remembering(), Remembering(), regression()
    save_calibration(calibrated(model, loader(x, y)), path := tmp_path / "c.pt")
    assert x[0].numpy().tobytes() not in path.read_bytes()
    other.load_state_dict(model.state_dict())
    load_calibration(other, path)
    with pytest.raises(StaleCalibrationError, match="memory"):
        other.predict_set(x)
    other.memory = (model.memory[0].clone(),)
    assert_same(other.predict_set(x), model.predict_set(x))


class Constrained(nn.Linear):
    def forward(self, x):
        self.weight.data = self.weight.data.renorm(2, 0, 0.1)
        return super().forward(x)


def test_weights_that_forward_rewrites_are_stale_only_if_something_else_changes_them(tmp_path):
    def made():
        torch.manual_seed(1)
        return nn.Sequential(nn.Embedding(40_000, 4, max_norm=1.0), nn.Flatten(), Constrained(8, 1)).eval()

    model, x = made(), torch.randint(40_000, (900, 2))
    save_calibration(calibrated(model, loader(x[:300], torch.randn(300, 1))), tmp_path / "c.pt")
    torch.testing.assert_close(model.state_dict(), made().state_dict(), rtol=0, atol=0)
    load_calibration(other := made(), tmp_path / "c.pt")
    for each in (model, other):
        first = each.predict_set(x[300:600])
        each(x[600:])
        assert_same(each.predict_set(x[300:600]), first)
        with torch.no_grad():
            each[0].weight[5:50].neg_()
        with pytest.raises(StaleCalibrationError):
            each.predict_set(x[300:600])


def test_a_buffer_that_is_not_persistent_may_hold_statistics():
    model, x, y = regression()
    model.register_buffer("tested", torch.zeros(()), persistent=False)
    wanted = calibrated(model, [(x, y)]).predict_set(x)
    model.tested += 1
    assert_same(model.predict_set(x), wanted)
