"""Reading the callback from a pickle of format version 1, which holds its attributes."""

from __future__ import annotations

from typing import Any


def head_pickle(old: dict[str, Any]) -> dict[str, Any]:
    """Turn the old attributes of a ``ConformalHead`` into today's pickle, which holds its arguments."""
    arguments = dict(vars(old["_options"]))
    arguments |= vars(arguments.pop("code"))
    arguments["calibration_loader"] = old["_loaders"][0]
    arguments["tuning_loader"] = old["_loaders"][1]
    arguments["progress"] = old["_progress"]

    # Version 1 kept the plain values of two arguments apart from their functions.
    output_key = arguments.pop("output_key")
    arguments["read_output"] = arguments["read_output"] or output_key
    if arguments.pop("by_predicted_label"):
        arguments["groups"] = "predicted_label"

    public = {name: value for name, value in old.items() if not name.startswith("_")}
    return {"format_version": 1, "arguments": arguments, "summary": old["_summary"], "own": public}
