"""The stand-in is as strict as a GPU. Otherwise the other checks would show nothing."""

import pytest
import torch
from torch import nn

from tests import fake_device


def test_devices_do_not_mix():
    there = torch.ones(3).to("fake")
    with pytest.raises(RuntimeError, match="same device"):
        there + torch.ones(3)
    with pytest.raises(RuntimeError, match="same device"):
        torch.ones(3)[there.long()]
    with pytest.raises(TypeError, match="numpy"):
        there.numpy()


def test_reads_and_memory_are_counted():
    before = fake_device.memory_allocated()
    there = torch.ones(1000).to("fake")
    assert fake_device.memory_allocated() == before + 4000
    with fake_device.counting() as counts:
        assert float(there.sum()) == there.cpu().sum() == 1000
    assert counts["syncs"] == 2
    del there
    assert fake_device.memory_allocated() == before


def test_float64_is_refused_only_on_apples_device():
    if fake_device.NO_FLOAT64:
        with pytest.raises(TypeError, match="float64"):
            torch.ones(3).to("fake").double()
    else:
        assert torch.ones(3).to("fake").double().dtype == torch.float64


def test_autocast_lets_dtypes_mix():
    layer = nn.Linear(3, 2).to("fake")
    x = torch.ones(4, 3).bfloat16().to("fake")
    with pytest.raises(RuntimeError, match="dtype"):
        layer(x)
    with torch.autocast("fake", torch.bfloat16):
        assert layer(x).dtype == torch.bfloat16
