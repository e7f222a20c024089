"""Reading ``predict_set`` from a pickle of format version 1, which holds its attributes."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.layer import layer_around, settings_behind
from torch_speedcp._sets.scores import score_state


class Record:
    """This stands for a class that is gone, of which a pickle needs only the attributes."""


class RegressionRecord(Record):
    """This stands for the old regression task, which only its class told from classification."""


def predictor_pickle(old: dict[str, Any]) -> dict[str, Any]:
    """Turn the old attributes of a ``SetPredictor`` into today's pickle, which holds its state."""
    reader = vars(old["_reader"])
    code = vars(reader["code"])
    transfer = vars(reader["transfer"])
    task = old["_task"]
    kind = "regression" if isinstance(task, RegressionRecord) else "classification"
    state = {
        "format_version": 1,
        "weights": old["_fingerprint"].digests,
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
    layer = layer_around(settings_behind(calibration, None), calibration)
    binding = (layer, state, code, transfer["_datamodule"])
    return {"format_version": 1, "model": old["_model"], "bindings": [binding]}
