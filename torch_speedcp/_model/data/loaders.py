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
    """This rank's ``batches`` of one loader. If they were ``dealt``, batch i is number ``rank + i·size`` of the whole.

    Otherwise each rank reads all that its loader yields, which may be a part of the data or the whole.
    """

    batches: Iterable[Any]
    dealt: bool
    loader: int = 0

    def peek(self) -> list[Any]:
        """The first batch in a list, or nothing."""
        return list(itertools.islice(self.ahead(), 1))

    def ahead(self) -> Iterator[Any]:
        """The batches, without using any up."""
        if self.dealt or isinstance(self.batches, list | tuple):
            yield from self.batches
            return
        rest, seen = iter(self.batches), list[Any]()
        self.batches = itertools.chain(seen, rest)
        for batch in rest:
            seen.append(map_tensors(batch, torch.clone))
            yield seen[-1]


class Replay:
    """A stream that can be read again, from copies of its batches. One that is too large is read from its source."""

    def __init__(self, source: Iterable[Any]) -> None:
        self.source = source
        self._kept: list[Any] = []
        self._rest: Iterator[Any] | None = None
        self._room = float("inf") if isinstance(source, Iterator) else float(_KEPT_BYTES)
        self._length: int | None = None

    def __iter__(self) -> Iterator[Any]:
        if self._room < 0:
            yield from self._again()
            return
        self._rest = iter(self.source) if self._rest is None else self._rest
        yield from list(self._kept)
        count = len(self._kept)
        for batch in self._rest:
            count += 1
            self._room -= sum(each.numel() * each.element_size() for each in tensors_in(batch))
            if self._room < 0:
                self._kept.clear()
            else:
                self._kept.append(map_tensors(batch, torch.clone))
            yield batch
        self._length = count

    def __reduce__(self) -> tuple[Any, ...]:
        return list, (list(self),)

    def _again(self) -> Iterator[Any]:
        count = 0
        for count, batch in enumerate(self.source, 1):  # noqa: B007
            yield batch
        if self._length not in (None, count):
            raise ValueError(
                f"a stream gave {self._length} batches and then {count}, and is too large to keep; pass a loader that "
                "can be read again"
            )


def members(loader: Any, framework: Framework) -> list[Any]:
    """The loaders in a list, a dict or one of the framework's collections; or else the one that this is."""
    inside = framework.members(loader)
    if inside is None and isinstance(loader, Mapping | list | tuple) and not is_graph(loader):
        items = list(loader.values() if isinstance(loader, Mapping) else loader)
        inside = items if any(map(_is_loader, items)) else None
    return [loader] if inside is None else [each for item in inside for each in members(item, framework)]


def pooled_lists(loader: Any) -> Any:
    """Several lists of batches as one. No batch is a list of three or more items that all look like batches."""
    lists = list(loader.values()) if type(loader) is dict else loader
    if type(lists) in (list, tuple) and all(type(each) is list for each in lists):
        batches = [batch for each in lists for batch in each]
        if all(type(batch) in (list, tuple, dict) for batch in batches):
            forms = {tuple((each.dtype, each.ndim) for each in tensors_in(batch)) for batch in batches}
            if len(forms) == 1 and len(forms.pop()) > 1 and max(map(len, lists)) > 2:
                return batches
    return loader


def is_stream(loader: Any) -> bool:
    """Whether reading it may use it up."""
    if isinstance(loader, data.DataLoader):
        return isinstance(loader.dataset, data.IterableDataset) or samplers.draws_once(loader)
    return not (isinstance(loader, list | tuple | Mapping | Replay | data.Dataset) or is_graph(loader)) or isinstance(
        loader, data.IterableDataset
    )


def replayable(loader: Any, framework: Framework) -> Any:
    """For several passes over the same rows."""
    found = [Replay(_whole_batches(each)) if is_stream(each) else each for each in members(loader, framework)]
    return found[0] if len(found) == 1 else found


