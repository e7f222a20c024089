"""What ``predict_set`` and ``ConformalLayer`` return: ``Intervals`` and ``LabelSets``.

The classes have only the members that the reference documents. What the package itself needs of a result is in the
functions at the end of this file, in ``label_hits.py`` and in ``joining.py``.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any, ClassVar, NoReturn, Self

import numpy as np
import torch
from torch import Tensor

from torch_speedcp._calibrators.inputs import as_dense, in_order, squeezed
from torch_speedcp._sets.class_names import ClassNames, numbered_target
from torch_speedcp._sets.joining import joined, require_joinable, tensors_of
from torch_speedcp._sets.label_hits import label_hits
from torch_speedcp._sets.result_tools import (
    applied,
    as_array,
    data_frame,
    mapped_bounds,
    row_index,
)

if TYPE_CHECKING:
    import pandas

_ROWS_SHOWN = 4
_LABELS_SHOWN = 6
_CPU = torch.device("cpu")


class _Sets:
    """What intervals and label sets share: both are dataclasses whose tensors have one row for every input.

    There is no ``__iter__``, since pandas and other libraries would then unpack a result as if it were a list. A
    ``for`` loop works through ``__getitem__``.
    """

    __dataclass_fields__: ClassVar[dict[str, Any]]
    cutoff: Tensor
    latent: Tensor

    def __len__(self) -> int:
        return len(self.cutoff)

    def __bool__(self) -> bool:
        """A result is true even if it has no rows, so that ``if sets:`` tells it from None."""
        return True

    def __getitem__(self, rows: Any) -> Self:
        if isinstance(rows, tuple) and len(rows) != 1:
            raise IndexError("a result is indexed by its rows alone; index a field, such as .size[row, column]")
        return self.take(rows)

    if TYPE_CHECKING:  # type checkers do not know that a loop falls back on __getitem__

        def __iter__(self) -> Iterator[Self]: ...

    def __contains__(self, value: object) -> NoReturn:
        raise TypeError("to ask whether the sets hold their targets, call sets.covers(target)")

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        """Make NumPy treat a result as one object. A row is a result too, so indexing down would never end."""
        array = np.empty((), dtype=object)
        array[()] = self
        return array

    def take(self, rows: Any) -> Self:
        """Return the result for some rows. ``sets[rows]`` does the same.

        Args:
            rows: a slice, a list of row numbers or a mask. A single number gives a result with one row.

        Returns:
            A result of the same class.

        Example:
            >>> from torch_speedcp import ConformalLayer
            >>> output = torch.linspace(0, 1, 200)
            >>> layer = ConformalLayer().fit(None, output, output + torch.randn(200))
            >>> len(layer(None, output).take([0, 5]))
            2
        """
        index = row_index(rows, row_shape(self), self.cutoff.device)
        chosen: dict[str, Any] = {name: values[index] for name, values in tensors_of(self).items()}
        return replace(self, **chosen)

    def to(self, device: torch.device | str) -> Self:
        """Return the result on another device.

        Apple's device has no float64, so there the bounds are rounded outwards to float32.

        Args:
            device: where the tensors go.

        Returns:
            A result of the same class.

        Example:
            >>> from torch_speedcp import ConformalLayer
            >>> output = torch.linspace(0, 1, 200)
            >>> layer = ConformalLayer().fit(None, output, output + torch.randn(200))
            >>> layer(None, output).to("cpu").lower.device
            device(type='cpu')
        """
        device = torch.device(device)
        moved: dict[str, Any] = {}
        for name, values in tensors_of(self).items():
            if device.type == "mps" and values.dtype == torch.float64:
                values = _without_float64(name, values)
            moved[name] = values.to(device)
        return replace(self, **moved)

    @classmethod
    def cat(cls, results: Iterable[Intervals | LabelSets]) -> Self:
        """Join the rows of several results, such as those that ``trainer.predict`` returns.

        Sentences or images of different sizes are padded at their ends with empty sets. Pad their targets with the
        ``ignore_index``, and the metrics skip those positions.

        Args:
            results: results of one calibration, at one ``alpha``.

        Returns:
            One result, on the device of the first. Its ``issued_at`` is the earliest.

        Example:
            >>> from torch_speedcp import ConformalLayer, Intervals
            >>> output = torch.linspace(0, 1, 200)
            >>> layer = ConformalLayer().fit(None, output, output + torch.randn(200))
            >>> len(Intervals.cat([layer(None, batch) for batch in output.split(64)]))
            200
        """
        listed: list[Any] = [results] if isinstance(results, _Sets) else list(results)
        if not listed:
            raise ValueError("cat needs at least one result")
        for result in listed:
            if not isinstance(result, cls):
                raise TypeError(
                    f"{cls.__name__}.cat joins {cls.__name__}, but got a {type(result).__name__}; pass a flat list of "
                    "the results for one loader and one alpha"
                )
        first = listed[0]
        for result in listed:
            require_joinable(first, result, _can_pad(first))
        return joined([result.to(first.cutoff.device) for result in listed])


# Neither class is frozen, since Lightning converts a dataclass by setting its fields.
@dataclass(eq=False, repr=False)
class Intervals(_Sets):
    """Prediction intervals for m rows. They have a length, and can be indexed, joined and saved with ``torch.save``.

    An interval with ``lower > upper`` is empty, and a bound may be infinite.

    Attributes:
        prediction: the model's point prediction.
        cutoff: the largest nonconformity score that the interval admits. It is (m,), or (m, n_targets) if every
            target is covered by itself. ``tails`` add a last axis for the two sides.
        lower, upper: the bounds, shaped like ``prediction``.
        latent: the rows' embeddings after their projection, as the kernel saw them, (m, k).
        joint: whether a row's targets are covered all at once.
        ignore_index: the value of the targets that the metrics skip.
        issued_at: the number of rows that ``update`` had seen when the intervals were made.
        offset: how far ``update`` has moved each centre from the prediction.
        alpha: the share of misses that was allowed.
        target_names: the columns of the frame of targets that calibrated.
        is_transformed: whether the bounds have been through ``transformed``.

    Example:
        >>> from torch_speedcp import ConformalLayer
        >>> output = torch.linspace(0, 1, 200)
        >>> layer = ConformalLayer().fit(None, output, output + torch.randn(200))
        >>> intervals = layer(None, output[:3])
        >>> len(intervals), intervals.lower.shape
        (3, torch.Size([3]))
    """

    prediction: Tensor
    cutoff: Tensor
    lower: Tensor
    upper: Tensor
    latent: Tensor
    joint: bool = False
    ignore_index: float | None = None
    issued_at: int | None = None
    offset: Tensor | None = None
    alpha: float | None = None
    target_names: list[str] | None = None
    is_transformed: bool = False

    @property
    def size(self) -> Tensor:
        """Each interval's width, which is 0 where it is empty."""
        return (self.upper - self.lower).where(self.upper > self.lower, 0.0)

    def covers(self, target: Any) -> Tensor:
        """Return whether each interval holds its target.

        Args:
            target: a tensor, an array or a frame with one number for each interval.

        Returns:
            A boolean tensor that is shaped like ``lower``.

        Example:
            >>> lower, upper = torch.tensor([0.0, 2.0]), torch.tensor([1.0, 3.0])
            >>> intervals = Intervals((lower + upper) / 2, (upper - lower) / 2, lower, upper, torch.zeros(2, 1))
            >>> intervals.covers([0.5, 4.0])
            tensor([ True, False])
        """
        target = target_for(self, target)
        if squeezed(target.shape) != squeezed(self.lower.shape):
            raise ValueError(f"target has shape {tuple(target.shape)}; pass the intervals' {tuple(self.lower.shape)}")
        target = target.reshape(self.lower.shape)
        covered = (self.lower.cpu() <= target) & (target <= self.upper.cpu())
        return covered.to(self.lower.device)

    def transformed(self, function: Callable[[Tensor], Any]) -> Intervals:
        """Map the intervals through a rising function, such as ``torch.exp`` for a model of the target's logarithm.

        The new interval holds ``function(y)`` whenever the old one holds ``y``, so the guarantee carries over.
        ``cutoff`` stays in the units of the score.

        Args:
            function: maps a tensor shaped like ``lower`` to a tensor or an array of the same shape. It is tried at
                several points of every interval, and refused if it falls.

        Returns:
            Intervals whose prediction and bounds are in the new units.

        Example:
            >>> lower, upper = torch.tensor([0.0]), torch.tensor([2.0])
            >>> intervals = Intervals(torch.ones(1), torch.ones(1), lower, upper, torch.zeros(1, 1))
            >>> intervals.transformed(lambda y: 10**y)
            Intervals(shape (1,), mean width 99: [1, 100])
        """
        prediction = self.prediction.to(self.lower.dtype)
        lower, upper = mapped_bounds(function, self.lower, self.upper, prediction)
        new_prediction = applied(function, prediction)
        offset = None
        if self.offset is not None:
            offset = applied(function, prediction + self.offset) - new_prediction
        # Half precision could overflow in the new units.
        new_prediction = new_prediction.to(torch.promote_types(self.prediction.dtype, torch.float32))
        return replace(self, prediction=new_prediction, lower=lower, upper=upper, offset=offset, is_transformed=True)

    def to_frame(self) -> pandas.DataFrame:
        """Return a pandas frame with one row for each input, or for each pixel if the prediction is an image.

        Returns:
            The columns ``prediction``, ``lower``, ``upper`` and ``size``. With several targets each of them has these
            four, which end in its name or number, as in ``lower_price`` or ``lower_0``.

        Example:
            >>> lower, upper = torch.tensor([0.0]), torch.tensor([2.0])
            >>> Intervals(torch.ones(1), torch.ones(1), lower, upper, torch.zeros(1, 1)).to_frame()
               prediction  lower  upper  size
            0         1.0    0.0    2.0   2.0
        """
        shape = row_shape(self)
        values = {"prediction": self.prediction, "lower": self.lower, "upper": self.upper, "size": self.size}
        values = {name: channels_last(tensor, shape) for name, tensor in values.items()}
        target_shape = values["lower"].shape[len(shape) :]
        tables = {
            name: as_array(tensor.reshape(shape.numel(), target_shape.numel())) for name, tensor in values.items()
        }
        columns = {}
        for number, suffix in enumerate(_target_suffixes(target_shape, self.target_names)):
            for name, table in tables.items():
                columns[name + suffix] = table[:, number]
        return data_frame(columns, shape)

    def __repr__(self) -> str:
        lower = self.lower.flatten()[:_ROWS_SHOWN].tolist()
        upper = self.upper.flatten()[:_ROWS_SHOWN].tolist()
        shown = [f"[{low:.4g}, {high:.4g}]" if low <= high else "empty" for low, high in zip(lower, upper, strict=True)]
        return f"Intervals(shape {tuple(self.lower.shape)}, {_preview(shown, self.size, 'width')})"


