"""Simulated graphs, and a model of their nodes that leaves the edges for the score to use."""

import torch
from torch import nn
from torch_geometric.data import Data

N_CLASSES = 3


def made_graph(n_nodes=900, kind="like", seed=0, n_held_out=500):
    """Each node has six edges on average, to nodes of its own class, of the next class, or of any class.

    A node's inputs are its true logits, given nothing but themselves. The graph is directed.
    """
    generator = torch.Generator().manual_seed(seed)
    labels = torch.arange(n_nodes) % N_CLASSES
    x = nn.functional.one_hot(labels) + torch.randn(n_nodes, N_CLASSES, generator=generator)
    sources = torch.randint(n_nodes, (3 * n_nodes,), generator=generator)
    shifts = torch.randint(N_CLASSES, sources.shape, generator=generator)
    if kind != "random":
        follows_the_rule = torch.rand(sources.shape, generator=generator) < 0.8
        shifts[follows_the_rule] = {"like": 0, "unlike": 1}[kind]
    targets = N_CLASSES * torch.randint(n_nodes // N_CLASSES, sources.shape, generator=generator)
    targets += (labels[sources] + shifts) % N_CLASSES
    held_out = torch.randperm(n_nodes, generator=generator) < n_held_out
    return Data(x=x, edge_index=torch.stack([sources, targets]), y=labels, held_out=held_out)


class NodeModel(nn.Module):
    """Passes each node's inputs on as its logits."""

    def __init__(self):
        super().__init__()
        self.head = nn.Linear(N_CLASSES, N_CLASSES)
        self.head.load_state_dict({"weight": torch.eye(N_CLASSES), "bias": torch.zeros(N_CLASSES)})

    def forward(self, x, edge_index):
        return self.head(x)
