"""A calibration with score="graph" that a release stored opens in every later one, and gives the same sets."""

from pathlib import Path

import pytest
import torch

from tests.model.made_graphs import NodeModel
from tests.stored.write_graph import write_graph
from torch_speedcp import load_calibration

FOLDERS = sorted(Path(__file__).parent.glob("version_*/graph"))


@pytest.mark.parametrize("folder", [None, *FOLDERS], ids=lambda folder: folder.parent.name if folder else "today")
def test_a_stored_calibration_gives_the_sets_that_it_gave(folder, tmp_path):
    if folder is None:
        folder = tmp_path / "graph"
        write_graph(folder)
    stored = torch.load(folder / "nodes.pt", weights_only=True)
    loaded = NodeModel()
    load_calibration(loaded, folder / "nodes.pt")
    for model in (loaded, torch.load(folder / "nodes.pickle", weights_only=False)):
        assert "votes" in model.predict_set.summary()
        sets = model.predict_set(**stored["inputs"], randomize=False)
        actual = {name: getattr(sets, name) for name in stored["sets"]}
        torch.testing.assert_close(actual, stored["sets"], rtol=0, atol=1e-4)  # the votes are float32