@dataclass(eq=False, repr=False)
class LabelSets(_Sets):
    """Sets of labels for m rows. They have a length, and can be indexed, joined and saved with ``torch.save``.

    For pixels or tokens, (m, *positions) takes the place of m in the shapes below.

    Attributes:
        prediction: the most probable label, (m,). For multilabel sets it holds flags, and is shaped like ``mask``.
        cutoff: the largest nonconformity score that the set admits, (m,). With ``groups="label"`` every label has one.
        mask: True for the labels in each set, (m, n_classes).
        latent: the rows' embeddings after their projection, as the kernel saw them, (m, k).
        scores: every label's nonconformity score, (m, n_classes). The built-in scores are log-odds.
        first_label: the label of the first column. Column j stands for ``first_label + j``.
        ignore_index: the value of the targets that the metrics skip, for pixels, tokens and multilabel rows.
        multilabel: whether a row has several true labels.
        shift: 1 if the set at a position is for the next token. ``covers`` still takes the labels unshifted.
        issued_at: the number of rows that ``update`` had seen when the sets were made.
        alpha: the share of misses that was allowed.
        target_names: the columns of the frame of multilabel targets that calibrated.
        classes: the names of the columns, if the calibration has any.

    Example:
        >>> from torch_speedcp import ConformalLayer
        >>> logits = 3 * torch.randn(300, 4)
        >>> layer = ConformalLayer().fit(None, logits, logits.softmax(1).multinomial(1)[:, 0])
        >>> sets = layer(None, logits[:3])
        >>> len(sets), sets.mask.shape
        (3, torch.Size([3, 4]))
    """

    prediction: Tensor
    cutoff: Tensor
    mask: Tensor
    latent: Tensor
    scores: Tensor | None = None
    first_label: int = 0
    ignore_index: float | None = None
    multilabel: bool = False
    shift: int = 0
    issued_at: int | None = None
    alpha: float | None = None
    target_names: list[str] | None = None
    classes: list[Any] | None = None

    @property
    def size(self) -> Tensor:
        """The number of labels in each set."""
        return self.mask.sum(-1)

    @property
    def labels(self) -> list[Any]:
        """Each set as a list of its labels. For pixels and tokens the lists are nested as the positions are."""
        return _listed(self.mask.cpu().numpy(), range(self.first_label, self.first_label + self.mask.shape[-1]))

    @property
    def names(self) -> list[Any]:
        """As ``labels``, but by the names of the classes. Classes without names keep their numbers."""
        return _listed(self.mask.cpu().numpy(), class_names_of(self))

    def covers(self, target: Any) -> Tensor:
        """Return whether each set holds its label, or for multilabel rows all of its known true labels.

        Args:
            target: labels, class names or one-hot rows. Multilabel rows take 0/1 flags, or lists of names.

        Returns:
            A boolean tensor (m,). For pixels or tokens it is shaped like the labels, and False at ignored positions.

        Example:
            >>> mask = torch.tensor([[True, False], [True, True]])
            >>> sets = LabelSets(torch.tensor([0, 1]), torch.zeros(2), mask, torch.zeros(2, 1), classes=["cat", "dog"])
            >>> sets.covers(["dog", "dog"])
            tensor([False,  True])
        """
        target = target_for(self, target)
        if len(target) != len(self):
            raise ValueError(f"target has {len(target)} rows; pass one for each of the {len(self)} sets")
        covered = label_hits(self, target, self.ignore_index).covered
        if self.mask.ndim > 2 and target.numel() == covered.numel():
            covered = covered.reshape(target.shape)
        return covered.to(self.mask.device)

    def to_frame(self) -> pandas.DataFrame:
        """Return a pandas frame with one row for each input, or for each pixel or token.

        Returns:
            The columns ``prediction``, ``labels`` (the set, as a list) and ``size``. Classes appear by their names, if
            they have any.

        Example:
            >>> mask = torch.tensor([[True, False], [True, True]])
            >>> sets = LabelSets(torch.tensor([0, 1]), torch.zeros(2), mask, torch.zeros(2, 1), classes=["cat", "dog"])
            >>> sets.to_frame()
              prediction      labels  size
            0        cat       [cat]     1
            1        dog  [cat, dog]     2
        """
        names = class_names_of(self)
        mask = self.mask.cpu().flatten(0, -2).numpy()
        if self.multilabel:
            predicted = _listed(as_array(self.prediction), names)
        else:
            name_of = dict(enumerate(names, self.first_label))
            predicted = [name_of.get(label) for label in self.prediction.flatten().tolist()]  # padding has none
        columns = {"prediction": predicted, "labels": _listed(mask, names), "size": mask.sum(1)}
        return data_frame(columns, row_shape(self))

    def __repr__(self) -> str:
        *shape, n_classes = self.mask.shape
        first_rows = self.mask.flatten(0, -2)[:_ROWS_SHOWN].cpu().numpy()
        shown = []
        for names in _listed(first_rows, class_names_of(self)):
            if len(names) > _LABELS_SHOWN:
                shown.append(f"{len(names)} labels")
            else:
                shown.append("{" + ", ".join(map(str, names)) + "}")
        extent = f"{shape[0]} rows" if len(shape) == 1 else f"shape {tuple(shape)}"
        return f"LabelSets({extent}, {n_classes} classes, {_preview(shown, self.size, 'size')})"


