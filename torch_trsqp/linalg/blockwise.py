"""Diagonal matrices with one number for each block of entries."""

from collections.abc import Sequence
from itertools import groupby

import torch
from torch import Tensor

from .operators import Operator


class Blockwise:
    """Block i has `sizes[i]` entries, which all equal `factors[i]`."""

    def __init__(self, factors: Sequence[float], sizes: Sequence[int]) -> None:
        runs = groupby(zip(factors, sizes, strict=True), key=lambda pair: pair[0])
        merged = [(factor, sum(size for _, size in run)) for factor, run in runs]
        self._factors, self._sizes = [pair[0] for pair in merged], [pair[1] for pair in merged]

    def inverse(self) -> "Blockwise":
        """The pseudo-inverse."""
        return Blockwise([factor and 1 / factor for factor in self._factors], self._sizes)

    def times(self, vector: Tensor) -> Tensor:
        return self.add_product(torch.zeros_like(vector), vector)

    def add_product(self, target: Tensor, vector: Tensor) -> Tensor:
        """Add the product with `vector` to `target`, in place."""
        blocks = target.split(self._sizes), vector.split(self._sizes)
        for factor, into, block in zip(self._factors, *blocks, strict=True):
            if factor:
                into.add_(block, alpha=factor)
        return target

    def quadratic(self, vector: Tensor) -> Tensor:
        """vᵀ D v."""
        pairs = zip(self._factors, vector.split(self._sizes), strict=True)
        return torch.stack([factor * (block @ block) for factor, block in pairs]).sum()


class Stretched(Operator):
    """A D, for a blockwise D."""

    def __init__(self, inner: Operator, diagonal: Blockwise) -> None:
        super().__init__(inner.height, inner.support, inner.like, inner.costly_rows)
        self._inner, self._diagonal = inner, diagonal

    def apply(self, vector: Tensor) -> Tensor:
        return self._inner.apply(self._diagonal.times(vector))

    def apply_transpose(self, vector: Tensor) -> Tensor:
        return self._diagonal.times(self._inner.apply_transpose(vector))

    def rows(self, index: Tensor | None = None) -> Tensor:
        entries = self._diagonal.times(self.like.new_ones(self.support.size))
        return self._inner.rows(index) * self.support.take(entries)
