import copy
import pickle
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import pytest
import torch
from torch import nn

from tests.model.toys import Wrapped, assert_same, classification, loader, regression
from tests.sets import made
from tests.simulation import assert_mean
from torch_speedcp import CalibrationWarning, Calibrator, ConformalHead, ConformalLayer, SpeedCP, save_calibration
from torch_speedcp.baselines import SplitCP
from torch_speedcp.scores import Absolute

KINDS = {
    "regression": (made.numbers, {}),
    "joint": (lambda n: made.numbers(n, 2), {"multi_target": "joint", "bounds": (-50, 50)}),
    "tails": (lambda n: made.numbers(n, 2), {"tails": (0.05, 0.1), "ignore_index": float("nan")}),
    "labels": (made.labels, {"score": "aps", "allow_empty": False}),
    "each class": (made.labels, {"groups": "label"}),
    "multilabel": (made.flags, {"task": "multilabel"}),
    "pixels": (lambda n: made.images(n, 3, 4), {}),
}


@pytest.mark.parametrize("make", [regression, classification])
def test_it_is_what_the_callback_fits(make):
    model, x, y = make()
    ConformalHead([(x, y)], alpha=0.2).calibrate(model)
    layer = ConformalLayer(alpha=0.2).fit(model[:2](x), model(x), y)
    assert type(model.predict_set.layer) is ConformalLayer
    assert_same(layer(model[:2](x).detach().numpy(), model(x).detach().numpy()), model.predict_set(x), tolerance=0)


@pytest.mark.parametrize("kind", KINDS)
def test_each_way_of_storing_it_carries_on_with_the_same_draws(kind, tmp_path):
    make, options = KINDS[kind]
    z, output, target = make(300)
    layer = ConformalLayer(**options).fit(z, output, target)
    layer(z, output)
    torch.save(layer.state_dict(), tmp_path / "layer.pt")
    restored = ConformalLayer()
    restored.load_state_dict(torch.load(tmp_path / "layer.pt", weights_only=True))
    twins = [
        restored,
        ConformalLayer.load(tmp_path / "layer.pt"),
        pickle.loads(pickle.dumps(layer)),
        copy.deepcopy(layer),
    ]
    expected = layer(z, output)
    for twin in twins:
        torch.testing.assert_close(vars(twin(z, output)), vars(expected), rtol=0, atol=0, equal_nan=True)
        assert twin.summary() == layer.summary()
    assert restored.fit(z, output, target).summary() == layer.summary()


def test_as_a_submodule_it_is_stored_with_its_parent_and_never_cast():
    z, output, target = made.numbers(200)
    parent = nn.ModuleDict({"sets": ConformalLayer(randomize=False).fit(z, output, target)})
    expected, twin = parent["sets"](z, output), nn.ModuleDict({"sets": ConformalLayer()})
    twin.load_state_dict(parent.half().state_dict())
    assert_same(twin["sets"](z, output), expected, tolerance=0)
    assert_same(torch.compile(twin["sets"], backend="eager")(z, output), expected, tolerance=0)


class Own(Absolute):
    pass


def test_own_code_comes_from_the_layers_options():
    z, output, target = made.numbers(200)
    state = ConformalLayer(score=Own()).fit(z, output, target).state_dict()
    with pytest.raises(ValueError, match="pass it again as score="):
        ConformalLayer().load_state_dict(state)
    (layer := ConformalLayer(score=Own())).load_state_dict(state)
    assert "Own()" in layer.summary()


@pytest.mark.parametrize("after", [nn.Identity(), nn.Softmax(1), nn.LogSoftmax(1), nn.Sigmoid()])
def test_a_models_file_serves_with_that_models_output(after, tmp_path):
    inner, x, y = classification()
    model = Wrapped(inner, after)
    ConformalHead(loader(x, y), randomize=False).calibrate(model)
    save_calibration(model, tmp_path / "c.pt")
    layer = ConformalLayer.load(tmp_path / "c.pt")
    assert_same(layer(inner[:2](x + 0.1), model(x + 0.1)), model.predict_set(x + 0.1), tolerance=1e-3)
    if not isinstance(after, nn.Identity):
        with pytest.raises(ValueError, match="the model's own output"):
            layer(inner[:2](x), inner(x))


