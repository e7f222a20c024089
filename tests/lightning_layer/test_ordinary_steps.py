"""Ordinary training steps: watching them harms nothing, and warns only where the sets are spoiled."""

import copy
import warnings

import pytest
import torch
from torch import nn
from torch.nn.functional import dropout, mse_loss

from tests.lightning_layer.modules import CALIBRATION, TEST, TRAINING, Module, head, trainer
from tests.model.toys import assert_same, loader, untuned
from torch_speedcp import CalibrationWarning, ConformalHead, load_calibration, save_calibration

pytestmark = pytest.mark.filterwarnings("error::torch_speedcp.CalibrationWarning")


def fit(folder, model, callback=None, training=TRAINING, validation=None, **settings):
    fitter = trainer(folder, callback or head(), **{"max_epochs": 1, "enable_checkpointing": False, **settings})
    fitter.fit(model, loader(*(tensor.clone() for tensor in training)), validation and loader(*validation))


def preparing_in_training(prepare):
    class Preparing(Module):
        def training_step(self, batch):
            return mse_loss(self(prepare(batch[0])), batch[1])

    return Preparing()


AUGMENTATIONS = {
    "noise": lambda x: x + 0.5 * torch.randn_like(x),
    "mixup": lambda x: (x + x.roll(1, 0)) / 2,
    "flip": lambda x: x.flip(1),
    "masking": lambda x: x * (torch.rand_like(x) < 0.3),
    "dropout": lambda x: dropout(x, 0.2),
    "gain": lambda x: x * (0.5 + torch.rand(len(x), 1)),
}


@pytest.mark.parametrize("name", AUGMENTATIONS)
def test_an_augmentation_is_not_warned_of(tmp_path, name):
    fit(tmp_path, model := preparing_in_training(AUGMENTATIONS[name]))
    assert model.predict_set(TEST).lower.shape == (200, 1)


@pytest.mark.filterwarnings("ignore:.*different units")
@pytest.mark.parametrize("prepare", [lambda x: x.flip(1) / 255, lambda x: x - 2 + 0.1 * torch.randn_like(x)])
def test_a_change_of_units_is_warned_of_also_beside_an_augmentation(tmp_path, prepare):
    with pytest.warns(CalibrationWarning, match="training_step computes something else"):
        fit(tmp_path, preparing_in_training(prepare))


VALIDATIONS = {
    "a mirror image first": lambda model, x: (model(x.flip(1)) + model(x)) / 2,
    "noise": lambda model, x: model(x + 0.05 * torch.randn_like(x)),
    "repeated rows": lambda model, x: model(x.repeat(5, 1)),
    "chunks": lambda model, x: [model(chunk) for chunk in x.split(8)],
    "vmap": lambda model, x: torch.vmap(model.net[0])(x),
    "a trace": lambda model, x: torch.jit.trace(model.net, x),
}


@pytest.mark.filterwarnings("error::torch.jit.TracerWarning")
@pytest.mark.parametrize("name", VALIDATIONS)
def test_a_validation_step_may_call_the_network_in_other_ways(tmp_path, name):
    class Validating(Module):
        def validation_step(self, batch):
            VALIDATIONS[name](self, batch[0])

    fit(tmp_path, model := Validating(), validation=TEST)
    assert model.predict_set(TEST).lower.shape == (200, 1)


def test_a_compiled_loss_is_compiled_as_often_as_without_the_callback(tmp_path):
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    @torch.compile(backend=backend, fullgraph=True)
    def loss(net, x, y):
        return mse_loss(net(x), y)

    class Compiling(Module):
        def training_step(self, batch):
            return loss(self.net, *batch)

    fit(tmp_path, Compiling(), training=[tensor[:192] for tensor in TRAINING])
    assert len(graphs) == 1


def log_activity(module, hidden):
    module.log("activity", hidden.mean())


@pytest.mark.parametrize("helper", ["a function", "a method named like a step"])
def test_a_helper_of_forward_may_log(tmp_path, helper):
    class ByFunction(Module):
        def forward(self, x):
            log_activity(self, x)
            return self.net(x)

    class ByMethod(Module):
        def forward(self, x):
            return self.encode_step(x)

        def encode_step(self, x):
            self.log("activity", x.mean())
            return self.net(x)

    fit(tmp_path, model := ByFunction() if helper == "a function" else ByMethod())
    assert model.predict_set(TEST).lower.shape == (200, 1)
    assert "log" not in vars(model)


