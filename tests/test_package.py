"""The layers, and what the package needs installed."""

import re
import subprocess
import sys
from pathlib import Path

import pytest

import torch_speedcp

LAYERS = ["_solver", "_calibrators", "_sets", "_model", "_lightning"]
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


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_point_downwards(layer):
    files = list((Path(torch_speedcp.__file__).parent / layer).rglob("*.py"))
    imported = {name for file in files for name in re.findall(r"^\s*(?:from|import) ([\w.]+)", file.read_text(), re.M)}
    own = {name.removeprefix("torch_speedcp.").split(".")[0] for name in imported if name.startswith("torch_speedcp")}
    assert layer in own
    assert own - {"_legacy"} <= set(LAYERS[: LAYERS.index(layer) + 1])
    assert not [name for name in imported if re.match("lightning|pytorch_lightning|torchmetrics", name)]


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
