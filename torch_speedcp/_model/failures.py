"""Saying why a model could not be called on its first batch."""

from __future__ import annotations

from typing import NoReturn

import torch
from torch import Tensor

from torch_speedcp._model.calls import Call

_ADVICE = "pass split_batch=, a function from a batch to (inputs, target)"


class ForwardError(Exception):
    """One way to call the model failed. ``call`` is None if the batch did not even fit its signature."""

    def __init__(self, cause: Exception, call: Call | None) -> None:
        self.cause, self.call = cause, call

    def explain(self, dtype: torch.dtype, had_choices: bool) -> NoReturn:
        """``had_choices`` says that other ways were tried, and failed too."""
        cause = self.cause
        if self.call is None or isinstance(cause, torch.OutOfMemoryError | MemoryError):
            raise cause
        args, kwargs = self.call
        said, given = f"{type(cause).__name__}: {cause}", [*args, *kwargs.values()]
        if any(hasattr(each, "to_numpy") for each in given):
            raise ValueError(
                f"the model cannot take a data frame ({said}); convert the inputs with "
                "torch.tensor(frame.to_numpy(), dtype=torch.float32)"
            ) from cause
        others = {each.dtype for each in given if isinstance(each, Tensor)} - {dtype}
        if others and any(words in str(cause) for words in ("dtype", "scalar type", "Input type")):
            raise ValueError(
                f"the model computes in {dtype} and cannot take inputs of {', '.join(sorted(map(str, others)))} "
                f"({said}); convert them with torch.as_tensor(x, dtype={dtype}), or if they are no inputs, {_ADVICE}"
            ) from cause
        if had_choices and not (len(args) == 1 and isinstance(args[0], Tensor)):
            raise ValueError(f"the model failed on this batch in each way of passing it ({said}); {_ADVICE}") from cause
        cause.add_note(f"If the batch was misread, {_ADVICE}.")
        raise cause
