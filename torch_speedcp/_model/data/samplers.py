"""The rows that a loader's sampler draws, found without reading them or disturbing the sampler."""

from __future__ import annotations

import copy
import hashlib
import itertools
import numbers
from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from torch.utils import data

from torch_speedcp._calibrators.base import MAX_ROWS
from torch_speedcp._model.framework import Framework

#: So many rows of a training sampler show any overlap that matters.
_GLIMPSE = 20_000
#: So many indices or numbers of a data set go into its outline.
_OUTLINE_LENGTH = 64
#: The options that a rebuilt loader takes over.
_KEPT_OPTIONS = ("collate_fn", "num_workers", "pin_memory", "timeout", "worker_init_fn", "multiprocessing_context")


def is_indexed(loader: Any) -> bool:
    """Return whether the loader can be rebuilt to read any rows that we choose."""
    return can_be_rebuilt(loader) and not isinstance(loader.dataset, data.IterableDataset)


def can_be_rebuilt(loader: Any) -> bool:
    """Return whether a ``DataLoader`` built from this one's parts would give the same batches."""
    if not isinstance(loader, data.DataLoader) or loader.batch_sampler is None or draws_once(loader):
        return False
    # A subclass that iterates in another way may change its batches.
    return all(getattr(type(loader), name) is getattr(data.DataLoader, name) for name in ("__iter__", "_get_iterator"))


def draws_once(loader: data.DataLoader[Any]) -> bool:
    """Return whether the loader's sampler is an iterator, which any look at it would use up."""
    return isinstance(loader.sampler, Iterator) or isinstance(loader.batch_sampler, Iterator)


def with_its_rows_listed(loader: Any, name: str) -> Any:
    """Replace a plain loader that ``draws_once`` by one that can be read again. Any other is returned as it is."""
    if type(loader) is not data.DataLoader or loader.batch_sampler is None or not draws_once(loader):
        return loader
    batch_sampler = loader.batch_sampler
    if type(batch_sampler) is data.BatchSampler:
        batch_sampler = data.BatchSampler(batch_sampler.sampler, batch_sampler.batch_size, drop_last=False)
    batches = _listed(batch_sampler)
    _require_within_the_limit(batches, name)
    return rebuilt(loader, batch_sampler=batches)


def rebuilt(loader: data.DataLoader[Any], **batching: Any) -> data.DataLoader[Any]:
    """Return a loader of the same data set with other ``batching``, which leaves the global generator alone."""
    options = {name: getattr(loader, name) for name in _KEPT_OPTIONS}
    generator = torch.Generator().manual_seed(torch.initial_seed())  # for the workers' seeds
    return data.DataLoader(loader.dataset, **options, **batching, generator=generator)


def reweights(loader: Any, framework: Framework) -> bool:
    """Return whether the loader draws its rows by weights or with replacement."""
    sampler = _sampler(loader, framework)
    return isinstance(sampler, data.WeightedRandomSampler) or bool(getattr(sampler, "replacement", False))


def index_batches(loader: Any, framework: Framework, n_ranks: int, name: str) -> list[list[Any]]:
    """Return the indices of all that the loader yields on this rank, with no shuffling and no dropped batch."""
    if type(loader.batch_sampler) is data.BatchSampler:
        rows = _all_rows(_sampler(loader, framework), n_ranks)
        batches = in_batches(rows, loader.batch_sampler.batch_size)
    else:
        batches = _listed(_undisturbed(loader.batch_sampler))
    _require_within_the_limit(batches, name)
    return batches


def some_rows(loader: Any, framework: Framework, n_ranks: int) -> list[Any]:
    """Return indices that the loader draws. It may never end, so an unknown sampler is only read for a while."""
    if type(loader.batch_sampler) is not data.BatchSampler:
        n_batches = _glimpse_length(loader.batch_sampler, loader.dataset)
        batches = itertools.islice(_undisturbed(loader.batch_sampler), n_batches)
        indices = itertools.chain.from_iterable(batches)
        return [_plain(index) for index in itertools.islice(indices, _GLIMPSE)]
    sampler = _sampler(loader, framework)
    rows = _known_rows(sampler, n_ranks)
    if rows is not None:
        return rows
    return _drawn(sampler, _glimpse_length(sampler, loader.dataset))


def shares_rows(first: Any, second: Any, framework: Framework, n_ranks: int) -> bool:
    """Return whether two loaders are seen to draw on the same samples."""
    if first is second:
        return first is not None
    if not (is_indexed(first) and is_indexed(second)):
        return can_be_rebuilt(first) and can_be_rebuilt(second) and first.dataset is second.dataset
    if _source(first.dataset) != _source(second.dataset):
        return False
    first_rows = some_rows(first, framework, n_ranks)
    second_rows = some_rows(second, framework, n_ranks)
    if not (are_numbers(first_rows) and are_numbers(second_rows)):
        return False
    first_samples = set(_identities(first.dataset, first_rows))
    return not first_samples.isdisjoint(_identities(second.dataset, second_rows))


def outline(dataset: Any) -> tuple[Any, ...]:
    """Return a small digest of a data set, by which ranks can tell that they hold different ones. It reads no row."""
    if isinstance(dataset, data.Subset):
        first_indices = [_plain(index) for index in dataset.indices[:_OUTLINE_LENGTH]]
        return outline(dataset.dataset), first_indices, len(dataset)
    length = len(dataset) if hasattr(dataset, "__len__") else None
    first_numbers = []
    for tensor in _tensors_held_by(dataset):
        if tensor.layout == torch.strided and tensor.is_contiguous():
            first_numbers.append(tensor.flatten()[:_OUTLINE_LENGTH].tolist())
    return length, hashlib.sha256(repr(first_numbers).encode()).hexdigest()


