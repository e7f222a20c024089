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

#: Gives the rows of a batch that count, from the batch, the user's mask and the number of rows. None means all.
RowChoice = Callable[[Any, Any, int], Tensor | None]


@dataclass
class Collector:
    """Runs a model over loaders, and gathers its rows.

    Attributes:
        first: the first batch that this rank read, or under sharding one that all ranks have.
    """

    runner: Runner
    reader: Reader
    options: Options
    first: tuple[Any, Origin] | None = None
    _target_shapes: list[torch.Size] = field(default_factory=list)

    def held_out(self, shares: list[Share], ranks: Ranks, name: str, source: int) -> Examples:
        """Return the rows of all ``shares`` and all ranks, in the order of their loaders.

        ``name`` is for messages, and ``source`` numbers the kind of data, so that no two batches draw alike.
        """
        pieces: list[Examples] = []
        for share in shares:
            offset = (source * len(shares) + share.loader) * ranks.size * _BATCHES_PER_SOURCE
            by_rank = ranks.all(partial(self._held_out_of_this_rank, share, ranks, name, offset))
            gathered = padded([rows for rows in by_rank if rows])
            if len(gathered) > 1 and share.dealt:
                gathered = [_in_order_of_batches(joined(gathered))]
            pieces += pooled_once(gathered)
        if not pieces:
            raise ValueError(f"{name} gave no rows; pass held-out data that the model did not train on")
        if self.reader.plan.layout:
            _warn_of_time_first(self._target_shapes)
        self._target_shapes.clear()

        rows = joined(padded(pieces))
        if rows.groups is not None:  # some groups' names may have occurred on one rank alone
            for names in ranks.all(lambda: names_of(rows.groups)):
                remember(names)
        return rows

    def training(self, shares: list[Share], limit: int, ranks: Ranks) -> Examples | None:
        """Return up to ``limit`` training rows. Every rank reads its own, which may be the same as the others'."""
        rows_per_loader = limit // len(shares)
        pieces = []
        for share in shares:
            by_rank = ranks.all(partial(self._training_of_this_rank, share, rows_per_loader, ranks))
            if gathered := [rows for rows in by_rank if rows]:
                pieces.append(_evenly_spaced(joined(pooled_once(gathered)), rows_per_loader))
        return joined(pieces) if pieces else None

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

    def _training_of_this_rank(self, share: Share, n_wanted: int, ranks: Ranks) -> Examples | None:
        buffer = Buffer(n_batches=0)
        # Batches that give no rows count too, so that a loader without end is left.
        with self._in_step_with_ranks(itertools.islice(share.batches, n_wanted), ranks) as batches:
            for number, batch in enumerate(batches):
                rows = self._chosen_rows(batch, 0, number, "the training loader", training_rows, with_subjects=False)
                identity = -2 - number  # no held-out batch has a negative one
                rows = kept_of(rows, self.reader.plan.layout, self.options.settings, identity, LEAST_POSITIONS)
                buffer.append(_evenly_spaced(rows, n_wanted - len(buffer)))
                if len(buffer) >= n_wanted:
                    break
        return buffer.value(compact=True)

    def _held_out_of_this_rank(self, share: Share, ranks: Ranks, name: str, offset: int) -> Examples | None:
        """Run the model over this rank's share of a loader, and return the rows, or None if there are none."""
        settings = self.options.settings
        layout = self.reader.plan.layout
        buffer = Buffer(n_batches=0 if layout else _length(share.batches), pads=settings.classes_vary)
        if not share.dealt:
            offset += ranks.rank * _BATCHES_PER_SOURCE
        n_samples = 0
        with self._in_step_with_ranks(self._with_progress(share, ranks, name), ranks) as batches:
            for index, batch in enumerate(batches):
                number = ranks.rank + index * ranks.size if share.dealt else index
                rows = self._chosen_rows(batch, share.loader, number, name, held_out_rows, with_subjects=True)
                n_samples += len(rows)
                if n_samples > MAX_ROWS:
                    raise ValueError(f"{name} has more than the limit of {MAX_ROWS:,} rows; pass a random subset")
                rows = kept_of(rows, layout, settings, offset + number)
                buffer.append(rows)
                # For recall an image has several sets of positions, so the bound doubles from what is really left.
                if layout and len(buffer) > 2 * max(buffer.floor, n_samples * positions_for(n_samples, rows)):
                    positions = buffer.value(compact=False)
                    assert positions is not None
                    buffer.restart(thinned(positions, settings))
        return buffer.value(compact=ranks.size > 1)

    @contextmanager
    def _in_step_with_ranks(self, batches: Iterable[Any], ranks: Ranks) -> Iterator[Iterator[Any]]:
        """Under sharding, have a rank that has finished or failed go on running the model until all have."""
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

    def _chosen_rows(
        self, batch: Any, loader: int, number: int, name: str, choose: RowChoice, with_subjects: bool
    ) -> Examples:
        rows, feed = self._all_rows(batch, loader, number, name, with_subjects)
        chosen = choose(feed.batch, self.options.mask, len(rows))
        return rows if chosen is None or len(chosen) == len(rows) else rows.take(chosen)

    def _all_rows(self, batch: Any, loader: int, number: int, name: str, with_subjects: bool) -> tuple[Examples, Feed]:
        """Run the model on the batch of this ``number``, from the loader of the number ``loader``."""
        predictions, feed = self.reader.read(self.runner, batch, Origin(loader))
        if self.first is None:
            self.first = (batch, Origin(loader))
        n_rows = len(predictions)
        if feed.target is None or len(feed.target) != n_rows:
            raise ValueError(f"batch {number} of {name} does not have one target for each of its {n_rows} outputs")
        self._target_shapes.append(feed.target.shape)

        subjects = None
        if with_subjects and self.options.subjects is not None:
            subjects = rows_of(as_subjects(feed.apply(self.options.subjects)), n_rows, "subjects")
        row_numbers = torch.arange(n_rows, device="cpu")
        places = torch.stack([torch.full_like(row_numbers, number), row_numbers], 1)
        tensors: dict[str, Any] = predictions.tensors()
        return Examples(**tensors, target=feed.target, subjects=subjects, places=places, name=name), feed

    def _with_progress(self, share: Share, ranks: Ranks, name: str) -> Iterator[Any]:
        is_shown = self.options.settings.progress and ranks.rank == 0
        total = _length(share.batches) or None
        with tqdm(share.batches, f"Embedding {name}", total, leave=False, delay=1, disable=not is_shown) as batches:
            yield from batches


