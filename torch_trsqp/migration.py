"""Reading format 1, which kept all the parts' fields in one flat record."""

from dataclasses import asdict
from typing import Any

import torch

from .problem.repeatability import Scatter

# Each part's fields. One that had another name in format 1 is given as new=old.
_SHARED = {
    "clock": "step last_change noisy_until scatter",
    "endpoint": "position step=last_step loss checksum",
    "rows": "slots values=constraints violations multipliers",
    "trust": "lost=use_differences agreements",
    "radius": "whole=radius tangential=tangential_radius noise=noise_radius trend sampled "
    "probed share",
    "batch": "size=batch_size chunk=chunk_size measured=measured_size affordable=affordable_size "
    "fitting=fitting_size",
    "jacobian": "scale=row_scale gram uses",
    "units": "start peak_gradient",
    "progress": "status best_residual idle_steps calm_steps failed_escapes curvature",
    "storm": "weight=storm_weight reliability",
}
_ADAPTIVE = {
    "model_choice": "prefer_exact rough_until unrepeatable",
    "method_choice": "stabilized ill_conditioned degenerate_steps",
    "composite": "weight=merit_parameter held",
    "stabilized": "penalty raises multipliers=penalty_multipliers solved=inner_solved merits "
    "vain_stalls capacity",
    "average": "steps=averaged_steps mean=mean_gradient",
    "filter": "rows=noisy_rows new moments=filtered counts jacobian=mean_jacobian columns",
    "jitter": "size=jitter",
}
_MODELS = {
    "gauss-newton": "shift length",
    "diagonal": "steps=averaged_steps mean_square",
    "sr1": "gradient=secant_gradient vectors=secant_vectors weights=secant_weights",
    "averaged": "hessians",
}


def from_format_1(saved: dict[str, Any], rules: str) -> dict[str, Any]:
    """The data of a state in format 2."""
    flat = saved | {"sampled": None, "storm_weight": None, "uses": 0, "length": None}
    flat |= {"checksum": None, "probed": None, "share": 1.0, "unrepeatable": False}
    flat["capacity"] = {"share": float("inf"), "product": float("inf"), "stalls": 0}
    flat["scatter"] = asdict(Scatter())
    if rules == "storm":
        flat |= {"storm_weight": saved["merit_parameter"], "merit_parameter": None}
    if saved["shift"]:
        flat["shift"], flat["length"] = saved["shift"]
    if saved["gram"]:
        norms, inverse, expiry = saved["gram"]
        flat["gram"] = {"norms": norms, "inverse": inverse, "trusted": True}
        flat["uses"] = max(0, expiry - saved["step"])
    flat |= {"new": None, "counts": None, "columns": None}
    if (moments := saved["filtered"]) is None:  # the filter's other fields were left stale
        flat["mean_jacobian"] = None
    else:  # every batch had every row
        steps = torch.full_like(moments[0], saved["filtered_steps"])
        flat["counts"] = torch.stack([steps, steps, 0 * steps])

    def gather(parts: dict[str, str]) -> dict[str, dict[str, Any]]:
        return {
            part: {name.split("=")[0]: flat[name.split("=")[-1]] for name in names.split()}
            for part, names in parts.items()
        }

    has_run = saved["shift"], saved["averaged_steps"], saved["secant_gradient"] is not None
    models = zip(gather(_MODELS).items(), (*has_run, saved["hessians"]), strict=True)
    return gather(_SHARED) | {
        "seed": saved["seed"],
        "trainable": saved["signature"],
        "hessian": {name: own for (name, own), ran in models if ran},
        "adaptive": gather(_ADAPTIVE) | {"subsampling": None},
    }


def last_solver(plain: dict[str, Any], rules: str) -> str:
    return "sqp"


def from_format_2(plain: dict[str, Any], rules: str) -> dict[str, Any]:
    return plain
