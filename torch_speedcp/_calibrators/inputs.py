"""Users' arrays and settings, checked once on entry."""

from __future__ import annotations

import math
import numbers
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.group_names import is_missing, names_of, numbered_groups
from torch_speedcp._calibrators.row_order import in_one_order

# An array of up to this many entries is checked by NumPy.
_FEW_ENTRIES = 1 << 18
# Torch has few operators for these.
_STAND_INS = dict.fromkeys((torch.uint16, torch.uint32, torch.uint64), torch.int64)
_STAND_INS |= dict.fromkeys((torch.float8_e4m3fn, torch.float8_e5m2), torch.float32)


@dataclass(frozen=True)
class Rows:
    """Checked CPU data with one row per point.

    ``z`` (n, p) keeps its floating dtype, since a wide embedding is converted block by block, and may be sparse COO.
    ``scores`` (n,) and ``features`` (n, f) are float64. ``groups`` is int64 labels (n,) or bool memberships (n, g).
    Rows with the same label in ``subjects`` (n,) depend on one another, and count by their ``weights`` (n,).

    For several targets ``scores`` is (n, t), with NaN where a row lacks one, and ``features`` may be (n, t, f).
    """

    z: Tensor
    scores: Tensor
    groups: Tensor | None = None
    features: Tensor | None = None
    subjects: Tensor | None = None
    weights: Tensor | None = None

    def __len__(self) -> int:
        return len(self.scores)

    def take(self, index: Tensor) -> Rows:
        """Return the rows whose numbers are in ``index``."""
        given = {name: values for name, values in vars(self).items() if values is not None}
        return Rows(**{name: values.index_select(0, index) for name, values in given.items()})

    def column(self, number: int) -> Rows:
        """Return the rows that have this target, with its scores and features alone."""
        rows = replace(self, scores=self.scores[:, number], features=features_of(self.features, number))
        missing = rows.scores.isnan()
        if missing.any():
            rows = rows.take((~missing).nonzero()[:, 0])
        if len(rows) == 0:
            return rows
        checked = check_rows(rows.z, rows.scores, rows.groups, rows.features)
        return replace(checked, subjects=rows.subjects, weights=rows.weights)


def features_of(features: Tensor | None, number: int) -> Tensor | None:
    """Return the features of one target."""
    return features if features is None or features.ndim == 2 else features[:, number]


def as_tensor(value: Any, name: str) -> Tensor:
    """Return a tensor, array, frame, list or SciPy sparse matrix as a plain, real CPU tensor.

    The result may share the value's memory. A missing value of a nullable dtype becomes NaN.
    """
    if not isinstance(value, Tensor):
        if hasattr(value, "tocoo"):
            return _from_scipy(value, name)
        try:
            value = torch.from_numpy(np.require(_numeric_array(value), requirements=["C", "W"]))
        except (TypeError, ValueError, RuntimeError, OverflowError) as error:
            raise ValueError(
                f"{name} must be a rectangular array of numbers; encode names as integers first ({error})"
            ) from error
    if value.is_complex():
        raise ValueError(f"{name} must be real, not {value.dtype}")
    if value.requires_grad:
        value = value.detach()
    value = value.cpu()
    if type(value) is not Tensor:
        value = value.as_subclass(Tensor)
    if value.dtype in _STAND_INS:
        value = value.to(_STAND_INS[value.dtype])
    if value.layout != torch.strided:
        value = value.to_sparse_coo().coalesce()
    return value


def _from_scipy(matrix: Any, name: str) -> Tensor:
    coo = matrix.tocoo()
    index = torch.from_numpy(np.stack([coo.row, coo.col]).astype(np.int64))
    entries = as_tensor(coo.data, name)
    return torch.sparse_coo_tensor(index, entries, coo.shape, device="cpu", check_invariants=True).coalesce()


def _is_plain_float_tensor(value: Any) -> bool:
    """Say whether this is a dense CPU tensor of ordinary floats that needs no gradient. This calls no operator."""
    if type(value) is not Tensor or value.dtype not in (torch.float32, torch.float64):
        return False
    return value.is_cpu and value.layout is torch.strided and not value.requires_grad


