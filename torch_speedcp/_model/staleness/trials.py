"""The evidence that changed attributes are harmless, which decides when the further passes may stop.

Each new value of an attribute gets a *trial*. It is over once enough different rows have given the same output with
that value as with the recorded one, or once it is clear that no pass can tell.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from torch import Tensor

from torch_speedcp._model.staleness.contents import Key
from torch_speedcp._model.staleness.mentions import is_read_by_forward, may_be_read
from torch_speedcp._model.staleness.survey import Opaque, Survey, same_value

# A changed attribute may matter for some inputs only. A warm-up with zeros would hide a changed factor.
_ROWS_TO_TRUST = 256
_VALUES_OF_A_COUNTER = 8
_ABSENT = Opaque("absent")


@dataclass
class _Trial:
    """The trial of one value of an attribute.

    Attributes:
        number: how many values the attribute has been tried with, this one included.
        row_sums: the sum of each output row on which the value had no effect. Equal rows thus count once.
    """

    value: Any
    number: int
    row_sums: set[float] = field(default_factory=set)
    is_over: bool = False


class Trials:
    """The latest trial of each attribute that has differed from the record."""

    def __init__(self) -> None:
        self._trials: dict[Key, _Trial] = {}

    def is_over(self, key: Key, survey: Survey) -> bool:
        """Return whether the present value at ``key`` needs no further pass."""
        return self._is_on_trial(key, survey) and self._trials[key].is_over

    def count_rows(self, key: Key, survey: Survey, output: Tensor) -> None:
        """Count an output on which the present value at ``key`` had no effect."""
        trial = self._trial_of(key, survey)
        if len(output) > 0:
            rows = output[:_ROWS_TO_TRUST].reshape(-1, output[0].numel())
            trial.row_sums.update(rows.double().nan_to_num().sum(1).tolist())
        n_needed = _ROWS_TO_TRUST if may_be_read(key, survey) else 1
        trial.is_over = len(trial.row_sums) >= n_needed

    def give_up(self, key: Key, survey: Survey) -> None:
        """End the trial of the present value at ``key``, since passes cannot judge it."""
        self._trial_of(key, survey).is_over = True

    def is_counter(self, key: Key, survey: Survey) -> bool:
        """Return whether an attribute keeps changing without effect, and ``forward`` does not read it."""
        return self._trials[key].number >= _VALUES_OF_A_COUNTER and not is_read_by_forward(key, survey)

    def _is_on_trial(self, key: Key, survey: Survey) -> bool:
        return key in self._trials and same_value(self._trials[key].value, survey.values.get(key, _ABSENT))

    def _trial_of(self, key: Key, survey: Survey) -> _Trial:
        if not self._is_on_trial(key, survey):
            n_earlier = self._trials[key].number if key in self._trials else 0
            self._trials[key] = _Trial(survey.values.get(key, _ABSENT), n_earlier + 1)
        return self._trials[key]
