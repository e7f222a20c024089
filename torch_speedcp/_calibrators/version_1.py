"""Reading a calibrator from a pickle of format version 1, which holds its attributes."""

from __future__ import annotations

from typing import Any

from torch_speedcp._calibrators.latent.conversion import embedding_state
from torch_speedcp._solver.kernels import kernel_state

_SPEEDCP_SETTINGS = ("alpha", "gamma", "lam", "tune_fraction", "randomize", "seed", "selection", "latent_groups")


def calibrator_pickle(kind: str, old: dict[str, Any], settings: Any, fit: Any) -> dict[str, Any]:
    """The pickle of today's form. ``settings`` and ``fit`` give those of a baseline, whose attributes are the same."""
    state = {"format_version": 1, "kind": kind, "embedding": embedding_state(old["embedding"])}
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
