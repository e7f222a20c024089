"""Every program starts from one seed in an empty folder, and must end without a warning that it did not expect."""

import warnings

import pytest
import torch

from torch_speedcp import CalibrationWarning


@pytest.fixture(autouse=True)
def ordinary_program(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    torch.manual_seed(0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        yield
    unexpected = [str(warning.message) for warning in caught if issubclass(warning.category, CalibrationWarning)]
    assert not unexpected
