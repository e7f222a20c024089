"""A calibration belongs to a function, which is both more and less than a state dict."""

import copy

import pytest
import torch
from torch import nn

from tests.model.toys import assert_same, calibrated, loader, regression
from torch_speedcp import ConformalHead, StaleCalibrationError, load_calibration, save_calibration


class Adapted(nn.Module):
    temperature = 1.0

    def __init__(self):
        super().__init__()
        self.net, self.tied = regression()[0], nn.Embedding(4, 4)
        self.adapters = nn.ModuleDict({name: nn.Linear(4, 4) for name in ("first", "second")})
        self.active, self.scaling, self.note, self.calls = ["first"], {"first": 1.0, "second": 1.0}, "", 0

    def forward(self, x):
        self.calls += 1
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


def test_an_attribute_that_changes_nothing_costs_one_more_pass_once(saved):
    model, x, _ = saved
    before, calls, passes = model.predict_set(x), model.calls, []
    model.net.register_forward_hook(lambda *_: passes.append(1))
    model.note = "deployed"
    for _ in range(3):
        assert_same(model.predict_set(x), before, tolerance=0)
    assert (len(passes), model.calls) == (4, calls + 3)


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
