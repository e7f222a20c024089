"""Checking the arguments of a ``ConformalHead``, and sorting them into loaders and options."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import fields
from typing import Any, NamedTuple

from torch_speedcp._calibrators.base import MAX_ROWS
from torch_speedcp._lightning.framework import Lightning
from torch_speedcp._model.data import loaders, samplers
from torch_speedcp._model.reading.nested_tensors import tensors_in
from torch_speedcp._model.reading.options import Options
from torch_speedcp._model.reading.reader import Code
from torch_speedcp._sets.fitting import MAX_TRAINING_ROWS
from torch_speedcp._sets.settings import Settings
from torch_speedcp._sets.task_types.registry import require_suited


class GivenLoaders(NamedTuple):
    """The user's data. A field holds a loader, several loaders, the name of a method that returns them, or None."""

    calibration_loader: Any
    tuning_loader: Any
    training_loader: Any


def reusable_loaders(arguments: dict[str, Any]) -> GivenLoaders:
    """Return the loaders among a head's arguments in a form that can be read again, since it may calibrate often."""
    calibration = _with_iterators_read(arguments["calibration_loader"], MAX_ROWS)
    tuning = _with_iterators_read(arguments["tuning_loader"], MAX_ROWS)
    training = _with_iterators_read(arguments["training_loader"], MAX_TRAINING_ROWS)
    given = GivenLoaders(
        samplers.with_its_rows_listed(calibration, "calibration_loader"),
        samplers.with_its_rows_listed(tuning, "tuning_loader"),
        training,
    )
    if arguments["split_batch"] is not None:  # the user's function may expect a batch that is a list of samples
        return given
    return GivenLoaders(*map(loaders.pooled_lists, given))


def checked_options(arguments: dict[str, Any]) -> Options:
    """Return the options that a head's arguments stand for, or raise an error if they contradict each other."""
    # Two arguments take either a plain value, which is stored with the calibration, or a function, which is not.
    groups_name, groups_function = _value_or_function(arguments["groups"], (str,))
    output_key, output_function = _value_or_function(arguments["read_output"], (int, str))

    statistical = {field.name: arguments[field.name] for field in fields(Settings) if field.name in arguments}
    statistical["groups"] = groups_name
    settings = Settings(**statistical)
    require_suited(settings)

    code = Code(
        split_batch=arguments["split_batch"],
        read_output=output_function,
        embed=arguments["embed"],
        groups=groups_function,
        features=arguments["features"],
    )
    layer = arguments["layer"]
    if layer is not None and (code.embed or not isinstance(layer, str)):
        raise ValueError("layer must be a name from model.named_modules(), and cannot be combined with embed")
    subjects = arguments["subjects"]
    if subjects is not None and not callable(subjects):
        raise ValueError(f"subjects must be a function from a batch to each row's subject, not {subjects!r}")
    if arguments["training_loader"] is not None:
        settings.review_training_rows("training_loader")
    return Options(settings, code, layer, output_key, subjects, arguments["mask"])


def _value_or_function(argument: Any, value_types: tuple[type, ...]) -> tuple[Any, Any]:
    """Return ``(argument, None)`` if it is a plain value, and otherwise ``(None, argument)``."""
    if isinstance(argument, value_types):
        return argument, None
    return None, argument


def _with_iterators_read(loader: Any, max_rows: int) -> Any:
    """Read any iterator now, for up to ``max_rows``, since what it refers to may change or close before it is used."""
    if type(loader) in (list, tuple) and any(isinstance(member, Iterator) for member in loader):
        return [_with_iterators_read(member, max_rows) for member in loader]
    if type(loader) is dict:
        return {name: _with_iterators_read(member, max_rows) for name, member in loader.items()}
    if not isinstance(loader, Iterator):
        return loader
    if Lightning().members(loader) is not None:  # a CombinedLoader is an iterator that can start again
        return loader
    replay = loaders.Replay(loader)
    n_rows = 0
    for batch in replay:
        n_rows += _rows_in(batch)
        if n_rows > max_rows:
            break
    return replay


def _rows_in(batch: Any) -> int:
    """Estimate a batch's rows from its first tensor. Every batch counts, so that an endless iterator is cut off."""
    tensors = tensors_in(batch)
    if not tensors or tensors[0].ndim == 0:
        return 1
    return max(1, len(tensors[0]))
