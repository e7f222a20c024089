"""The public ``SetPredictor``: how one gets it, and what it takes."""

import gc
import inspect
import subprocess
import sys
import weakref
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import torch_speedcp
from tests.lightning_layer.modules import TRAINING, Module, head, trainer
from tests.model.toys import assert_same, calibrated, classification, loader, regression, untuned
from torch_speedcp import CalibrationWarning, ConformalHead, SetPredictor, load_calibration, save_calibration


def test_each_way_to_calibrate_gives_the_models_predictor(tmp_path):
    model, x, y = regression()
    callback = ConformalHead(loader(x, y), calibrator=untuned())
    with pytest.raises(RuntimeError, match="no calibrated model"):
        _ = callback.predictor
    inspect.getmembers(callback)
    predictor = callback.calibrate(model)
    assert isinstance(predictor, SetPredictor)
    assert predictor is model.predict_set is callback.predictor
    save_calibration(model, tmp_path / "c.pt")
    assert load_calibration(model, tmp_path / "c.pt") is model.predict_set
    members = {name for name in dir(predictor) if not name.startswith("_")}
    assert members == {"calibrators", "cdf", "layer", "p_values", "quantiles", "summary", "update"}


def test_the_head_has_the_predictor_of_a_fit_but_keeps_no_other_model_alive(tmp_path):
    callback = head()
    trainer(tmp_path, callback, max_epochs=1).fit(Module(), loader(*TRAINING))
    gc.collect()
    assert len(callback.predictor(TRAINING[0][:3])) == 3
    model = Module()
    callback.calibrate(model)
    reference = weakref.ref(model)
    del model
    gc.collect()
    assert reference() is None


@pytest.mark.parametrize(
    "second", [torch.ones(1), torch.tensor([True]), torch.tensor(1.0), 0.5, 2, "no", [True], np.ones(1)]
)
def test_only_a_truth_value_stands_as_randomize(second):
    model, x, y = regression()
    calibrated(model, loader(x, y))
    with pytest.raises(ValueError, match="must be True, False or None.*by name"):  # noqa: RUF043
        model.predict_set(x[:1], second)
    for value in (False, np.False_, 0, None):
        assert_same(model.predict_set(x, value), model.predict_set(x), tolerance=0)


@pytest.mark.parametrize("make", [regression, classification])
def test_a_loader_gives_the_sets_of_all_its_rows(make):
    model, x, y = make()
    predictor = calibrated(model, loader(x, y)).predict_set
    random_state = torch.get_rng_state()
    for batches in (loader(x, y), loader(x), DataLoader(x, 64)):
        assert_same(predictor(batches), predictor(x))
    assert torch.equal(torch.get_rng_state(), random_state)
    for by_loader, at_once in zip(*(predictor(rows, alpha=[0.3, 0.1]) for rows in (loader(x), x)), strict=True):
        assert_same(by_loader, at_once)
    with pytest.warns(CalibrationWarning, match="shuffles"):
        predictor(loader(x, shuffle=True))
    with pytest.raises(ValueError, match="empty"):
        predictor(loader(x[:0]))
    with pytest.raises(TypeError, match="one at a time"):
        predictor.p_values(loader(x, y))


class Named(nn.Linear):
    def forward(self, x):
        return super().forward(x)


@pytest.fixture
def grouped():
    """A model whose groups and features are in the batch, beside its input."""
    _, x, y = regression()
    batch = {"x": x, "y": y, "region": np.where(x[:, 0] > 0, "north", "south").tolist(), "age": torch.rand(300, 1)}
    options = {"groups": lambda batch: batch["region"], "features": lambda batch: batch["age"], "distribution": True}
    predictor = calibrated(Named(4, 1), [batch], **options).predict_set
    return predictor, batch, {"groups": batch["region"], "features": batch["age"]}


