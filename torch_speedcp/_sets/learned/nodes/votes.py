"""What the nodes near each node were predicted to be.

Votes depend on the model's outputs and on the edges, and on no label. They do not depend on which nodes calibrate
either, so the scores of exchangeable nodes stay exchangeable.
"""

from __future__ import annotations

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag

#: Votes are kept after these numbers of steps along the edges.
STEPS = (1, 2, 4)


def neighbour_votes(probabilities: Tensor, edges: Tensor, n_nodes: int) -> Tensor:
    """Return the votes (m, 3, n_classes) that arrive after one, two and four steps along the edges.

    ``probabilities`` (m, n_classes) belong to the first m of ``n_nodes`` nodes, which ``edges`` (2, e) join. In the
    first step every node receives the sum of its neighbours' probabilities, and in each later step the sum of their
    mean votes from the step before. So a node's votes add up to the number of neighbours that had something to say.
    Nodes without probabilities, such as those of another type, say nothing in the first step, and later pass on what
    they heard.

    The votes are float32, for which torch has a fast sum. Memory grows as e + n_nodes · n_classes.
    """
    n_rows, n_classes = probabilities.shape
    neighbours, starts = _adjacency_lists(edges, n_nodes)
    opinions = probabilities.new_zeros(n_nodes, n_classes, dtype=torch.float32)
    opinions[:n_rows] = probabilities.nan_to_num(nan=0.0)
    votes = opinions.new_empty(n_rows, len(STEPS), n_classes)
    for step in range(1, max(STEPS) + 1):
        sums = embedding_bag(neighbours, opinions, starts, mode="sum")
        if step in STEPS:
            votes[:, STEPS.index(step)] = sums[:n_rows]
        opinions = shares_of(sums)
    return votes


def shares_of(votes: Tensor) -> Tensor:
    """Divide votes by their total over the last axis. A node without votes gets zeros."""
    totals = votes.sum(-1, keepdim=True)
    return votes / totals.where(totals > 0, 1.0)


def _adjacency_lists(edges: Tensor, n_nodes: int) -> tuple[Tensor, Tensor]:
    """Return the neighbours of all nodes in one list, and where in it each node's neighbours start.

    Two nodes are neighbours if any edge joins them, in either direction. No node is its own neighbour.
    """
    first, second = edges[:, edges[0] != edges[1]]
    pairs = torch.cat([first * n_nodes + second, second * n_nodes + first]).sort().values.unique_consecutive()
    starts = torch.searchsorted(pairs, torch.arange(n_nodes, device="cpu") * n_nodes)
    return pairs % n_nodes, starts
