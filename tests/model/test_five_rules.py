"""The five rules of docs/storage.md, each over single blocks and over random stacks of them."""

import gc
import io
import itertools
import warnings
import weakref

import numpy as np
import pytest
import torch
from hypothesis import example, given, settings
from hypothesis import strategies as st
from torch import nn

from tests.model.ordinary_modules import BLOCKS, Model, built, traces_on
from tests.model.toys import Wrapped, assert_same, calibrated, loader, network, regression
from torch_speedcp import (
    CalibrationWarning,
    ConformalHead,
    ConformalLayer,
    SpeedCP,
    StaleCalibrationError,
    load_calibration,
    save_calibration,
)
from torch_speedcp.baselines import SplitCP

pytestmark = pytest.mark.filterwarnings("ignore", "error:the model's .* has changed")

X = torch.randn(400, 4, generator=torch.Generator().manual_seed(1))
# The fourth is longer than any calibration batch.
REQUESTS = X[:130].split([5, 5, 1, 100, 5, 14])


def for_ordinary_models(test):
    """Run a test on each block alone, and on some random stacks."""
    for name in BLOCKS:
        test = example(blocks=[name])(test)
    stacks = st.lists(st.sampled_from(list(BLOCKS)), min_size=2, max_size=4)
    return settings(max_examples=6)(given(blocks=stacks)(test))


def calibrated_model(blocks):
    model = built(blocks)
    with warnings.catch_warnings(action="ignore"):
        ConformalHead(loader(X[:100], X[100:200, :1]), calibrator=SplitCP(), layer="head").calibrate(model)
    return model


def assert_requests_are_plain_passes(blocks, before_each):
    """Serve one model and run its twin plainly. Return the number of further passes that serving took."""
    served = calibrated_model(blocks)
    plain = calibrated_model(blocks)
    n_further = 0
    for seed, x in enumerate(REQUESTS):
        before_each(served)
        torch.manual_seed(seed)
        with torch.no_grad(), torch.compiler.set_stance("force_eager"):
            expected = plain(x)
        random_state = torch.get_rng_state()
        torch.manual_seed(seed)
        Model.n_passes = 0
        prediction = served.predict_set(x).prediction
        n_further += Model.n_passes - 1
        torch.testing.assert_close(prediction, expected, rtol=0, atol=0)
        torch.testing.assert_close(traces_on(served), traces_on(plain), rtol=0, atol=0)
        assert torch.equal(torch.get_rng_state(), random_state)
    return n_further


@for_ordinary_models
def test_a_request_is_one_plain_pass(blocks):
    def log_the_request(model):
        model.requests.append(torch.ones(1))

    assert assert_requests_are_plain_passes(blocks, log_the_request) == 0


@for_ordinary_models
def test_a_further_pass_leaves_no_trace(blocks):
    def raise_the_threshold(model):
        model.threshold *= 2

    assert assert_requests_are_plain_passes(blocks, raise_the_threshold) == len(REQUESTS)


@for_ordinary_models
def test_only_what_is_shown_to_be_another_function_is_refused(tmp_path_factory, blocks):
    path = tmp_path_factory.mktemp("rules") / "calibration.pt"
    model = calibrated_model(blocks)
    save_calibration(model, path)
    reloaded = built(blocks)
    load_calibration(reloaded, path)
    for served in (model, reloaded):
        with torch.no_grad(), torch.compiler.set_stance("force_eager"):
            served(X[:90])
        served.note = "deployed"
        served.predict_set(X[:5])
        served.temperature = 2.0
        with pytest.raises(StaleCalibrationError, match="temperature is 2.0 and was 1.0"):  # noqa: RUF043
            served.predict_set(X[:5])
        served.temperature = 1.0
        served.predict_set(X[:5])


