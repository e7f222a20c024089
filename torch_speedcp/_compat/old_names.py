"""Pickles name each class by the module that it had when they were written. This table is only ever added to."""

from __future__ import annotations

import importlib
import sys
from types import ModuleType
from typing import Any

#: Each old module, and where its names are now.
MOVED = {
    "_calibrators.candidates": "_calibrators.cutoffs",
    "_calibrators.clusters": "_calibrators.latent.kmeans",
    "_calibrators.columns": "_calibrators.multi_target.per_target",
    "_calibrators.difficulty": "_calibrators.selection.difficulty",
    "_calibrators.directions": "_calibrators.latent.svd",
    "_calibrators.embeddings": "_calibrators.latent.conversion",
    "_calibrators.path": "_calibrators.lambda_path",
    "_calibrators.projections": "_calibrators.latent.projections",
    "_calibrators.smoother": "_calibrators.selection.smoother",
    "_calibrators.table": "_calibrators.inputs",
    "_calibrators.team": "_calibrators.multi_target.shared_cutoffs",
    "_calibrators.together": "_calibrators.multi_target.shared_fit",
    "_calibrators.topics": "_calibrators.latent.topics",
    "_calibrators.tuning": "_calibrators.selection.cross_validation",
    "_lightning.evaluation": "_lightning.test_logging",
    "_lightning.flavours": "_lightning.callback_base",
    "_lightning.host": "_lightning.framework",
    "_lightning.loading": "_lightning.checkpoint_weights",
    "_lightning.metrics": "_evaluation.metrics",
    "_lightning.metrics.conditional": "_evaluation.metrics.conditional",
    "_lightning.metrics.marginal": "_evaluation.metrics.marginal",
    "_lightning.metrics.slabs": "_evaluation.metrics.slabs",
    "_lightning.metrics.states": "_evaluation.metrics.states",
    "_lightning.trainers": "_lightning.trainer_access",
    "_model.attributes": "_model.staleness.attributes",
    "_model.batches": "_model.reading.batch_format",
    "_model.calibration": "_model.calibrate",
    "_model.calls": "_model.reading.forward_arguments",
    "_model.collection": "_model.data.collect",
    "_model.containers": "_model.reading.nested_tensors",
    "_model.fingerprint": "_model.staleness.weights",
    "_model.gathering": "_model.data.merge_ranks",
    "_model.graphs": "_model.reading.graphs",
    "_model.heads": "_model.discovery.find_head",
    "_model.hosts": "_model.framework",
    "_model.identity": "_model.staleness.monitor",
    "_model.layers": "_model.reading.embedding_hooks",
    "_model.loaders": "_model.data.loaders",
    "_model.modules": "_model.module_utils",
    "_model.options": "_model.version_1",
    "_model.outputs": "_model.reading.outputs",
    "_model.pooling": "_model.reading.pooling",
    "_model.probing": "_model.discovery.probe",
    "_model.ranks": "_model.distributed",
    "_model.reader": "_model.reading.reader",
    "_model.results": "_sets.results",
    "_model.running": "_model.runner",
    "_model.samplers": "_model.data.samplers",
    "_model.scores": "_sets.scores",
    "_model.storage": "_model.save_load",
    "_model.targets": "_model.discovery.target_leaks",
    "_model.tasks": "_model.version_1",
    "_model.transfer": "_model.version_1",
    "_sets.archives": "_storage.foreign_checkpoints",
    "_sets.calibration": "_sets.fitted",
    "_sets.classification": "_sets.task_types.classification",
    "_sets.doubts": "_sets.data_warnings",
    "_sets.eager": "_common.no_compile",
    "_sets.files": "_storage.files",
    "_sets.labels": "_sets.task_types.labels",
    "_sets.learned.band": "_sets.learned.intervals.band",
    "_sets.learned.classification": "_sets.learned.labels.task",
    "_sets.learned.logistic": "_sets.learned.labels.logistic",
    "_sets.learned.neighbours": "_sets.learned.labels.neighbours",
    "_sets.learned.networks": "_sets.learned.intervals.networks",
    "_sets.learned.recalibration": "_sets.learned.labels.recalibration",
    "_sets.learned.regression": "_sets.learned.intervals.task",
    "_sets.multilabel": "_sets.task_types.multilabel",
    "_sets.outputs": "_sets.task_types.logits",
    "_sets.positions": "_sets.task_types.pixels_and_tokens",
    "_sets.regression": "_sets.task_types.regression",
    "_sets.task": "_sets.task_types.base",
    "_sets.tasks": "_sets.task_types.registry",
    "_solver.ceilings": "_solver.cutoffs.quick_bounds",
    "_solver.design": "_solver.linear_features",
    "_solver.engine": "_solver.pivoting.engine",
    "_solver.fit": "_solver.fitting.exact_fit",
    "_solver.fold_paths": "_solver.fitting.cross_validation_paths",
    "_solver.interior": "_solver.fitting.interior_point_start",
    "_solver.lambda_path": "_solver.fitting.lambda_path",
    "_solver.lockstep": "_solver.fitting.multi_target_start",
    "_solver.progress": "_common.progress",
    "_solver.quantile": "_solver.quantile_regression",
    "_solver.reach": "_solver.cutoffs.movement_bounds",
    "_solver.s_path": "_solver.cutoffs.s_path",
    "_solver.slots": "_solver.pivoting.exact_pivots",
    "_solver.stack": "_solver.cutoffs.multi_target",
    "_solver.surroundings": "_solver.cutoffs.outside_points",
    "_solver.tableau": "_solver.pivoting.tableau",
    "_solver.updates": "_solver.pivoting.product_form_pivots",
    "_solver.verification": "_solver.cutoffs.verification",
    "_solver.working_set": "_solver.cutoffs.working_set",
}
#: Classes that have another name there.
RENAMED = {
    ("_calibrators.columns", "Columns"): "PerTarget",
    ("_calibrators.table", "Table"): "Rows",
    ("_calibrators.team", "_Plan"): "_Level",
    ("_model.options", "Options"): "Record",
    ("_model.tasks", "Classification"): "Record",
    ("_model.tasks", "Regression"): "RegressionRecord",
    ("_model.transfer", "Transfer"): "Record",
    ("_sets.learned.band", "Outcomes"): "Errors",
    ("_solver.quantile", "Regression"): "QuantileRegression",
}
#: Classes that went to another module than the rest of their old one.
MOVED_ALONE = {("_lightning.host", "StagedTrainer"): "_lightning.staged_trainer"}


class _OldModule(ModuleType):
    """Imports the new module only when a pickle asks for a name, since some need Lightning or torchmetrics."""

    def __getattr__(self, name: str) -> Any:
        if not (name.lstrip("_")[:1].isupper() or name == "_add_bits"):  # tools probe every module for attributes
            raise AttributeError(name)
        old_module = self.__name__.removeprefix("torch_speedcp.")
        new_module = MOVED_ALONE.get((old_module, name), MOVED[old_module])
        new_name = RENAMED.get((old_module, name), name)
        return getattr(importlib.import_module(f"torch_speedcp.{new_module}"), new_name)


def answer_to_old_names() -> None:
    """Make each old module importable, so that a pickle which names it finds its classes."""
    for name in MOVED:
        sys.modules[f"torch_speedcp.{name}"] = _OldModule(f"torch_speedcp.{name}")
