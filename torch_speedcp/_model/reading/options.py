"""All that the user has said about the sets and about the model."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torch_speedcp._model.reading.outputs import OutputKey
from torch_speedcp._model.reading.reader import Code
from torch_speedcp._sets.settings import Settings


@dataclass(frozen=True)
class Options:
    """The options of a ``ConformalHead``, which describes each of them.

    Attributes:
        settings: the statistical options, which a ``ConformalLayer`` takes too.
        code: the user's functions that a request needs. Only these are passed again when a calibration is loaded.
        layer: the name of the layer that holds the embedding.
        output_key: ``read_output``, if it is a position or a name.
        subjects: the function from a batch to each row's subject.
        mask: which rows of a batch calibrate.
    """

    settings: Settings
    code: Code
    layer: str | None
    output_key: OutputKey
    subjects: Callable[[Any], Any] | None
    mask: Any
