"""``SetPredictor``, the object behind ``model.predict_set``."""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, overload

import torch
from torch import Tensor, nn
from torch.utils.data import DataLoader
from tqdm.auto import tqdm

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._common.no_compile import eagerly
from torch_speedcp._common.versions import FORMAT_VERSION, require_known_version
from torch_speedcp._model import request
from torch_speedcp._model.binding import Binding, Bindings
from torch_speedcp._model.module_utils import device_and_dtype, entry_point, random_state_kept, unwrapped, with_wrappers
from torch_speedcp._model.reading.nested_tensors import is_graph
from torch_speedcp._model.reading.reader import Code, Feed, Origin
from torch_speedcp._model.version_1 import predictor_pickle
from torch_speedcp._sets.layer import ConformalLayer
from torch_speedcp._sets.results import Intervals, LabelSets, on_device
from torch_speedcp._sets.rows import Examples, Predictions
from torch_speedcp._sets.update_state import UpdateReport
from torch_speedcp._sets.updating import update

_PER_ROW_OPTIONS = ("groups", "features")


class SetPredictor:
    """A calibration bound to its model. Call it with a batch or a ``DataLoader`` to get the prediction sets.

    ``head.calibrate(model)`` and ``load_calibration`` return one, and it is also ``model.predict_set`` and
    ``head.predictor``. You never build one yourself. It lives outside the module tree, so state dicts do not change.

    Example:
        >>> import torch
        >>> from torch_speedcp import ConformalHead
        >>> model = torch.nn.Linear(2, 1)
        >>> predictor = ConformalHead([(torch.randn(200, 2), torch.randn(200, 1))]).calibrate(model)
        >>> predictor is model.predict_set
        True
        >>> len(predictor(torch.randn(5, 2)))
        5
    """

    def __init__(self, model: nn.Module, bindings: list[Binding]) -> None:
        self._bindings = Bindings(model, bindings)

    @property
    def layer(self) -> ConformalLayer:
        """The fitted layer, which takes the model's embedding and output to its sets."""
        return self._bindings.likeliest().layer

    @property
    def calibrators(self) -> list[Calibrator]:
        """A list with one fitted calibrator, or with one for each target and tail."""
        return self.layer.calibrators

    @overload
    def __call__(
        self, batch: Any = None, randomize: bool | None = None, *, alpha: float | None = None, **inputs: Any
    ) -> Intervals | LabelSets: ...

    @overload
    def __call__(
        self, batch: Any = None, randomize: bool | None = None, *, alpha: Sequence[float], **inputs: Any
    ) -> list[Intervals | LabelSets]: ...

    @eagerly
    def __call__(
        self,
        batch: Any = None,
        randomize: bool | None = None,
        *,
        alpha: float | Sequence[float] | None = None,
        **inputs: Any,
    ) -> Intervals | LabelSets | list[Intervals | LabelSets]:
        """Return the prediction set of each row.

        Args:
            batch: a batch as the loader gives it, with or without its target, or a whole ``DataLoader``.
            randomize: replaces the calibration's setting for this call.
            alpha: replaces the calibration's share of misses for this call. It may be a list.
            **inputs: in place of a batch, the inputs by the names that ``forward`` takes. If ``forward`` has no such
                input, ``groups=`` and ``features=`` give each row's values in place of those functions.

        Returns:
            ``Intervals`` or ``LabelSets``, on the model's device. For a list of ``alpha``, a list of nested ones.

        Raises:
            StaleCalibrationError: if the model is not the function that was calibrated.

        Example:
            >>> import torch
            >>> from torch.utils.data import DataLoader, TensorDataset
            >>> from torch_speedcp import ConformalHead
            >>> loader = DataLoader(TensorDataset(torch.randn(200, 2), torch.randn(200, 1)), batch_size=50)
            >>> predictor = ConformalHead(loader).calibrate(torch.nn.Linear(2, 1))
            >>> predictor(torch.randn(5, 2), alpha=0.2).lower.shape
            torch.Size([5, 1])
            >>> len(predictor(loader))
            200
        """
        request.require_truth_value(randomize)
        given: dict[str, Any] = {}
        if inputs or batch is None:
            batch, given = self._batch_and_options(batch, inputs)
        if (loader := request.loader_in(batch)) is not None:
            return self._sets_of_loader(loader, given, randomize, alpha)
        try:
            layer, rows, feed = self._read(batch, **given)
        except (TypeError, ValueError, AttributeError) as error:
            request.note_if_several_batches(error, batch)
            raise
        return on_device(layer._fitted.sets(rows, randomize, alpha), feed.device)

    @eagerly
    def quantiles(self, batch: Any, levels: Any, *, groups: Any = None, features: Any = None) -> Tensor:
        """Return calibrated quantiles of each row's target. This needs ``distribution=True``.

        Args:
            batch: a batch as the loader gives it, with or without its target.
            levels: the quantiles' levels, between 0 and 1.
            groups: each row's groups, in place of the function of that name.
            features: each row's features, in place of the function of that name.

        Returns:
            A tensor in the shape of the prediction, with a last axis for the levels.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalHead
            >>> head = ConformalHead([(torch.randn(300, 2), torch.randn(300, 1))], distribution=True)
            >>> head.calibrate(torch.nn.Linear(2, 1)).quantiles(torch.randn(5, 2), [0.1, 0.5, 0.9]).shape
            torch.Size([5, 1, 3])
        """
        layer, rows, feed = self._read(batch, groups, features)
        return on_device(layer._fitted.quantiles(rows, levels), feed.device)

    @eagerly
    def cdf(self, batch: Any, values: Any, *, groups: Any = None, features: Any = None) -> Tensor:
        """Return the chance that each row's target is at most a value. This needs ``distribution=True``.

        Args:
            batch: a batch as the loader gives it, with or without its target.
            values: one number, or a tensor in the shape of the prediction, perhaps with a last axis of several.
            groups: each row's groups, in place of the function of that name.
            features: each row's features, in place of the function of that name.

        Returns:
            A probability for each target and value.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalHead
            >>> head = ConformalHead([(torch.randn(300, 2), torch.randn(300, 1))], distribution=True)
            >>> head.calibrate(torch.nn.Linear(2, 1)).cdf(torch.randn(5, 2), 0.0).shape
            torch.Size([5, 1])
        """
        layer, rows, feed = self._read(batch, groups, features)
        return on_device(layer._fitted.cdf(rows, values), feed.device)

    @eagerly
    def p_values(
        self, batch: Any, *, randomize: bool | None = None, groups: Any = None, features: Any = None
    ) -> Tensor:
        """Return conformal p-values. A p-value is above ``alpha`` where the set at that level holds its target.

        Args:
            batch: a batch as the loader gives it, with or without its target.
            randomize: replaces the calibration's setting for this call.
            groups: each row's groups, in place of the function of that name.
            features: each row's features, in place of the function of that name.

        Returns:
            The p-values of the batch's targets if it has them, and otherwise those of every label.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalHead
            >>> head = ConformalHead([(torch.randn(200, 2), torch.randint(3, (200,)))])
            >>> head.calibrate(torch.nn.Linear(2, 3)).p_values(torch.randn(5, 2)).shape
            torch.Size([5, 3])
        """
        request.require_truth_value(randomize)
        layer, rows, feed = self._read(batch, groups, features)
        return on_device(layer._fitted.p_values(rows, feed.target, randomize), feed.device)

    @eagerly
    def update(
        self,
        batch: Any,
        *,
        sets: Intervals | LabelSets | None = None,
        adapt: bool = True,
        groups: Any = None,
        features: Any = None,
    ) -> UpdateReport:
        """Take newly labelled rows, so that the sets follow any drift.

        Args:
            batch: a batch with its targets, as the loader gives it.
            sets: the sets that were issued for these rows. Without them, the rows are judged by the sets of now.
            adapt: False only watches the coverage, and leaves the sets as they are.
            groups: each row's groups, in place of the function of that name.
            features: each row's features, in place of the function of that name.

        Returns:
            The coverage so far, and whether the rows contradict the original calibration.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalHead
            >>> predictor = ConformalHead([(torch.randn(200, 2), torch.randn(200, 1))]).calibrate(torch.nn.Linear(2, 1))
            >>> predictor.update((torch.randn(20, 2), torch.randn(20, 1))).n_rows
            20
        """
        layer, rows, feed = self._read(batch, groups, features)
        if feed.target is None or len(feed.target) != len(rows):
            raise ValueError(
                "update needs one target for each row; pass the batch with its targets, as the loader does"
            )
        if rows.votes is not None:
            raise ValueError(
                'update is not for score="graph", since new nodes and edges change the scores of the old ones; '
                "calibrate again on the graph as it is now"
            )
        if is_graph(feed.batch) and getattr(feed.batch, "num_graphs", 1) != len(rows):
            raise ValueError(
                "update takes every row of a batch, and some of a graph's nodes have trained or calibrated; pass the "
                "new nodes' embedding, output and target to predict_set.layer.update"
            )
        examples = Examples(**rows.tensors(), target=feed.target, name="the new rows")  # type: ignore[arg-type]
        return update(layer._fitted, examples, sets, bool(adapt), layer._settings)

    def summary(self) -> str:
        """Say what was inferred and chosen, and which guarantee holds.

        Returns:
            Some lines of text.

        Example:
            >>> import torch
            >>> from torch_speedcp import ConformalHead
            >>> predictor = ConformalHead([(torch.randn(200, 2), torch.randn(200, 1))]).calibrate(torch.nn.Linear(2, 1))
            >>> "regression" in predictor.summary()
            True
        """
        binding = self._bindings.likeliest()
        model = self._bindings.model
        task_line, *other_lines = binding.layer.summary().splitlines()
        if binding.reader.plan.embedding:
            lines = [task_line, f"layer: {binding.reader.plan.embedding}"]
        elif binding.reader.code.embed:
            lines = [task_line, "layer: from embed="]
        else:
            lines = [task_line, "layer: none can be hooked, so the output is the embedding"]
        called = entry_point(model)
        if called is not model:
            name = next(name for name, module in model.named_modules() if module is called)
            lines.append(f"forward: the module has none, so the inputs are assumed to go straight to {name!r}")
        return "\n".join(lines + other_lines)

    def __repr__(self) -> str:
        return f"<predict_set\n{self.summary()}>"

    def __getstate__(self) -> dict[str, Any]:
        """Return the versioned state, and beside it the user's own objects, which a state leaves out."""
        bindings = [
            (binding.layer, binding.model_state(), vars(binding.reader.code), binding.reader.framework.datamodule)
            for binding in self._bindings.all
        ]
        return {"format_version": FORMAT_VERSION, "model": self._bindings.model, "bindings": bindings}

    def __setstate__(self, pickled: dict[str, Any]) -> None:
        if "format_version" not in pickled:
            pickled = predictor_pickle(pickled)
        require_known_version(pickled)
        # The model holds this object, so it may not be whole yet.
        bindings = [
            Binding.around(layer, state, Code(**code), datamodule)
            for layer, state, code, datamodule in pickled["bindings"]
        ]
        self._bindings = Bindings(pickled["model"], bindings)

    def __deepcopy__(self, memo: dict[int, Any]) -> SetPredictor:
        """Return a copy that shares the datamodule, and the record by which a change of the model is noticed."""
        originals = self._bindings.all
        for binding in originals:
            datamodule = binding.reader.framework.datamodule
            memo.setdefault(id(datamodule), datamodule)
        twin = memo[id(self)] = object.__new__(SetPredictor)
        twin.__setstate__(copy.deepcopy(self.__getstate__(), memo))
        for copied, original in zip(bindings_of(twin).all, originals, strict=True):
            copied.monitor.use_record(original.monitor.record)
        return twin

    def _batch_and_options(self, batch: Any, keywords: dict[str, Any]) -> tuple[Any, dict[str, Any]]:
        """Return the batch that the arguments stand for, and any ``groups`` and ``features`` that are no part of it."""
        reader = self._bindings.likeliest().reader
        model = self._bindings.model
        given = {
            name: keywords[name]
            for name in _PER_ROW_OPTIONS
            if name in keywords and not request.is_an_input(name, batch, keywords, reader, model)
        }
        inputs = {name: value for name, value in keywords.items() if name not in given}
        if batch is None:
            batch = request.batch_from_names(inputs, reader, model)
        elif inputs:
            batch = request.batch_from_names(inputs | {"batch": batch}, reader, model)
        return batch, {name: values for name, values in given.items() if values is not None}

    def _read(self, batch: Any, groups: Any = None, features: Any = None) -> tuple[ConformalLayer, Predictions, Feed]:
        if request.loader_in(batch) is not None:
            raise TypeError("only predict_set itself takes a whole DataLoader; pass its batches one at a time")
        if groups is None and features is None:
            return self._bindings.read(batch)
        given = {name: values for name, values in (("groups", groups), ("features", features)) if values is not None}
        request.require_calibrated_with(given, self._bindings.all[0].reader)
        return self._bindings.read(batch, replace(self._bindings.present_origin(), given=given))

    def _sets_of_loader(
        self, loader: DataLoader[Any], given: dict[str, Any], randomize: bool | None, alpha: Any
    ) -> Intervals | LabelSets | list[Intervals | LabelSets]:
        """Return the sets of all batches as one result. They stay on the CPU until the last batch is done."""
        binding = self._bindings.likeliest()
        request.require_calibrated_with(given, binding.reader)
        values = request.values_for_all_rows(loader, given, binding.reader)
        request.warn_of_other_rows(loader)
        results = []
        n_rows = 0
        device, _ = device_and_dtype(self._bindings.model)
        is_quiet = not binding.layer._settings.progress
        with random_state_kept(torch.device("cpu")):  # a loader draws a seed even if it does not shuffle
            batches = iter(loader)
        n_batches = request.n_batches(loader)
        for batch in tqdm(batches, "Predicting sets", n_batches, leave=False, delay=1, disable=is_quiet):
            layer, rows, feed = self._bindings.read(batch, Origin(given=values, first_row=n_rows))
            results.append(layer._fitted.sets(rows, randomize, alpha))
            n_rows += len(rows)
            device = feed.device
        if not results:
            raise ValueError("the loader is empty, so there are no sets to give")
        for name, tensor in values.items():
            if len(tensor) != n_rows:
                raise ValueError(f"{name}= has {len(tensor)} rows, but the loader has {n_rows}")
        if isinstance(results[0], list):
            return [on_device(_joined(at_one_level), device) for at_one_level in zip(*results, strict=True)]
        return on_device(_joined(results), device)


def bindings_of(predictor: SetPredictor) -> Bindings:
    """Return a predictor's calibrations. Users have no need of these, so they are no member of the public class."""
    return predictor._bindings  # noqa: SLF001


def attach(predictor: SetPredictor, model: nn.Module) -> None:
    """Make ``predictor`` the ``predict_set`` of the model and of its wrappers."""
    for owner in with_wrappers(model):
        # A compiled wrapper passes attributes on, and a data-parallel one does not.
        if "_orig_mod" not in owner._modules:
            owner.__dict__["predict_set"] = predictor


def predictor_of(model: nn.Module) -> SetPredictor | None:
    """Return the model's ``predict_set``, or None if it has not been calibrated."""
    predictor = unwrapped(model).__dict__.get("predict_set")
    return predictor if isinstance(predictor, SetPredictor) else None


def _joined(results: Sequence[Any]) -> Intervals | LabelSets:
    if isinstance(results[0], Intervals):
        return Intervals.cat(results)
    return LabelSets.cat(results)
