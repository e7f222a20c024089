"""Finding the edges between a model's rows, and the neighbours' votes that ``score="graph"`` takes from them."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torch_speedcp._model.reading.forward_arguments import Call, Signature
from torch_speedcp._model.reading.graphs import has_seed_nodes, is_heterogeneous, node_store
from torch_speedcp._model.reading.nested_tensors import fields_of, is_graph
from torch_speedcp._sets.learned.nodes.votes import neighbour_votes
from torch_speedcp._sets.rows import Predictions
from torch_speedcp._sets.task_types.logits import logits_of

_EDGE_NAMES = ("edge_index", "adj_t", "adj")
_OTHERWISE = 'leave score out, or pass score="learned"'


class Graph(NamedTuple):
    """The ``edges`` (2, e) between ``n_nodes`` nodes, on the CPU. The model's rows are the first of the nodes.

    ``sampled`` says that a neighbour loader drew the graph around some seed nodes.
    """

    edges: Tensor
    n_nodes: int
    sampled: bool


@dataclass(frozen=True)
class Voting:
    """How the calibration's nodes got their votes. All later nodes must get theirs in the same way.

    ``output_form`` says whether the model gives logits or probabilities, and ``sampled`` whether the calibration's
    graphs came from a neighbour loader.
    """

    output_form: str
    sampled: bool

    def votes(self, rows: Predictions, graph: Graph) -> Tensor:
        """Return the votes that each of ``rows``, which are all nodes of the ``graph``, gets from its neighbours."""
        if graph.sampled != self.sampled:
            kind = "a neighbour loader's subgraphs" if self.sampled else "whole graphs"
            raise ValueError(
                f'score="graph" was calibrated on {kind}, and this batch is not of that kind. A node has other '
                f"neighbours in a sampled subgraph, so its set would have no guarantee; pass {kind}, or calibrate "
                "again on batches like this one"
            )
        logits = logits_of(rows, self.output_form, exclusive=True)
        if logits.shape[1] == 1:
            logits = logsigmoid(torch.cat([-logits, logits], 1))
        return neighbour_votes(logits.softmax(1), graph.edges, graph.n_nodes)


def graph_in(batch: Any, call: Call, signature: Signature, n_rows: int) -> Graph:
    """Find the graph whose nodes are the model's ``n_rows`` rows, in a batch or in the ``call`` that it makes."""
    arguments = dict(zip(signature.names, call.args, strict=False)) | call.kwargs
    for candidate in (batch, *call.args, *call.kwargs.values()):
        if is_graph(candidate):
            return _from_torch_geometric(candidate, n_rows)
    for named in (fields_of(batch) or {}, arguments):
        edges = _edges_among(named)
        if edges is not None:
            return Graph(_checked(edges, n_rows), n_rows, sampled=False)
    raise ValueError(
        'score="graph" needs the edges between the rows, and this batch has none. It looks for a torch_geometric '
        f"graph, or for a key or an argument of forward named {' or '.join(_EDGE_NAMES)}. Pass batches with one of "
        f"those, or if your task has no graph, {_OTHERWISE}"
    )


def _from_torch_geometric(graph: Any, n_rows: int) -> Graph:
    """Return the edges of a torch_geometric graph, numbered so that the model's rows are the first nodes."""
    nodes = node_store(graph, n_rows)
    if nodes is None:
        raise ValueError(
            f'score="graph" needs a prediction for every node, but the model gives {n_rows:,} rows for '
            f"{graph.num_nodes:,} nodes. If it classifies nodes, return all of them and choose some with mask=. If it "
            f"classifies whole graphs or links, {_OTHERWISE}"
        )
    sampled = has_seed_nodes(nodes)
    if sampled:
        _require_separate_subgraphs(nodes)
    if not is_heterogeneous(graph):
        return Graph(_checked(_edges_of_store(graph.edge_stores[0]), n_rows), n_rows, sampled)

    # All types of node get one numbering, which starts with the type that the model predicts.
    first_number = {}
    n_nodes = n_rows
    for name, store in graph.node_items():
        if store is nodes:
            first_number[name] = 0
        else:
            first_number[name] = n_nodes
            n_nodes += store.num_nodes
    edges = [torch.empty(2, 0, dtype=torch.long, device="cpu")]
    for (source_type, _, target_type), store in graph.edge_items():
        sources, targets = _edges_of_store(store)
        edges.append(torch.stack([sources + first_number[source_type], targets + first_number[target_type]]))
    return Graph(_checked(torch.cat(edges, 1), n_nodes), n_nodes, sampled)


def _require_separate_subgraphs(nodes: Any) -> None:
    """Refuse a sampled batch in which a seed node's votes would depend on the other seeds."""
    if nodes.batch_size == 1:
        return
    if "batch" in nodes and len(nodes.batch[: nodes.batch_size].unique()) == nodes.batch_size:
        return
    raise ValueError(
        'score="graph" cannot use this sampled batch, whose seed nodes share one subgraph. How far a neighbour is '
        "expanded, and so what is predicted for it, depends on the other seeds, which would void the guarantee. Give "
        "the neighbour loader disjoint=True or batch_size=1, or pass the whole graph with mask="
    )


def _edges_of_store(store: Any) -> Tensor:
    edges = _edges_among(store)
    if edges is None:
        raise ValueError(
            f'score="graph" needs edges, and this graph has no {" or ".join(_EDGE_NAMES)}; add them, or {_OTHERWISE}'
        )
    return edges


def _edges_among(named: Any) -> Tensor | None:
    """Return the sources and targets (2, e) of a list of edges or of an adjacency matrix. Weights are left out."""
    for name in _EDGE_NAMES:
        value = named.get(name)
        if hasattr(value, "coo"):  # the SparseTensor of torch_sparse
            edges = torch.stack(value.coo()[:2]).cpu()
        elif not isinstance(value, Tensor) or value.ndim != 2:
            continue
        elif name == "edge_index" and value.layout == torch.strided and len(value) == 2:
            edges = value.cpu().as_subclass(Tensor).long()
        else:
            edges = value.detach().cpu().to_sparse_coo().coalesce().indices()
        return edges.flip(0) if name == "adj_t" else edges
    return None


def _checked(edges: Tensor, n_nodes: int) -> Tensor:
    if edges.numel() and not 0 <= edges.min() <= edges.max() < n_nodes:
        raise ValueError(
            f'score="graph" needs a prediction for every node, but the edges join nodes {int(edges.min()):,} to '
            f"{int(edges.max()):,} and there are {n_nodes:,} rows. If the model classifies nodes, return all of them "
            f"and choose some with mask=. If it classifies whole graphs or links, {_OTHERWISE}"
        )
    return edges