def test_it_imports_no_lightning():
    script = """
import sys, torch, torch_speedcp
z = torch.randn(200, 2)
torch_speedcp.ConformalLayer().fit(z, z[:, 0], z.sum(1))(z, z[:, 0])
assert not {"lightning", "pytorch_lightning", "torchmetrics"} & set(sys.modules) and torch_speedcp.__version__
"""
    subprocess.run([sys.executable, "-c", script], check=True)


def test_bad_input_costs_no_earlier_fit():
    z, output, target = made.numbers(200)
    layer = ConformalLayer(randomize=False)
    with pytest.raises(RuntimeError, match="not fitted"):
        layer(z, output)
    before = layer.fit(z, output, target)(z, output)
    with pytest.raises(ValueError, match="target has 199 rows"):
        layer.fit(z, output, target[1:])
    with pytest.raises(ValueError, match="each calibration row had 1"):
        layer(z, output.repeat(1, 2))
    with pytest.raises(ValueError, match="z is 2 columns wide"):
        layer(z[:, :2], output)
    assert_same(layer(z, output), before, tolerance=0)


def test_a_layer_that_is_loaded_for_each_request_covers_as_one_that_is_not():
    def run(seed):
        z, output, target = made.labels(460)
        state = (
            ConformalLayer(score="aps", calibrator=SplitCP(randomize=True), seed=seed)
            .fit(z[:400], output[:400], target[:400])
            .state_dict()
        )
        for row in range(400, 460):
            (layer := ConformalLayer()).load_state_dict(state)
            yield bool(layer(z[row, None], output[row, None]).covers(target[row, None]))

    runs = torch.tensor([sum(run(seed)) / 60 for seed in range(25)])
    assert_mean(runs, 0.9, resolution=0.04)
    # With one draw for all requests, runs would differ by 0.2 or so. Independent draws give this much.
    assert runs.std() < 1.5 * (0.09 / 60 + 0.09 / 400) ** 0.5


def test_a_reloaded_calibrator_spreads_its_one_draw_over_rows():
    z = torch.randn(700, 2)
    state = SpeedCP(kernel=None).fit(z[:14], torch.rand(14)).state_dict()
    cutoffs = torch.cat([Calibrator.from_state_dict(state).cutoff(row[None]) for row in z[:300]])
    # With 14 rows, half of all draws give the 13th score and half the 14th.
    assert_mean((cutoffs == cutoffs.max()).double(), 0.5, resolution=0.11)


@pytest.mark.parametrize("kind", ["regression", "labels", "each class"])
def test_a_batch_gives_what_its_rows_give_singly(kind):
    make, options = KINDS[kind]
    z, output, target = make(300)
    whole, single = (ConformalLayer(**options).fit(z, output, target) for _ in range(2))
    cutoffs = torch.cat([single(z[row, None] * (1 + 1e-7), output[row, None]).cutoff for row in range(30)])
    torch.testing.assert_close(cutoffs, whole(z[:30], output[:30]).cutoff, rtol=0, atol=1e-4)


