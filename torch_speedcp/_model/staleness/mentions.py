"""Which attributes the code of a layer mentions, as read from its bytecode.

These hints decide how many comparisons a change gets, and whether it is worth a warning. They never suffice to call a
model stale.
"""

from __future__ import annotations

import dis
import functools
import inspect
import re
from dataclasses import dataclass
from itertools import pairwise
from types import CodeType

from torch import nn

from torch_speedcp._model.reading.embedding_hooks import HOOKS
from torch_speedcp._model.staleness.contents import DATAMODULE, KIND, TRAINER, Key
from torch_speedcp._model.staleness.survey import Survey

_NOT_PART_OF_A_PASS = re.compile(
    r"__init__|setup|teardown|prepare_data|configure_.*|.*_dataloader|(training|validation|test|predict)_step"
    r"|on_(?!before_batch_transfer|after_batch_transfer).*"
)
_STARTS_OF_A_PASS = ("forward", "__call__", "on_before_batch_transfer", "on_after_batch_transfer")
_LOADS = ("LOAD_ATTR", "LOAD_METHOD", "LOAD_CONST")


@dataclass(frozen=True)
class Mentions:
    """What the methods of a class mention, apart from its constructor and a Trainer's steps and hooks.

    Attributes:
        names: the attributes and global names.
        texts: the literal strings, as in ``getattr(self, "scale", 1)``.
        assigned: the attributes that ``forward``, or a method that it leads to, may assign.
        read: the attributes and literal strings that those use for anything but appending.
    """

    names: frozenset[str]
    texts: frozenset[str]
    assigned: frozenset[str]
    read: frozenset[str]


@functools.lru_cache(maxsize=512)
def mentions_in(kind: type) -> Mentions:
    """Read the code of a layer's class."""
    methods = _code_by_method(kind)
    codes = [code for method in methods.values() for code in method]
    names = {name for code in codes for name in code.co_names}
    texts = {text for code in codes for text in _texts_in(code)}
    assigned = set()
    read = set()
    pending = [code for name in _STARTS_OF_A_PASS for code in methods.pop(name, [])]
    while pending:
        code = pending.pop()
        for step, next_step in pairwise(dis.get_instructions(code)):
            if step.opname == "STORE_ATTR":
                assigned.add(step.argval)
            elif step.opname in _LOADS and type(step.argval) is str and next_step.argval not in ("append", "extend"):
                read.add(step.argval)
        if "register_buffer" in code.co_names:
            assigned |= _texts_in(code)
        for name in code.co_names:
            pending += methods.pop(name, [])
    return Mentions(frozenset(names), frozenset(texts), frozenset(assigned), frozenset(read))


def may_be_read(key: Key, survey: Survey) -> bool:
    """Return whether a pass may use this attribute or layer. If no code of the model mentions it, that is unlikely."""
    path, dotted_name = key
    name, _, member = dotted_name.partition(".")
    kinds: set[type] = {type(layer) for layer in survey.layers.values()}
    if name == DATAMODULE:
        name = member.partition(".")[0]
        kinds.add(type(survey.datamodule))
    elif name == KIND:
        name = path.rpartition(".")[2]
        if not name.isidentifier():  # it is the model, or is called by its position
            return True
    elif name in (TRAINER, *HOOKS) or hasattr(type(survey.layers.get(path)), name):
        return True
    return any(name in mentions.names or name in mentions.texts for mentions in map(mentions_in, kinds))


def is_read_by_forward(key: Key, survey: Survey) -> bool:
    """Return whether the ``forward`` of this attribute's layer, or of a layer around it, plainly reads it.

    Unlike ``may_be_read``, this errs towards False. For "config.width", both names must be read. Hooks and layers
    always count as read.
    """
    path, dotted_name = key
    if dotted_name in (KIND, *HOOKS):
        return True
    kinds: list[type] = [type(layer) for outer, layer in survey.layers.items() if f"{path}.".startswith(f"{outer}.")]
    kinds += [type(survey.layers[""]), type(survey.datamodule)]
    name = dotted_name.removeprefix(f"{DATAMODULE}.").removeprefix(f"{TRAINER}.")
    read = {word for mentions in map(mentions_in, kinds) for word in mentions.read}
    return all(word in read or word.isdigit() for word in name.split("."))


def assigned_by_forward(layers: dict[str, nn.Module]) -> set[Key]:
    """Return the attributes that the layers' own code may assign during a pass, as it does to extend a cache."""
    kinds: dict[str, type] = {path: type(layer) for path, layer in layers.items()}
    return {(path, name) for path, kind in kinds.items() for name in mentions_in(kind).assigned}


def _code_by_method(kind: type) -> dict[str, list[CodeType]]:
    """Return the code of each method and property, with that of overridden ones and of nested functions."""
    methods: dict[str, list[CodeType]] = {}
    for owner in kind.__mro__:
        for name, member in vars(owner).items():
            function = getattr(member, "fget", None) or getattr(member, "__func__", member)
            if owner is nn.Module or not inspect.isfunction(function) or _NOT_PART_OF_A_PASS.fullmatch(name):
                continue
            codes = [function.__code__, getattr(inspect.unwrap(function), "__code__", function.__code__)]
            for code in codes:
                codes += [constant for constant in code.co_consts if inspect.iscode(constant)]
            methods.setdefault(name, []).extend(codes)
    return methods


def _texts_in(code: CodeType) -> set[str]:
    return {constant for constant in code.co_consts if isinstance(constant, str)}
