"""Taking every sample of a loader exactly once, in a fixed order, shared among ranks."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import torch
from torch.utils import data

from torch_speedcp._calibrators.draws import fitting_generator
from torch_speedcp._common.warning import warn
from torch_speedcp._model.data import samplers
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.framework import Framework
from torch_speedcp._model.reading.nested_tensors import fields_of, is_graph, map_tensors, tensors_in

# A stream may be readable only once, so up to this much of it is kept for a second pass.
_KEPT_BYTES = 1 << 30


@dataclass
class Share:
    """This rank's batches of one loader.

    Attributes:
        dealt: whether the batches were dealt out like cards, so that batch i here is batch ``rank + i·size`` of the
            whole. Otherwise each rank reads all that its loader yields, which may be a part of the data or the whole.
        loader: the loader's number.
    """

    batches: Iterable[Any]
    dealt: bool
    loader: int = 0

    def peek(self) -> list[Any]:
        """Return a list of the first batch, or an empty one."""
        return list(itertools.islice(self.ahead(), 1))

    def ahead(self) -> Iterator[Any]:
        """Yield the batches without using any up. Those of a stream are kept for the next reader."""
        if self.dealt or isinstance(self.batches, list | tuple):
            yield from self.batches
            return
        unread = iter(self.batches)
        seen: list[Any] = []
        self.batches = itertools.chain(seen, unread)
        for batch in unread:
            seen.append(map_tensors(batch, torch.clone))  # the stream may fill the same tensors again
            yield seen[-1]


class Replay:
    """A stream that can be read again, from copies of its batches.

    One that is too large to keep is read from its ``source`` again. An iterator cannot be, so it is always kept.
    """

    def __init__(self, source: Iterable[Any]) -> None:
        self.source = source
        self._kept: list[Any] = []
        self._rest: Iterator[Any] | None = None
        self._room = float("inf") if isinstance(source, Iterator) else float(_KEPT_BYTES)
        self._length: int | None = None

    def __iter__(self) -> Iterator[Any]:
        if self._room < 0:
            yield from self._read_again()
            return
        if self._rest is None:
            self._rest = iter(self.source)
        yield from list(self._kept)
        count = len(self._kept)
        for batch in self._rest:
            count += 1
            self._room -= sum(tensor.numel() * tensor.element_size() for tensor in tensors_in(batch))
            if self._room < 0:
                self._kept.clear()
            else:
                self._kept.append(map_tensors(batch, torch.clone))
            yield batch
        self._length = count

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)

    def _read_again(self) -> Iterator[Any]:
        count = 0
        for batch in self.source:
            count += 1
            yield batch
        if self._length not in (None, count):
            raise ValueError(
                f"a stream gave {self._length} batches and then {count}, and is too large to keep; pass a loader that "
                "can be read again"
            )


def members(loader: Any, framework: Framework) -> list[Any]:
    """Return the loaders in a list, a dict or one of the framework's collections. Any other is its only member."""
    items = framework.members(loader)
    if items is None:
        if not isinstance(loader, Mapping | list | tuple) or is_graph(loader):
            return [loader]
        items = list(loader.values() if isinstance(loader, Mapping) else loader)
        if not any(map(_is_loader, items)):
            return [loader]
    return [member for item in items for member in members(item, framework)]


def pooled_lists(loader: Any) -> Any:
    """Join several lists of batches into one, such as ``[batches_a, batches_b]``. Return anything else unchanged.

    A list of lists is ambiguous, since a single batch can be a list too, as ``[x, y]`` is. So the lists are joined only
    if one has three or more items, and all items hold several tensors of the same dtypes and numbers of axes. No single
    batch looks like that.
    """
    lists = list(loader.values()) if type(loader) is dict else loader
    if type(lists) not in (list, tuple) or not all(type(item) is list for item in lists):
        return loader
    batches = [batch for item in lists for batch in item]
    if not all(type(batch) in (list, tuple, dict) for batch in batches):
        return loader
    layouts = {tuple((tensor.dtype, tensor.ndim) for tensor in tensors_in(batch)) for batch in batches}
    are_alike = len(layouts) == 1 and len(layouts.pop()) > 1
    return batches if are_alike and max(map(len, lists)) > 2 else loader


def is_stream(loader: Any) -> bool:
    """Return whether reading ``loader`` may use it up."""
    if isinstance(loader, data.DataLoader):
        return isinstance(loader.dataset, data.IterableDataset) or samplers.draws_once(loader)
    if isinstance(loader, data.IterableDataset):
        return True
    return not (isinstance(loader, list | tuple | Mapping | Replay | data.Dataset) or is_graph(loader))


def replayable(loader: Any, framework: Framework) -> Any:
    """Return loaders that give the same rows in several passes."""
    replayables = [
        Replay(_with_last_batch(member)) if is_stream(member) else member for member in members(loader, framework)
    ]
    return replayables[0] if len(replayables) == 1 else replayables


