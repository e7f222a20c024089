"""The tasks of ``score="learned"``, by the name of the task that each extends."""

from torch_speedcp._sets.learned.intervals.task import LearnedRegression
from torch_speedcp._sets.learned.labels.task import LearnedClassification
from torch_speedcp._sets.task_types.base import Task

TASKS: dict[str, type[Task]] = {"regression": LearnedRegression, "classification": LearnedClassification}
