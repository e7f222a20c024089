"""The targets and the masks of torch_geometric's graphs, with one type of node or several."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_tensor
from torch_speedcp._common.warning import warn
from torch_speedcp._model.reading.forward_arguments import ask
from torch_speedcp._model.reading.nested_tensors import is_graph


def labelled_node_type(graph: Any) -> str | None:
    """The type of node that has the targets; None for a homogeneous graph, or one with a target of its own."""
    if not hasattr(type(graph), "node_types") or "y" in graph.stores[0]:
        return None
    types = [name for name in graph.node_types if "y" in graph[name]]
    if len(types) != 1:
        ask(f"one type of node must hold the target as y, but {len(types)} of {graph.node_types} do")
    return types[0]


def is_batch_of_graphs(graph: Any) -> bool:
    return hasattr(type(graph), "num_graphs")


def as_batch_of_graphs(graph: Any) -> Any:
    from torch_geometric.data import Batch

    return Batch.from_data_list([graph])


def graph_of(parts: dict[str, Any]) -> Any:
    """One graph or, with an assignment of nodes in ``batch``, several."""
    from torch_geometric.data import Batch, Data

    return Batch(**parts) if "batch" in parts else Data(**parts)


def masked_rows(batch: Any, mask: Any, n_rows: int) -> Tensor | None:
    """The rows that ``mask`` picks: a tensor, the name of one in the batch, or a function of it. None is all."""
    nodes = _nodes(batch, n_rows)
    if mask is None and nodes is None:
        return None
    rows = torch.arange(n_rows, device="cpu")
    if mask is None and "train_mask" in nodes and "input_id" not in nodes:
        raise ValueError(
            "this graph has a train_mask, so some of its nodes must not calibrate; pass mask=, the name of the "
            "attribute that marks held-out nodes"
        )
    if isinstance(mask, str):
        owner = nodes if nodes is not None and mask in nodes else batch
        found = owner.get(mask) if isinstance(owner, Mapping) else getattr(owner, mask, None)
        if found is None:
            raise ValueError(f"mask={mask!r} is not in the batch; name one of its attributes or keys")
        mask = found
    if mask is not None:
        chosen = as_tensor(mask(batch) if callable(mask) else mask, "mask")
        if chosen.ndim != 1 or chosen.is_floating_point() or (chosen.dtype == torch.bool and len(chosen) != n_rows):
            raise ValueError(f"mask must be {n_rows} booleans or a vector of row numbers, not {tuple(chosen.shape)}")
        rows = rows[chosen].unique()
        if chosen.dtype == torch.long and len(rows) < len(chosen):
            raise ValueError("mask repeats row numbers; if it holds 0 and 1 as flags, convert it with .bool()")
    # A neighbour loader puts its seed nodes first, and the rest are context.
    return rows[rows < nodes.batch_size] if nodes is not None and "input_id" in nodes else rows


def held_out_rows(batch: Any, mask: Any, n_rows: int) -> Tensor | None:
    rows, nodes = masked_rows(batch, mask, n_rows), _nodes(batch, n_rows)
    if nodes is not None and "train_mask" in nodes and nodes.train_mask.cpu()[rows].any():
        warn(
            "mask holds nodes of train_mask. Scores on training data are too small, so the sets will cover less than "
            "promised; calibrate on held-out nodes."
        )
    return rows


def training_rows(batch: Any, mask: Any, n_rows: int) -> Tensor | None:
    """The rows of a training batch that are known not to calibrate, where ``mask`` picks those that do."""
    nodes = _nodes(batch, n_rows)
    if nodes is None:
        return None
    if "input_id" in nodes:
        return masked_rows(batch, None, n_rows)
    if "train_mask" not in nodes:
        return None if mask is None else torch.empty(0, dtype=torch.long, device="cpu")
    return _all_but(batch, [mask], n_rows, among=masked_rows(batch, "train_mask", n_rows))


def test_rows(batch: Any, mask: Any, n_rows: int) -> Tensor | None:
    """The rows of a test batch that neither trained nor, by ``mask``, calibrated."""
    nodes = _nodes(batch, n_rows)
    if nodes is None or "input_id" in nodes:
        return masked_rows(batch, None, n_rows)
    if "test_mask" in nodes:
        rows: Any = masked_rows(batch, "test_mask", n_rows)
        if isinstance(mask, str) and mask in nodes and len(_all_but(batch, [mask], n_rows, among=rows)) < len(rows):
            warn(
                f"mask={mask!r} holds nodes of test_mask. If this graph calibrated too, the coverage that is logged "
                "says nothing of new nodes; calibrate on other nodes than you test on."
            )
        return rows
    used = [mask, "train_mask" if "train_mask" in nodes else None]
    return _all_but(batch, used, n_rows, among=torch.arange(n_rows, device="cpu"))


def without_last_sample(batch: Any, rows: Tensor | None, n_rows: int) -> Tensor:
    """Those of ``rows``, or of all, that belong to the batch's other samples. A graph may have a row for each node."""
    rows, nodes = torch.arange(n_rows, device="cpu") if rows is None else rows, _nodes(batch, n_rows)
    if nodes is not None and "input_id" in nodes:
        return rows[rows < nodes.batch_size - 1]
    return rows[rows < (int(nodes.ptr[-2]) if nodes is not None and "ptr" in nodes else n_rows - 1)]


def _all_but(batch: Any, masks: list[Any], n_rows: int, among: Any) -> Tensor:
    for mask in masks:
        if mask is not None:
            among = among[~torch.isin(among, masked_rows(batch, mask, n_rows))]  # type: ignore[arg-type]
    return among


def _nodes(batch: Any, n_rows: int) -> Any:
    """The store of the nodes that the rows are, if they are nodes."""
    if not is_graph(batch):
        return None
    stores = [store for store in batch.node_stores if store.num_nodes == n_rows]
    stores.sort(key=lambda store: ("input_id" in store, "train_mask" in store, "y" in store), reverse=True)
    return stores[0] if stores else None
