"""Jacobians whose rows are short sums of outer products, as those of linear layers are."""

from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from ..runtime.transfer import to_host
from .operators import gram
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
        most = max(part.terms for part in parts)
        return cls(
            *(
                torch.cat([pad(f, (0, 0, 0, most - f.shape[1])) for f in factors])
                for factors in zip(*parts, strict=True)
            )
        )

    @property
    def terms(self) -> int:
        return self.left.shape[1]

    @property
    def sides(self) -> tuple[int, int]:
        return self.left.shape[2], self.right.shape[2]

    def trace(self) -> Tensor:
        """That of the rows' Gram matrix."""
        return (self.left @ self.left.mT).mul_(self.right @ self.right.mT).sum()

    def formed(self) -> Tensor:
        if self.terms == 1:
            return (self.left.mT * self.right).flatten(1)
        return (self.left.mT @ self.right).flatten(1)

    def plus(self, other: "Outer") -> "Outer":
        if self.sides != other.sides or self.sides[1] == 1:
            return Outer.of(self.formed() + other.formed())
        return Outer(*(torch.cat(pair, 1) for pair in zip(self, other, strict=True))).compressed()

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
            basis.append(
                rest.take_along_dim(pivot[..., None], 1) * (live / nonzero(top))[..., None]
            )
            shares.append(torch.linalg.vecdot(rest, basis[-1]))
            norms = rest.addcmul_(shares[-1][..., None], basis[-1], value=-1).norm(dim=2)
        return Outer(torch.stack(shares, 1) / nonzero(sizes).mT @ self.left, torch.cat(basis, 1))


class OuterRows:
    """A matrix with `blocks` of rows, each a map from a parameter's number to its columns.

    Layers stay as their factors wherever that makes the Gram matrix cheaper.
    """

    def __init__(
        self,
        blocks: Sequence[tuple[int, Mapping[int, Outer]]],
        spans: Sequence[tuple[int, int]],
        like: Tensor,
    ) -> None:
        self.height, self._like = sum(height for height, _ in blocks), like
        self.width = len(like)
        self._spans = [slice(*span) for span in spans]
        self._factored: dict[int, Outer] = {}
        self._formed: list[int] = []
        columns = [like.new_zeros(self.height, 0)]
        for number in range(len(spans)):
            parts = [block.get(number) for _, block in blocks]
            shapes = {part.sides for part in parts if part is not None}
            if not shapes:
                continue
            heights, (a, b) = [height for height, _ in blocks], min(shapes, key=max)
            if len(shapes) == 1 and min(a, b) > THIN:
                whole = [
                    Outer(like.new_zeros(height, 1, a), like.new_zeros(height, 1, b))
                    if part is None
                    else part
                    for height, part in zip(heights, parts, strict=True)
                ]
                terms = sum(len(part.left) * part.terms for part in whole)
                if terms**2 * (a + b) < (self.height**2 + FORMING_COST * terms) * a * b:
                    self._factored[number] = Outer.joined(whole)
                    continue
            self._formed.append(number)
            columns.append(
                torch.cat(
                    [
                        like.new_zeros(height, a * b) if part is None else part.formed()
                        for height, part in zip(heights, parts, strict=True)
                    ]
                )
            )
        self._matrix = torch.cat(columns, 1)

    @property
    def nbytes(self) -> int:
        factors = (factor for layer in self._factored.values() for factor in layer)
        return self._matrix.nbytes + sum(factor.nbytes for factor in factors)

    def formed(self) -> Tensor:
        rows = self._like.new_zeros(self.height, self.width)
        for number, columns in self._split(self._matrix):
            rows[:, self._spans[number]] = columns
        for number, layer in self._factored.items():
            rows[:, self._spans[number]] = layer.formed()
        return rows

    def _split(self, columns: Tensor) -> Iterator[tuple[int, Tensor]]:
        widths = [self._spans[n].stop - self._spans[n].start for n in self._formed]
        return zip(self._formed, columns.split(widths, -1) if widths else (), strict=True)

    def apply(self, vector: Tensor) -> Tensor:
        pieces = (vector[self._spans[number]] for number in self._formed)
        image = self._matrix @ torch.cat([vector[:0], *pieces])
        for number, layer in self._factored.items():
            matrix = vector[self._spans[number]].view(layer.sides)
            image += (layer.left @ matrix).mul_(layer.right).sum((1, 2))
        return image

    def apply_transpose(self, vector: Tensor) -> Tensor:
        image = torch.zeros_like(self._like)
        for number, piece in self._split(vector @ self._matrix):
            image[self._spans[number]] = piece
        for number, (left, right) in self._factored.items():
            weighted = (left * vector[:, None, None]).flatten(0, 1)
            image[self._spans[number]] = (weighted.T @ right.flatten(0, 1)).flatten()
        return image

    def traces(self) -> dict[int, Tensor]:
        """Each parameter's part in that of the Gram matrix."""
        formed = {number: columns.norm().square() for number, columns in self._split(self._matrix)}
        return formed | {number: layer.trace() for number, layer in self._factored.items()}

    def diagonal(self, scales: Mapping[int, Tensor]) -> Tensor:
        """That of D, which has these `scales` for some parameters, and otherwise ones."""
        diagonal = torch.ones_like(self._like)
        for number, scale in scales.items():
            diagonal[self._spans[number]] = scale
        return diagonal

    def gram(self, scales: Mapping[int, Tensor]) -> Tensor:
        """A D Aᵀ. For two outer products, ⟨a ⊗ b, c ⊗ d⟩ = ⟨a, c⟩ ⟨b, d⟩."""
        result = gram(self._matrix)
        for number, columns in self._split(self._matrix):
            if number in scales:  # few columns, so this spares a copy of the matrix
                result.addmm_(columns * (scales[number] - 1), columns.T)
        if not self._factored:
            return result
        # With the rows in order of their number of terms, those with a k-th term come first.
        layers = self._factored.values()
        terms = torch.stack([layer.right.any(2).sum(1) for layer in layers]).amax(0)
        terms, order = terms.sort(descending=True, stable=True)
        most = max(layer.terms for layer in layers)
        heights = list(map(int, to_host(*((terms > k).sum() for k in range(most)))))
        half = torch.zeros_like(result)
        scratch = result.new_empty(2, min(TILE_ROWS, self.height) ** 2)
        for number, layer in self._factored.items():
            left, right = (factor.transpose(0, 1).index_select(1, order) for factor in layer)
            if number in scales:
                left *= scales[number].sqrt()
            tiles = [
                (rows, left[k, rows], right[k, rows])
                for k in range(layer.terms)
                for rows in _tiles(heights[k])
            ]
            for i, (rows, a, b) in enumerate(tiles):
                for j, (others, c, d) in enumerate(tiles[: i + 1]):
                    first, second = scratch[:, : len(a) * len(c)].view(2, len(a), len(c))
                    half[rows, others].addcmul_(
                        torch.mm(a, c.T, out=first),
                        torch.mm(b, d.T, out=second),
                        value=0.5 if i == j else 1,
                    )
        back = order.argsort()
        half = half.index_select(0, back).index_select(1, back)
        return result.add_(half).add_(half.T)


def _tiles(height: int) -> list[slice]:
    count = -(-height // TILE_ROWS)
    return [slice(height * i // count, height * (i + 1) // count) for i in range(count)]
