"""``summary()`` answers a user's questions, and what it says is true."""

import re
import warnings

import pandas as pd
import pytest
import torch

from torch_speedcp import CalibrationWarning, ConformalLayer, SpeedCP
from torch_speedcp._sets import fitting
from torch_speedcp.baselines import SplitCP
from torch_speedcp.scores import Absolute

ANIMALS = ["cat", "dog", "newt"]


def numbers(n, seed=0):
    generator = torch.Generator().manual_seed(seed)
    z = torch.randn(n, 3, generator=generator)
    return z, z[:, 0], z[:, 0] + (0.3 + z[:, 1].abs()) * torch.randn(n, generator=generator)


def labels(n, seed=0, sharpness=8.0, newt_bias=0.0):
    generator = torch.Generator().manual_seed(seed)
    z = torch.randn(n, 3, generator=generator)
    logits = sharpness * z + torch.tensor([0, 0, newt_bias])
    return z, logits, logits.softmax(1).multinomial(1, generator=generator)[:, 0]


def line(fitted, start):
    (text,) = [text for text in fitted.summary().splitlines() if text.startswith(start)]
    return text


def first_number(text):
    return float(re.search(r"\d+(\.\d+)?", text)[0])


@pytest.mark.parametrize("score", [None, "learned"])
def test_the_width_is_that_of_new_intervals(score):
    layer = ConformalLayer(score=score).fit(*numbers(1000))
    sizes = layer(*numbers(4000, seed=1)[:2]).size
    standard_error = float(sizes.std()) / 256**0.5
    assert first_number(line(layer, "set size")) == pytest.approx(float(sizes.mean()), abs=4 * standard_error)
    assert "at least 90% of the intervals hold their target" in line(layer, "guarantee")


def test_empty_sets_are_counted_and_the_advice_fills_them():
    layer = ConformalLayer().fit(*labels(1000, sharpness=40))
    new_rows = labels(4000, seed=1, sharpness=40)[:2]
    share = float((layer(*new_rows).size == 0).double().mean())
    assert share > 0.05
    standard_error = (share * (1 - share) / 256) ** 0.5
    assert first_number(line(layer, "empty sets")) / 100 == pytest.approx(share, abs=3 * standard_error)
    assert "allow_empty=False" in line(layer, "empty sets")

    filled = ConformalLayer(allow_empty=False).fit(*labels(1000, sharpness=40))
    assert line(filled, "empty sets").startswith("empty sets: none")
    assert filled(*new_rows).size.min() == 1


@pytest.mark.parametrize("calibrator", [SpeedCP(gamma=1, lam=1), SplitCP()])
def test_short_groups_are_named(calibrator):
    z, output, target = numbers(300)
    regions = ["north"] * 200 + ["south"] * 96 + ["isles"] * 4
    layer = ConformalLayer(calibrator=calibrator).fit(z, output, target, groups=regions)
    alone = calibrator.fit(z, (target - output).abs(), regions)
    for fitted in (layer, alone):
        assert "group 'isles' (has 4, needs 9)" in line(fitted, "short of rows")
        assert "south" not in line(fitted, "short of rows")
        assert "group 'south', has 96" in line(fitted, "groups")


@pytest.mark.parametrize("from_a_frame", [False, True])
def test_a_scarce_class_goes_by_its_name(from_a_frame):
    z, logits, target = labels(400, newt_bias=-100)
    layer = ConformalLayer(groups="label", classes=None if from_a_frame else ANIMALS)
    output = pd.DataFrame(logits.numpy(), columns=ANIMALS) if from_a_frame else logits
    with pytest.warns(CalibrationWarning, match="first 'newt' with 0"):
        layer.fit(z, output, target)
    assert "class 'newt' (has 0, needs 9)" in line(layer, "short of rows")


def test_a_predicted_class_goes_by_its_name_after_loading():
    fitted = ConformalLayer(groups="predicted_label", classes=ANIMALS).fit(*labels(400, newt_bias=-100))
    layer = ConformalLayer()
    layer.load_state_dict(fitted.state_dict())
    assert layer.summary() == fitted.summary()
    with pytest.warns(CalibrationWarning, match="its predicted class 'newt' has 0"):
        layer(torch.zeros(1, 3), torch.tensor([[0.0, 0.0, 9.0]]))


def test_a_class_with_its_own_level_goes_by_its_name():
    layer = ConformalLayer(groups="label", classes=ANIMALS, calibrator=SpeedCP(group_alpha={"dog": 0.05}))
    assert "95% in class 'dog'" in line(layer.fit(*labels(600)), "guarantee")


def test_recall_names_a_class_within_a_group():
    z, logits, target = labels(900, newt_bias=-100)
    subjects = torch.arange(900) // 10
    sites = ["east" if subject % 2 else "west" for subject in subjects]
    with warnings.catch_warnings(action="ignore"):
        layer = ConformalLayer(risk="recall", classes=ANIMALS).fit(z, logits, target, sites, subjects=subjects)
    assert "class 'newt' in group 'east' (has 0" in line(layer, "short of subjects")


@pytest.mark.parametrize("score", ["lac", "aps"])
def test_measuring_the_sets_consumes_no_draws(score, monkeypatch):
    rows = labels(400, sharpness=2)
    measured = ConformalLayer(score=score).fit(*rows)
    measured.summary()
    monkeypatch.setattr(fitting, "sample_for_outlook", lambda *_: None)
    unmeasured = ConformalLayer(score=score).fit(*rows)
    assert "not known" in line(unmeasured, "set size")
    assert torch.equal(measured(*rows[:2]).cutoff, unmeasured(*rows[:2]).cutoff)


def test_a_score_that_cannot_give_sets_still_calibrates():
    class Unfinished(Absolute):
        def interval(self, output, cutoff):
            raise NotImplementedError

    assert "not known" in line(ConformalLayer(score=Unfinished()).fit(*numbers(200)), "set size")