@dataclass(eq=False, repr=False)
class VocabularySets(LabelSets):
    """Sets of very many classes, whose ``scores`` are computed from the model's logits when they are asked for.

    ``scoring`` maps the ``logits`` (n, n_classes) and the score's draws ``uniform`` (n, 1) to the scores.
    """

    scores: ClassVar[Any]  # type: ignore[misc]
    logits: Tensor | None = None
    uniform: Tensor | None = None
    scoring: Callable[[Tensor, Tensor], Tensor] | None = None

    @cached_property  # type: ignore[no-redef]
    def scores(self) -> Tensor:  # type: ignore[override]
        assert self.logits is not None
        assert self.uniform is not None
        assert self.scoring is not None
        scores = self.scoring(self.logits.cpu().flatten(0, -2), self.uniform.cpu().reshape(-1, 1))
        return on_device(scores.reshape(self.mask.shape), self.mask.device)

    def __dir__(self) -> list[str]:
        """To a user these are plain ``LabelSets``, so an editor does not offer the three further fields."""
        return [name for name in super().__dir__() if name not in ("logits", "uniform", "scoring")]


Result = Intervals | LabelSets

# This lets torch.load open a saved result with its default, weights_only=True. The classes run no code on loading.
torch.serialization.add_safe_globals(
    [
        Intervals,
        LabelSets,
        VocabularySets,
        (Intervals, "torch_speedcp._model.results.Intervals"),
        (LabelSets, "torch_speedcp._model.results.LabelSets"),
    ]
)


