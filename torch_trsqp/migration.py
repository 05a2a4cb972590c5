"""The state in the released formats: from 1 to 2, and from 2 to 3.

Names here are literals, so that no rename in the package changes how a checkpoint is read.
"""

import math
from functools import reduce
from typing import Any

import torch

from .curvature.stacks import stacked

# Each part's fields. One that had another name in format 1 is given as new=old.
_SHARED = {
    "clock": "step last_change noisy_until",
    "endpoint": "position step=last_step loss",
    "rows": "slots values=constraints violations multipliers",
    "trust": "lost=use_differences agreements",
    "radius": "whole=radius tangential=tangential_radius noise=noise_radius trend",
    "batch": "size=batch_size chunk=chunk_size measured=measured_size affordable=affordable_size "
    "fitting=fitting_size",
    "jacobian": "scale=row_scale gram uses",
    "units": "start peak_gradient",
    "progress": "status best_residual idle_steps calm_steps failed_escapes curvature",
    "storm": "weight=storm_weight reliability",
}
_ADAPTIVE = {
    "model_choice": "prefer_exact rough_until",
    "method_choice": "stabilized ill_conditioned degenerate_steps",
    "composite": "weight=merit_parameter held",
    "stabilized": "penalty raises multipliers=penalty_multipliers solved=inner_solved merits "
    "vain_stalls",
    "average": "steps=averaged_steps mean=mean_gradient",
    "filter": "rows=noisy_rows moments=filtered counts jacobian=mean_jacobian",
    "jitter": "size=jitter",
}
_MODELS = {
    "gauss-newton": "shift length",
    "diagonal": "steps=averaged_steps mean_square",
    "sr1": "gradient=secant_gradient vectors=secant_vectors weights=secant_weights",
    "averaged": "hessians",
}
# Where format 3 has the fields of format 2, move by move. All under "adaptive" rise a level first.
_MOVES = {
    "rows": "constraints",
    "units": "scales",
    "watch": "divergence",
    "filter": "estimator",
    "trust": "derivatives",
    "derivatives.lost": "derivatives.failed",
    "clock.scatter": "scatter",
    "jitter.size": "scatter.jitter",
    "fusion.off_until": "fusion.until",
    "progress.calm_steps": "progress.stationary_steps",
    "scaling": "formulation.scaling",
    "smoothing.width": "formulation.smoothing",
    "radius.whole": "trust_radius.whole",
    "radius.tangential": "trust_radius.tangential",
    "radius.noise": "noise_radius.length",
    "radius.trend": "noise_radius.trend",
    "radius.probed": "probed_radius.length",
    "radius.share": "share",
    "storm.weight": "storm.penalty",
    "composite.weight": "composite.penalty",
    "composite.held": "composite.active",
    "stream.last_step": "endpoint.coarse_step",
    "stream.held": "projection.active",
    "stream.failures": "projection.pause.failures",
    "stream.off_until": "projection.pause.until",
    "stream.separation.bends": "stream.separation.curvatures",
    "stream.separation.cramped": "stream.separation.tightly_curved",
    "stream.separation": "projection.separability",
    "subsampling.pool.candidates": "subsampling.pool.by_term",
    "subsampling.pool": "subsampling.candidates",
    "subsampling.penalty.boost": "subsampling.penalty.factor",
    "subsampling.pace": "subsampling.size_rule",
    "subsampling.damping.shift": "subsampling.damping.damping",
    "subsampling.damping": "subsampling.memory",
    "hessian.gauss-newton.shift": "hessian.gauss-newton.damping",
}


def from_format_1(saved: dict[str, Any], rules: str) -> dict[str, Any]:
    """Format 1 was one flat record. What it did not have is left out."""
    flat = saved | {"storm_weight": None, "uses": 0, "length": None, "counts": None}
    if rules == "storm":
        flat |= {"storm_weight": saved["merit_parameter"], "merit_parameter": None}
    if saved["shift"]:
        flat["shift"], flat["length"] = saved["shift"]
    if saved["gram"]:
        norms, inverse, expiry = saved["gram"]
        flat["gram"] = {"norms": norms, "inverse": inverse, "trusted": True}
        flat["uses"] = max(0, expiry - saved["step"])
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
        "adaptive": gather(_ADAPTIVE),
    }


def last_solver(saved: dict[str, Any], rules: str) -> str:
    """The solver that left a state in format 2."""
    if rules == "storm":
        return "storm"
    if "pool" in (saved["adaptive"].get("subsampling") or {}):
        return "subsampled"
    return "sqp" if saved["endpoint"].get("checksum") is None else "projected"


