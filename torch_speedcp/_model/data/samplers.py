"""The rows that a loader's sampler draws, found without reading them or disturbing the sampler."""

from __future__ import annotations

import copy
import hashlib
import itertools
import numbers
from collections import deque
from collections.abc import Iterator
from typing import Any

import torch
from torch.utils import data

from torch_speedcp._calibrators.base import MAX_ROWS
from torch_speedcp._model.framework import Framework

# So many rows of a training sampler show any overlap that matters.
_GLIMPSE = 20_000


def is_indexed(loader: Any) -> bool:
    return can_be_rebuilt(loader) and not isinstance(loader.dataset, data.IterableDataset)


def can_be_rebuilt(loader: Any) -> bool:
    """Whether a ``DataLoader`` built from this one's parts would give the same batches."""
    return (
        isinstance(loader, data.DataLoader)
        and loader.batch_sampler is not None
        and not draws_once(loader)
        and all(getattr(type(loader), name) is getattr(data.DataLoader, name) for name in ("__iter__", "_get_iterator"))
    )


def draws_once(loader: data.DataLoader[Any]) -> bool:
    """Whether its sampler is an iterator, which any look at it would use up."""
    return isinstance(loader.sampler, Iterator) or isinstance(loader.batch_sampler, Iterator)


def with_its_rows_listed(loader: Any, name: str) -> Any:
    """In place of a plain loader that ``draws_once``, one that can be read again. Any other stays as it is."""
    if type(loader) is not data.DataLoader or loader.batch_sampler is None or not draws_once(loader):
        return loader
    source = loader.batch_sampler
    if type(source) is data.BatchSampler:
        source = data.BatchSampler(source.sampler, source.batch_size, drop_last=False)
    return rebuilt(loader, batch_sampler=_within_the_limit(_listed(source), name))