@for_ordinary_models
def test_nothing_of_the_models_is_held(blocks):
    model = built(blocks)
    batch = (X[:100].clone(), X[100:200, :1].clone())
    model.spare = torch.ones(1000)
    ConformalHead([batch], calibrator=SplitCP(), layer="head").calibrate(model)
    model.note = "deployed"
    request = X[:5].clone()
    model.predict_set(request)
    tensors = [*batch, request, model.spare, *model.head.parameters(), *model.body[0].parameters()]
    storages = [weakref.ref(tensor.untyped_storage()) for tensor in tensors]
    del tensors, batch, request, model.spare, model.body[0]
    for parameter in model.head.parameters():
        parameter.data = parameter.data.clone()  # as a move to another device does
    if any(storage() is not None for storage in storages):
        gc.collect()
    assert [storage() for storage in storages] == [None] * len(storages)


@for_ordinary_models
def test_what_is_stored_opens_with_a_default_load(tmp_path_factory, blocks):
    model = built(blocks)
    labels = np.unique([3, 5, 9])
    model.index_of = {label: index for index, label in enumerate(labels)}
    model.odd = [np.float32(1), np.bool_(True), np.str_("a")], torch.Size([2]), {1, 2}, np.ones(3, np.float16)
    model.shape = torch.Size([2, 3])
    model.means = dict(zip("abc", labels / 2, strict=True))
    ConformalHead(loader(X[:100], X[100:200, :1]), alpha=np.float32(0.25), calibrator=SplitCP()).calibrate(model)
    path = tmp_path_factory.mktemp("rules") / "calibration.pt"
    save_calibration(model, path)
    assert torch.load(path, weights_only=True)["torch_speedcp"]["alpha"] == 0.25
    load_calibration(model, path)
    Model.n_passes = 0
    model.predict_set(X[:5])
    assert Model.n_passes == 1


def test_the_states_of_a_layer_and_of_a_calibrator_open_with_a_default_load():
    calibrator = SpeedCP(gamma=np.float32(1), lam=np.float64(1), seed=np.int64(1), group_alpha={np.int64(1): 0.2})
    layer = ConformalLayer(calibrator=calibrator, bounds=(np.float32(-9), np.float32(9)))
    layer.fit(X, X[:, 0], X[:, 1], groups=(X[:, 2] > 0).long())
    for owner in (layer, layer.calibrators[0]):
        file = io.BytesIO()
        torch.save(owner.state_dict(), file)
        assert torch.load(io.BytesIO(file.getvalue()), weights_only=True).keys() == owner.state_dict().keys()


def test_a_counter_is_soon_trusted_and_a_value_that_is_read_needs_many_rows():
    model = calibrated_model([])
    model.step = 0
    calibrated(model, loader(X[:100], X[100:200, :1]))
    Model.n_passes = 0
    for x in X[:30].split(1):
        model.step += 1
        model.predict_set(x)
    assert Model.n_passes == 30 + 8
    model.threshold = 10.0
    Model.n_passes = 0
    for x in X.split(100):
        model.predict_set(x)
    assert Model.n_passes == 4 + 3


def test_a_value_that_forward_reads_is_never_taken_for_a_counter():
    model = calibrated_model([])
    for threshold in range(10, 20):
        model.threshold = threshold
        model.predict_set(X)
    model.threshold = 0.5
    with pytest.raises(StaleCalibrationError, match="threshold"):
        model.predict_set(X)


def test_a_list_that_has_grown_is_warned_of_only_if_forward_reads_it():
    class Shifted(nn.Linear):
        def forward(self, x):
            if len(x) == 3:
                self.sizes.append(len(x))
            return super().forward(x) + sum(self.shifts)

    model = Shifted(4, 1)
    model.sizes = []
    model.shifts = [0.5]
    calibrated(model, loader(X[:100], X[100:200, :1]))
    model(X[:3])
    model.predict_set(X[:5])
    model.shifts.append(1.0)
    with pytest.warns(CalibrationWarning, match="shifts has changed.*forward reads it"):
        model.predict_set(X[:5])
    model.predict_set(X[:5])


