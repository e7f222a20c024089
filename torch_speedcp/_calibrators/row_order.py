"""Matching the rows of pandas frames and series by their index, as columns are matched by their names."""

from __future__ import annotations

from typing import Any

import numpy as np

from torch_speedcp._common.warning import warn

# These arguments fix the order of the rows. Any array that has no index is taken to follow them.
_LEADING = ("z", "output", "inputs")


def in_one_order(**arguments: Any) -> dict[str, Any]:
    """Return the arguments, with every frame's rows in the order of ``z``, ``output`` or a model's ``inputs``.

    Only an index with the same labels in another order is followed. Indexes with other labels say nothing about one
    another, so their rows are matched by position. Frames that disagree are refused if none of those three is a frame.
    """
    indexed = [name for name, value in arguments.items() if hasattr(value, "iloc")]
    if len(indexed) < 2:
        return arguments
    # Numbers from 0 may be no real index, so an argument that has a real one is the better guide.
    leaders = sorted(
        (name for name in indexed if name in _LEADING), key=lambda name: _is_default(arguments[name].index)
    )
    leader = (leaders or indexed)[0]
    index = arguments[leader].index
    for name in indexed:
        other = arguments[name].index
        if name == leader or not _is_reordered(index, other):
            continue
        problem = f"{leader} and {name} have the same index in different orders"
        if _is_default(index) or _is_default(other):
            # A frame that was built from an array is numbered from 0, and may well be in its shuffled partner's order.
            warn(
                f"{problem}, and one of them is only the numbers from 0, so their rows are matched by position. If "
                f"that is right, pass {name}.to_numpy(). To match them by the index, pass {name}.loc[{leader}.index]."
            )
        elif leader not in _LEADING or name in _LEADING or not index.is_unique:
            raise ValueError(
                f"{problem}, and it is unclear which rows belong together; put all arguments into one order, or pass "
                f"{name}.to_numpy() if they already are"
            )
        else:
            arguments[name] = arguments[name].iloc[other.get_indexer(index)]
    return arguments


def _is_default(index: Any) -> bool:
    is_unnamed = index.nlevels == 1 and index.name is None
    return is_unnamed and index.dtype.kind == "i" and np.array_equal(index, np.arange(len(index)))


def _is_reordered(index: Any, other: Any) -> bool:
    if len(index) != len(other) or index.nlevels != other.nlevels or index.equals(other):
        return False
    return bool(index.isin(other).all() and other.isin(index).all())