def test_groups_and_features_may_be_passed_directly(grouped):
    predictor, batch, values = grouped
    x = batch["x"]
    expected = predictor(batch)
    assert_same(predictor(x, **values), expected, tolerance=0)
    assert_same(predictor(x=x, **values), expected, tolerance=0)
    assert_same(predictor(DataLoader(x, 64), **values), expected)
    assert not torch.equal(predictor(batch, groups=batch["region"][::-1]).cutoff, expected.cutoff)
    assert torch.equal(predictor.quantiles(x, [0.5], **values), predictor.quantiles(batch, [0.5]))
    assert torch.equal(predictor.cdf(x, 0.0, **values), predictor.cdf(batch, 0.0))
    assert len(predictor.update({"x": x, "y": batch["y"]}, **values).group_coverage) == 2


def test_values_that_cannot_be_matched_with_the_rows_are_refused(grouped):
    predictor, batch, values = grouped
    x = batch["x"]
    for rows in (x[:9], DataLoader(x[:99], 64), DataLoader(x.repeat(2, 1), 64)):
        with pytest.raises(ValueError, match=r"groups=.*300"):
            predictor(rows, **values)
    with pytest.raises(ValueError, match="shuffle=False"):
        predictor(DataLoader(TensorDataset(x), 64, shuffle=True), **values)
    with pytest.raises(ValueError, match="made without one"):
        calibrated(Named(4, 1), [(x, batch["y"])]).predict_set(x, groups=values["groups"])


def test_an_input_or_a_key_named_features_or_groups_keeps_its_meaning():
    class TakesFeatures(nn.Linear):
        def forward(self, features):
            return super().forward(features)

    _, x, y = regression()
    batch = {"features": x, "groups": torch.arange(300), "y": y}
    predictor = calibrated(TakesFeatures(4, 1), [batch], groups=lambda batch: batch["groups"] % 2).predict_set
    assert_same(predictor(features=x, groups=batch["groups"]), predictor(batch), tolerance=0)


USERS_SCRIPT = """
from typing import assert_type

import torch
from torch_speedcp import ConformalHead, Intervals, LabelSets, SetPredictor, UpdateReport, load_calibration

model = torch.nn.Linear(2, 1)
x = torch.randn(9, 2)
head = ConformalHead([(x, x[:, :1])])
predictor = assert_type(head.calibrate(model), SetPredictor)
assert_type(head.predictor, SetPredictor)
assert_type(load_calibration(model, "calibration.pt"), SetPredictor)
sets = assert_type(predictor(x, alpha=0.2), Intervals | LabelSets)
assert_type(predictor(x, alpha=[0.1, 0.2]), list[Intervals | LabelSets])
assert_type(sets.covers(x), torch.Tensor)
assert_type(predictor.update((x, x), sets=sets), UpdateReport)
if isinstance(sets, Intervals):
    assert_type(sets[:3].lower, torch.Tensor)
predictor(x, 0.5)  # type: ignore[call-overload]
predictor.no_such_method()  # type: ignore[attr-defined]
"""

# Reading torch's own types takes mypy a minute, and none of ours depends on them.
MYPY_SETTINGS = """
[mypy]
warn_unused_ignores = True
follow_imports = skip
ignore_missing_imports = True
[mypy-torch_speedcp.*]
follow_imports = silent
"""


def test_a_users_script_passes_mypy(tmp_path):
    pytest.importorskip("mypy")
    (tmp_path / "script.py").write_text(USERS_SCRIPT)
    (tmp_path / "mypy.ini").write_text(MYPY_SETTINGS)
    command = [sys.executable, "-m", "mypy", "--no-site-packages", "--config-file", tmp_path / "mypy.ini"]
    command += ["--cache-dir", tmp_path / "cache", tmp_path / "script.py"]
    done = subprocess.run(command, capture_output=True, text=True, cwd=Path(torch_speedcp.__file__).parent.parent)
    assert done.returncode == 0, done.stdout
