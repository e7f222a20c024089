"""The examples in the docstrings run."""

import doctest
import importlib
from pathlib import Path

import pytest
import torch

import torch_speedcp

ROOT = Path(torch_speedcp.__file__).parent


def modules_with_examples():
    files = [file for file in sorted(ROOT.rglob("*.py")) if ">>> " in file.read_text(encoding="utf-8")]
    return [".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__") for file in files]


@pytest.mark.filterwarnings("ignore::torch_speedcp.CalibrationWarning")
@pytest.mark.parametrize("module", modules_with_examples())
def test_the_examples_give_what_they_show(module, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS | doctest.NORMALIZE_WHITESPACE)
    for docstring in doctest.DocTestFinder().find(importlib.import_module(module), extraglobs={"torch": torch}):
        torch.manual_seed(0)
        runner.run(docstring)
    assert runner.tries > 0
    assert runner.failures == 0
