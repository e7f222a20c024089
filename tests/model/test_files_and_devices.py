import io
import re
import zipfile
from pathlib import Path

import fsspec
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

from tests.model.test_heads import KEPT, PerToken, X, packed_sum
from tests.model.toys import Wrapped, assert_same, calibrated, classification, loader, regression
from torch_speedcp import ConformalLayer, Intervals, load_calibration, metrics, save_calibration
from torch_speedcp._sets import results
from torch_speedcp._storage.foreign_checkpoints import copy_with_entry, holds_objects, read_without_objects


def archive(path):
    with zipfile.ZipFile(path, "w") as file:
        file.writestr("notes.txt", "mine")


@pytest.mark.filterwarnings("ignore::DeprecationWarning")
@pytest.mark.parametrize(
    "write",
    [
        lambda path: np.savez(path, x=np.arange(3)),
        lambda path: torch.jit.script(torch.nn.Linear(2, 2)).save(path),
        lambda path: torch.save(torch.nn.Linear(2, 2), path),
        lambda path: path.write_bytes(b"PK\x03\x04 and no more"),
        lambda path: path.write_text("P"),
        archive,
    ],
)
def test_no_file_of_the_users_is_overwritten(write, tmp_path):
    (model, x, y), path = regression(), tmp_path / "mine.npz"
    write(path)
    before = path.read_bytes()
    with pytest.raises(FileExistsError, match="choose another path"):
        save_calibration(calibrated(model, loader(x, y)), path)
    assert path.read_bytes() == before


def test_a_url_serves_as_a_path(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (model, x, y), folder = regression(), f"memory://{tmp_path.name}"
    expected = calibrated(model, loader(x, y)).predict_set(x)
    for _ in range(2):
        save_calibration(model, f"{folder}/c.pt")
    load_calibration(model, f"{folder}/c.pt")
    assert_same(model.predict_set(x), expected)
    assert_same(ConformalLayer.load(f"{folder}/c.pt")(model[:2](x), model(x)), expected)
    assert len(fsspec.filesystem("memory").find(folder)) == 1
    assert not list(tmp_path.iterdir())
    with fsspec.open(f"{folder}/mine", "w") as file:
        file.write("mine")
    with pytest.raises(FileExistsError):
        save_calibration(model, f"{folder}/mine")


BUILT = []


def build(*args):
    BUILT.append(args)
    return args


class Tattler(dict):
    def __reduce__(self):
        return build, ("built",)


def test_a_file_with_objects_is_read_and_extended_without_building_one(tmp_path):
    weights = {"half": torch.randn(3, 4).bfloat16().T, "view": torch.arange(9)[2:5], "none": torch.ones(0)}
    content = {"state_dict": weights, "objects": [Tattler(), np.arange(3), Path("a"), torch.nn.Linear(2, 2), {1, 2}]}
    entry = {
        "numbers": [torch.randn(4, 3).double().T, torch.tensor([True]), (1, "two", None, 3.0)],
        "empty": torch.ones(0, 2),
    }
    torch.save(content, source := io.BytesIO())
    with open(tmp_path / "both.pt", "wb") as target:
        copy_with_entry(source, target, "added", entry)
    with open(tmp_path / "both.pt", "rb") as file:
        found = read_without_objects(file)
    assert (BUILT, holds_objects(found["objects"]), holds_objects(found["added"])) == ([], True, False)
    whole = torch.load(tmp_path / "both.pt", weights_only=False, mmap=True)  # written just above
    assert (BUILT.pop(), whole["objects"][2]) == (("built",), Path("a"))
    for read in (found, whole):
        torch.testing.assert_close(read["state_dict"], weights, rtol=0, atol=0)
        torch.testing.assert_close(read["added"]["numbers"][:2], entry["numbers"][:2], rtol=0, atol=0)
        assert read["added"]["numbers"][2] == entry["numbers"][2]
    assert whole["state_dict"]["half"].data_ptr() % 64 == 0


class OnTheDevice(TorchDispatchMode):
    """Follows what is computed from a model's weights, until ``cpu()`` would have taken it off their device."""

    def __init__(self, model):
        super().__init__()
        self.there, self.operators, self.dtypes = list(model.parameters()), set(), set()

    def holds(self, tensor):
        return any(tensor is each or tensor.data_ptr() == each.data_ptr() != 0 for each in self.there)

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        result = operator(*args, **(kwargs or {}))
        if any(self.holds(each) for each in tree_leaves(args) if isinstance(each, torch.Tensor)):
            made = [each for each in tree_leaves(result) if isinstance(each, torch.Tensor)]
            self.there += made
            self.operators.add(operator.overloadpacket.__name__)
            self.dtypes.update(each.dtype for each in made)
        return result


@pytest.mark.parametrize("kind", ["softmax", "pooled"])
def test_only_what_apples_device_has_is_used_on_the_models_tensors(kind, monkeypatch):
    listing = Path(torch.__file__).parent / "testing" / "_internal" / "common_mps.py"
    text = listing.read_text() if listing.exists() else ""
    missing = {"take", *re.findall(r'"(\w+)": None', text.partition("UNIMPLEMENTED_XFAILLIST")[2].partition("}")[0])}
    net, x, y = classification()
    model, batch = (
        (Wrapped(net, torch.nn.Softmax(1)), (x, y))
        if kind == "softmax"
        else (PerToken(packed_sum), (X, KEPT, torch.randn(90)))
    )
    monkeypatch.setattr(torch.Tensor, "cpu", lambda self: torch.from_numpy(self.detach().numpy().copy()))
    with OnTheDevice(model) as trace:
        calibrated(model, [batch]).predict_set(batch)
    assert "addmm" in trace.operators
    assert not trace.operators & missing
    assert torch.float64 not in trace.dtypes


def test_bounds_in_single_precision_are_rounded_outwards():
    values = torch.randn(500, dtype=torch.float64)
    assert (results._rounded(values, -1) <= values).all()
    assert (results._rounded(values, 1) >= values).all()


def test_a_metrics_value_is_on_the_metrics_device(monkeypatch):
    bounds = torch.zeros(3), torch.ones(3)
    for metric in (metrics.Coverage(), metrics.SetSize()):
        metric.update(Intervals(bounds[0], bounds[1], *bounds, torch.ones(3, 1)), bounds[0])
        monkeypatch.setattr(metric, "_device", torch.device("meta"))
        assert all(value.is_meta for value in tree_leaves(metric.compute()))


def test_a_tilde_is_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    monkeypatch.chdir(tmp_path)
    model, x, y = regression()
    save_calibration(calibrated(model, loader(x, y)), "~/c.pt")
    assert list(tmp_path.rglob("*.pt")) == [tmp_path / "home" / "c.pt"]
