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
    """See ``ConformalHead`` for the meaning of each. Only the ``code`` is needed again once a calibration is stored."""

    settings: Settings
    code: Code
    layer: str | None
    output_key: OutputKey
    subjects: Callable[[Any], Any] | None
    mask: Any
