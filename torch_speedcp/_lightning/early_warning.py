"""Warning before the first training step of a mistake that would make the calibration fail after the last."""

from __future__ import annotations

from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from torch import nn

from torch_speedcp._common.warning import muted, warn
from torch_speedcp._model.calibrate import Sources
from torch_speedcp._model.data import loaders
from torch_speedcp._model.discovery.early_check import try_options_on
from torch_speedcp._model.distributed import Ranks
from torch_speedcp._model.module_utils import device_and_dtype, entry_point, layers_by_name, random_state_kept
from torch_speedcp._model.reading.embedding_hooks import layer_named
from torch_speedcp._model.reading.options import Options


@dataclass
class EarlyWarning:
    """Tries the user's options on a first batch.

    That is a calibration batch where one can be had without a trace. A stream would be used up, and batch hooks may
    keep state, so for those the first training batch stands in, which the Trainer has read and prepared anyway.
    """

    model: nn.Module
    sources: Sources
    options: Options
    _is_settled: bool = False

    def check_calibration_batch(self) -> None:
        """Try the options on the first calibration batch, if it can be read without using it up. Warn if they fail."""
        try:
            entry_point(self.model)
            if self.options.layer is not None:
                layer_named(layers_by_name(self.model), self.options.layer)
        except ValueError as error:
            self._warn(error)
            return

        framework = self.sources.framework
        has_hooks = framework.has_hooks(self.model)
        loader = loaders.members(self.sources.calibration, framework)[0]
        if loaders.is_stream(loader) or (has_hooks and not self._has_functions()):
            return
        try:
            with self._random_state_kept(), muted():
                (share,) = loaders.shares_of(loader, Ranks(), framework, "the calibration loader")
                for batch in share.peek():
                    try_options_on(batch, self.model, self.options)
        except Exception as error:
            if not has_hooks:  # otherwise the functions may be written for what the hooks make of the batch
                self._warn(error)
        else:
            self._is_settled = True

    def check_training_batch(self, batch: Any) -> None:
        """Try the user's functions on a training batch, unless they have been checked on a calibration batch."""
        if self._is_settled or not self._has_functions():
            return
        if batch is None:  # the step takes an iterator, and reads its batches itself
            return
        try:
            with self._random_state_kept(), muted():
                try_options_on(batch, self.model, self.options)
        except Exception as error:
            self._warn(error, ", if the calibration batches are like the training batches")

    def _has_functions(self) -> bool:
        code = self.options.code
        return any((code.split_batch, code.groups, code.features, self.options.subjects))

    def _random_state_kept(self) -> AbstractContextManager[None]:
        device, _ = device_and_dtype(self.model)
        return random_state_kept(device)

    def _warn(self, error: Exception, condition: str = "") -> None:
        self._is_settled = True
        warn(f"ConformalHead is likely to fail after training{condition}: {error}")
