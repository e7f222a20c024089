import copy
import io
import pickle
import subprocess
import sys

import pytest
import torch

from tests.model.toys import assert_same, calibrated, classification, loader, network, regression
from torch_speedcp import ConformalHead, StaleCalibrationError, load_calibration, save_calibration
from torch_speedcp._model.staleness import weights
from torch_speedcp.baselines import PCP, RLCP, NormalizedSplitCP, SplitCP


@pytest.fixture
def saved(tmp_path):
    model, x, y = regression()
    save_calibration(calibrated(model, loader(x, y)), tmp_path / "calibration.pt")
    return model, x, tmp_path / "calibration.pt"


def twin_of(model):
    twin = network(model[2].out_features)
    twin.load_state_dict(model.state_dict())
    return twin


@pytest.mark.parametrize(
    ("make", "options"),
    [
        (regression, {}),
        (lambda: regression(n_outputs=2), {}),
        (lambda: regression(n_outputs=2), {"multi_target": "joint", "bounds": (-50, 50)}),
        (classification, {"score": "raps", "groups": "predicted_label"}),
        *((classification, {"calibrator": kind()}) for kind in (SplitCP, NormalizedSplitCP, RLCP, PCP)),
    ],
)
@pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")
def test_a_loaded_calibration_carries_on_with_the_same_draws(make, options, tmp_path):
    model, x, y = make()
    ConformalHead(loader(x, y), **options).calibrate(model)
    model.predict_set(x)
    save_calibration(model, tmp_path / "new folder" / "c.pt")
    load_calibration(twin := twin_of(model), tmp_path / "new folder" / "c.pt")
    assert_same(twin.predict_set(x), model.predict_set(x), tolerance=0)
    assert twin.predict_set.summary() == model.predict_set.summary()


def test_own_code_is_asked_for_again(tmp_path):
    model, x, y = regression()
    code = {"groups": lambda batch: batch[0][:, 0] > 0}
    save_calibration(calibrated(model, loader(x, y), **code), tmp_path / "c.pt")
    with pytest.raises(ValueError, match="pass groups= again"):
        load_calibration(twin_of(model), tmp_path / "c.pt")
    load_calibration(twin := twin_of(model), tmp_path / "c.pt", **code)
    assert_same(twin.predict_set(x), model.predict_set(x))


def test_other_weights_are_refused(saved):
    model, _, path = saved
    other = network()
    with pytest.raises(StaleCalibrationError):
        load_calibration(other, path)
    assert not hasattr(other, "predict_set")
    model.load_state_dict(other.state_dict())
    with pytest.raises(StaleCalibrationError):
        save_calibration(model, path)


def step(model, **settings):
    model(torch.ones(1, 4)).sum().backward()
    torch.optim.Adam(model.parameters(), **settings).step()


@pytest.mark.parametrize(
    "change",
    [
        step,
        lambda model: step(model, fused=True),
        lambda model: model.load_state_dict(network().state_dict()),
        lambda model: model[0].weight.data.mul_(1.01),
        lambda model: model.__setitem__(2, torch.nn.Linear(12, 1)),
    ],
)
def test_changed_weights_raise_until_they_are_back(saved, change):
    model, x, _ = saved
    before, weights = model.predict_set(x), copy.deepcopy(model.state_dict())
    change(model)
    with pytest.raises(StaleCalibrationError, match="calibrate again"):
        model.predict_set(x)
    model.load_state_dict(weights)
    assert_same(model.predict_set(x), before, tolerance=0)


def test_a_write_through_data_to_any_tensor_is_noticed():
    model = torch.nn.Sequential(*(torch.nn.Linear(4, 4) for _ in range(20)), torch.nn.BatchNorm1d(4), network())
    x = torch.randn(50, 4)
    calibrated(model.requires_grad_(False), [(x, x[:, :1])])
    for tensor in (*model.parameters(), *model.buffers()):
        model.predict_set(x[:1])
        before = tensor.clone()
        tensor.data.add_(1)
        with pytest.raises(StaleCalibrationError):
            model.predict_set(x[:1])
        tensor.data.copy_(before)


def test_saving_spares_weights_in_another_format(saved, tmp_path):
    model, path = saved[0], tmp_path / "old.pt"
    torch.save(model.state_dict(), path, _use_new_zipfile_serialization=False)
    with pytest.raises(FileExistsError):
        save_calibration(model, path)
    torch.testing.assert_close(torch.load(path, weights_only=True), model.state_dict())


def test_unchanged_weights_are_not_hashed_on_each_call(saved, monkeypatch):
    model, x, _ = saved
    before = model.predict_set(x)
    monkeypatch.setattr(weights, "digest", None)
    assert_same(model.predict_set(x), before)


def through_torch_save(model):
    file = io.BytesIO()
    torch.save(model, file)
    return torch.load(io.BytesIO(file.getvalue()), weights_only=False)  # a whole module, written just above


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model)), through_torch_save])
def test_a_copy_predicts_with_its_own_weights(saved, clone):
    model, x, _ = saved
    before, twin = model.predict_set(x), clone(model)
    step(model)
    assert_same(twin.predict_set(x), before)
    assert_same(twin.to("cpu", torch.float64).predict_set(x), before)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda data: data[: len(data) // 2], "truncated"),
        (lambda data: b"", "truncated"),
        (lambda data: data[:9000] + bytes(64) + data[9064:], "damaged"),
    ],
)
def test_a_damaged_file_costs_no_calibration(saved, damage, message):
    model, x, path = saved
    before = model.predict_set(x)
    path.write_bytes(damage(path.read_bytes()))
    with pytest.raises(ValueError, match=message):
        load_calibration(model, path)
    assert_same(model.predict_set(x), before)


def test_a_newer_format_asks_for_an_upgrade(saved):
    model, _, path = saved
    content = torch.load(path, weights_only=True)
    content["torch_speedcp"]["format_version"] += 1
    torch.save(content, path)
    with pytest.raises(ValueError, match="upgrade torch_speedcp"):
        load_calibration(model, path)


def test_a_checkpoint_is_neither_overwritten_nor_mistaken(saved):
    model, _, path = saved
    torch.save(model.state_dict(), path)
    with pytest.raises(FileExistsError):
        save_calibration(model, path)
    with pytest.raises(ValueError, match="holds no calibration"):
        load_calibration(model, path)


KILLED_WHILE_WRITING = """
import os, signal, sys, torch
from torch_speedcp import load_calibration, save_calibration

model = torch.nn.Sequential(torch.nn.Linear(4, 12), torch.nn.Tanh(), torch.nn.Linear(12, 1))
model.load_state_dict(torch.load(sys.argv[2], weights_only=True))
load_calibration(model, sys.argv[1])
assert "lightning" not in sys.modules

def die(content, path):
    with open(path, "wb") as file:
        file.write(b"half")
    os.kill(os.getpid(), signal.SIGKILL)

torch.save = die
save_calibration(model, sys.argv[1])
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_kill_while_writing_leaves_the_old_file(saved):
    model, _, path = saved
    before, weights = path.read_bytes(), path.with_name("weights.pt")
    torch.save(model.state_dict(), weights)
    assert subprocess.run([sys.executable, "-c", KILLED_WHILE_WRITING, path, weights]).returncode == -9
    assert path.read_bytes() == before
