"""What a release stored opens in every later one, and gives the same sets."""

from pathlib import Path

import pytest
import torch
from torch import nn

from tests.stored.write import LEVELS
from torch_speedcp import ConformalLayer, load_calibration
from torch_speedcp._common.versions import FORMAT_VERSION

FILES = sorted(Path(__file__).parent.glob("version_*/*.pt"))


def test_every_version_has_fixtures():
    assert {path.parent.name for path in FILES} == {f"version_{number + 1}" for number in range(FORMAT_VERSION)}


@pytest.mark.filterwarnings("ignore:.*cutoffs are infinite")
@pytest.mark.parametrize("path", FILES, ids=lambda path: f"{path.parent.name}-{path.stem}")
def test_a_stored_calibration_gives_the_sets_that_it_gave(path):
    stored = torch.load(path, weights_only=True)
    model = nn.Sequential(nn.Linear(4, 12), nn.Softplus(), nn.Linear(12, len(stored["state_dict"]["2.bias"]))).double()
    model.load_state_dict(stored["state_dict"])
    load_calibration(model, path)
    # The layer alone has draws of its own, which stand where the model's do.
    z, layer = model[:2](stored["inputs"]), ConformalLayer.load(path)
    for sets in (model.predict_set(stored["inputs"]), layer(z, model[2](z))):
        torch.testing.assert_close(
            {name: getattr(sets, name) for name in stored["sets"]}, stored["sets"], rtol=0, atol=1e-8, equal_nan=True
        )
    if "quantiles" in stored:
        torch.testing.assert_close(model.predict_set.quantiles(stored["inputs"], LEVELS), stored["quantiles"])
    if "history" in stored:
        report = model.predict_set.update((stored["inputs"], sets.prediction), sets=sets)
        torch.testing.assert_close(report.history, stored["history"])
        assert report.n_rows == 168 + 8
        if path.parent.name != "version_3":  # which goes on under today's method
            torch.testing.assert_close(model.predict_set(stored["inputs"]).cutoff, stored["later_cutoffs"])


@pytest.mark.filterwarnings("ignore::torch_speedcp.CalibrationWarning")
@pytest.mark.parametrize("name", ["version_1/regression", "version_1/labels", "version_2/learned_band"])
def test_an_earlier_version_gives_p_values_and_takes_updates(name):
    path = Path(__file__).parent / f"{name}.pt"
    stored, layer = torch.load(path, weights_only=True), ConformalLayer.load(path)
    weights = stored["state_dict"]
    z = nn.functional.softplus(stored["inputs"] @ weights["0.weight"].T + weights["0.bias"])
    output, target = z @ weights["2.weight"].T + weights["2.bias"], stored["sets"]["prediction"]
    covered = layer(z, output, randomize=False).covers(target)
    assert (layer.p_values(z, output, target, randomize=False) > 0.2)[covered].all()
    assert layer.update(z, output, target).n_rows == 8
