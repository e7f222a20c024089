"""The masks and batches of torch_geometric's graphs, with one type of node or several.

A model for nodes gives a row for every node, of which only some may calibrate, train or test. The functions here
return the numbers of those rows, or None for all rows.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_tensor
from torch_speedcp._common.warning import warn
from torch_speedcp._model.reading.devices import CPU, apply_on_either_device
from torch_speedcp._model.reading.nested_tensors import is_graph


def is_heterogeneous(graph: Any) -> bool:
    return hasattr(type(graph), "node_types")


def is_batch_of_graphs(graph: Any) -> bool:
    return hasattr(type(graph), "num_graphs")


def as_batch_of_graphs(graph: Any) -> Any:
    from torch_geometric.data import Batch

    return Batch.from_data_list([graph])


def graph_of(attributes: dict[str, Any]) -> Any:
    """Build one graph, or a batch of several if the attribute ``batch`` assigns the nodes to graphs."""
    from torch_geometric.data import Batch, Data

    return Batch(**attributes) if "batch" in attributes else Data(**attributes)


def node_store(batch: Any, n_rows: int) -> Any:
    """Return the store of the nodes that the model's ``n_rows`` rows stand for, or None if they are not nodes."""
    if not is_graph(batch):
        return None
    if any(_count_labelled_links(store) == n_rows for store in batch.edge_stores):
        return None
    stores = [store for store in batch.node_stores if store.num_nodes == n_rows]
    return max(stores, key=lambda store: ("input_id" in store, "train_mask" in store, "y" in store), default=None)


def masked_rows(batch: Any, mask: Any, n_rows: int) -> Tensor | None:
    """Return the rows that ``mask`` picks. It is a tensor, the name of one in the batch, or a function of the batch."""
    nodes = node_store(batch, n_rows)
    if mask is not None:
        rows = _rows_in(_mask_tensor(batch, nodes, mask), n_rows)
    elif nodes is None:
        return None
    elif "train_mask" in nodes and not has_seed_nodes(nodes):
        raise ValueError(
            "this graph has a train_mask, so some of its nodes must not calibrate; pass mask=, the name of the "
            "attribute that marks held-out nodes"
        )
    else:
        rows = _all_rows(n_rows)
    return rows[rows < nodes.batch_size] if has_seed_nodes(nodes) else rows


def held_out_rows(batch: Any, mask: Any, n_rows: int) -> Tensor | None:
    """Return the rows of a calibration batch that calibrate."""
    rows = masked_rows(batch, mask, n_rows)
    nodes = node_store(batch, n_rows)
    if nodes is not None and "train_mask" in nodes and nodes.train_mask.cpu()[rows].any():
        warn(
            "mask holds nodes of train_mask. Scores on training data are too small, so the sets will cover less than "
            "promised; calibrate on held-out nodes."
        )
    return rows


def training_rows(batch: Any, mask: Any, n_rows: int) -> Tensor | None:
    """Return the rows of a training batch that are known not to calibrate. ``mask`` picks those that do."""
    nodes = node_store(batch, n_rows)
    if nodes is None:
        return None
    if has_seed_nodes(nodes):
        return masked_rows(batch, None, n_rows)
    if "train_mask" in nodes:
        return _without(_rows_of_mask(batch, "train_mask", n_rows), batch, mask, n_rows)
    return None if mask is None else _all_rows(0)


def test_rows(batch: Any, mask: Any, n_rows: int) -> Tensor | None:
    """Return the rows of a test batch that neither trained nor calibrated. ``mask`` picks those that calibrated."""
    nodes = node_store(batch, n_rows)
    if nodes is None or has_seed_nodes(nodes):
        return masked_rows(batch, None, n_rows)
    if "test_mask" in nodes:
        rows = _rows_of_mask(batch, "test_mask", n_rows)
        if isinstance(mask, str) and mask in nodes and len(_without(rows, batch, mask, n_rows)) < len(rows):
            warn(
                f"mask={mask!r} holds nodes of test_mask. If this graph calibrated too, the coverage that is logged "
                "says nothing of new nodes; calibrate on other nodes than you test on."
            )
        return rows
    rows = _without(_all_rows(n_rows), batch, mask, n_rows)
    return _without(rows, batch, "train_mask", n_rows) if "train_mask" in nodes else rows


def without_last_sample(batch: Any, rows: Tensor | None, n_rows: int) -> Tensor:
    """Return those of ``rows`` that do not belong to the batch's last sample, which may be a graph of many rows."""
    if rows is None:
        rows = _all_rows(n_rows)
    nodes = node_store(batch, n_rows)
    if has_seed_nodes(nodes):
        start_of_last = nodes.batch_size - 1
    elif nodes is not None and "ptr" in nodes:
        start_of_last = int(nodes.ptr[-2])
    else:
        start_of_last = n_rows - 1
    return rows[rows < start_of_last]


def _count_labelled_links(store: Any) -> int | None:
    if "edge_label" in store and "edge_label_index" in store:
        return len(store.edge_label)
    return None


def has_seed_nodes(nodes: Any) -> bool:
    """Return whether the nodes come from a neighbour loader.

    A neighbour loader puts the ``batch_size`` nodes that it was asked for first. The rest are only context.
    """
    return nodes is not None and "input_id" in nodes


def _mask_tensor(batch: Any, nodes: Any, mask: Any) -> Tensor:
    if isinstance(mask, str):
        name = mask
        owner = nodes if nodes is not None and name in nodes else batch
        mask = owner.get(name) if isinstance(owner, Mapping) else getattr(owner, name, None)
        if mask is None:
            raise ValueError(f"mask={name!r} is not in the batch; name one of its attributes or keys")
    if callable(mask):
        mask = apply_on_either_device(mask, batch, CPU)
    return as_tensor(mask, "mask")


def _rows_in(mask: Tensor, n_rows: int) -> Tensor:
    if mask.ndim != 1 or mask.is_floating_point() or (mask.dtype == torch.bool and len(mask) != n_rows):
        raise ValueError(f"mask must be {n_rows} booleans or a vector of row numbers, not {tuple(mask.shape)}")
    rows = _all_rows(n_rows)[mask].unique()
    if mask.dtype == torch.long and len(rows) < len(mask):
        raise ValueError("mask repeats row numbers; if it holds 0 and 1 as flags, convert it with .bool()")
    return rows


def _rows_of_mask(batch: Any, mask: Any, n_rows: int) -> Tensor:
    return _rows_in(_mask_tensor(batch, node_store(batch, n_rows), mask), n_rows)


def _without(rows: Tensor, batch: Any, mask: Any, n_rows: int) -> Tensor:
    if mask is None:
        return rows
    return rows[~torch.isin(rows, _rows_of_mask(batch, mask, n_rows))]


def _all_rows(n_rows: int) -> Tensor:
    return torch.arange(n_rows, device="cpu")