def row_shape(result: _Sets) -> torch.Size:
    """Return (m,), or (m, *positions) for the sets of pixels or tokens."""
    if isinstance(result, LabelSets):
        return result.mask.shape[:-1]
    if result.latent.ndim > 2:
        return result.latent.shape[:-1]
    return result.cutoff.shape[:1]


def channels_last(values: Tensor, shape: torch.Size) -> Tensor:
    """Return a field with ``shape`` as its leading axes. A regression on pixels may have its channels first."""
    if values.shape[: len(shape)] == shape:
        return values
    return values.movedim(1, -1)


def class_names_of(sets: LabelSets) -> Sequence[Any]:
    """Return the name of every column of the mask, or its label if the classes have no names."""
    return sets.classes or sets.target_names or range(sets.first_label, sets.first_label + sets.mask.shape[-1])


def distinct_class_names(sets: LabelSets) -> Sequence[Any]:
    """Return the classes' keys in a report: their names, or their labels if names are missing or shared."""
    if sets.classes is not None and len(set(sets.classes)) == len(sets.classes):
        return sets.classes
    return range(sets.first_label, sets.first_label + sets.mask.shape[-1])


def target_for(result: Result, target: Any) -> Tensor:
    """Return a user's target as a CPU tensor, with labels for names and a frame's columns in the calibrated order."""
    if not isinstance(target, Tensor):
        target = in_order(target, result.target_names, "target")
        if isinstance(result, LabelSets):
            names = result.classes or result.target_names
            classes = None if names is None else ClassNames(names, result.first_label, result.multilabel)
            target = numbered_target(target, classes)
    return as_dense(target, "target")