def test_a_write_to_a_large_integer_is_noticed_beside_a_tensor_in_half_precision():
    model = built([]).bfloat16()
    model.register_buffer("scales", torch.ones(8).to(torch.float8_e4m3fn))
    model.offset = torch.full((1,), 1 << 20)
    model.rounded = torch.ones(1, dtype=torch.bfloat16)
    model.head.register_forward_hook(lambda _, __, output: output + model.offset % 2)
    calibrated(model, loader(X[:100].bfloat16(), X[100:200, :1])).predict_set(X[:5].bfloat16())
    model.offset += 1
    with pytest.raises(StaleCalibrationError, match="offset"):
        model.predict_set(X[:5].bfloat16())


def test_a_threshold_that_matters_for_few_rows_is_noticed_on_those():
    model = calibrated_model([])
    model.threshold = 10.0
    model.predict_set(X[:50])
    with pytest.raises(StaleCalibrationError, match="threshold"):
        model.predict_set(X[:1] + 20)


def remove_a_hook(model):
    model.head._forward_hooks.clear()


def replace_a_closure(model):
    model.after = lambda output: output


@pytest.mark.parametrize("change", [remove_a_hook, replace_a_closure])
def test_a_check_that_cannot_tell_warns_once_and_serves(change):
    """What has been replaced held a tensor, so it was not kept."""
    offset = torch.zeros(1)
    model = Wrapped(network(), lambda output: output + offset)
    model.head = model.inner[2]
    model.head.register_forward_hook(lambda _, __, output: output + offset)
    expected = calibrated(model, loader(X[:200], X[200:, :1])).predict_set(X)
    change(model)
    with pytest.warns(CalibrationWarning, match="cannot be told whether") as caught:  # noqa: PT031
        for step in range(3):
            model.step = step
            assert_same(model.predict_set(X), expected)
    assert len(caught) == 1


def test_noise_that_cannot_be_repeated_is_no_proof_of_a_change():
    clock = itertools.count()
    model = Wrapped(network(), lambda output: output + next(clock) % 7)
    model.note = "draft"
    calibrated(model, [(X[:200], X[200:, :1])])
    model.note = "deployed"
    with pytest.warns(CalibrationWarning, match="note has changed.*cannot be told"):
        model.predict_set(X[:5])
    model.predict_set(X[:5])


def test_tidying_up_after_calibration_is_neither_refused_nor_warned_of(tmp_path):
    model = built([])
    model.auxiliary = nn.Linear(8, 3)
    model.decoder = network()
    model.outputs = [torch.ones(3)]
    model.optimizer = torch.optim.Adam(model.parameters())
    model.path = "/data/secret.csv"
    expected = calibrated(model, loader(X[:200], X[200:, :1])).predict_set(X)
    model.auxiliary = nn.Identity()
    model.outputs.clear()
    model.optimizer = None
    del model.decoder, model.path
    for _ in range(3):
        assert_same(model.predict_set(X), expected)
        save_calibration(model, tmp_path / "c.pt")
        load_calibration(model, tmp_path / "c.pt")


def test_a_record_of_version_3_notices_what_it_noticed(tmp_path):
    model = calibrated_model(["quantised lstm"])
    save_calibration(model, tmp_path / "c.pt")
    content = torch.load(tmp_path / "c.pt", weights_only=True)
    state = content["torch_speedcp"]
    for key in ("carried_weights", "rounded_weights", "has_packed_objects"):
        del state[key]
    state["weights"] = {name: value for name, value in state["weights"].items() if "rnn" not in name}
    state["attributes"] = {key: state["attributes"][key] for key in ("values", "volatile", "tensors")}
    torch.save(content, tmp_path / "old.pt")
    load_calibration(model, tmp_path / "old.pt")(X)
    model.temperature = 2.0
    with pytest.raises(StaleCalibrationError, match="temperature"):
        model.predict_set(X)


class Doubling(nn.Module):
    def forward(self, x):
        return 2 * x


class Halving(nn.Module):
    def forward(self, x):
        return x / 2