def test_threads_may_share_it_and_use_each_draw_once():
    z, output, target = made.numbers(300)
    layer = ConformalLayer().fit(z, output, target)
    requests = [
        (z[start::20], output[start::20], None, None, False, alpha) for start in range(20) for alpha in (0.1, 0.3)
    ]
    expected = [copy.deepcopy(layer)(*request) for request in requests]
    with ThreadPoolExecutor(4) as pool:
        for found, wanted in zip(pool.map(lambda request: layer(*request), requests), expected, strict=True):
            assert_same(found, wanted, tolerance=1e-9)
        list(pool.map(lambda request: layer(*request[:2]), requests))
    assert layer.calibrators[0].state_dict()["draws"]["position"] == 600


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")
def test_a_list_of_alphas_gives_nested_sets(kind):
    make, options = KINDS[kind]
    z, output, target = make(400)
    layer = ConformalLayer(**options).fit(z[:200], output[:200], target[:200])
    alone = copy.deepcopy(layer)(z[200:], output[200:], alpha=0.3)
    middle, narrow, wide = layer(z[200:], output[200:], alpha=[0.29, 0.3, 0.28])
    assert_same(narrow, alone, tolerance=1e-9)
    for inner, outer in ((narrow, middle), (middle, wide)):
        if hasattr(inner, "mask"):
            assert (outer.mask | ~inner.mask).all()
        else:
            assert (((outer.lower <= inner.lower) & (inner.upper <= outer.upper)) | (inner.lower > inner.upper)).all()
        assert outer.size.sum() > inner.size.sum()


def test_each_of_a_list_of_alphas_covers():
    def run(seed):
        z, output, target = made.labels(700)
        layer = ConformalLayer(score="aps", calibrator=made.fixed(seed=seed)).fit(z[:300], output[:300], target[:300])
        return [made.share(sets.covers(target[300:])) for sets in layer(z[300:], output[300:], alpha=(0.2, 0.1, 0.05))]

    assert_mean([run(seed) for seed in range(30)], [0.8, 0.9, 0.95], resolution=0.025)


@pytest.mark.parametrize(
    ("make", "options", "arguments"),
    [
        (made.numbers, {"outputs": "logits"}, {}),
        (made.numbers, {"first_label": 1}, {}),
        (made.labels, {"multi_target": "joint"}, {}),
        (made.numbers, {"calibrator": SplitCP()}, {"features": torch.ones(200)}),
        (made.numbers, {"calibrator": made.fixed()}, {"tuning": made.numbers(50)}),
        (made.numbers, {"calibrator": made.fixed(), "tune_fraction": 0.5}, {}),
        (made.numbers, {"tune_fraction": 0.5}, {"tuning": made.numbers(50)}),
    ],
)
def test_no_option_is_ignored_in_silence(make, options, arguments):
    with pytest.warns(CalibrationWarning, match="has no effect"):
        ConformalLayer(**options).fit(*make(200), **arguments)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda out, y: (out, 50 + 10 * y), "different units"),
        (lambda out, y: (20 * out, y), "different units"),
        (lambda out, y: (out, 100 * y), "different units"),
        (lambda out, y: (out, y.softmax(1)), "soft labels"),
        (lambda out, y: (out[:, 0], 0.05 + 0.9 * (y[:, 0] > 0)), "soft labels"),
        (lambda out, y: (out, y.sign()), "labels of ±1"),
        (lambda out, y: (out[:, 0], (y[:, 0] > 0).long().where(y[:, 1] > -1, -1)), "mark for unknown"),
    ],
)
def test_targets_that_were_probably_misread_are_warned_of(change, message):
    z, output, target = made.numbers(200, 3)
    with pytest.warns(CalibrationWarning) as caught:
        ConformalLayer(calibrator=SplitCP()).fit(z, *change(2 * output, target + output))
    assert any(message in str(each.message) for each in caught)


@pytest.mark.filterwarnings("error::torch_speedcp.CalibrationWarning")
def test_a_poor_model_or_counts_are_no_reason_to_warn_but_a_constant_embedding_is():
    z, output, target = made.numbers(200)
    for prediction, truth in ((0.01 * torch.randn(200), target), (output.exp(), torch.poisson(output.exp()))):
        ConformalLayer().fit(z, prediction, truth)
    with pytest.warns(CalibrationWarning, match="embedding is constant"):
        ConformalLayer().fit(torch.ones(200, 3), output, target)
