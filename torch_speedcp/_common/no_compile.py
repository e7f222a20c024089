"""Keeps ``torch.compile`` from tracing the package's code, in the calling thread alone."""

from __future__ import annotations

import functools
import sys
from collections.abc import Callable
from typing import Any, TypeVar, cast

import torch

Function = TypeVar("Function", bound=Callable[..., Any])


def eagerly(function: Function) -> Function:
    """Decorate ``function`` so that it always runs uncompiled.

    ``torch.compiler.disable`` does that too, but its import takes seconds. So it is only applied once something else
    has imported the compiler, and a process that never compiles does not pay.
    """
    # Empty until it is first needed, and then the disabled form of the function.
    disabled: list[Callable[..., Any]] = []

    @functools.wraps(function)
    def wrapper(*args: Any, **kwargs: Any) -> Any:
        if not disabled:
            if "torch._dynamo" not in sys.modules:
                return function(*args, **kwargs)
            disabled.append(torch.compiler.disable(function))
        return disabled[0](*args, **kwargs)

    return cast(Function, wrapper)