@pytest.mark.parametrize(
    "change",
    [
        lambda model: setattr(model, "after", lambda output: 3 * output),
        lambda model: model.inner.__setitem__(3, Halving()),
        lambda model: model.inner[0]._forward_hooks.clear(),
        lambda model: setattr(model, "forward", model.inner.forward),
        lambda model: model.weights.__setitem__(70, 5.0),
        lambda model: model.stats.update(gain=2.0),
        lambda model: setattr(model, "optional", 2.0),
        lambda model: model.order.append("inner"),
        lambda model: model.steps.append(torch.neg),
        lambda model: model.steps.clear(),
    ],
)
def test_in_the_process_that_calibrated_code_and_objects_are_put_back_too(change):
    class Changeable(Wrapped):
        def forward(self, x):
            self.stats["calls"] += 1
            factor = self.stats["gain"] * max(self.weights) * getattr(self, "optional", 1.0) * len(self.order)
            for step in self.steps:
                x = step(x)
            return factor * super().forward(x)

    model = Changeable(network().append(Doubling()), lambda output: 2 * output)
    model.inner[0].register_forward_hook(lambda _, __, output: 2 * output)
    model.weights = [1.0] * 100
    model.stats = {"calls": 0, "gain": 1.0}
    model.order = ["inner"]
    model.steps = [lambda x: x + 1]
    calibrated(model, loader(X[:200], X[200:, :1])).predict_set(X)
    change(model)
    with pytest.raises(StaleCalibrationError, match="another function"):
        model.predict_set(X[:5])


class Interpolating(nn.Module):
    """Computes its coefficients from its data at the first pass and keeps them, as a Gaussian process does."""

    def __init__(self, n_points):
        super().__init__()
        self.head = nn.Linear(1, 1)
        self.set_data(torch.randn(n_points, 4), torch.randn(n_points, 1))

    def set_data(self, inputs, targets):
        self.inputs = (inputs,)
        self.targets = targets
        self.coefficients = None

    def forward(self, x):
        (inputs,) = self.inputs
        if self.coefficients is None:
            self.coefficients = torch.linalg.solve(inputs @ inputs.T + torch.eye(len(inputs)), self.targets)
        return self.head(x @ inputs.T @ self.coefficients)


@pytest.mark.parametrize("n_points", [20, 300])
@pytest.mark.parametrize("is_cached", [False, True])
@pytest.mark.parametrize("change", ["fewer", "very few", "more", "targets"])
def test_new_data_behind_a_cache_is_noticed(n_points, is_cached, change):
    model = calibrated(Interpolating(n_points), loader(X[:200], X[200:, :1]))
    (inputs,) = model.inputs
    if change == "fewer":
        model.set_data(inputs[:-10], model.targets[:-10])
    elif change == "very few":
        model.set_data(X[:5], X[:5, :1])
    elif change == "more":
        model.set_data(torch.cat([inputs, X[:50]]), torch.cat([model.targets, X[:50, :1]]))
    else:
        model.set_data(inputs, -model.targets)
    if is_cached:
        model(X)
    with pytest.raises(StaleCalibrationError, match="another function"):
        model.predict_set(X[:5])


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
def test_rounding_the_model_is_no_change(dtype, tmp_path):
    model, x, y = regression()
    model.register_buffer("table", torch.randn(1000), persistent=False)
    expected = calibrated(model, loader(x, y)).predict_set(x)
    save_calibration(model, tmp_path / "c.pt")
    with pytest.warns(CalibrationWarning, match="now computes in"):
        assert_same(load_calibration(model.to(dtype), tmp_path / "c.pt")(x), expected, tolerance=0.1)
    assert_same(model.float().predict_set(x), expected, tolerance=0.1)
    model[0].weight.data *= 1.02
    with pytest.raises(StaleCalibrationError):
        model.predict_set(x)


def test_the_packed_weights_of_a_quantised_lstm_identify_it(tmp_path):
    model = calibrated_model(["quantised lstm"])
    path = tmp_path / "c.pt"
    save_calibration(model, path)
    model.body[1].load_state_dict(BLOCKS["quantised lstm"]().state_dict())
    with pytest.raises(StaleCalibrationError):
        model.predict_set(X)
    with pytest.raises(StaleCalibrationError):
        load_calibration(model, path)
