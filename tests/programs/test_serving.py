"""Programs that serve a calibrated model and work with its results."""

import dataclasses
import json
import pickle
from concurrent.futures import ThreadPoolExecutor

import torch
from torch import nn

from torch_speedcp import ConformalHead, ConformalLayer
from torch_speedcp.scores import RegressionScore

from .common import (
    HELD_OUT_ROWS,
    TEST_ROWS,
    assert_coverage,
    assert_good_intervals,
    assert_serves_its_own_targets,
    classification_rows,
    held_out_for,
    loader,
    mlp,
    noisy,
)


def calibrated_mlp(**options):
    model = mlp().eval()
    ConformalHead(held_out_for(model), **options).calibrate(model)
    return model


def test_threads_get_the_answers_of_a_single_caller():
    model = calibrated_mlp()
    requests = list(torch.randn(24, 3, 4))

    def answer(x):
        with torch.inference_mode():
            model(x)
            return model.predict_set(x, randomize=False).upper

    with ThreadPoolExecutor(4) as pool:
        answers = list(pool.map(answer, requests))
    torch.testing.assert_close(answers, [answer(x) for x in requests])


def test_requests_under_autocast_and_in_another_dtype():
    model = calibrated_mlp()
    x = torch.randn(TEST_ROWS, 4)
    y = noisy(model(x))
    with torch.autocast("cpu", dtype=torch.bfloat16):
        assert_good_intervals(model.predict_set(x), y)
    model.double()
    assert_good_intervals(model.predict_set(x.double()), y)


def test_tracing_and_compiling_a_calibrated_model():
    model = calibrated_mlp()
    x = torch.randn(5, 4)
    torch.testing.assert_close(torch.jit.trace(model, x)(x), model(x))
    torch.testing.assert_close(torch.jit.script(model)(x), model(x))
    assert_serves_its_own_targets(torch.compile(model, backend="eager"))


def test_saliency_maps_between_requests():
    model = calibrated_mlp()
    x = torch.randn(5, 4, requires_grad=True)
    output = model(x)
    intervals = model.predict_set(x)
    output.sum().backward()
    assert x.grad.abs().sum() > 0
    assert intervals.lower.numpy().shape == (5, 1)
    assert_serves_its_own_targets(model)


def test_results_are_tested_for_truth_pickled_and_sent_as_json():
    model = calibrated_mlp()
    x = torch.randn(3, 4)
    inner, outer = model.predict_set(x, alpha=[0.2, 0.05])
    assert inner
    assert (outer.size >= inner.size).all()
    assert inner in [inner, outer]
    torch.testing.assert_close(pickle.loads(pickle.dumps(inner)).upper, inner.upper)
    torch.testing.assert_close(dataclasses.asdict(inner)["upper"], inner.upper)
    clipped = dataclasses.replace(inner, lower=inner.lower.clamp(min=0))
    assert (clipped.size <= inner.size).all()
    reply = json.loads(json.dumps({"lower": inner.lower.tolist(), "alpha": inner.alpha}))
    assert reply["alpha"] == 0.2


def test_label_sets_are_turned_into_names_and_sent_for_review():
    model = nn.Linear(4, 3)
    model.load_state_dict({"weight": 4 * torch.eye(3, 4), "bias": torch.zeros(3)})
    ConformalHead(loader(*classification_rows(HELD_OUT_ROWS)), allow_empty=False).calibrate(model)
    x, y = classification_rows(TEST_ROWS)
    sets = model.predict_set(x)
    names = [[("cat", "dog", "bird")[label] for label in labels] for labels in sets.labels]
    assert [len(row) for row in names] == sets.size.tolist()
    assert json.loads(json.dumps(sets.labels)) == sets.labels
    assert sets.take(sets.size > 1).mask.sum(1).min() == 2
    assert sets.covers(y.numpy()).float().mean() > 0.83


def test_a_score_of_ones_own_with_a_constructor():
    class Relative(RegressionScore):
        def __init__(self, floor):
            self.floor = floor

        def score(self, output, target):
            return (target - output).abs() / (self.floor + output.abs())

        def interval(self, output, cutoff):
            margin = cutoff * (self.floor + output.abs())
            return output - margin, output + margin

    assert_serves_its_own_targets(calibrated_mlp(score=Relative(floor=2.0)))


def test_a_subclass_of_the_layer_lives_inside_the_served_module():
    class Bounds(ConformalLayer):
        def __init__(self):
            super().__init__(alpha=0.1)
            self.settings = {"unit": "kg"}

        def forward(self, z, output):
            intervals = super().forward(z, output, randomize=False)
            return torch.cat([intervals.lower, intervals.upper], dim=1)

    class Served(nn.Module):
        def __init__(self):
            super().__init__()
            self.net = mlp()
            self.bounds = Bounds()

        def forward(self, x):
            return self.bounds(x, self.net(x))

    model = Served()
    x = torch.randn(HELD_OUT_ROWS, 4)
    model.bounds.fit(x, model.net(x), noisy(model.net(x)))
    torch.save(model.state_dict(), "served.pt")

    served = Served()
    served.load_state_dict(torch.load("served.pt", weights_only=True))
    x = torch.randn(TEST_ROWS, 4)
    y = noisy(served.net(x))[:, 0]
    lower, upper = served(x).unbind(1)
    assert_coverage(((lower <= y) & (y <= upper)).float().mean())


def test_a_stream_with_late_targets_follows_a_rise_in_the_noise():
    model = calibrated_mlp()
    waiting = []
    for x in torch.randn(40, 25, 4):
        waiting.append((x, model(x).detach() + torch.randn(25, 1), model.predict_set(x)))
        if len(waiting) > 2:
            inputs, target, sets = waiting.pop(0)
            report = model.predict_set.update((inputs, target), sets=sets)
    assert report.alarm
    assert abs(report.recent_coverage - 0.9) < 4 * (0.09 / 200) ** 0.5
