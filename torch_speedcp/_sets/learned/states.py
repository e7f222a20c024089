"""What was learned, as nested dictionaries of tensors and builtins."""

from __future__ import annotations

from dataclasses import is_dataclass
from typing import Any, get_args, get_type_hints


def state_of(learned: Any) -> Any:
    """``learned`` is None, or a dataclass whose fields are tensors, builtins and such dataclasses."""
    return {name: state_of(part) for name, part in vars(learned).items()} if is_dataclass(learned) else learned


def restored(kind: Any, state: Any) -> Any:
    """The inverse, by the annotations of ``kind``. The state names no class, so it cannot choose one."""
    classes = [option for option in get_args(kind) or [kind] if isinstance(option, type) and is_dataclass(option)]
    if state is None or not classes:
        return state
    hints = get_type_hints(classes[0])
    return classes[0](**{name: restored(hints[name], part) for name, part in state.items()})