def from_format_2(saved: dict[str, Any], rules: str) -> dict[str, Any]:
    """This takes `saved` apart."""
    state = saved | saved["adaptive"]
    state["storm"]["radius"] = state["radius"]["whole"] if rules == "storm" else None
    if missing := (_SHARED | _ADAPTIVE).keys() - state.keys():
        raise KeyError(min(missing))
    if last_solver(saved, rules) == "subsampled":
        state["subsampling"]["damping"]["radius"] = state["radius"]["sampled"]
    if state["model_choice"].pop("unrepeatable", False):  # which jitter of any size now says
        state["jitter"]["size"] = state["jitter"]["size"] or math.ulp(1.0)
    for cached in ("scales", "radial"):  # each step now computes these
        state.get("stream", {}).get("separation", {}).pop(cached, None)
    state.get("watch", {}).pop("warned", None)  # which the last report's status now says
    for old, new in _MOVES.items():
        (*source, key), (*target, name) = old.split("."), new.split(".")
        holder = reduce(lambda part, step: part.get(step) or {}, source, state)
        if key in holder:
            value = holder.pop(key)
            reduce(lambda part, step: part.setdefault(step, {}), target, state)[name] = value
    _from_penalties(state)
    _stack_factors(state["hessian"].get("kronecker", {}))
    emptied = "adaptive", "radius", "stream", "smoothing", "jitter", "penalty"
    return {name: part for name, part in state.items() if name not in emptied}


def _stack_factors(factors: dict[str, Any]) -> None:
    """Format 2 had a left and a right factor for each matrix, and format 3 has for each stack."""
    for name in factors.keys() & {"moments", "roots"}:
        pairs = list(zip(factors[name][::2], factors[name][1::2], strict=True))
        groups = stacked([(len(left), len(right)) for left, right in pairs])
        sides = (zip(*(pairs[number] for number in group), strict=True) for group in groups)
        factors[name] = tuple(torch.stack(side) for both in sides for side in both)


def _from_penalties(state: dict[str, Any]) -> None:
    """Format 2 had one ρ for a block of samples' rows, and held the largest as a row of its own.

    ρ and the multipliers go on. That row leaves with the next step's layout, and the first ρ, which
    bounded the later ones, is replaced by slopes that the next step measures.
    """
    old, record = state.get("penalty") or {}, state["constraints"]
    state["estimator"].pop("new", None)
    roles, samples, largest = {}, {}, {}

    def renamed(layout: Any, name: str, start: int) -> tuple[Any, int]:
        """The layout without its "largest" leaves, and the row after its last."""
        if layout[0] in ("list", "tuple", "dict"):
            children = []
            for key, child in zip(*layout[1:], strict=True):
                child, start = renamed(child, f"{name}[{key!r}]", start)
                children.append(child)
            return (*layout[:2], tuple(children)), start
        if layout[0] in ("none", "apart"):
            return layout, start
        stop = start + math.prod(layout[1]) * (2 if layout[0] == "complex" else 1)
        if layout[0] == "largest":
            largest[name], layout = start, ("real", ())
        elif (
            state["estimator"]["rows"] is not None and state["estimator"]["rows"][start:stop].any()
        ):
            roles[name] = {"kind": "points" if old.get("by_sample", {}).get(name) else "mean"}
        return layout, stop

    slots, start = [], 0
    for slot, name in zip(record["slots"], ("equalities", "inequalities"), strict=False):
        slot, start = renamed(slot, name, start)
        slots.append(slot)
    record["slots"] = tuple(slots)
    for name, penalty in old.get("weights", {}).items():
        slopes = dict.fromkeys(("count", "loss", "own", "share"), [0.0])
        columns: dict[str, Any] = dict.fromkeys(("size", "shift", "worst", "spread"), [0.0])
        columns |= {"slopes": slopes, "firmness": [10.0], "penalty": [penalty]}
        roles[name], samples[name] = {"kind": "samples"}, {"columns": columns}
        if name in old["rows"]:
            layout, values = old["rows"][name]
            latest = penalty / len(values) * (values.relu() if name in largest else values)
            latest[values.argmax()] += (
                record["multipliers"][largest[name]] if name in largest else 0
            )
            samples[name]["latest"] = latest.view(layout[1]) if layout[0] == "real" else latest
    state.setdefault("formulation", {})["roles"] = {"by_name": roles, "short": old.get("short", {})}
    state["relaxation"] = {"samples": samples}
