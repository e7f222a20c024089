"""Replacing an object whose members are not watched is noticed, and replacing it with an equal one is no change."""

import copy
import dataclasses
import datetime
import functools
import gc
import pathlib
import weakref
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
import torch
from torch import nn

from torch_speedcp import CalibrationWarning, ConformalHead, StaleCalibrationError, load_calibration, save_calibration

pytestmark = pytest.mark.filterwarnings("error::torch_speedcp.CalibrationWarning")

X = torch.randn(200, 4, generator=torch.Generator().manual_seed(0))


@dataclasses.dataclass(slots=True)
class Slotted:
    gain: object

    def read(self):
        return self.gain


def nested(gain):
    return SimpleNamespace(model=SimpleNamespace(head=SimpleNamespace(output=SimpleNamespace(gain=gain))))


def unregistered(gain):
    layer = nn.Linear(1, 1, bias=False)
    nn.init.constant_(layer.weight, gain)
    return layer


# Each kind is a function that puts a gain into an object, and one that reads it.
KEPT = {
    "slots": (Slotted, lambda value: value.gain),
    "method": (lambda gain: Slotted(gain).read, lambda value: value()),
    "partial": (lambda gain: functools.partial(abs, gain), lambda value: value()),
    "slice": (slice, lambda value: value.stop),
    "nested": (nested, lambda value: value.model.head.output.gain),
    "large dict": (lambda gain: dict.fromkeys(range(500), gain), lambda value: value[3]),
    "texts": (lambda gain: np.array(["a" * gain]), lambda value: len(value[0])),
    "duration": (datetime.timedelta, lambda value: value.days),
    "path": (lambda gain: pathlib.Path("a" * gain), lambda value: len(value.name)),
}
NOT_KEPT = {
    "frame": (lambda gain: pd.DataFrame({"gain": [gain]}), lambda value: int(value["gain"].iloc[0])),
    "long list": (lambda gain: [gain] * 5000, lambda value: value[3]),
    "sparse": (lambda gain: (gain * torch.eye(4)).to_sparse(), lambda value: value.to_dense()[0, 0]),
    "complex": (lambda gain: torch.tensor([gain * 1j]), lambda value: value.abs()),
    "network": (lambda gain: {"teacher": unregistered(gain)}, lambda value: value["teacher"].weight),
    "network's method": (lambda gain: unregistered(gain).forward, lambda value: value(torch.ones(1))),
}
KINDS = KEPT | NOT_KEPT


class Holder(nn.Module):
    def __init__(self, kind):
        super().__init__()
        make, self.read = KINDS[kind]
        self.value = make(1)
        self.head = nn.Linear(4, 1)

    def forward(self, x):
        return self.head(x * self.read(self.value))


def calibrated(model):
    ConformalHead([(X, X[:, :1])]).calibrate(model)
    return model


@pytest.mark.parametrize("kind", KINDS)
def test_an_equal_object_is_no_change_and_another_is_noticed(kind, tmp_path):
    make, _ = KINDS[kind]
    model = calibrated(Holder(kind))
    save_calibration(model, tmp_path / "calibration.pt")
    loaded = Holder(kind)
    loaded.load_state_dict(model.state_dict())
    load_calibration(loaded, tmp_path / "calibration.pt")
    expected = model.predict_set(X[:5], randomize=False).upper
    model.value = make(1)
    for same_model in (model, copy.deepcopy(model), loaded):
        assert torch.equal(same_model.predict_set(X[:5], randomize=False).upper, expected)

    model.value = make(2)
    if kind in KEPT:
        with pytest.raises(StaleCalibrationError, match="value"):
            model.predict_set(X[:5])
    else:
        with pytest.raises(CalibrationWarning, match=r"value.* has changed"):
            model.predict_set(X[:5])


def test_a_tensor_in_a_slot_is_not_kept_alive():
    model = Holder("slots")
    model.value = Slotted(torch.ones(4))
    tensor = weakref.ref(model.value.gain)
    calibrated(model).value = None
    gc.collect()
    assert tensor() is None