def widened(outer: Result, inner: Result) -> Result:
    """Return ``outer``, enlarged wherever that is needed to hold ``inner``."""
    cutoff = outer.cutoff.maximum(inner.cutoff)
    if isinstance(outer, LabelSets):
        assert isinstance(inner, LabelSets)
        return replace(outer, cutoff=cutoff, mask=outer.mask | inner.mask)
    assert isinstance(inner, Intervals)
    inner_is_empty = inner.lower > inner.upper
    lower = outer.lower.where(inner_is_empty, outer.lower.minimum(inner.lower))
    upper = outer.upper.where(inner_is_empty, outer.upper.maximum(inner.upper))
    return replace(outer, cutoff=cutoff, lower=lower, upper=upper)


def nested(results: list[Any], alphas: list[float]) -> list[Result]:
    """Make each result hold those of every larger α. Quantile regressions can cross, and widening costs no coverage."""
    results = list(results)
    largest_first = sorted(range(len(alphas)), key=alphas.__getitem__, reverse=True)
    for inner, outer in itertools.pairwise(largest_first):
        results[outer] = widened(results[outer], results[inner])
    return results


def joined_on_cpu(results: list[Any]) -> Any:
    """Return the rows of several results as one result on the CPU, without asking whether their options agree."""
    return joined([result.to("cpu") for result in results])


