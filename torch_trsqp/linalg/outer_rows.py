"""Jacobians whose rows are short sums of outer products, as those of linear layers are."""

from collections.abc import Sequence
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from .operators import Operator, Span, Support, gram
from .rounding import epsilon, nonzero

TILE_ROWS = 400  # the products of two tiles stay in a CPU's cache
# Forming a row from its factors is bound by memory. A term takes as long as a row's products with
# about this many other rows.
FORMING_COST = 60
THIN = 4  # a layer with no more inputs or outputs is not worth keeping as factors
MOST_TERMS = 24  # nor is one that needs more terms: the Gram matrix costs their square
NEGLIGIBLE = 0.8  # the power of ε under which a term is what Gram-Schmidt left of rounding


class Outer(NamedTuple):
    """Row i is Σₖ left[i, k] ⊗ right[i, k], flattened."""

    left: Tensor
    right: Tensor

    @classmethod
    def of(cls, rows: Tensor) -> "Outer":
        return cls(rows[:, None], rows.new_ones(len(rows), 1, 1))

    @classmethod
    def joined(cls, parts: Sequence["Outer"]) -> "Outer":
        """The rows of all `parts`, padded to the same number of terms."""
        if len({part.sides for part in parts}) > 1:
            return cls.of(torch.cat([part.formed() for part in parts]))
        most, sides = max(part.terms for part in parts), zip(*parts, strict=True)
        return cls(*(torch.cat([pad(f, (0, 0, 0, most - f.shape[1])) for f in s]) for s in sides))

    @classmethod
    def total(cls, parts: Sequence["Outer"]) -> "Outer":
        """The sum of `parts`, which have the same rows."""
        if len(parts) == 1:
            return parts[0]
        if len({part.sides for part in parts}) > 1 or parts[0].sides[1] == 1:
            return cls.of(reduce(torch.add, map(cls.formed, parts)))
        return cls(*(torch.cat(side, 1) for side in zip(*parts, strict=True)))

    @property
    def terms(self) -> int:
        return self.left.shape[1]

    @property
    def sides(self) -> tuple[int, int]:
        return self.left.shape[2], self.right.shape[2]

    def formed(self) -> Tensor:
        product = torch.mul if self.terms == 1 else torch.matmul
        return product(self.left.mT, self.right).flatten(1)

    def squares(self) -> Tensor:
        """Each row's squared norm."""
        if self.terms == 1:
            return (self.left.norm(dim=(1, 2)) * self.right.norm(dim=(1, 2))).square()
        return (self.left @ self.left.mT).mul_(self.right @ self.right.mT).sum((1, 2)).relu()

    def compressed(self) -> "Outer":
        """The same rows in as few terms as each needs, by Gram-Schmidt with pivoting.

        Autograd reports a term for every pass through a layer, and many share a direction.
        A row that needs fewer terms than others ends in zeros.
        """
        if min(self.sides) <= THIN:
            return self if self.sides[1] == self.terms == 1 else Outer.of(self.formed())
        if self.terms == 1:
            return self
        sizes = self.left.norm(dim=2, keepdim=True)
        basis: list[Tensor] = []
        rest, shares = self.right * sizes, []
        norms = rest.norm(dim=2)
        rounding = epsilon(rest) ** NEGLIGIBLE * norms.amax(1, keepdim=True)
        for _ in range(self.terms):
            top, pivot = norms.max(1, keepdim=True)
            live = ~(top <= rounding)  # which passes on a NaN
            if basis and not live.any():
                break
            if len(basis) == MOST_TERMS:
                return Outer.of(self.formed())
            longest = rest.take_along_dim(pivot[..., None], 1)
            basis.append(longest * (live / nonzero(top))[..., None])
            shares.append(torch.linalg.vecdot(rest, basis[-1]))
            norms = rest.addcmul_(shares[-1][..., None], basis[-1], value=-1).norm(dim=2)
        return Outer(torch.stack(shares, 1) / nonzero(sizes).mT @ self.left, torch.cat(basis, 1))


Layers = dict[int, Outer]  # the columns of each parameter, by its number


class OuterRows(Operator):
    """A Jacobian, from `runs` of rows with their heights. `spans` has the parameters' columns."""

    def __init__(self, runs: list[tuple[int, Layers]], spans: Sequence[Span], like: Tensor) -> None:
        super().__init__(sum(height for height, _ in runs), Support.full(len(like)), like)
        self._spans, self.layers = [slice(*span) for span in spans], Layers()
        for number, some in {n: part for _, run in runs for n, part in run.items()}.items():
            parts = [
                run.get(number) or Outer(*(like.new_zeros(height, 1, n) for n in some.sides))
                for height, run in runs
            ]
            self.layers[number] = parts[0] if len(parts) == 1 else Outer.joined(parts)

    @property
    def nbytes(self) -> int:
        return sum(factor.nbytes for layer in self.layers.values() for factor in layer)

    def apply(self, vector: Tensor) -> Tensor:
        image = vector.new_zeros(self.height)
        for number, layer in self.layers.items():
            matrix = vector[self._spans[number]].view(layer.sides)
            image += (layer.left @ matrix).mul_(layer.right).sum((1, 2))
        return image

    def apply_transpose(self, vector: Tensor) -> Tensor:
        image, weights = torch.zeros_like(self.like), vector[:, None, None]
        for number, (left, right) in self.layers.items():
            product = left.flatten(0, 1).T @ (right * weights).flatten(0, 1)
            image[self._spans[number]] = product.flatten()
        return image

    def rows(self, index: Tensor | None = None) -> Tensor:
        rows = self.like.new_zeros(self.height if index is None else len(index), len(self.like))
        for number, (left, right) in self.layers.items():
            layer = Outer(left, right) if index is None else Outer(left[index], right[index])
            rows[:, self._spans[number]] = layer.formed()
        return rows

    def squares(self) -> Tensor:
        return sum(map(Outer.squares, self.layers.values()), self.like.new_zeros(self.height))

    def gram(self) -> Tensor:
        """A Aᵀ. A layer is formed, unless ⟨a ⊗ b, c ⊗ d⟩ = ⟨a, c⟩ ⟨b, d⟩ is cheaper."""
        thin, half = [self.like.new_zeros(self.height, 0)], self.like.new_zeros([self.height] * 2)
        for layer in self.layers.values():
            (a, b), terms = layer.sides, layer.terms
            cost_if_formed = (1 + FORMING_COST * terms / self.height) * a * b
            if min(a, b) <= THIN:
                thin.append(layer.formed())
            elif terms**2 * (a + b) < cost_if_formed:
                _add_half_gram(half, layer)
            else:
                half.add_(gram(layer.formed()), alpha=0.5)
        return gram(torch.cat(thin, 1)).add_(half).add_(half.T)


def _add_half_gram(half: Tensor, layer: Outer) -> None:
    """Add a matrix which, with its transpose, sums to the layer's Gram matrix."""
    count = -(-len(half) // TILE_ROWS)
    spans = [slice(len(half) * i // count, len(half) * (i + 1) // count) for i in range(count)]
    left, right = (factor.transpose(0, 1).contiguous() for factor in layer)
    tiles = [(rows, left[k, rows], right[k, rows]) for k in range(layer.terms) for rows in spans]
    for i, (rows, a, b) in enumerate(tiles):
        for j, (others, c, d) in enumerate(tiles[: i + 1]):
            half[rows, others].addcmul_(a @ c.T, b @ d.T, value=0.5 if i == j else 1)