class Pooling(Module):
    """Its steps take batches in the order that ``unpack`` names, and call the network as ``call`` does."""

    def __init__(self, unpack, call):
        super().__init__()
        self.unpack = unpack
        self.call = call

    def forward(self, x, scale):
        return self.net(x) * scale.reshape(-1, 1)

    def training_step(self, batch):
        x, scale, y = self.unpack(*batch)
        return mse_loss(self.call(self, x, scale), y)

    def validation_step(self, batch):
        self.training_step(batch)


CALLS = {
    "by position": lambda model, x, scale: model(x, scale),
    "by name": lambda model, x, scale: model(scale=scale, x=x),
    "forward itself": lambda model, x, scale: model.forward(x, scale),
}


@pytest.mark.parametrize("call", CALLS)
@pytest.mark.parametrize("with_a_trainer", [False, True])
def test_the_step_tells_an_input_from_the_target(tmp_path, call, with_a_trainer):
    x, y = CALIBRATION
    scale = 0.5 + torch.rand(len(x))

    def calibrate(unpack, *batch):
        model = Pooling(unpack, CALLS[call])
        callback = ConformalHead(loader(*batch), calibrator=untuned())
        if with_a_trainer:
            fit(tmp_path, model, callback, training=batch)
        else:
            callback.calibrate(model)
        assert "forward" not in vars(model)
        return model

    with pytest.raises(ValueError, match=r"item 1 .* could be the target"):
        calibrate(lambda x, y, scale: (x, scale, y), x, y, scale)
    sets = calibrate(lambda x, scale, y: (x, scale, y), x, scale, y).predict_set((x, scale))
    assert 0.85 < sets.covers(y).double().mean() < 0.96


def test_a_training_step_alone_settles_an_optional_input_and_a_choice_of_keys():
    class Scaling(Module):
        def forward(self, x, scale=None):
            return self.net(x) if scale is None else self.net(x) * scale

        def training_step(self, batch):
            return mse_loss(self(*batch[:2]), batch[2])

    class Viewing(Module):
        def training_step(self, batch):
            return mse_loss(self(batch["clean"]), batch["y"])

    x, y = CALIBRATION
    ConformalHead([(x, torch.full_like(y, 2.0), y)], calibrator=untuned()).calibrate(model := Scaling().eval())
    torch.testing.assert_close(model.predict_set((x, torch.full_like(y, 2.0))).prediction, 2 * model(x))
    ConformalHead([{"noisy": -x, "clean": x, "y": y}], calibrator=untuned()).calibrate(model := Viewing().eval())
    torch.testing.assert_close(model.predict_set({"clean": x}).prediction, model(x))


@pytest.mark.parametrize("kind", ["a frozen bfloat16 layer", "inputs in float16"])
def test_a_model_that_trains_only_under_autocast(tmp_path, kind):
    model = Module()
    model.net = nn.Sequential(nn.Linear(4, 8), nn.Tanh(), nn.Linear(8, 1))
    x, y = CALIBRATION
    if kind == "inputs in float16":
        x = x.half()
    else:
        model.net[0].bfloat16().requires_grad_(False)
    restored = copy.deepcopy(model)
    fit(tmp_path, model, ConformalHead(loader(x, y), calibrator=untuned()), training=(x, y), precision="bf16-mixed")
    sets = model.predict_set(x)
    with torch.autocast("cpu", torch.bfloat16):
        torch.testing.assert_close(sets.prediction.float(), model(x).float())

    save_calibration(model, tmp_path / "calibration.pt")
    restored.load_state_dict(model.state_dict())
    load_calibration(restored, tmp_path / "calibration.pt")
    assert_same(restored.predict_set(x), sets)
    with torch.autocast("cpu", torch.bfloat16):  # a request in a training step leaves its gradients whole
        restored.predict_set(x)
        restored(x).sum().backward()
    assert restored.net[2].weight.grad is not None


def test_a_model_that_can_do_without_autocast_does(tmp_path):
    with warnings.catch_warnings(action="ignore"):
        fit(tmp_path, model := Module(), precision="bf16-mixed")
    torch.testing.assert_close(model.predict_set(TEST).prediction, model.eval()(TEST[0]))