def on_device(result: Any, device: torch.device) -> Any:
    """Move a result, a tensor or a list of results from the CPU to the device of a request."""
    if device == _CPU:  # a far quicker test than one of device.type
        return result
    if isinstance(result, list):
        return [on_device(item, device) for item in result]
    if isinstance(result, Tensor) and device.type == "mps":
        result = result.float()
    return result.to(device)


def _can_pad(result: Result) -> bool:
    """Return whether rows may differ in size: in their positions, or in the choices for a single true label."""
    has_one_label = isinstance(result, LabelSets) and not result.multilabel
    return len(row_shape(result)) > 1 or has_one_label


def _without_float64(name: str, values: Tensor) -> Tensor:
    """Return the field ``name`` in float32. Bounds are rounded outwards, so that no interval shrinks."""
    if name == "lower":
        return _rounded(values, direction=-1)
    if name == "upper":
        return _rounded(values, direction=1)
    return values.float()


def _rounded(values: Tensor, direction: int) -> Tensor:
    """Round to float32: upwards for the direction 1, and downwards for −1."""
    nearest = values.float()
    went_the_other_way = direction * (nearest - values) < 0
    next_value = nearest.nextafter(torch.full_like(nearest, direction * math.inf))
    return next_value.where(went_the_other_way, nearest)


def _listed(mask: np.ndarray, names: Sequence[Any]) -> list[Any]:
    """Return the names of the true columns, in lists that are nested as the leading axes of ``mask`` are."""
    if mask.ndim > 1:
        return [_listed(row, names) for row in mask]
    return [names[column] for column in mask.nonzero()[0].tolist()]


def _target_suffixes(target_shape: torch.Size, target_names: list[str] | None) -> list[str]:
    """Return what ends the column names of each target in a frame."""
    n_targets = target_shape.numel()
    if n_targets == 1:
        return [""]
    if target_names is not None and len(set(target_names)) == n_targets:
        return [f"_{name}" for name in target_names]
    return ["".join(f"_{place}" for place in places) for places in np.ndindex(*squeezed(target_shape))]


def _preview(shown: list[str], sizes: Tensor, measure: str) -> str:
    more = ", ..." if sizes.numel() > len(shown) else ""
    return f"mean {measure} {float(sizes.float().mean()):.3g}: {', '.join(shown)}{more}"
