"""The tasks of ``score="learned"``, by the name of the task that each extends."""

from torch_speedcp._sets.learned.classification import LearnedClassification
from torch_speedcp._sets.learned.regression import LearnedRegression
from torch_speedcp._sets.task import Task

TASKS: dict[str, type[Task]] = {"regression": LearnedRegression, "classification": LearnedClassification}