def in_batches(rows: list[Any], size: int) -> list[list[Any]]:
    """Cut a list of indices into batches of ``size``, of which the last may be shorter."""
    return [rows[start : start + size] for start in range(0, len(rows), size)]


def are_numbers(rows: list[Any]) -> bool:
    """Return whether all indices are whole numbers. A sampler may also yield names or tuples."""
    return all(isinstance(index, numbers.Integral) for index in rows)


def _tensors_held_by(dataset: Any) -> list[torch.Tensor]:
    """Return a ``TensorDataset``'s tensors, those in a list's first sample, or else those among the attributes."""
    if hasattr(dataset, "tensors"):
        values = dataset.tensors
    else:
        is_list_of_samples = isinstance(dataset, list) and len(dataset) > 0
        values = dataset[0] if is_list_of_samples else getattr(dataset, "__dict__", {})
        if isinstance(values, dict):
            values = values.values()
    if not hasattr(values, "__iter__"):
        return []
    return [value for value in values if isinstance(value, torch.Tensor)]


def _listed(batch_sampler: Iterable[Iterable[Any]]) -> list[list[Any]]:
    """Return a batch sampler's batches, up to the first one that passes the limit of rows."""
    batches = []
    n_rows = 0
    for batch in batch_sampler:
        indices = [_plain(index) for index in batch]
        batches.append(indices)
        n_rows += max(1, len(indices))  # endless empty batches must stop too
        if n_rows > MAX_ROWS:
            break
    return batches


def _require_within_the_limit(batches: list[list[Any]], name: str) -> None:
    if sum(map(len, batches)) > MAX_ROWS:
        raise ValueError(f"{name} has more than the limit of {MAX_ROWS:,} rows, or never ends; pass a random subset")


def _sampler(loader: Any, framework: Framework) -> Any:
    """Return the user's sampler of single rows, without any wrapper that the framework has put around it."""
    return framework.own_sampler(getattr(loader.batch_sampler, "sampler", loader.sampler))


def _all_rows(sampler: Any, n_ranks: int) -> list[Any]:
    """Return a sampler's indices, in order if they are numbers, and at most one more than the limit."""
    rows = _known_rows(sampler, n_ranks)
    if rows is not None:
        return rows
    rows = _drawn(sampler, MAX_ROWS + 1)
    return sorted(rows) if are_numbers(rows) else rows


def _known_rows(sampler: Any, n_ranks: int) -> list[int] | None:
    """Return the rows of one of torch's samplers, over all ranks. For any other sampler, return None."""

    def iterates_as(kind: type) -> bool:
        return isinstance(sampler, kind) and type(sampler).__iter__ is kind.__iter__  # type: ignore[attr-defined]

    if iterates_as(data.WeightedRandomSampler):
        return sampler.weights.nonzero()[:, 0].tolist()
    if iterates_as(data.SubsetRandomSampler):
        return sorted(map(_plain, sampler.indices))
    if iterates_as(data.SequentialSampler):
        return list(range(len(sampler.data_source)))
    if iterates_as(data.RandomSampler) and (sampler.replacement or len(sampler) >= len(sampler.data_source)):
        return list(range(len(sampler.data_source)))
    if iterates_as(data.DistributedSampler) and sampler.num_replicas == n_ranks:
        return list(range(len(sampler.dataset)))
    return None


def _glimpse_length(sampler: Any, dataset: Any) -> int:
    """Return how many items to draw from a sampler that may never end: one epoch's, up to a limit."""
    try:
        length = len(sampler)
    except (TypeError, NotImplementedError, OverflowError):
        length = len(dataset) if hasattr(dataset, "__len__") else _GLIMPSE
    return min(length, _GLIMPSE)


def _drawn(sampler: Any, at_most: int) -> list[Any]:
    return [_plain(index) for index in itertools.islice(_undisturbed(sampler), at_most)]


def _undisturbed(sampler: Any) -> Any:
    """Copy a sampler with its generators, counters and queues, so that drawing from the copy changes no later epoch."""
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
    """Return a scalar of torch or NumPy as a Python number, and any other index as it is."""
    return index.item() if getattr(index, "ndim", None) == 0 else index


def _source(dataset: Any) -> str | int:
    """Say what identifies the samples under any subsets. Only data sets with equal sources can be compared.

    The rows of a ``TensorDataset`` are known by their place in "memory", and those of a list as "objects". For any
    other data set the source is its ``id``, and a sample is known by its index.
    """
    while isinstance(dataset, data.Subset):
        dataset = dataset.dataset
    if isinstance(dataset, data.TensorDataset):
        inputs = dataset.tensors[0]
        if inputs.layout == torch.strided and inputs.stride(0) != 0:  # expanded rows all share one address
            return "memory"
    if isinstance(dataset, list):
        return "objects"
    return id(dataset)


def _identities(dataset: Any, rows: list[int]) -> list[int]:
    """Return a number for each of the ``rows`` that identifies its sample, in the way that ``_source`` says."""
    source = _source(dataset)
    while isinstance(dataset, data.Subset):
        rows = [_plain(dataset.indices[row]) for row in rows]
        dataset = dataset.dataset
    if source == "memory":
        inputs = dataset.tensors[0]
        bytes_per_row = inputs.stride(0) * inputs.element_size()
        return [inputs.data_ptr() + row * bytes_per_row for row in rows]
    if source == "objects":
        return [id(dataset[row]) for row in rows]
    return rows
