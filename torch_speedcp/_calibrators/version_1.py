"""Reading a calibrator from a pickle of format version 1, which holds its attributes."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

from torch_speedcp._calibrators.latent.conversion import embedding_state
from torch_speedcp._solver.kernels import kernel_state

_SPEEDCP_SETTINGS = ("alpha", "gamma", "lam", "tune_fraction", "randomize", "seed", "selection", "latent_groups")


def calibrator_pickle(
    kind: str, old: dict[str, Any], settings: Callable[[], dict[str, Any]], fit: Callable[[], dict[str, Any]]
) -> dict[str, Any]:
    """Turn the old attributes of a calibrator into today's pickle, which holds its state.

    A baseline's attributes have not changed, so its methods ``settings`` and ``fit`` give those parts of the state.
    """
    state: dict[str, Any] = {"format_version": 1, "kind": kind, "embedding": embedding_state(old["embedding"])}
    if kind == "speedcp":
        names = (*_SPEEDCP_SETTINGS, "group_alpha", "intercept")
        state["settings"] = {"kernel": kernel_state(old["kernel"]), **{name: old[name] for name in names}}
    else:
        state["settings"] = settings()
    if old["n_calibration_"]:
        state |= {
            "rows": [old["n_calibration_"], old["n_tuning_"]],
            "tuned_on_calibration": old["_tuned_on_calibration"],
            "layout": old["_layout"],
            "draws": old["_draws"].state_dict(),
            "fit": _speedcp_fit(old) if kind == "speedcp" else fit(),
        }
    public = {name: value for name, value in old.items() if not name.startswith("_") and name != "kernel"}
    return {"state": state, "kernel": old.get("kernel"), "own": public}


def _speedcp_fit(old: dict[str, Any]) -> dict[str, Any]:
    """Return the state of what a ``SpeedCP`` had learned and fitted."""
    fit = vars(old["_fits"][old["alpha"]])
    difficulty = None
    if old["_difficulty"] is not None:
        difficulty = {**vars(old["_difficulty"]), "smoother": vars(old["_difficulty"].smoother)}
    cross_validation = None
    if old["cross_validation_"] is not None:
        cross_validation = vars(old["cross_validation_"])
    return {
        "gamma": old["gamma_"],
        "lam": old["lam_"],
        "centres": old["_centres"],
        "difficulty": difficulty,
        "cross_validation": cross_validation,
        "sample": vars(vars(fit["regression"])["sample"]),
        "vertex": vars(fit["vertex"]),
    }
