"""Running a model over loaders, and gathering one row per sample on every rank."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_speedcp._calibrators.base import MAX_ROWS
from torch_speedcp._calibrators.group_names import names_of, remember
from torch_speedcp._common.warning import warn
from torch_speedcp._model.data.loaders import Share
from torch_speedcp._model.data.merge_ranks import Buffer, padded, pooled_once
from torch_speedcp._model.discovery.trial import Trial
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.reading.graphs import held_out_rows, test_rows, training_rows
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.reading.reader import Feed, Origin, Reader, rows_of
from torch_speedcp._model.runner import Runner
from torch_speedcp._sets.rows import Examples, as_subjects
from torch_speedcp._sets.sampling import joined, kept_of, positions_for, thinned
from torch_speedcp._sets.task_types.pixels_and_tokens import LEAST_POSITIONS

# Batches are numbered through all loaders, and through all ranks where each reads its own.
_BATCHES_PER_SOURCE = 1 << 20


@dataclass
class Collector:
    """``first`` is the first batch that this rank read, or under sharding one that all ranks have."""

    runner: Runner
    reader: Reader
    options: Options
    first: tuple[Any, Origin] | None = None
    _target_shapes: list[torch.Size] = field(default_factory=list)

    def held_out(self, shares: list[Share], ranks: Ranks, name: str, source: int) -> Examples:
        """The rows of all ``shares``, in the order of their loaders. ``source`` tells the sets of loaders apart."""
        parts: list[Examples] = []
        for share in shares:
            offset = (source * len(shares) + share.loader) * ranks.size * _BATCHES_PER_SOURCE
            gathered = padded([part for part in ranks.all(partial(self._own_part, share, ranks, name, offset)) if part])
            if len(gathered) > 1 and share.dealt:
                whole = joined(gathered)
                gathered = [whole.take(whole.places[:, 0].argsort(stable=True))]  # type: ignore[index]
            parts += pooled_once(gathered)
        if not parts:
            raise ValueError(f"{name} gave no rows; pass held-out data that the model did not train on")
        if self.reader.plan.layout:
            _warn_of_time_first(self._target_shapes)
        self._target_shapes.clear()
        rows = joined(padded(parts))
        if rows.groups is not None:  # some groups' names may have occurred on one rank alone
            for names in ranks.all(lambda: names_of(rows.groups)):
                remember(names)
        return rows

    def training(self, shares: list[Share], limit: int, ranks: Ranks) -> Examples | None:
        """No more than ``limit`` rows. Every rank reads its own, which may be the same as the others'."""
        parts, wanted = [], limit // len(shares)
        for share in shares:
            gathered = [part for part in ranks.all(partial(self._own_training_part, share, wanted, ranks)) if part]
            parts += [_evenly(joined(pooled_once(gathered)), wanted)] if gathered else []
        return joined(parts) if parts else None

    def test_batches(
        self, share: Share, name: str, groups: Callable[[Any], Any] | None
    ) -> Iterator[tuple[Examples, Tensor | None]]:
        """Yield the test rows of every batch, whole, and what the function ``groups`` gives for them."""
        for number, batch in enumerate(self._with_progress(share, Ranks(), name)):
            rows, feed = self._all_rows(batch, share.loader, number, name, with_subjects=True)
            labels = None if groups is None else rows_of(feed.apply(groups), len(rows), "groups")
            kept = test_rows(feed.batch, self.options.mask, len(rows))
            if kept is None:
                yield rows, labels
            else:
                yield rows.take(kept), None if labels is None else labels[kept]

    def _own_training_part(self, share: Share, wanted: int, ranks: Ranks) -> Examples | None:
        buffer, layout = Buffer(0), self.reader.plan.layout
        # Batches that give no rows count too, so that a loader without end is left.
        with self._in_step(itertools.islice(share.batches, wanted), ranks) as batches:
            for number, batch in enumerate(batches):
                rows = self._examples(batch, 0, number, "the training loader", training_rows, with_subjects=False)
                rows = kept_of(rows, layout, self.options.settings, -2 - number, LEAST_POSITIONS)
                buffer.append(_evenly(rows, wanted - len(buffer)))
                if len(buffer) >= wanted:
                    break
        return buffer.value(compact=True)

    def _own_part(self, share: Share, ranks: Ranks, name: str, offset: int) -> Examples | None:
        settings, layout, n_samples = self.options.settings, self.reader.plan.layout, 0
        buffer = Buffer(0 if layout else _length(share.batches), pads=settings.classes_vary)
        with self._in_step(self._with_progress(share, ranks, name), ranks) as batches:
            for index, batch in enumerate(batches):
                number = ranks.rank + index * ranks.size if share.dealt else index
                rows = self._examples(batch, share.loader, number, name, held_out_rows, with_subjects=True)
                if (n_samples := n_samples + len(rows)) > MAX_ROWS:
                    raise ValueError(f"{name} has more than the limit of {MAX_ROWS:,} rows; pass a random subset")
                identity = offset + number + (0 if share.dealt else ranks.rank * _BATCHES_PER_SOURCE)
                buffer.append(rows := kept_of(rows, layout, settings, identity))
                # For recall an image has several sets of positions, so the bound doubles from what is really left.
                if layout and len(buffer) > 2 * max(buffer.floor, n_samples * positions_for(n_samples, rows)):
                    buffer.restart(thinned(buffer.value(compact=False), settings))  # type: ignore[arg-type]
        return buffer.value(compact=ranks.size > 1)

    @contextmanager
    def _in_step(self, batches: Iterable[Any], ranks: Ranks) -> Iterator[Iterator[Any]]:
        """Under sharding, a rank that has finished or failed goes on running the model until all have."""
        if not self.runner.sharded or ranks.size == 1:
            yield iter(batches)
            return

        def announced() -> Iterator[Any]:
            for batch in batches:
                Trial(self.runner, self.reader, batch, Origin()).feed_of(batch, Origin())  # a bad batch fails here
                ranks.exchange(True)
                yield batch

        try:
            yield announced()
        finally:
            while any(ranks.exchange(False)) and self.first is not None:
                self.reader.read(self.runner, *self.first)

    def _examples(self, batch: Any, loader: int, number: int, name: str, chosen: Any, with_subjects: bool) -> Examples:
        """Return the rows of a batch that the function ``chosen`` picks."""
        rows, feed = self._all_rows(batch, loader, number, name, with_subjects)
        kept = chosen(feed.batch, self.options.mask, len(rows))
        return rows if kept is None or len(kept) == len(rows) else rows.take(kept)

    def _all_rows(self, batch: Any, loader: int, number: int, name: str, with_subjects: bool) -> tuple[Examples, Feed]:
        predictions, feed = self.reader.read(self.runner, batch, Origin(loader))
        self.first = self.first or (batch, Origin(loader))
        target, n_rows = feed.target, len(predictions)
        if target is None or len(target) != n_rows:
            raise ValueError(f"batch {number} of {name} does not have one target for each of its {n_rows} outputs")
        self._target_shapes.append(target.shape)
        subjects = None
        if with_subjects and self.options.subjects is not None:
            subjects = rows_of(as_subjects(feed.apply(self.options.subjects)), n_rows, "subjects")
        within = torch.arange(n_rows, device="cpu")
        places = torch.stack([torch.full_like(within, number), within], 1)
        rows = Examples(**predictions.tensors(), target=target, subjects=subjects, places=places, name=name)  # type: ignore[arg-type]
        return rows, feed

    def _with_progress(self, share: Share, ranks: Ranks, name: str) -> Iterator[Any]:
        shown, total = self.options.settings.progress and ranks.rank == 0, _length(share.batches) or None
        with tqdm(share.batches, f"Embedding {name}", total, leave=False, delay=1, disable=not shown) as batches:
            yield from batches


def _warn_of_time_first(shapes: list[torch.Size]) -> None:
    """Sentences vary in length, and a loader's batches, but for the last, do not."""
    whole = [shape for shape in shapes[:-1] if len(shape) == 2]
    if len({shape[0] for shape in whole}) > 2 and len({shape[1] for shape in whole}) == 1:
        warn(
            "the targets' first axis varies from batch to batch and their second does not, as if time came first. "
            "The first axis is taken to be the sentences; if it is time, pass split_batch= that transposes the "
            "target, and read_output=lambda out: out.transpose(0, 1)."
        )


def _evenly(rows: Examples, count: int) -> Examples:
    return rows.take(torch.arange(count, device="cpu") * len(rows) // count) if len(rows) > count else rows


def _length(batches: Any) -> int:
    try:
        return len(batches)
    except (TypeError, NotImplementedError):
        return 0