def as_dense(value: Any, name: str) -> Tensor:
    """Return a value as a dense CPU tensor with at least one axis."""
    tensor = as_tensor(value, name)
    if tensor.is_sparse:
        return tensor.to_dense()
    return tensor if tensor.ndim else tensor[None]


def _numeric_array(value: Any) -> np.ndarray:
    if isinstance(value, np.ma.MaskedArray) and np.ma.is_masked(value):
        return np.ma.filled(value.astype(np.float64), np.nan)
    array = np.asarray(value)
    if array.dtype.kind == "O" and value is not None:
        items = [math.nan if is_missing(item) else item for item in array.reshape(-1).tolist()]
        if not any(isinstance(item, str | bytes) for item in items):
            plain = [item if isinstance(item, numbers.Integral | np.bool_) else float(item) for item in items]
            array = np.array(plain).reshape(array.shape)
    return array.astype(np.float64 if array.dtype == np.longdouble else array.dtype.newbyteorder("="), copy=False)


def column_names(**values: Any) -> dict[str, list[str]]:
    """Return the columns of every value that is a frame with several of them, by the value's keyword."""
    names = {}
    for keyword, value in values.items():
        if hasattr(value, "columns"):
            is_arrow_table = hasattr(type(value), "column_names")
            columns = value.column_names if is_arrow_table else value.columns
            if len(columns) > 1:
                names[keyword] = [str(column) for column in columns]
    return names


def in_order(value: Any, names: list[str] | None, name: str) -> Any:
    """Return a frame with its columns in the order of ``names``, those that calibrated. Anything else stays as it is.

    ``name`` says which argument ``value`` is.
    """
    columns = column_names(value=value).get("value") if names else None
    if columns is None or names is None or columns == names:
        return value
    if set(columns) != set(names):
        numbered = [str(number) for number in range(len(columns))]
        is_unnamed = numbered in (columns, names)
        if is_unnamed or (name in ("target", "output") and _may_be_later_dates(columns, names)):
            return value
    if sorted(columns) != sorted(names) or len(set(columns)) < len(columns):
        odd = sorted(set(columns) ^ set(names)) or columns
        raise ValueError(
            f"the columns of {name} are not those that calibrated, as {odd[:5]} show; pass a frame with the same "
            "columns, or an array in their order"
        )
    places = [columns.index(column) for column in names]
    return value.iloc[:, places] if hasattr(value, "iloc") else value.select(names)


def _may_be_later_dates(columns: list[str], names: list[str]) -> bool:
    """Return whether ``columns`` could be ``names`` moved on by some steps, as the dates of a later forecast are."""
    shared = [column for column in columns if column in names]
    n_shared = len(shared)
    return len(columns) == len(names) and shared == columns[:n_shared] == names[len(names) - n_shared :]


def squeezed(shape: Sequence[int]) -> list[int]:
    """Return a shape without its axes of length 1."""
    return [size for size in shape if size != 1]


def require_finite(value: Tensor, name: str) -> None:
    entries = value.values() if value.is_sparse else value
    if not entries.is_floating_point() or _plainly_finite(entries):
        return
    bad = (~entries.isfinite()).nonzero()
    if len(bad):
        row = value.indices()[0, bad[0, 0]] if value.is_sparse else bad[0, 0]
        raise ValueError(
            f"{name} holds {entries[tuple(bad[0])].item()} in row {int(row)}; remove or repair such rows first"
        )


def _plainly_finite(entries: Tensor) -> bool:
    if entries.numel() <= _FEW_ENTRIES and _is_plain_float_tensor(entries) and not entries.is_neg():
        # NumPy's calls cost less than torch's, and start no threads.
        return bool(np.count_nonzero(np.isfinite(entries.numpy())) == entries.numel())
    # One sum is far cheaper than a mask, and is finite for nearly all good input.
    return math.isfinite(entries.sum())


def as_matrix(value: Any, name: str) -> Tensor:
    """Return a finite (n, p) float32 or float64 tensor. A vector is read as one column."""
    matrix = as_tensor(value, name)
    if matrix.ndim == 1 and not matrix.is_sparse:
        matrix = matrix[:, None]
    if matrix.ndim != 2:
        raise ValueError(f"{name} must have shape (rows, columns), not {tuple(matrix.shape)}; flatten or pool it")
    if matrix.dtype not in (torch.float32, torch.float64):
        matrix = matrix.float() if matrix.is_floating_point() else matrix.double()
    require_finite(matrix, name)
    return matrix


