"""The units in use, and when they are reviewed."""

from dataclasses import dataclass, field

import torch
from torch import Tensor

from ..closure.parameters import Parameters
from ..hessians.choice import is_network

FIRST_REVIEW = 8  # steps, by which a small problem in good units is nearly solved
MOST_CHANGES = 16  # each starts the run afresh, so they must not go on for ever
WIDEST = 2.0**50  # a unit and its inverse, so that a gradient in either can be squared in float32


def is_layered(parameters: Parameters) -> bool:
    return sum(tensor.dim() > 1 for tensor in parameters.tensors) > 1 or is_network(parameters)


def free_entries(parameters: Parameters) -> Tensor | None:
    """Those that may get units. A network's layers share theirs, and None says that all do."""
    layered = is_layered(parameters)
    widths = {n for tensor in parameters.tensors if tensor.dim() > 1 for n in tensor.shape[:2]}
    free, follows = [], False
    for tensor in parameters.tensors:
        matrix = tensor.dim() > 1
        # A vector of a layer's width is a bias or a norm's weight. One number is so only once.
        vector = tensor.dim() == 1 and len(tensor) in widths and (follows or len(tensor) > 1)
        free.append(not (layered and (matrix or vector)))
        follows = matrix and len(tensor) == 1
    if not any(free):
        return None
    like = parameters.position
    pairs = zip(free, parameters.split(like), strict=True)
    return torch.cat([torch.full_like(piece, own, dtype=torch.bool) for own, piece in pairs])


@dataclass(frozen=True)
class Scaling:
    """`units` has powers of two, which scale exactly, for the parameters of these numbers.

    They have had so many `changes`, the last at the step `changed`.
    """

    units: dict[int, Tensor] = field(default_factory=dict)
    largest: float = 1.0
    changes: int = 0
    changed: int = -1

    def may_change(self, step: int) -> bool:
        return self.changes < MOST_CHANGES and step != self.changed

    def is_due(self, step: int) -> bool:
        """At the start, and then at ever longer intervals."""
        regular = step == 0 or (step >= FIRST_REVIEW and step.bit_count() == 1)
        return regular and self.may_change(step)

    def times(self, factors: Tensor, parameters: Parameters, step: int) -> "Scaling":
        wanted = parameters.scaled_(factors.clone()).clamp(1 / WIDEST, WIDEST)
        pieces = zip(parameters.signature, parameters.split(wanted.log2().round()), strict=True)
        frozen = {n: own for n, own in self.units.items() if n not in parameters.signature}
        units = frozen | {number: powers.exp2() for number, powers in pieces if powers.any()}
        return Scaling(units, max(1.0, 2 * wanted.max().item()), self.changes + 1, step)
