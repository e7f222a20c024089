"""The recipe of the fixtures of score="graph", which `tests.stored.write` calls.

They lie in a folder of their own, since their model takes a graph and their layer takes no arrays.
"""

import torch

from tests.model.made_graphs import NodeModel, made_graph
from torch_speedcp import ConformalHead, save_calibration


def write_graph(folder):
    """Write a calibration in which the neighbours' votes count, and the whole model as a pickle."""
    folder.mkdir()
    graph = made_graph(450, "unlike", n_held_out=400)
    model = NodeModel()
    ConformalHead(graph, mask="held_out", score="graph", alpha=0.2, tune_fraction=0.6).calibrate(model)
    print("graph", model.predict_set.summary(), sep="\n")
    path = folder / "nodes.pt"
    save_calibration(model, path)
    torch.save(model, folder / "nodes.pickle")
    inputs = {"x": graph.x, "edge_index": graph.edge_index}
    sets = model.predict_set(**inputs, randomize=False)
    extra = {"inputs": inputs, "sets": {"scores": sets.scores, "cutoff": sets.cutoff, "mask": sets.mask}}
    torch.save(torch.load(path, weights_only=True) | extra, path)