def shares_of(loader: Any, ranks: Ranks, framework: Framework, name: str) -> list[Share]:
    shares = [_share(each, ranks, framework, name) for each in members(loader, framework)]
    for number, share in enumerate(shares):
        share.loader = number
    return shares


def training_share(loader: Any, framework: Framework, n_ranks: int, n_rows: int, seed: int) -> Share:
    """About ``n_rows`` of a loader that may never end, the same ones however many ranks there are."""
    if samplers.is_indexed(loader) and samplers.are_numbers(rows := samplers.some_rows(loader, framework, n_ranks)):
        rows = sorted(set(rows))
        rows = [rows[place] for place in fitting_generator(seed, "training").permutation(len(rows))[:n_rows]]
        size = getattr(loader.batch_sampler, "batch_size", None) or len(next(iter(loader.batch_sampler)))
        return Share(samplers.rebuilt(loader, batch_sampler=samplers.in_batches(rows, size)), False)
    return Share([loader] if is_graph(loader) or isinstance(loader, Mapping) else loader, False)


def _is_loader(item: Any) -> bool:
    """An item of a list is otherwise a batch, which holds its tensors itself."""
    if isinstance(item, data.DataLoader | data.IterableDataset | Iterator | Replay):
        return True
    is_data = isinstance(item, str | bytes | Mapping | list | tuple | set) or hasattr(item, "__array__")
    return hasattr(item, "__iter__") and not (is_data or is_graph(item) or fields_of(item) is not None)


def _share(loader: Any, ranks: Ranks, framework: Framework, name: str) -> Share:
    """Whole batches are dealt out, so the ranks see the very batches that one process would."""
    if is_graph(loader) or isinstance(loader, Mapping):
        return Share([loader], False)
    if isinstance(loader, data.Dataset) and not isinstance(loader, data.IterableDataset):
        raise ValueError(f"{name} is a Dataset; wrap it in a DataLoader")
    if not isinstance(loader, Iterable) and not hasattr(loader, "__getitem__"):
        raise ValueError(f"{name} is a {type(loader).__name__}; pass a DataLoader or a list of batches")
    loader = samplers.with_its_rows_listed(loader, name)
    if not samplers.is_indexed(loader):
        return Share(_whole_batches(loader), False)
    own = ranks.each(lambda: samplers.index_batches(loader, framework, ranks.size, name))
    if not all(ranks.all(lambda: all(map(samplers.are_numbers, own)))):
        return Share(samplers.rebuilt(loader, batch_sampler=own), False)
    listed = [index for batch in own for index in batch]
    if samplers.reweights(loader, framework) or len(set(listed)) < len(listed) - ranks.size:
        warn(
            f"{name} has a weighted or repeating sampler. It is ignored and each row counts once, so the guarantee is "
            "for test data that resembles the data set itself; use a plain loader to silence this."
        )
    outlines = ranks.all(lambda: samplers.outline(loader.dataset)) if ranks.size > 1 else [None]
    if any(each != outlines[0] for each in outlines):  # each rank has a data set of its own
        return Share(samplers.rebuilt(loader, batch_sampler=_once_each(own)), False)
    # A sampler of the user's may give each rank a part, or pad.
    batches = _once_each([batch for theirs in ranks.all(lambda: own) for batch in theirs])
    return Share(samplers.rebuilt(loader, batch_sampler=batches[ranks.rank :: ranks.size]), True)


def _once_each(batches: list[list[int]]) -> list[list[int]]:
    seen: set[int] = set()
    kept = []
    for batch in batches:
        fresh = [index for index in dict.fromkeys(batch) if index not in seen]
        seen.update(fresh)
        kept += [fresh] if fresh else []
    return kept


def _whole_batches(loader: Any) -> Any:
    """A stream's loader that does not drop its last batch."""
    drops = samplers.can_be_rebuilt(loader) and loader.drop_last
    return samplers.rebuilt(loader, batch_size=loader.batch_size) if drops else loader
