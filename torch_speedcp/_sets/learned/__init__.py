"""The tasks of ``score="learned"``, by the name of the task that each extends."""

from torch_speedcp._sets.task import Task

TASKS: dict[str, type[Task]] = {}
