"""A whole module that a release pickled opens in every later one, and gives the same sets."""

import io
from pathlib import Path

import pytest
import torch

from tests.stored.pickled import positive
from torch_speedcp._common.versions import FORMAT_VERSION

FOLDERS = sorted(Path(__file__).parent.glob("version_*/pickled"))
pytestmark = pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")


def opened(source):
    return torch.load(source, weights_only=False)  # whole modules, which this project wrote


def stored_again(value):
    file = io.BytesIO()
    torch.save(value, file)
    return opened(io.BytesIO(file.getvalue()))


def test_every_version_has_pickles():
    assert len(FOLDERS) == FORMAT_VERSION


@pytest.mark.parametrize("again", [lambda value: value, stored_again], ids=["as it is", "stored again"])
@pytest.mark.parametrize(
    "path",
    [path for each in FOLDERS for path in sorted(each.glob("*.pickle"))],
    ids=lambda p: f"{p.parts[-3]}-{p.stem}",
)
def test_a_pickled_model_gives_the_sets_that_it_gave(path, again):
    stored = again(opened(path))
    sets = stored["model"].predict_set(stored["inputs"])
    assert type(sets) is type(stored["sets"])
    torch.testing.assert_close(
        {name: getattr(sets, name) for name in vars(stored["sets"])},
        vars(stored["sets"]),
        rtol=0,
        atol=1e-8,
        equal_nan=True,
    )


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.parent.name)
def test_its_metrics_and_its_callback_carry_on(folder):
    stored = opened(folder / "judged.pickle")
    model, x = stored["model"], stored["inputs"]
    torch.testing.assert_close(model.metrics.compute(), stored["values"], equal_nan=True)
    model.metrics.reset()
    sets = model.predict_set(x)
    model.metrics.update(sets, sets.upper + 1, groups=positive([x]))
    assert model.metrics["Coverage"].compute() == 0
    before = model.head.summary()
    model.head.calibrate(model)
    assert "Doubled" in before
    assert "Doubled" in model.head.summary()


@pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.parent.name)
def test_calibrators_and_paths_without_a_model(folder):
    stored = opened(folder / "calibrators.objects")
    torch.testing.assert_close(stored["fitted"].cutoff(stored["z"], randomize=False), stored["cutoffs"])
    torch.testing.assert_close(stored["path"].coefficients(2.0), stored["coefficients"])
    z = torch.randn(200, 2)
    assert "alpha = 0.3" in stored["unfitted"].fit(z, z[:, 0].abs()).summary()
