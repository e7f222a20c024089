"""Groups that have names: strings, categories and dates.

A name becomes a whole number where groups enter, and everything behind that point works on numbers. The number is a
hash of the name. So it is the same in every batch, process and file, and a name that was never seen is a new group
like any other. No cutoff depends on the table below, which only turns numbers back into names for people to read.

Whatever stores group numbers, or sends them to another process, sends ``names_of(numbers)`` along. The receiver passes
those to ``remember``.
"""

from __future__ import annotations

import datetime
import hashlib
import math
import numbers
from collections.abc import Iterable
from typing import Any

import numpy as np
import torch
from torch import Tensor

# Names get numbers from 2⁴³ to 2⁴⁴. That is far from the labels that people use, and leaves room to multiply a group
# by the number of classes, as recall does.
_FIRST_NUMBER = 1 << 43

#: Every name that this process has met, by its number. Entries are only ever added, so threads may share it.
_NAMES: dict[int, str] = {}


def is_missing(item: Any) -> bool:
    """Return whether an item is None, NaN, or a missing value of NumPy or pandas."""
    if item is None or type(item).__name__ in ("NAType", "NaTType"):
        return True
    if isinstance(item, np.datetime64 | np.timedelta64):
        return bool(np.isnat(item))
    return isinstance(item, numbers.Real) and math.isnan(item)


def numbered_groups(groups: Any, argument: str = "groups") -> Any:
    """Return an int64 tensor for groups that have names. Any other value comes back as it is."""
    if groups is None or isinstance(groups, Tensor) or hasattr(groups, "tocoo"):
        return groups
    items = _items_if_named(groups)
    if items is None:
        return groups
    if items.ndim > 1 and items.shape[1] > 1 and hasattr(groups, "columns"):
        raise ValueError(
            f"{argument} has several columns with names, but a row can have only one; join them into one string, or "
            "pass pandas.get_dummies(frame) for groups that overlap"
        )
    number_by_item: dict[Any, int] = {}
    labels = []
    for place, item in enumerate(items.flat):
        if is_missing(item):
            row = place // (items.size // len(items)) if items.ndim else 0
            raise ValueError(f'{argument} has no name in row {row}; give such rows a name, such as "unknown"')
        if item not in number_by_item:
            number_by_item[item] = group_number(item, argument)
        labels.append(number_by_item[item])
    return torch.tensor(labels, dtype=torch.int64, device="cpu").reshape(items.shape)


def group_number(group: Any, argument: str = "groups") -> int:
    """Return the number of one group. A whole number is its own."""
    if isinstance(group, numbers.Real | np.bool_) and not isinstance(group, np.timedelta64):
        if int(group) != group:  # type: ignore[arg-type]
            raise ValueError(f"{argument} must hold whole numbers or names, not {group!r}")
        return int(group)  # type: ignore[arg-type]
    name = _text_of(group, argument)
    digest = hashlib.blake2b(name.encode(errors="surrogatepass"), digest_size=8).digest()
    number = _FIRST_NUMBER + int.from_bytes(digest, "little") % _FIRST_NUMBER
    if _NAMES.setdefault(number, name) != name:
        raise ValueError(f"the groups {name!r} and {_NAMES[number]!r} happen to have the same hash; rename one of them")
    return number


def group_name(number: int) -> int | str:
    """Return the name behind a group's number, or the number if it stands for no name."""
    return _NAMES.get(number, number)


def names_of(labels: Iterable[int] | Tensor | None) -> list[str]:
    """Return the names behind those of some group numbers that stand for one, in alphabetical order."""
    if labels is None:
        return []
    if isinstance(labels, Tensor):
        labels = labels.unique().tolist()
    return sorted({_NAMES[number] for number in labels if number in _NAMES})


def remember(names: Iterable[str]) -> None:
    """Learn names that come from a file or from another process."""
    for name in names:
        group_number(name)


def reading_order(number: int) -> tuple[bool, int | str]:
    """Return a key that sorts groups as a reader expects: the numbers first, and then the names."""
    name = group_name(number)
    return isinstance(name, str), name


def _items_if_named(groups: Any) -> np.ndarray | None:
    """Return the groups as an array, or None if all of them are numbers or they form no array."""
    try:
        array = np.asarray(groups)
    except (TypeError, ValueError, RuntimeError):
        return None
    if array.dtype.kind in "mM":
        return array
    if array.dtype.kind in "SUT":
        return np.asarray(groups, dtype=object)  # NumPy has turned any number or NaN in a list into text
    if array.dtype.kind != "O" or any(isinstance(item, list | set | dict | np.ndarray) for item in array.flat):
        return None
    are_numbers = all(isinstance(item, numbers.Number | np.bool_) or is_missing(item) for item in array.flat)
    return None if are_numbers else array


def _text_of(group: Any, argument: str) -> str:
    """Return a group's name. A date has the same one, such as "2024-03-01", in whichever type it comes."""
    if isinstance(group, bytes):
        return group.decode(errors="backslashreplace")
    if isinstance(group, str):
        return str.__str__(group)  # the value, and not the name, of an enumeration of strings
    if isinstance(group, np.datetime64):
        group = group.astype("datetime64[us]").item()
    if isinstance(group, np.timedelta64):
        group = group.astype("timedelta64[us]").item()
    if isinstance(group, datetime.timedelta):
        return datetime.timedelta.__str__(group)
    if isinstance(group, datetime.datetime) and group.time() == datetime.time():
        group = group.date()
    if isinstance(group, datetime.date):
        return group.isoformat()
    text = str(group)
    if " at 0x" in text:
        raise ValueError(f"{argument} holds {text}, which has no lasting name; pass strings, dates or whole numbers")
    return text
