"""Every public class, function and method has a docstring, and the examples in the docstrings run."""

import doctest
import importlib
import inspect
import re
from pathlib import Path

import pytest
import torch

import torch_speedcp

ROOT = Path(torch_speedcp.__file__).parent
PUBLIC_MODULES = ["", ".baselines", ".embeddings", ".kernels", ".metrics", ".plots", ".scores"]
# Only torch, torchmetrics or a Trainer calls these, so one sentence is enough.
HOOK = re.compile(r"on_\w+|setup|teardown|sync|extra_repr|[gs]et_extra_state")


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


def public_methods():
    for class_name, value in public_objects():
        methods = inspect.getmembers(value, inspect.isroutine) if inspect.isclass(value) else []
        for name, method in methods:
            if not name.startswith("_") and getattr(method, "__module__", "").startswith("torch_speedcp"):
                yield f"{class_name}.{name}", method


def gaps_in_the_docstring(function):
    text = inspect.getdoc(function) or ""
    signature = inspect.signature(function)
    entries = re.findall(r"^ +([\w*, ]+):", text, re.MULTILINE)
    described = set(re.findall(r"\w+", " ".join(entries)))
    gaps = [name for name in signature.parameters if name not in {"self", *described}]
    if signature.return_annotation not in (None, "None") and "Returns:" not in text:
        gaps.append("its result")
    if ">>> " not in text:
        gaps.append("an example")
    return gaps


def test_each_public_method_has_a_docstring():
    assert [name for name, method in public_methods() if not inspect.getdoc(method)] == []


def test_what_a_user_calls_documents_its_arguments_and_result_with_an_example():
    functions = {name: value for name, value in public_objects() if inspect.isfunction(value)}
    methods = {name: method for name, method in public_methods() if not HOOK.fullmatch(name.rpartition(".")[2])}
    gaps = {name: gaps_in_the_docstring(function) for name, function in (functions | methods).items()}
    assert {name: missing for name, missing in gaps.items() if missing} == {}
