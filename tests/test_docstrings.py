"""Every public class and function has a docstring, and the examples in the docstrings run."""

import doctest
import importlib
import inspect
from pathlib import Path

import pytest
import torch

import torch_speedcp

ROOT = Path(torch_speedcp.__file__).parent
PUBLIC_MODULES = ["", ".baselines", ".embeddings", ".kernels", ".metrics", ".plots", ".scores"]


def modules_with_examples():
    files = [file for file in sorted(ROOT.rglob("*.py")) if ">>> " in file.read_text(encoding="utf-8")]
    return [".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__") for file in files]


def public_objects():
    for suffix in PUBLIC_MODULES:
        module = importlib.import_module(f"torch_speedcp{suffix}")
        for name in module.__all__:
            value = getattr(module, name)
            if inspect.isclass(value) or inspect.isfunction(value):
                yield f"{module.__name__}.{name}", value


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


def test_each_public_class_and_function_has_an_example():
    assert [name for name, value in public_objects() if ">>> " not in (value.__doc__ or "")] == []


def test_each_public_method_has_a_docstring():
    undocumented = []
    for class_name, value in public_objects():
        methods = inspect.getmembers(value, inspect.isfunction) if inspect.isclass(value) else []
        for name, method in methods:
            is_ours = method.__module__.startswith("torch_speedcp")
            if is_ours and not name.startswith("_") and not inspect.getdoc(method):
                undocumented.append(f"{class_name}.{name}")
    assert undocumented == []
