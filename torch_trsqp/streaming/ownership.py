"""Finding out whether each weight enters at most one constraint, and which.

Then the Jacobian is one vector N = Gᵀ1 and a map from weights to rows. That is so for the norms of
filters, rows or layers, and for a bound on each weight's size.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from ..closure.parameters import Parameters
from ..linalg.host import MANY_ROUNDINGS, epsilon, nonzero, random_normal
from ..linalg.operators import Operator

BASE = 4096  # of the digits in which rows' numbers are read. float32 resolves them with room left.

# For each parameter, the rows of its entries in a shape that broadcasts, or None if it has none.
Owners = tuple[Tensor | None, ...]


class Owned:
    """Sums over each row's weights, and the reverse."""

    def __init__(self, owners: Owners, parameters: Parameters, height: int) -> None:
        self._parameters, self._height = parameters, height
        self._owners = {n: owner for n, owner in enumerate(owners) if owner is not None}
        self._flat = [(owner.flatten(), owner.shape) for owner in self._owners.values()]

    def blocks(self, vector: Tensor) -> list[Tensor]:
        """Views of the parameters that have rows."""
        pieces, shapes = self._parameters.split(vector), self._parameters.shapes
        return [pieces[number].view(shapes[number]) for number in self._owners]

    def dots(self, first: Sequence[Tensor], second: Sequence[Tensor]) -> Tensor:
        total = self._parameters.position.new_zeros(self._height)
        for (rows, shape), one, other in zip(self._flat, first, second, strict=True):
            total.index_add_(0, rows, (one * other).sum_to_size(shape).flatten())
        return total

    def squares(self, vector: Tensor) -> Tensor:
        blocks = self.blocks(vector)
        return self.dots(blocks, blocks)

    def add_(self, target: Sequence[Tensor], blocks: Sequence[Tensor], per_row: Tensor) -> None:
        """Add `blocks` to `target`, each weight times its row's number in `per_row`."""
        for owner, into, block in zip(self._owners.values(), target, blocks, strict=True):
            into.addcmul_(block, per_row[owner])

    def scale_(self, target: Sequence[Tensor], per_row: Tensor) -> None:
        for owner, block in zip(self._owners.values(), target, strict=True):
            block.mul_(per_row[owner])


def find_owners(jacobian: Operator, normals: Tensor, parameters: Parameters) -> Owners:
    """Gᵀy is N times the owner's entry of y. The result means nothing unless it `explains` G."""
    numbers, place = jacobian.row_numbers(), 1
    owners: list[Tensor | None] = [None] * len(parameters.shapes)
    while place == 1 or place < jacobian.height:
        image = jacobian.apply_transpose((numbers // place % BASE + 1).to(normals))
        pieces = zip(parameters.split(image), parameters.split(normals), strict=True)
        for number, (piece, normal) in enumerate(pieces):
            if normal.any():
                digits = piece.div_(nonzero(normal)).round_().view(parameters.shapes[number])
                part = place * (_collapsed(digits).nan_to_num(0.0).clamp(1, BASE).long() - 1)
                lower = owners[number]
                owners[number] = part if lower is None else part + lower
        place *= BASE
    return tuple(
        None if owner is None else owner.clamp(max=jacobian.height - 1).contiguous()
        for owner in owners
    )


def _collapsed(digits: Tensor) -> Tensor:
    """Shrink each dimension along which the digits agree. Zeros are unknown, and agree with all."""
    for dimension in range(digits.dim()):
        highest = digits.amax(dimension, keepdim=True)
        if ((digits == highest) | (digits == 0)).all():
            digits = highest
    return digits


def explains(owned: Owned, jacobian: Operator, normals: Tensor, generator: torch.Generator) -> bool:
    probe = random_normal(normals, generator, jacobian.height)
    image = jacobian.apply_transpose(probe)
    size = image.norm()
    owned.add_(owned.blocks(image), owned.blocks(normals), -probe)
    return bool(image.norm() <= MANY_ROUNDINGS * epsilon(image) * size)