def as_vector(value: Any, name: str) -> Tensor:
    """Return a finite float64 (n,) tensor. One column is read as a vector."""
    vector = as_tensor(value, name)
    if vector.ndim == 2 and vector.shape[1] == 1:
        vector = vector[:, 0]
    if vector.ndim != 1:
        raise ValueError(f"{name} must hold one number per row, but has shape {tuple(vector.shape)}")
    require_finite(vector, name)
    return vector.double()


def as_groups(value: Any, name: str) -> Tensor:
    """Return int64 labels (n,), also for names, or bool memberships (n, g) of groups that may overlap."""
    groups = as_tensor(numbered_groups(value, name), name).to_dense()
    if groups.ndim == 2 and groups.shape[1] == 1:
        groups = groups[:, 0]
    if groups.ndim not in (1, 2):
        raise ValueError(f"{name} must be labels (rows,) or memberships (rows, groups), not {tuple(groups.shape)}")
    require_finite(groups, name)
    converted = groups.long() if groups.ndim == 1 else groups.bool()
    bad = (converted != groups).nonzero()
    if len(bad) and names_of(groups):
        raise ValueError(
            f"{name} has several names in a row, but a row can have only one; join them into one string, or pass 0/1 "
            "memberships for groups that overlap"
        )
    if len(bad):
        wanted = "whole-number labels" if groups.ndim == 1 else "memberships of 0 or 1"
        raise ValueError(
            f"{name} must hold {wanted}, but row {int(bad[0, 0])} has {groups[tuple(bad[0])].item()}; "
            "pass continuous values as features"
        )
    return converted


def require_length(value: Tensor | None, name: str, n_rows: int) -> None:
    if value is not None and value.shape[0] != n_rows:
        raise ValueError(
            f"{name} has {len(value)} rows but z has {n_rows}, so row {min(len(value), n_rows)} has no partner; "
            "pass one row per point"
        )


def check_points(z: Any, groups: Any, features: Any, prefix: str = "") -> tuple[Tensor, Tensor | None, Tensor | None]:
    """Return a user's points, groups and linear features as checked tensors. ``prefix`` starts their names."""
    if groups is not None or features is not None:
        z, groups, features = in_one_order(z=z, groups=groups, features=features).values()
    z = as_matrix(z, f"{prefix}z")
    groups = None if groups is None else as_groups(groups, f"{prefix}groups")
    features = None if features is None else as_matrix(features, f"{prefix}features").to_dense().double()
    require_length(groups, f"{prefix}groups", z.shape[0])
    require_length(features, f"{prefix}features", z.shape[0])
    return z, groups, features


def check_rows(z: Any, scores: Any, groups: Any = None, features: Any = None, *, prefix: str = "") -> Rows:
    """Return a user's points with their scores as checked rows, of which there must be at least one."""
    z, scores, groups, features = in_one_order(z=z, scores=scores, groups=groups, features=features).values()
    z, groups, features = check_points(z, groups, features, prefix)
    scores = as_vector(scores, f"{prefix}scores")
    require_length(scores, f"{prefix}scores", len(z))
    if len(z) == 0:
        raise ValueError(f"{prefix}z and {prefix}scores are empty; pass at least one row")
    return Rows(z, scores, groups, features)


def check_number(value: Any, name: str, low: float, high: float, *, include_low: bool = False) -> float:
    """Return ``value`` as a float, if it lies strictly between ``low`` and ``high``."""
    if isinstance(value, Tensor | np.ndarray) and value.ndim == 0:
        value = value.item()
    if isinstance(value, numbers.Real) and not isinstance(value, bool):
        number = float(value)
        if low < number < high or (include_low and number == low):
            return number
    raise ValueError(f"{name} must be a number in {'[' if include_low else '('}{low:g}, {high:g}), not {value!r}")


def check_count(value: Any, name: str, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < minimum:
        raise ValueError(f"{name} must be a whole number of at least {minimum}, not {value!r}")
    return int(value)
