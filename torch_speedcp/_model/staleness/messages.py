"""What the user is told about a change to the model."""

from __future__ import annotations

from torch_speedcp._common.warning import warn
from torch_speedcp._model.reading.embedding_hooks import HOOKS
from torch_speedcp._model.staleness.attributes import Record, Sketched
from torch_speedcp._model.staleness.contents import Key
from torch_speedcp._model.staleness.mentions import may_be_read
from torch_speedcp._model.staleness.survey import Large, Opaque, Survey, tag_of

OTHER_WEIGHTS = (
    "the model's weights are not those that this calibration was made for, so its guarantee would not hold; load "
    "those weights, or calibrate again with head.calibrate(model)"
)
_LONGEST_SHOWN = 80


class Doubts:
    """Warns of changes that cannot be judged, once for each attribute or weight."""

    def __init__(self) -> None:
        self._warned_of: set[Key] = set()

    def warn_once(self, key: Key, reason: str) -> None:
        """Warn that the value at ``key`` has changed, and say why that cannot be judged."""
        if key in self._warned_of:
            return
        self._warned_of.add(key)
        warn(
            f"the model's {_name_of(key)} has changed since it was calibrated, and it cannot be told whether that "
            f"matters: {reason}. If it changes the model's output, the guarantee is lost; calibrate again with "
            "head.calibrate(model)."
        )


def another_function(keys: list[Key], record: Record, survey: Survey) -> str:
    """Return the error's message, which names the change that is likeliest to be the cause."""

    def implausibility(key: Key) -> tuple[bool, ...]:
        is_one_sided = key not in survey.values or key not in record.values
        return not may_be_read(key, survey), is_one_sided, key[1].startswith("__")

    key = min(keys, key=implausibility)
    now = _in_words(survey.values[key]) if key in survey.values else "not set"
    before = _in_words(record.values[key]) if key in record.values else "not set"
    change = "has changed" if now == before or key[1] in HOOKS else f"is {now} and was {before}"
    if len(keys) > 1:
        change += f", among {len(keys)} changed attributes"
    return (
        f"the model has its calibrated weights but computes another function: {_name_of(key)} {change}; undo the "
        "change, such as a switch of adapter, or calibrate again with head.calibrate(model)"
    )


def _name_of(key: Key) -> str:
    return ".".join(filter(None, key))


def _in_words(value: object) -> str:
    """Describe a recorded or surveyed value."""
    if isinstance(value, Opaque):
        value = value.summary or "an object"
    if isinstance(value, Sketched | Large):
        return f"a tensor of shape {value.shape}"
    if isinstance(value, tuple) and tag_of(value):
        value = value[-1]
    text = repr(value)
    return text if len(text) <= _LONGEST_SHOWN else f"{text[: _LONGEST_SHOWN - 3]}..."