def _warn_of_time_first(target_shapes: list[torch.Size]) -> None:
    """Warn if the targets look like (time, batch) and not (batch, time).

    The sign is a first axis that varies between batches: sentences vary in length, while all batches but the last have
    the same size.
    """
    shapes = [shape for shape in target_shapes[:-1] if len(shape) == 2]
    if len({shape[0] for shape in shapes}) > 2 and len({shape[1] for shape in shapes}) == 1:
        warn(
            "the targets' first axis varies from batch to batch and their second does not, as if time came first. "
            "The first axis is taken to be the sentences; if it is time, pass split_batch= that transposes the "
            "target, and read_output=lambda out: out.transpose(0, 1)."
        )


def _in_order_of_batches(rows: Examples) -> Examples:
    assert rows.places is not None
    batch_numbers = rows.places[:, 0]
    return rows.take(batch_numbers.argsort(stable=True))


def _evenly_spaced(rows: Examples, count: int) -> Examples:
    """Return at most ``count`` of the rows."""
    if len(rows) <= count:
        return rows
    return rows.take(torch.arange(count, device="cpu") * len(rows) // count)


def _length(batches: Any) -> int:
    """Return the number of batches, or 0 if it is not known."""
    try:
        return len(batches)
    except (TypeError, NotImplementedError):
        return 0
