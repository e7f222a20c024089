"""Letting a LightningModule run outside the Trainer's loops as if it were being validated or tested.

A module's code may ask ``self.trainer.training``, or call ``self.log``, which raises outside those loops. So for the
length of a call its Trainer is replaced by a stand-in. Only the calling thread sees a difference.
"""

from __future__ import annotations

import copy
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace
from typing import Any, NamedTuple

from torch_speedcp._common.switches import SharedSwitch

_FLAGS = ("training", "validating", "sanity_checking", "testing", "predicting", "evaluating")
_TRUE_FLAGS = {None: (), "validate": ("validating", "evaluating"), "test": ("testing", "evaluating")}
_WITHOUT_A_TRAINER = {
    "current_epoch": 0,
    "global_step": 0,
    "global_rank": 0,
    "local_rank": 0,
    "world_size": 1,
    "is_global_zero": True,
    "logger": None,
    "loggers": (),
    "datamodule": None,
}


class Scene(NamedTuple):
    """What a thread is to see: a ``stage``, and perhaps another epoch and step than the Trainer's."""

    stage: str | None
    progress: dict[str, int] | None


class StagedTrainer:
    """Stands in for the ``real`` Trainer, which may be None.

    A thread that has ``scenes`` sees the last of them. For all other threads it passes everything on.
    """

    real: Any
    own_datamodule: Any
    scenes: dict[int, list[Scene]]

    def __init__(self, trainer: Any, datamodule: Any) -> None:
        vars(self).update(real=trainer, own_datamodule=datamodule, scenes={})

    def current_scene(self) -> Scene | None:
        scenes = self.scenes.get(threading.get_ident())
        return scenes[-1] if scenes else None

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__") or name == "scenes":  # as while it is being copied
            raise AttributeError(name)
        if (scene := self.current_scene()) is not None:
            if name in _FLAGS:
                return name in _TRUE_FLAGS[scene.stage]
            if name == "state":
                return self._state_in(scene.stage)
            if name == "datamodule" and self.own_datamodule is not None:
                return self.own_datamodule
            if scene.progress and name in scene.progress:
                return scene.progress[name]
        if self.real is None and name in _WITHOUT_A_TRAINER:
            return _WITHOUT_A_TRAINER[name]
        return getattr(self.real, name)

    def __setattr__(self, name: str, value: Any) -> None:
        if self.real is not None and self.current_scene() is None:
            setattr(self.real, name, value)
        else:
            vars(self)[name] = value

    def _state_in(self, stage: str | None) -> Any:
        state = copy.copy(getattr(self.real, "state", SimpleNamespace(fn=stage, status=None)))
        stage_class = getattr(sys.modules.get(type(state).__module__), "RunningStage", str)
        state.stage = None if stage is None else stage_class(stage)
        return state


@contextmanager
def staged(owner: Any, attribute: str, datamodule: Any, scene: Scene) -> Iterator[None]:
    """Have this thread see ``scene`` through the Trainer that ``owner`` keeps in ``attribute``."""
    with SharedSwitch((id(owner), attribute), partial(_replaced_trainer, owner, attribute, datamodule)) as trainer:
        scenes = trainer.scenes.setdefault(threading.get_ident(), [])
        scenes.append(scene)
        try:
            yield
        finally:
            scenes.pop()


@contextmanager
def _replaced_trainer(owner: Any, attribute: str, datamodule: Any) -> Iterator[StagedTrainer]:
    """Put a stand-in in place of the Trainer, and mute ``log`` and ``log_dict`` for the threads that have a scene."""
    attributes = vars(owner)
    trainer = StagedTrainer(attributes[attribute], datamodule)

    def muted(method: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
        if trainer.current_scene() is None:
            method(*args, **kwargs)

    logs = [name for name in ("log", "log_dict") if name not in attributes and callable(getattr(owner, name, None))]
    for name in logs:
        attributes[name] = partial(muted, getattr(owner, name))
    attributes[attribute] = trainer
    try:
        yield trainer
    finally:
        for name in logs:
            del attributes[name]
        if attributes[attribute] is trainer:
            attributes[attribute] = trainer.real