def rebuilt(loader: data.DataLoader[Any], **batching: Any) -> data.DataLoader[Any]:
    kept = ("collate_fn", "num_workers", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context")
    own = torch.Generator().manual_seed(torch.initial_seed())  # for the workers' seeds
    return data.DataLoader(loader.dataset, **{name: getattr(loader, name) for name in kept}, **batching, generator=own)


def reweights(loader: Any, framework: Framework) -> bool:
    sampler = _sampler(loader, framework)
    return isinstance(sampler, data.WeightedRandomSampler) or bool(getattr(sampler, "replacement", False))


def index_batches(loader: Any, framework: Framework, n_ranks: int, name: str) -> list[list[Any]]:
    """All that the loader yields on this rank, with no shuffling and no dropped batch."""
    if type(loader.batch_sampler) is data.BatchSampler:
        rows = _known_rows(_sampler(loader, framework), n_ranks)
        if rows is None:
            rows = _drawn(_sampler(loader, framework), MAX_ROWS + 1)
            rows = sorted(rows) if are_numbers(rows) else rows
        batches = in_batches(rows, loader.batch_sampler.batch_size)
    else:
        batches = _listed(_undisturbed(loader.batch_sampler))
    return _within_the_limit(batches, name)


def some_rows(loader: Any, framework: Framework, n_ranks: int) -> list[Any]:
    """Rows of a loader that may never end, which is therefore never run to its end."""
    is_plain = type(loader.batch_sampler) is data.BatchSampler
    source = _sampler(loader, framework) if is_plain else loader.batch_sampler
    rows = _known_rows(source, n_ranks) if is_plain else None
    if rows is not None:
        return rows
    try:
        count = len(source)
    except (TypeError, NotImplementedError, OverflowError):
        count = len(loader.dataset) if hasattr(loader.dataset, "__len__") else _GLIMPSE
    if is_plain:
        return _drawn(source, min(count, _GLIMPSE))
    batches = itertools.islice(_undisturbed(source), min(count, _GLIMPSE))
    return [_plain(index) for index in itertools.islice(itertools.chain.from_iterable(batches), _GLIMPSE)]


def shares_rows(first: Any, second: Any, framework: Framework, n_ranks: int) -> bool:
    """Whether two loaders are seen to draw on the same samples."""
    if first is second:
        return first is not None
    if not (is_indexed(first) and is_indexed(second)):
        return can_be_rebuilt(first) and can_be_rebuilt(second) and first.dataset is second.dataset
    if _source(first.dataset) != _source(second.dataset):
        return False
    own, other = (some_rows(loader, framework, n_ranks) for loader in (first, second))
    if not (are_numbers(own) and are_numbers(other)):
        return False
    return not set(_identities(first.dataset, own)).isdisjoint(_identities(second.dataset, other))


def outline(dataset: Any) -> Any:
    """What tells cheaply that two ranks hold different data sets."""
    if isinstance(dataset, data.Subset):
        return outline(dataset.dataset), [_plain(index) for index in dataset.indices[:64]], len(dataset)
    length = len(dataset) if hasattr(dataset, "__len__") else None
    parts = dataset[0] if isinstance(dataset, list) and dataset else getattr(dataset, "__dict__", {})
    parts = getattr(dataset, "tensors", parts.values() if isinstance(parts, dict) else parts)
    tensors = [each for each in (parts if hasattr(parts, "__iter__") else ()) if isinstance(each, torch.Tensor)]
    heads = [each.flatten()[:64].tolist() for each in tensors if each.layout == torch.strided and each.is_contiguous()]
    return length, hashlib.sha256(repr(heads).encode()).hexdigest()


def in_batches(rows: list[Any], size: int) -> list[list[Any]]:
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def are_numbers(rows: list[Any]) -> bool:
    return all(isinstance(index, numbers.Integral) for index in rows)


def _listed(batch_sampler: Any) -> list[list[Any]]:
    """Up to the first batch past the limit."""
    batches, count = [], 0
    for batch in batch_sampler:
        batches.append([_plain(index) for index in batch])
        if (count := count + max(1, len(batches[-1]))) > MAX_ROWS:
            break
    return batches


def _within_the_limit(batches: list[list[Any]], name: str) -> list[list[Any]]:
    if sum(map(len, batches)) > MAX_ROWS:
        raise ValueError(f"{name} has more than the limit of {MAX_ROWS:,} rows, or never ends; pass a random subset")
    return batches


def _sampler(loader: Any, framework: Framework) -> Any:
    return framework.own_sampler(getattr(loader.batch_sampler, "sampler", loader.sampler))


def _known_rows(sampler: Any, n_ranks: int) -> list[int] | None:
    """The rows of torch's own samplers, over all ranks. A subclass that iterates in its own way is none of them."""

    def iterates_as(kind: type) -> bool:
        return isinstance(sampler, kind) and type(sampler).__iter__ is kind.__iter__  # type: ignore[attr-defined]

    if iterates_as(data.WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0].tolist()
    if iterates_as(data.SubsetRandomSampler):
        return sorted(map(_plain, sampler.indices))
    if iterates_as(data.SequentialSampler) or (
        iterates_as(data.RandomSampler) and (sampler.replacement or len(sampler) >= len(sampler.data_source))
    ):
        return list(range(len(sampler.data_source)))
    if iterates_as(data.DistributedSampler) and sampler.num_replicas == n_ranks:
        return list(range(len(sampler.dataset)))
    return None


def _drawn(sampler: Any, at_most: int) -> list[Any]:
    return [_plain(index) for index in itertools.islice(_undisturbed(sampler), at_most)]


def _undisturbed(sampler: Any) -> Any:
    """A copy with generators, counters and queues of its own, so that later epochs are as they would have been."""
    if not hasattr(sampler, "__dict__"):
        return sampler
    twin = copy.copy(sampler)
    for name, value in vars(sampler).items():
        if isinstance(value, torch.Generator):
            vars(twin)[name] = torch.Generator(value.device).set_state(value.get_state())
        elif type(value).__name__ in ("Generator", "RandomState", "Random"):
            vars(twin)[name] = copy.deepcopy(value)
        elif type(value) in (list, set, dict, deque):
            vars(twin)[name] = copy.copy(value)
        elif isinstance(value, data.Sampler):
            vars(twin)[name] = _undisturbed(value)
    return twin


def _plain(index: Any) -> Any:
    return index.item() if getattr(index, "ndim", None) == 0 else index


def _source(dataset: Any) -> Any:
    """What identifies the data under any subsets."""
    while isinstance(dataset, data.Subset):
        dataset = dataset.dataset
    if isinstance(dataset, data.TensorDataset) and dataset.tensors[0].layout == torch.strided:
        return "memory" if dataset.tensors[0].stride(0) else id(dataset)
    return "objects" if isinstance(dataset, list) else id(dataset)


def _identities(dataset: Any, rows: list[int]) -> list[int]:
    source = _source(dataset)
    while isinstance(dataset, data.Subset):
        rows, dataset = [_plain(dataset.indices[row]) for row in rows], dataset.dataset
    if source == "memory":
        # Slices of one tensor are told apart by their rows' addresses.
        inputs = dataset.tensors[0]
        return [inputs.data_ptr() + row * inputs.stride(0) * inputs.element_size() for row in rows]
    return [id(dataset[row]) for row in rows] if source == "objects" else rows
