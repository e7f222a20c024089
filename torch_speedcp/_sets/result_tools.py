"""Operations on the tensors of a result: choosing rows, joining, mapping bounds and making a table."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

if TYPE_CHECKING:
    import pandas

#: Where, between the two ends of an interval, a function is tried to see whether it rises.
_PROBES = (0.0, 0.001, 0.25, 0.5, 0.75, 0.999, 1.0)


def row_index(rows: Any, row_shape: torch.Size, device: torch.device) -> Any:
    """Return an index that picks ``rows`` from every tensor of a result, and keeps the axis of rows.

    ``row_shape`` is (m,), or (m, *positions) for pixels and tokens.
    """
    if isinstance(rows, tuple) and len(rows) == 1:  # as numpy.where gives
        rows = rows[0]
    if isinstance(rows, tuple):
        return rows
    if isinstance(rows, slice):
        if rows.step is None or rows.step > 0:
            return rows
        rows = range(row_shape[0])[rows]  # torch has no negative steps
    if not isinstance(rows, Tensor):
        array = np.array(rows)
        if array.size == 0:
            array = array.astype(np.int64)
        if array.dtype.kind not in "biu":
            raise TypeError(f"choose rows by a number, a slice, a list of numbers or a mask, not by {rows!r}")
        rows = torch.from_numpy(array)
    if rows.ndim == 0:
        number = int(rows)
        if not -row_shape[0] <= number < row_shape[0]:
            raise IndexError(f"there is no row {number} among {row_shape[0]} rows")
        return [number]
    if rows.ndim == 2 and rows.shape[1] == 1:  # as covers gives for an output of shape (m, 1)
        rows = rows[:, 0]
    if rows.ndim > len(row_shape):
        raise IndexError(
            f"the index has shape {tuple(rows.shape)}, but it must choose whole rows; reduce a mask with .any(1) or "
            ".all(1)"
        )
    return rows.to(device)


def cat_padded(tensors: Sequence[Tensor], fill: float) -> Tensor:
    """Join tensors along their first axis. Shorter axes get ``fill`` at their end."""
    shapes = [tensor.shape[1:] for tensor in tensors]
    largest = [max(sizes) for sizes in zip(*shapes, strict=True)]
    padded = []
    for tensor in tensors:
        if list(tensor.shape[1:]) != largest:
            grown = tensor.new_full((len(tensor), *largest), fill)
            grown[tuple(slice(size) for size in tensor.shape)] = tensor
            tensor = grown
        padded.append(tensor)
    return torch.cat(padded)


def applied(function: Callable[[Tensor], Any], values: Tensor) -> Tensor:
    """Return ``function(values)`` as a tensor like ``values``. The function gets a copy, and may return an array."""
    mapped = torch.as_tensor(function(values.clone()), dtype=values.dtype, device=values.device)
    if mapped.shape != values.shape:
        raise ValueError(
            f"the function turned shape {tuple(values.shape)} into {tuple(mapped.shape)}; pass one that maps every "
            "number by itself"
        )
    return mapped


def mapped_bounds(
    function: Callable[[Tensor], Any], lower: Tensor, upper: Tensor, prediction: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the images of intervals under a rising function. An empty interval stays empty."""
    is_empty = lower > upper
    # The function is checked on a finite stretch of every interval. For an empty one that is the prediction alone.
    start = lower.where(lower.isfinite(), prediction.minimum(upper)).where(~is_empty, prediction)
    stop = upper.where(upper.isfinite(), prediction.maximum(lower)).where(~is_empty, prediction)
    probes = torch.stack([applied(function, start.lerp(stop, share)) for share in _PROBES])
    _require_rising(probes, lower, upper)

    new_lower = _mapped_bound(function, lower, probes[0])
    new_upper = _mapped_bound(function, upper, probes[-1])
    # A limit counts only if it lies beyond the finite stretch, which that of a square at −∞ does not.
    new_lower = new_lower.where(new_lower <= probes[0], -torch.inf)
    new_upper = new_upper.where(new_upper >= probes[-1], torch.inf)

    # Bounds that cross are mapped too, unless that would make them meet.
    if is_empty.any():
        is_crossed = is_empty & lower.isfinite() & upper.isfinite()
        crossed_lower = applied(function, lower.where(is_crossed, prediction))
        crossed_upper = applied(function, upper.where(is_crossed, prediction))
        still_crossed = crossed_lower > crossed_upper
        new_lower = crossed_lower.where(still_crossed, torch.inf).where(is_empty, new_lower)
        new_upper = crossed_upper.where(still_crossed, -torch.inf).where(is_empty, new_upper)
    return new_lower, new_upper


def _mapped_bound(function: Callable[[Tensor], Any], bound: Tensor, finite_image: Tensor) -> Tensor:
    """Return the image of a bound, which for an infinite one is the function's limit."""
    if bound.isfinite().all():
        return finite_image
    try:
        limits = applied(function, bound)
    except ValueError:  # scikit-learn's scalers refuse infinity, which then stays as it is
        limits = bound
    return finite_image.where(bound.isfinite(), limits)


def _require_rising(probes: Tensor, lower: Tensor, upper: Tensor) -> None:
    rounding = 8 * torch.finfo(torch.float32).eps * probes[:-1].abs().nan_to_num(0, 0, 0)
    falls = (probes[1:] < probes[:-1] - rounding).any(0)
    falls |= probes[-1] < probes[0]  # however slightly, since the new interval would be empty
    is_bad = (falls | probes.isnan().any(0)) & (lower <= upper)
    if is_bad.any():
        row = int(is_bad.nonzero()[0, 0])
        raise ValueError(
            f"the function falls or is NaN somewhere on [{float(lower[is_bad][0]):.4g}, {float(upper[is_bad][0]):.4g}]"
            f", the interval of row {row}; pass one that rises everywhere, such as lambda y: y.clamp(min=0) ** 2 in "
            "place of a square"
        )


def data_frame(columns: dict[str, Any], row_shape: Sequence[int] | None = None) -> pandas.DataFrame:
    """Return a pandas frame. For pixels or tokens, ``row_shape`` gives it an index of rows and positions."""
    try:
        import pandas
    except ImportError as error:
        raise ImportError("to_frame needs pandas, the frames extra; run `pip install pandas`") from error
    index = None
    if row_shape is not None and len(row_shape) > 1:
        axes = [f"position_{axis}" for axis in range(len(row_shape) - 1)]
        names = ["row", "position"] if len(axes) == 1 else ["row", *axes]
        index = pandas.MultiIndex.from_product([range(size) for size in row_shape], names=names)
    return pandas.DataFrame(columns, index=index)


def as_array(values: Tensor) -> np.ndarray:
    """Return a tensor of any device as an array. NumPy has no bfloat16, so half precision becomes float32."""
    values = values.detach().cpu()
    if values.dtype in (torch.float16, torch.bfloat16):
        values = values.float()
    return values.numpy()
