"""Reading ``predict_set`` from a pickle of format version 1, which holds its attributes."""

from __future__ import annotations

from dataclasses import asdict
from typing import Any

from torch_speedcp._sets.fitted import Calibration
from torch_speedcp._sets.layer import layer_around, settings_behind
from torch_speedcp._sets.scores import score_state


class Record:
    """Stands for a class that is gone, of which a pickle needs only the attributes."""


class RegressionRecord(Record):
    pass


def predictor_pickle(old: dict[str, Any]) -> dict[str, Any]:
    """A ``SetPredictor``'s attributes, as the pickle that holds its state."""
    reader, task = vars(old["_reader"]), old["_task"]
    code, transfer = vars(reader["code"]), vars(reader["transfer"])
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
    return {"format_version": 1, "model": old["_model"], "bindings": [(layer, state, code, transfer["_datamodule"])]}
