"""What the nodes near each node were predicted to be.

Votes depend on the model's outputs and on the edges, and on no label. They do not depend on which nodes calibrate
either, so the scores of exchangeable nodes stay exchangeable.
"""

from __future__ import annotations

import torch
from torch import Tensor

#: Votes are kept after these numbers of steps along the edges.
STEPS = (1, 2, 4)
#: So many values travel along the edges at a time, which keeps the memory from growing with edges times classes.
_BLOCK_ENTRIES = 1 << 18


def neighbour_votes(probabilities: Tensor, edges: Tensor, n_nodes: int) -> Tensor:
    """Return the votes (m, 3, n_classes) that arrive after one, two and four steps, in time linear in the edges.

    ``probabilities`` (m, n_classes) belong to the first m of ``n_nodes`` nodes, which ``edges`` (2, e) join. Each edge
    counts in both directions, and a loop does not count. In the first step every node receives the sum of its
    neighbours' probabilities, and in each later step the sum of their mean votes from the step before. So a node's
    votes add up to the number of neighbours that had something to say. Nodes without probabilities, such as those of
    another type, say nothing in the first step, and later pass on what they heard.
    """
    n_rows, n_classes = probabilities.shape
    opinions = probabilities.new_zeros(n_nodes, n_classes)
    opinions[:n_rows] = probabilities.nan_to_num(nan=0.0)
    votes = probabilities.new_empty(n_rows, len(STEPS), n_classes)
    for step in range(1, max(STEPS) + 1):
        sums = _sums_over_neighbours(opinions, edges)
        if step in STEPS:
            votes[:, STEPS.index(step)] = sums[:n_rows]
        opinions = shares_of(sums)
    return votes


def shares_of(votes: Tensor) -> Tensor:
    """Divide votes by their total over the last axis. A node without votes gets zeros."""
    totals = votes.sum(-1, keepdim=True)
    return votes / totals.where(totals > 0, 1.0)


def _sums_over_neighbours(values: Tensor, edges: Tensor) -> Tensor:
    sums = torch.zeros_like(values)
    for block in edges.split(max(1, _BLOCK_ENTRIES // values.shape[1]), dim=1):
        first, second = block[:, block[0] != block[1]]
        sums.index_add_(0, second, values.index_select(0, first))
        sums.index_add_(0, first, values.index_select(0, second))
    return sums
