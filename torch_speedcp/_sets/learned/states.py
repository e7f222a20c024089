"""Turns learned dataclasses into nested dictionaries of tensors and builtins, and back."""

from __future__ import annotations

from dataclasses import is_dataclass
from typing import Any, get_args, get_type_hints


def state_of(learned: Any) -> Any:
    """Return the state of None, or of a dataclass whose fields are tensors, builtins and other such dataclasses."""
    if not is_dataclass(learned):
        return learned
    return {name: state_of(value) for name, value in vars(learned).items()}


def restored(annotation: Any, state: Any) -> Any:
    """Undo ``state_of`` for a value of the type ``annotation``, such as ``Band`` or ``Band | None``.

    The classes come from the annotations alone. A state names no class, so a file cannot choose one.
    """
    options = get_args(annotation) or [annotation]
    cls = next((option for option in options if isinstance(option, type) and is_dataclass(option)), None)
    if state is None or cls is None:
        return state
    annotations = get_type_hints(cls)
    return cls(**{name: restored(annotations[name], value) for name, value in state.items()})
