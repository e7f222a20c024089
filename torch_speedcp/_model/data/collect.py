"""Running a model over loaders, and gathering one row per sample on every rank."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import torch
from torch import Tensor
from tqdm.auto import tqdm

from torch_speedcp._calibrators.base import MAX_ROWS
from torch_speedcp._common.warning import warn
from torch_speedcp._model.data.loaders import Share
from torch_speedcp._model.data.merge_ranks import Column, pooled_once
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.reading.graphs import held_out_rows, training_rows
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.reading.reader import Origin, Reader, rows_of
from torch_speedcp._model.runner import Runner
from torch_speedcp._sets.rows import Examples, as_subjects
from torch_speedcp._sets.task_types.pixels_and_tokens import KEPT_POSITIONS

# Batches are numbered through all loaders, and through all ranks where each reads its own.
_BATCHES_PER_SOURCE = 1 << 20


@dataclass
class Collector:
    """``first`` is the first batch that this rank read."""

    runner: Runner
    reader: Reader
    options: Options
    first: tuple[Any, Origin] | None = None
    _target_shapes: list[torch.Size] = field(default_factory=list)

    def held_out(self, shares: list[Share], ranks: Ranks, name: str, source: int) -> Examples:
        """The rows of all ``shares``, in the order of their loaders. ``source`` tells the sets of loaders apart."""
        parts = []
        for share in shares:
            offset = (source * len(shares) + share.loader) * ranks.size * _BATCHES_PER_SOURCE
            gathered = [part for part in ranks.all(lambda: self._own_part(share, ranks, name, offset)) if part]  # noqa: B023
            if len(gathered) > 1 and share.dealt:
                whole = _joined(gathered)
                gathered = [
                    {
                        key: value.index_select(0, whole["places"][:, 0].argsort(stable=True))
                        for key, value in whole.items()
                    }
                ]
            parts += pooled_once(gathered, KEPT_POSITIONS if self.reader.plan.layout else 1)
        if not parts:
            raise ValueError(f"{name} gave no rows; pass held-out data that the model did not train on")
        if self.reader.plan.layout:
            _warn_of_time_first(self._target_shapes)
        self._target_shapes.clear()
        return Examples(**_joined(parts), name=name)

    def training(self, shares: list[Share], limit: int, ranks: Ranks) -> Examples | None:
        """No more than ``limit`` rows. Every rank reads its own, which may be the same as the others'."""
        parts, name, wanted = [], "the training loader", limit // len(shares)
        for share in shares:
            gathered = [part for part in ranks.all(partial(self._own_training_part, share, wanted, name)) if part]
            if pooled := pooled_once(gathered, KEPT_POSITIONS if self.reader.plan.layout else 1):
                parts.append(_thinned(Examples(**_joined(pooled)), wanted).tensors())
        return Examples(**_joined(parts), name=name) if parts else None

    def _own_training_part(self, share: Share, wanted: int, name: str) -> dict[str, Tensor]:
        parts = []
        # Batches that give no rows count too, so that a loader without end is left.
        for number, batch in zip(range(wanted), share.batches, strict=False):
            rows = _thinned(
                self._examples(batch, 0, number, -2 - number, name, training_rows, with_subjects=False), wanted
            )
            parts += [{key: value.clone() for key, value in rows.tensors().items()}] if len(rows) else []
            if (wanted := wanted - len(rows)) <= 0:
                break
        return _joined(parts) if parts else {}

    def _own_part(self, share: Share, ranks: Ranks, name: str, offset: int) -> dict[str, Tensor]:
        columns: dict[str, Column] = {}
        total, limit = 0, MAX_ROWS * (KEPT_POSITIONS if self.reader.plan.layout else 1)
        for index, batch in enumerate(self._with_progress(share, ranks, name)):
            number = ranks.rank + index * ranks.size if share.dealt else index
            identity = offset + number + (0 if share.dealt else ranks.rank * _BATCHES_PER_SOURCE)
            rows = self._examples(batch, share.loader, number, identity, name, held_out_rows, with_subjects=True)
            for key, value in rows.tensors().items():
                columns.setdefault(key, Column(min(limit, len(rows) * _length(share.batches)))).append(value)
            if (total := total + len(rows)) > limit:
                raise ValueError(f"{name} has more than the limit of {MAX_ROWS:,} rows; pass a random subset")
        # A view would be sent with all of its buffer.
        return {
            key: each.value() if ranks.size == 1 else each.value().clone() for key, each in columns.items() if total
        }

    def _examples(
        self, batch: Any, loader: int, number: int, identity: int, name: str, chosen: Any, with_subjects: bool
    ) -> Examples:
        predictions, feed = self.reader.read(self.runner, batch, Origin(loader))
        self.first = self.first or (batch, Origin(loader))
        target, n_rows = feed.target, len(predictions)
        if target is None or len(target) != n_rows:
            raise ValueError(f"batch {number} of {name} does not have one target for each of its {n_rows} outputs")
        self._target_shapes.append(target.shape)
        subjects = None
        if with_subjects and self.options.subjects is not None:
            subjects = rows_of(as_subjects(self.options.subjects(feed.batch)), n_rows, "subjects")
        within = torch.arange(n_rows, device="cpu")
        places = torch.stack([torch.full_like(within, number), within], 1)
        rows = Examples(**predictions.tensors(), target=target, subjects=subjects, places=places, name=name)
        kept = chosen(feed.batch, self.options.mask, n_rows)
        rows = rows if kept is None or len(kept) == n_rows else rows.take(kept)
        layout = self.reader.plan.layout
        return rows if layout is None else layout.sample(rows, self.options.settings, identity)

    def _with_progress(self, share: Share, ranks: Ranks, name: str) -> Iterator[Any]:
        shown = self.options.settings.progress and ranks.rank == 0
        with tqdm(
            share.batches,
            desc=f"Embedding {name}",
            delay=1,
            leave=False,
            disable=not shown,
            total=_length(share.batches) or None,
        ) as batches:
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


def _thinned(rows: Examples, count: int) -> Examples:
    return rows.take(torch.arange(count, device="cpu") * len(rows) // count) if len(rows) > count else rows


def _joined(parts: list[dict[str, Tensor]]) -> dict[str, Any]:
    if len(parts) == 1:
        return parts[0]
    joined = {key: torch.cat([part[key] for part in parts]) for key in parts[0]}
    return {key: value.coalesce() if value.is_sparse else value for key, value in joined.items()}


def _length(batches: Any) -> int:
    try:
        return len(batches)
    except (TypeError, NotImplementedError):
        return 0
