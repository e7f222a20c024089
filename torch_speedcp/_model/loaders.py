"""Taking every sample of a loader exactly once, in a fixed order, shared among ranks."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

from torch.utils import data

from torch_speedcp._calibrators.base import CalibrationWarning
from torch_speedcp._model.batches import is_graph
from torch_speedcp._model.ranks import Ranks


@dataclass(frozen=True)
class Share:
    """This rank's ``batches``. Batch i is number ``rank + i·stride`` of the whole."""

    batches: Iterable[Any]
    stride: int


def share_of(loader: Any, ranks: Ranks, name: str) -> Share:
    """Whole batches are dealt out, so the ranks see the very batches that one process would."""
    if is_graph(loader) or isinstance(loader, Mapping):
        loader = [loader]
    if isinstance(loader, list | tuple):
        return Share(loader[ranks.rank :: ranks.size], ranks.size)
    if isinstance(loader, data.Dataset) and not isinstance(loader, data.IterableDataset):
        raise ValueError(f"{name} is a Dataset; wrap it in a DataLoader")
    if not _is_plain(loader):
        return Share(loader if ranks.rank == 0 else [], 1)
    if isinstance(loader.dataset, data.IterableDataset):
        return Share(_rebuilt(loader, batch_size=loader.batch_size) if ranks.rank == 0 else [], 1)
    sampler = getattr(loader.batch_sampler, "sampler", None)
    if isinstance(sampler, data.WeightedRandomSampler) or getattr(sampler, "replacement", False):
        warnings.warn(
            f"{name} has a weighted or repeating sampler. It is ignored and each row counts once, so the guarantee is "
            "for test data that resembles the data set itself; use a plain loader to silence this.",
            CalibrationWarning,
            stacklevel=2,
        )
    # A sampler of the user's may give each rank a part, or pad.
    seen: set[Any] = set()
    batches = []
    for listed in ranks.all(lambda: _index_batches(loader)):
        for batch in listed:
            fresh = [index for index in dict.fromkeys(batch) if index not in seen]
            seen.update(fresh)
            batches += [fresh] if fresh else []
    return Share(_rebuilt(loader, batch_sampler=batches[ranks.rank :: ranks.size]), ranks.size)


def shares_rows(first: Any, second: Any) -> bool:
    """Whether two loaders are seen to draw on the same samples."""
    if first is second:
        return first is not None
    if not (_is_plain(first) and _is_plain(second)):
        return False
    if isinstance(first.dataset, data.IterableDataset) or isinstance(second.dataset, data.IterableDataset):
        return first.dataset is second.dataset
    (source, rows), (other_source, other_rows) = _origin(first), _origin(second)
    return source == other_source and not set(rows).isdisjoint(other_rows)


def _is_plain(loader: Any) -> bool:
    """Whether a ``DataLoader`` built from this one's parts would give the same batches."""
    return (
        isinstance(loader, data.DataLoader)
        and loader.batch_sampler is not None
        and all(getattr(type(loader), name) is getattr(data.DataLoader, name) for name in ("__iter__", "_get_iterator"))
    )


def _rebuilt(loader: data.DataLoader[Any], **batching: Any) -> data.DataLoader[Any]:
    kept = ("collate_fn", "num_workers", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context")
    return data.DataLoader(loader.dataset, **{name: getattr(loader, name) for name in kept}, **batching)


def _index_batches(loader: Any) -> list[list[Any]]:
    if type(loader.batch_sampler) is not data.BatchSampler:
        return [[_plain_index(index) for index in batch] for batch in loader.batch_sampler]
    rows, size = _sampled_rows(loader), loader.batch_sampler.batch_size
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def _sampled_rows(loader: Any) -> list[Any]:
    sampler = getattr(loader.batch_sampler, "sampler", loader.sampler)
    if isinstance(sampler, data.WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0].tolist()
    if isinstance(sampler, data.SequentialSampler | data.RandomSampler | data.DistributedSampler):
        return list(range(len(loader.dataset)))
    return sorted({_plain_index(index) for index in getattr(sampler, "indices", sampler)})


def _plain_index(index: Any) -> Any:
    return index.item() if hasattr(index, "item") else index


def _origin(loader: Any) -> tuple[Any, list[Any]]:
    """What identifies the data under any subsets, and the rows of it that the loader reads."""
    dataset, rows = loader.dataset, _sampled_rows(loader)
    while isinstance(dataset, data.Subset):
        rows = [_plain_index(dataset.indices[row]) for row in rows]
        dataset = dataset.dataset
    if isinstance(dataset, data.TensorDataset) and dataset.tensors[0].stride(0):
        # Slices of one tensor are told apart by their rows' addresses.
        inputs = dataset.tensors[0]
        return "memory", [inputs.data_ptr() + row * inputs.stride(0) * inputs.element_size() for row in rows]
    if isinstance(dataset, list):
        return "objects", [id(dataset[row]) for row in rows]
    return id(dataset), rows
