"""All that pickles of format version 1 need. They hold private objects, named by the modules that they had then."""

from __future__ import annotations

import importlib
import sys
from dataclasses import asdict
from types import ModuleType
from typing import Any

from torch_speedcp._calibrators.base import Calibrator
from torch_speedcp._calibrators.embeddings import embedding_state
from torch_speedcp._sets.calibration import Calibration
from torch_speedcp._sets.layer import ConformalLayer, settings_behind
from torch_speedcp._sets.scores import score_state
from torch_speedcp._solver.kernels import kernel_state

_SPEEDCP_SETTINGS = ("alpha", "gamma", "lam", "tune_fraction", "randomize", "seed", "selection", "latent_groups")


class _Attributes:
    """Stands for a class that is gone, of which a pickle needs only the attributes."""


class _Regression(_Attributes):
    pass


# Each old module, and where its names are now.
_MOVED = {
    "_model.results": "_sets.results",
    "_model.scores": "_sets.scores",
    **{
        f"_lightning.metrics.{name}": f"_evaluation.metrics.{name}"
        for name in ("conditional", "marginal", "slabs", "states")
    },
}
_GONE = {
    "_model.options": {"Options": _Attributes},
    "_model.tasks": {"Regression": _Regression, "Classification": _Attributes},
    "_model.transfer": {"Transfer": _Attributes},
    "_lightning.metrics": {},
}


class _Moved(ModuleType):
    """Imports the new module when a name is asked for, since the metrics need torchmetrics."""

    def __getattr__(self, name: str) -> Any:
        if not (name[0].isupper() or name == "_add_bits"):
            raise AttributeError(name)
        new_name = _MOVED[self.__name__.removeprefix("torch_speedcp.")]
        return getattr(importlib.import_module(f"torch_speedcp.{new_name}"), name)


def answer_to_old_names() -> None:
    for name in _MOVED:
        sys.modules[f"torch_speedcp.{name}"] = _Moved(f"torch_speedcp.{name}")
    for name, classes in _GONE.items():
        module = sys.modules[f"torch_speedcp.{name}"] = ModuleType(f"torch_speedcp.{name}")
        vars(module).update(classes, **({} if classes else {"__path__": []}))


def predictor_pickle(old: dict[str, Any]) -> dict[str, Any]:
    """A ``SetPredictor``'s attributes, as the pickle that holds its state."""
    reader, task = vars(old["_reader"]), old["_task"]
    code, transfer = vars(reader["code"]), vars(reader["transfer"])
    kind = "regression" if isinstance(task, _Regression) else "classification"
    state = {
        "format_version": 1,
        "weights": old["_fingerprint"].value,
        "dtype": old["_dtype"],
        "reader": {
            "plan": asdict(reader["plan"]),
            "code": [name for name, function in code.items() if function is not None],
            "datamodule": transfer["datamodule_hooks"],
        },
        "task": {"kind": kind, **vars(task), "score": score_state(task.score)},
        "by_predicted_label": old["_by_predicted_label"],
        "draws": old["_draws"].state_dict(),
    }
    calibration = Calibration.around(old["calibrators"], state, task.score)
    layer = ConformalLayer._around(settings_behind(calibration, None), calibration)
    return {"format_version": 1, "model": old["_model"], "bindings": [(layer, state, code, transfer["_datamodule"])]}


def head_pickle(old: dict[str, Any]) -> dict[str, Any]:
    """A ``ConformalHead``'s attributes, as the pickle that holds its arguments."""
    arguments = dict(vars(old["_options"]))
    arguments |= vars(arguments.pop("code"))
    key, by_predicted_label = arguments.pop("output_key"), arguments.pop("by_predicted_label")
    arguments |= {
        "calibration_loader": old["_loaders"][0],
        "tuning_loader": old["_loaders"][1],
        "progress": old["_progress"],
        "read_output": arguments["read_output"] or key,
        "groups": "predicted_label" if by_predicted_label else arguments["groups"],
    }
    own = {name: value for name, value in old.items() if not name.startswith("_")}
    return {"format_version": 1, "arguments": arguments, "summary": old["_summary"], "own": own}


def calibrator_pickle(kind: str, old: dict[str, Any]) -> dict[str, Any]:
    """A calibrator's attributes, as the pickle that holds its state."""
    state = {"format_version": 1, "kind": kind, "embedding": embedding_state(old["embedding"])}
    if kind == "speedcp":
        settings = {name: old[name] for name in (*_SPEEDCP_SETTINGS, "group_alpha", "intercept")}
        state["settings"] = {"kernel": kernel_state(old["kernel"]), **settings}
    else:
        baseline = object.__new__(Calibrator._kinds[kind])
        vars(baseline).update(old)
        state["settings"] = baseline._settings()
    if old["n_calibration_"]:
        state |= {
            "rows": [old["n_calibration_"], old["n_tuning_"]],
            "tuned_on_calibration": old["_tuned_on_calibration"],
            "layout": old["_layout"],
            "draws": old["_draws"].state_dict(),
            "fit": _speedcp_fit(old) if kind == "speedcp" else baseline._state(),
        }
    own = {name: value for name, value in old.items() if name[0] != "_" and name != "kernel"}
    return {"state": state, "kernel": old.get("kernel"), "own": own}


def _speedcp_fit(old: dict[str, Any]) -> dict[str, Any]:
    fit, difficulty, surface = vars(old["_fits"][old["alpha"]]), old["_difficulty"], old["cross_validation_"]
    return {
        "gamma": old["gamma_"],
        "lam": old["lam_"],
        "centres": old["_centres"],
        "difficulty": difficulty and {**vars(difficulty), "smoother": vars(difficulty.smoother)},
        "cross_validation": surface and vars(surface),
        "sample": vars(vars(fit["regression"])["sample"]),
        "vertex": vars(fit["vertex"]),
    }
