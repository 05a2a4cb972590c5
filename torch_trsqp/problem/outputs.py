"""Taking apart what the closure returns: the loss, and the constraint slots."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autodiff.parameters import as_real
from ..runtime import shards
from . import layout
from .declarations import Computed
from .keys import Keys
from .mean_square import MeanSquare
from .relaxed import Relaxed

OUT_OF_REACH = 0.4  # the power of the largest number that can still be squared and summed


@dataclass(frozen=True)
class Outputs:
    """The loss is ½ Σ ‖scale r‖² over `squares`, plus `rest`, if it came as a `MeanSquare`."""

    loss: Tensor
    samples: Tensor | None
    squares: list[tuple[float, Tensor]]
    rest: Tensor | None
    constraints: list[tuple[str, Tensor]]
    slots: layout.Slots
    contents: layout.Contents  # as the closure gave them
    relaxed: Relaxed | None = None  # the values of the constraints that are terms of the loss
    in_loss: dict[str, Tensor] = field(default_factory=dict)  # those, with their graphs
    own_loss: Tensor | None = None  # without them
    short: tuple[str, ...] = ()  # the blocks that lacked some of their rows
    smoothing: dict[str, Tensor] = field(default_factory=dict)  # what it has added to some blocks


def constraint_blocks(outputs: Outputs) -> list[Tensor]:
    return [block for _, block in outputs.constraints]


def residual_blocks(outputs: Outputs) -> list[Tensor]:
    return [block for _, block in outputs.squares]


class Returned(NamedTuple):
    """The closure's result, taken apart without looking at any value."""

    loss: object
    constraints: list[tuple[str, Tensor]]
    slots: layout.Slots
    contents: layout.Contents


def items_of(result: object) -> tuple[object, tuple[object, ...]]:
    """The loss, and the constraint slots."""
    parts = result if isinstance(result, (tuple, list)) else (result,)
    if not 1 <= len(parts) <= 3:
        raise ValueError(
            f"The closure returned {len(parts)} items. Return loss, (loss, equalities) or "
            "(loss, equalities, inequalities), with several constraints in a list or dict."
        )
    return parts[0], tuple(parts[1:])


def take_apart(loss: object, given: tuple[object, ...], keys: Keys) -> Returned:
    contents, slots = layout.Contents(keys=keys), []
    blocks = contents.blocks
    for name, slot in zip(layout.SLOT_NAMES, given, strict=False):
        start = len(blocks)
        slots.append(layout.describe(slot, name, contents))
        if name == "inequalities" and any(block.is_complex() for _, block in blocks[start:]):
            raise TypeError("An inequality is complex. Bound its real part or magnitude instead.")
    contents.blocks = [(name, block) for name, block in blocks if block.numel()]
    return Returned(loss, contents.blocks, tuple(slots), contents)


def without_frozen_rows(returned: Returned) -> Returned:
    """A constraint on frozen weights is a constant. Where it holds, it counts as absent."""

    def absent_if_met(name: str, block: Tensor) -> Tensor:
        if block.requires_grad:
            return block
        met = layout.violations(name, block).abs() <= torch.finfo(block.dtype).eps ** 0.5
        return block.masked_fill(met, 0)

    blocks = [(name, absent_if_met(name, block)) for name, block in returned.constraints]
    return returned._replace(constraints=blocks)


def parse(returned: Returned) -> Outputs:
    loss = returned.loss
    if isinstance(loss, MeanSquare):
        squares = [((2 * weight) ** 0.5, part) for weight, part in loss.squares]
        rest = loss.rest if isinstance(loss.rest, Tensor) and loss.rest.requires_grad else None
        return Outputs(loss.value().reshape(()), None, squares, rest, *returned[1:])
    loss = shards.whole(_checked_loss(loss))
    samples = loss.detach().reshape(-1) if loss.numel() > 1 else None
    return Outputs(loss.mean() if loss.dim() else loss, samples, [], None, *returned[1:])


def _checked_loss(loss: object) -> Tensor:
    if not isinstance(loss, Tensor):
        raise TypeError(
            f"The closure's loss is a {type(loss).__name__}. Return a tensor or a MeanSquare, "
            "without calling item() or float() on it."
        )
    if not loss.is_floating_point():
        raise TypeError(f"The loss has dtype {loss.dtype}. It must be real floating point.")
    if not loss.numel() or sum(length > 1 for length in loss.shape) > 1:
        raise ValueError(
            f"The loss has shape {tuple(loss.shape)}. Return a scalar, or a vector of per-sample "
            "losses. A matrix often comes from broadcasting (n, 1) against (n,)."
        )
    return loss


def freed(inequalities: Tensor, out: Tensor | None = None) -> Tensor:
    """An infinite bound becomes one that no step can reach, and that arithmetic can handle."""
    least = -(torch.finfo(inequalities.dtype).max ** OUT_OF_REACH)
    return torch.clamp(inequalities, least, out=out)


def join(blocks: list[Tensor], like: Tensor) -> Tensor:
    """The values of `blocks` as one new real vector, in the dtype and on the device of `like`."""
    pieces = [as_real(block.detach()).flatten().to(like) for block in blocks]
    return torch.cat(pieces) if pieces else like.new_zeros(0)


def _mapped(slot: Any, leaf: Callable[[Any], Any]) -> Any:
    if isinstance(slot, Mapping):
        return {key: _mapped(child, leaf) for key, child in slot.items()}
    if isinstance(slot, (list, tuple)):
        children = (_mapped(child, leaf) for child in slot)
        return list(children) if isinstance(slot, list) else tuple(children)
    return leaf(slot)


def functions_in(slots: tuple[object, ...]) -> tuple[object, ...] | None:
    """`slots` with None for all but their functions, if they have any."""
    found = []

    def kept(leaf: object) -> object:
        found.append(callable(leaf))
        return leaf if found[-1] else None

    functions = _mapped(slots, kept)
    return functions if any(found) else None


def called(slot: Any) -> Any:
    """`slot` with each function in it replaced by its result."""
    return _mapped(slot, lambda leaf: Computed(called(leaf())) if callable(leaf) else leaf)
