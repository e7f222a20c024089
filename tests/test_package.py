"""The layers, and what the package needs installed."""

import ast
import graphlib
import importlib
import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_speedcp

LAYERS = ["_common", "_storage", "_solver", "_calibrators", "_sets", "_evaluation", "_model", "_lightning"]
ROOT = Path(torch_speedcp.__file__).parent
CORE_ALONE = """
import sys
import lightning, pytorch_lightning, torch  # these import whichever extras they find installed

extras = ["scipy", "sklearn", "matplotlib", "pandas", "torch_geometric"]
sys.modules.update(dict.fromkeys(extras + [name for name in sys.modules if name.split(".")[0] in extras]))

from torch_speedcp import ConformalHead, SpeedCP, kernels, metrics, plots

x, model = torch.randn(300, 2), torch.nn.Linear(2, 1)
ConformalHead([(x, x[:, :1])]).calibrate(model)
result = model.predict_set(x)
print(metrics.Coverage()(result, x[:, :1]) > 0.5)
for needs_an_extra in (lambda: plots.plot_intervals(result, x[:, :1]), lambda: kernels.Matern(0.7)(x, x)):
    try:
        needs_an_extra()
    except ImportError as error:
        print(error)
"""


def imports():
    """For each module of the package, all that it imports, also inside functions."""
    found = {}
    for file in ROOT.rglob("*.py"):
        names = found[".".join(file.relative_to(ROOT.parent).with_suffix("").parts).removesuffix(".__init__")] = set()
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import):
                names.update(each.name for each in node.names)
            elif isinstance(node, ast.ImportFrom):
                names.update([node.module, *(f"{node.module}.{each.name}" for each in node.names)])
    return found


@pytest.mark.parametrize("layer", LAYERS)
def test_imports_point_downwards(layer):
    imported = {
        name for module, names in imports().items() if module.startswith(f"torch_speedcp.{layer}") for name in names
    }
    own = {name.split(".")[1] for name in imported if name.startswith("torch_speedcp.")}
    assert imported
    assert own <= set(LAYERS[: LAYERS.index(layer) + 1])
    foreign = {"_lightning": set(), "_evaluation": {"lightning", "pytorch_lightning"}}
    assert not imported & foreign.get(layer, {"lightning", "pytorch_lightning", "torchmetrics"})
    assert layer == "_lightning" or not [name for name in imported if re.match("lightning|pytorch_lightning", name)]


def test_no_import_lies_on_a_cycle():
    graph = imports()
    order = graphlib.TopologicalSorter({module: (names & graph.keys()) - {module} for module, names in graph.items()})
    assert len(list(order.static_order())) == len(graph)


def test_every_class_that_a_release_could_pickle_has_its_old_name():
    for line in (Path(__file__).parent / "stored" / "released_classes.txt").read_text().splitlines():
        module, *names = line.split()
        assert all(
            isinstance(getattr(importlib.import_module(f"torch_speedcp.{module}"), each), type) for each in names
        )


def test_the_core_dependencies_suffice_and_a_missing_extra_is_named():
    done = subprocess.run([sys.executable, "-c", CORE_ALONE], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert all(part in done.stdout for part in ("tensor(True)", "pip install matplotlib", "pip install scipy"))


@pytest.mark.parametrize("package", ["lightning.pytorch", "pytorch_lightning"])
def test_importing_the_callback_keeps_the_users_log_settings(package):
    script = f"""
import logging, {package} as L
logging.getLogger("{package}").setLevel(logging.WARNING)
from torch_speedcp import ConformalHead
L.Trainer(callbacks=[ConformalHead()], logger=False)
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "GPU available" not in done.stdout + done.stderr
