"""Bookkeeping by group: which rows of a batch are in which group, and a table with one record for each group."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from torch_speedcp._solver.arrays import Floats

Integers = NDArray[np.int64]
Flags = NDArray[np.bool_]
#: A NumPy array with named fields.
Records = NDArray[np.void]


@dataclass(frozen=True)
class Members:
    """The pairs of a row and a group that it is in, ordered by row. Where groups overlap, a row has several pairs.

    ``keys`` (g,) are the groups that occur, in rising order. Pair i puts row ``rows[i]`` into ``keys[slots[i]]``.
    """

    keys: Integers
    rows: Integers
    slots: Integers

    @staticmethod
    def of(groups: NDArray[np.int64 | np.bool_]) -> Members:
        """Return the pairs for labels (m,) or for memberships (m, g), whose columns are numbered from 0."""
        if groups.ndim == 1:
            return Members.of_pairs(np.arange(len(groups)), groups.astype(np.int64))
        rows, labels = groups.nonzero()
        return Members.of_pairs(rows, labels)

    @staticmethod
    def of_pairs(rows: Integers, labels: Integers) -> Members:
        keys, slots = np.unique(labels, return_inverse=True)
        return Members(keys, rows, slots)

    @staticmethod
    def all_in_one(n_rows: int) -> Members:
        """Return the pairs that put every row into the group 0."""
        return Members.of(np.zeros(n_rows, np.int64))

    @property
    def sizes(self) -> Integers:
        """The number of rows in each group, (g,)."""
        return np.bincount(self.slots, minlength=len(self.keys))

    def sums(self, values: Floats | Flags) -> Floats:
        """Return each group's sum (g,) of the ``values`` (m,) of its rows."""
        return np.bincount(self.slots, values[self.rows], minlength=len(self.keys)).astype(float)

    def largest_by_row(self, values: Floats) -> Floats:
        """Return for each row the largest of its groups' ``values`` (g,). Every row must be in some group."""
        starts = np.flatnonzero(np.diff(self.rows, prepend=-1))
        return np.maximum.reduceat(values[self.slots], starts)

    def ranks(self, order: Integers) -> Integers:
        """Return each pair's place in its group, from 0, in an ``order`` of the pairs that sorts them by group."""
        sizes = self.sizes
        ranks = np.empty_like(self.slots)
        ranks[order] = np.arange(len(order)) - np.repeat(sizes.cumsum() - sizes, sizes)
        return ranks


@dataclass(frozen=True)
class GroupTable:
    """One record for each of the ``keys``, which are in rising order. A table is never changed in place."""

    keys: Integers
    records: Records

    @staticmethod
    def empty(fields: np.dtype[np.void]) -> GroupTable:
        return GroupTable(np.zeros(0, np.int64), np.zeros(0, fields))

    @staticmethod
    def of(records: Mapping[int, tuple[Any, ...]], fields: np.dtype[np.void]) -> GroupTable:
        """Return the table with a tuple of values for each key."""
        keys = sorted(records)
        return GroupTable(np.array(keys, np.int64), np.array([records[key] for key in keys], fields))

    def at(self, keys: Integers) -> Records:
        """Return a copy of the records of ``keys``. A group that the table lacks gets zeros."""
        records = np.zeros(len(keys), self.records.dtype)
        if len(self.keys):
            places = self.keys.searchsorted(keys).clip(max=len(self.keys) - 1)
            is_present = self.keys[places] == keys
            records[is_present] = self.records[places[is_present]]
        return records

    def with_records(self, keys: Integers, records: Records) -> GroupTable:
        """Return a table in which ``keys`` have these ``records``."""
        all_keys = np.union1d(self.keys, keys)
        all_records = self.at(all_keys)
        all_records[all_keys.searchsorted(keys)] = records
        return GroupTable(all_keys, all_records)

    def state_dict(self) -> dict[str, Tensor]:
        columns = {name: self.records[name] for name in self.records.dtype.names or ()}
        return {name: stored(values) for name, values in {"keys": self.keys, **columns}.items()}

    @staticmethod
    def from_state_dict(state: dict[str, Tensor], fields: np.dtype[np.void]) -> GroupTable:
        keys = restored(state["keys"])
        records = np.zeros(len(keys), fields)
        for name in fields.names or ():
            records[name] = restored(state[name])
        return GroupTable(keys, records)


def stored(values: np.ndarray) -> Tensor:
    """Return a copy of an array as a tensor, which a file can hold."""
    return torch.from_numpy(values.copy())


def restored(values: Tensor) -> np.ndarray:
    """Return a stored tensor as an array, wherever a load has put it."""
    return values.cpu().numpy()