def shares_of(loader: Any, ranks: Ranks, framework: Framework, name: str) -> list[Share]:
    """Return this rank's share of each member of ``loader``. ``name`` is for messages."""
    shares = [_share(member, ranks, framework, name) for member in members(loader, framework)]
    for number, share in enumerate(shares):
        share.loader = number
    return shares


def training_share(loader: Any, framework: Framework, n_ranks: int, n_rows: int, seed: int) -> Share:
    """Return a random sample of about ``n_rows`` training rows, which is the same for any number of ranks.

    The loader may never end. If its rows cannot be chosen by index, it is returned whole, and the caller must stop.
    """
    if _is_one_batch(loader):
        return Share([loader], dealt=False)
    if not samplers.is_indexed(loader):
        return Share(loader, dealt=False)
    rows = samplers.some_rows(loader, framework, n_ranks)
    if not samplers.are_numbers(rows):
        return Share(loader, dealt=False)
    rows = sorted(set(rows))
    places = fitting_generator(seed, "training").permutation(len(rows))[:n_rows]
    batch_size = getattr(loader.batch_sampler, "batch_size", None) or len(next(iter(loader.batch_sampler)))
    batches = samplers.in_batches([rows[place] for place in places], batch_size)
    return Share(samplers.rebuilt(loader, batch_sampler=batches), dealt=False)


def _is_one_batch(loader: Any) -> bool:
    return is_graph(loader) or isinstance(loader, Mapping)


def _is_loader(item: Any) -> bool:
    """Return whether an item of a list is a loader. Otherwise it is a batch, which holds its tensors itself."""
    if isinstance(item, data.DataLoader | data.IterableDataset | Iterator | Replay):
        return True
    is_data = isinstance(item, str | bytes | Mapping | list | tuple | set) or hasattr(item, "__array__")
    return hasattr(item, "__iter__") and not (is_data or is_graph(item) or fields_of(item) is not None)


def _share(loader: Any, ranks: Ranks, framework: Framework, name: str) -> Share:
    """Return this rank's batches of one loader.

    Where possible, whole batches are dealt out in turn, so that the ranks see the same batches as one process would.
    """
    if _is_one_batch(loader):
        return Share([loader], dealt=False)
    if isinstance(loader, data.Dataset) and not isinstance(loader, data.IterableDataset):
        raise ValueError(f"{name} is a Dataset; wrap it in a DataLoader")
    if not isinstance(loader, Iterable) and not hasattr(loader, "__getitem__"):
        raise ValueError(f"{name} is a {type(loader).__name__}; pass a DataLoader or a list of batches")
    loader = samplers.with_its_rows_listed(loader, name)
    if not samplers.is_indexed(loader):
        return Share(_with_last_batch(loader), dealt=False)

    batches = ranks.each(lambda: samplers.index_batches(loader, framework, ranks.size, name))
    if not all(ranks.all(lambda: all(map(samplers.are_numbers, batches)))):
        return Share(samplers.rebuilt(loader, batch_sampler=batches), dealt=False)
    _warn_of_repeats(loader, batches, ranks, framework, name)
    if _data_sets_differ(loader, ranks):
        return Share(samplers.rebuilt(loader, batch_sampler=_without_repeats(batches)), dealt=False)
    # A sampler of the user's may give each rank a part, or pad.
    all_batches = _without_repeats([batch for of_rank in ranks.all(lambda: batches) for batch in of_rank])
    return Share(samplers.rebuilt(loader, batch_sampler=all_batches[ranks.rank :: ranks.size]), dealt=True)


def _warn_of_repeats(loader: Any, batches: list[list[int]], ranks: Ranks, framework: Framework, name: str) -> None:
    """Warn if the loader's sampler favours some rows, since we count each row once."""
    indices = [index for batch in batches for index in batch]
    n_repeats = len(indices) - len(set(indices))
    if samplers.reweights(loader, framework) or n_repeats > ranks.size:  # a few repeats are padding
        warn(
            f"{name} has a weighted or repeating sampler. It is ignored and each row counts once, so the guarantee is "
            "for test data that resembles the data set itself; use a plain loader to silence this."
        )


def _data_sets_differ(loader: Any, ranks: Ranks) -> bool:
    """Return whether each rank has a data set of its own."""
    if ranks.size == 1:
        return False
    outlines = ranks.all(lambda: samplers.outline(loader.dataset))
    return any(outline != outlines[0] for outline in outlines)


def _without_repeats(batches: list[list[int]]) -> list[list[int]]:
    seen: set[int] = set()
    kept = []
    for batch in batches:
        unseen = [index for index in dict.fromkeys(batch) if index not in seen]
        seen.update(unseen)
        if unseen:
            kept.append(unseen)
    return kept


def _with_last_batch(loader: Any) -> Any:
    """Return a stream's loader that does not drop its last batch."""
    if samplers.can_be_rebuilt(loader) and loader.drop_last:
        return samplers.rebuilt(loader, batch_size=loader.batch_size)
    return loader
