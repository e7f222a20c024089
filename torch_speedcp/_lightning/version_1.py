"""Reading the callback from a pickle of format version 1, which holds its attributes."""

from __future__ import annotations

from typing import Any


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
