"""The state of sharded parameters, in the form that `torch.distributed.checkpoint` can reshard.

Each rank has its own entries of the vectors that are as long as the weights. They leave the
checkpoint's entry, and become a DTensor in each parameter's state. The Kronecker factors go to the
first one's. That library reads into a `state_dict`, so zeros stand for what a run has not yet made.
"""

import warnings
from functools import reduce
from typing import Any

import torch
from torch import Tensor

from .checkpoint import KEY
from .curvature.stacks import is_matrix, plan_of
from .runtime import shards
from .runtime.internals import tree_map_only

FACTORS = "hessian", "kronecker"
# Each vector's name in a parameter's state, and where the entry's state has it.
VECTORS = {
    "average": ("average", "mean"),
    "last_step": ("endpoint", "coarse_step"),
    "squares": (*FACTORS, "squares"),
}
_NOT_SHARDED = (
    "The checkpoint is from parameters that were not sharded, and these are. Load only the "
    "model's weights from it, and start a new optimizer."
)
_LEFT_BEHIND = (
    "The checkpoint is from sharded parameters, and its averaged gradient and Kronecker factors "
    "were not read, so they start afresh. To keep them, apply fully_shard here too, or convert the "
    "checkpoint with torch.distributed.checkpoint.format_utils.dcp_to_torch_save."
)


def _holder(state: dict[str, Any], path: tuple[str, ...]) -> dict[str, Any]:
    return reduce(lambda part, key: part.get(key, {}), path[:-1], state)


def deal_out(saved: dict[str, Any], parameters: list[Tensor]) -> None:
    """Rearrange a new `state_dict` in place."""
    entry, states = saved[KEY], {number: dict(own) for number, own in saved["state"].items()}
    state, present = entry["state"], []
    numbers = state["trainable"] or [n for n, own in enumerate(parameters) if own.requires_grad]
    shapes = {number: parameters[number].shape for number in numbers}
    like = shards.local(parameters[numbers[0]].data)
    like = like.new_zeros((), dtype=torch.promote_types(like.dtype, torch.float32))
    for name, path in VECTORS.items():
        having = [n for n in numbers if not (name == "squares" and is_matrix(shapes[n]))]
        rows = [shards.local(parameters[number].data).shape for number in having]
        sizes = [shape.numel() for shape in rows]
        if (vector := _holder(state, path).pop(path[-1], None)) is None:
            vector = like.new_zeros(sum(sizes)).to(
                torch.bfloat16 if name == "last_step" else like.dtype
            )
        else:
            present.append(name)
        for number, shape, piece in zip(having, rows, vector.split(sizes), strict=False):
            states[number][name] = shards.from_local(piece.view(shape).clone(), shapes[number])
    for name in "moments", "roots":
        sides = _holder(state, (*FACTORS, name)).pop(name, None) or (
            shards.scattered(like.new_zeros(len(stack.spans), *[length] * (1 + dense)))
            for stack in plan_of(list(shapes.values())).stacks
            for length, dense in zip(stack.sides, stack.dense, strict=True)
        )
        states[numbers[0]] |= {f"{name}_{number}": own for number, own in enumerate(sides)}
    # These are of this rank's rows too, but the next step can do without them or finds them again.
    state["endpoint"]["position"] = None
    state["projection"]["separability"] |= {"known": False, "owners": None}
    entry["sharded"], saved["state"] = present, states


def collected(
    entry: Any, rest: dict[str, Any], parameters: list[Tensor]
) -> tuple[Any, dict[str, Any]]:
    """Undo that, for parameters that are sharded in any way or not at all."""
    if not (isinstance(entry, dict) and "state" in entry):
        return entry, rest
    if "sharded" not in entry:
        if shards.active() and entry["report"] is not None:
            raise ValueError(_NOT_SHARDED)
        return entry, rest
    if entry["shapes"] != [list(own.shape) for own in parameters]:
        return entry, rest  # which is refused
    state = tree_map_only(Tensor, Tensor.detach, entry["state"])  # in new containers
    keys = [key for group in rest["param_groups"] for key in group["params"]]
    states = [rest["state"].get(key, {}) for key in keys]
    first = next((own for own in states if "average" in own), None)
    if first is None:
        if entry["sharded"]:
            warnings.warn(_LEFT_BEHIND, stacklevel=2)
        state["hessian"] = {}
    else:
        for name in entry["sharded"]:
            pieces = [_own_entries(own[name]) for own in states if name in own]
            _holder(state, VECTORS[name])[VECTORS[name][-1]] = torch.cat(pieces)
        for name in ("moments", "roots") if state["hessian"] else ():
            count = sum(key.startswith(name) for key in first)
            sides = (first[f"{name}_{number}"] for number in range(count))
            _holder(state, (*FACTORS, name))[name] = tuple(map(_own_rows, sides))
    return entry | {"state": state}, rest | {"state": {key: {KEY: ()} for key in rest["state"]}}


def _own_entries(saved: Tensor) -> Tensor:
    if shards.is_sharded(saved) and shards.active():
        return shards.local(saved).flatten()
    return shards.whole(saved).flatten()[shards.span_of(saved.shape, *shards.place())]


def _own_rows(saved: Tensor) -> Tensor:
    kept = shards.is_sharded(saved) and shards.active()
    return saved if kept else shards.scattered(shards.whole(saved))
