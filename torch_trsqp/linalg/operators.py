"""Matrices that are known by their products, and by rows on request."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import groupby

import torch
from torch import Tensor

GRAM_BLOCK = 160  # rows: enough for a fast product, and few enough to skip nearly half the work
Span = tuple[int, int]
Vector = Tensor | None  # None stands for zeros


@dataclass(frozen=True)
class Support:
    """The spans of columns, out of `size`, in which a matrix may be nonzero."""

    spans: tuple[Span, ...]
    size: int

    @classmethod
    def full(cls, size: int) -> "Support":
        return cls(((0, size),), size)

    @cached_property
    def width(self) -> int:
        return sum(stop - start for start, stop in self.spans)

    @classmethod
    def of(cls, spans: Iterable[Span], size: int) -> "Support":
        """With spans that touch or overlap made one."""
        merged: list[Span] = []
        for start, stop in sorted(spans):
            first, last = merged.pop() if merged and merged[-1][1] >= start else (start, stop)
            merged.append((first, max(last, stop)))
        return cls(tuple(merged), size)

    def take(self, full: Tensor) -> Tensor:
        """Keep the supported entries of the last dimension. Those of one span are a view."""
        if len(self.spans) == 1:
            return full[..., slice(*self.spans[0])]
        return torch.cat([full[..., start:stop] for start, stop in self.spans or [(0, 0)]], -1)

    def spread(self, compact: Tensor) -> Tensor:
        """Undo `take`, with zeros outside the support."""
        if self.width == self.size:
            return compact
        full = compact.new_zeros(*compact.shape[:-1], self.size)
        for view, piece in self.pieces(full, compact):
            view.copy_(piece)
        return full

    def pieces(self, full: Tensor, compact: Tensor) -> Iterator[tuple[Tensor, Tensor]]:
        """Views of the same entries in each."""
        at = 0
        for start, stop in self.spans:
            yield full[..., start:stop], compact[..., at : (at := at + stop - start)]


class Operator(ABC):
    """A matrix A of `height` rows. `costly_rows` of them take a backward pass each to store."""

    def __init__(self, height: int, support: Support, like: Tensor, costly_rows: int = 0) -> None:
        self.height, self.support, self.like, self.costly_rows = height, support, like, costly_rows

    @abstractmethod
    def apply(self, vector: Tensor) -> Tensor:
        """A v."""

    @abstractmethod
    def apply_transpose(self, vector: Tensor) -> Tensor:
        """Aᵀ y."""

    @abstractmethod
    def rows(self, index: Tensor | None = None) -> Tensor:
        """The rows at an ascending `index` (all by default), restricted to the support."""

    def combined_rows(self, vector: Tensor) -> Tensor:
        """Aᵀ y, restricted to the support."""
        return self.support.take(self.apply_transpose(vector))

    def stored(self) -> "Dense":
        return Dense(self.rows(), self.support)

    def row_numbers(self) -> Tensor:
        return torch.arange(self.height, device=self.like.device)

    def sketch(self, count: int, generator: torch.Generator) -> Tensor:
        """At most `count` rows S, at full width, with E[SᵀS] = AᵀA."""
        if count >= self.height:
            return self.support.spread(self.rows())
        shuffled = torch.randperm(self.height, generator=generator, device=self.like.device)
        rows = self.rows(shuffled[:count].sort().values)
        return self.support.spread(rows * (self.height / count) ** 0.5)


class Dense(Operator):
    def __init__(self, matrix: Tensor, support: Support | None = None) -> None:
        super().__init__(len(matrix), support or Support.full(matrix.shape[1]), matrix)
        self.matrix = matrix

    def apply(self, vector: Tensor) -> Tensor:
        return self.matrix @ self.support.take(vector)

    def apply_transpose(self, vector: Tensor) -> Tensor:
        return self.support.spread(vector @ self.matrix)

    def rows(self, index: Tensor | None = None) -> Tensor:
        return self.matrix if index is None else self.matrix[index]


class Weighted(Operator):
    """diag(weights) A."""

    def __init__(self, inner: Operator, weights: Tensor) -> None:
        super().__init__(inner.height, inner.support, inner.like, inner.costly_rows)
        self.inner, self.weights = inner, weights

    def apply(self, vector: Tensor) -> Tensor:
        return self.weights * self.inner.apply(vector)

    def apply_transpose(self, vector: Tensor) -> Tensor:
        return self.inner.apply_transpose(self.weights * vector)

    def rows(self, index: Tensor | None = None) -> Tensor:
        weights = self.weights if index is None else self.weights[index]
        return weights[:, None] * self.inner.rows(index)


class Selected(Operator):
    """The rows of A at an ascending `index`."""

    def __init__(self, inner: Operator, index: Tensor) -> None:
        super().__init__(len(index), inner.support, inner.like, min(len(index), inner.costly_rows))
        self.inner, self.index = inner, index

    def apply(self, vector: Tensor) -> Tensor:
        return self.inner.apply(vector)[self.index]

    def apply_transpose(self, vector: Tensor) -> Tensor:
        padded = vector.new_zeros(self.inner.height).index_copy_(0, self.index, vector)
        return self.inner.apply_transpose(padded)

    def rows(self, index: Tensor | None = None) -> Tensor:
        return self.inner.rows(self.index if index is None else self.index[index])


class Composed(Operator):
    """A M, for a symmetric M whose `product` takes a vector or each row of a matrix."""

    def __init__(self, inner: Operator, product: Callable[[Tensor], Tensor]) -> None:
        super().__init__(inner.height, inner.support, inner.like, inner.costly_rows)
        self._inner, self._product = inner, product

    def apply(self, vector: Tensor) -> Tensor:
        return self._inner.apply(self._product(vector))

    def apply_transpose(self, vector: Tensor) -> Tensor:
        return self._product(self._inner.apply_transpose(vector))

    def rows(self, index: Tensor | None = None) -> Tensor:
        return self.support.take(self._product(self.support.spread(self._inner.rows(index))))


class Stacked(Operator):
    """Operators one above the other."""

    def __init__(self, parts: Sequence[Operator]) -> None:
        self.parts, self.heights = parts, [part.height for part in parts]
        support = parts[0].support
        if any(part.support != support for part in parts):
            support = Support.full(support.size)
        costly_rows = sum(part.costly_rows for part in parts)
        super().__init__(sum(self.heights), support, parts[0].like, costly_rows)

    def apply(self, vector: Tensor) -> Tensor:
        return torch.cat([part.apply(vector) for part in self.parts])

    def apply_transpose(self, vector: Tensor) -> Tensor:
        pairs = zip(self.parts, vector.split(self.heights), strict=True)
        return torch.stack([part.apply_transpose(piece) for part, piece in pairs]).sum(0)

    def rows(self, index: Tensor | None = None) -> Tensor:
        blocks, start = [], 0
        for part in self.parts:
            block = part.rows(None if index is None else within(index, start, part.height))
            blocks.append(block if part.support == self.support else part.support.spread(block))
            start += part.height
        return torch.cat(blocks)

    def sketch(self, count: int, generator: torch.Generator) -> Tensor:
        # Short parts are kept whole: a few constraints can weigh as much as all the residuals.
        blocks: list[Tensor] = []
        for part in sorted(self.parts, key=lambda part: part.height):
            share = max(1, count // (len(self.parts) - len(blocks)))
            blocks.append(part.sketch(share, generator))
            count -= len(blocks[-1])
        return torch.cat(blocks)


def stack(parts: Sequence[Operator]) -> Operator:
    return parts[0] if len(parts) == 1 else Stacked(parts)


def within(index: Tensor, start: int, height: int) -> Tensor:
    """The entries of `index` that fall in a block of rows, counted from the block's start."""
    return index[(index >= start) & (index < start + height)] - start


def gram(matrix: Tensor, block: int = GRAM_BLOCK) -> Tensor:
    """M Mᵀ. torch has no symmetric product, so the blocks above the diagonal are mirrored."""
    size = len(matrix)
    result = matrix.new_empty(size, size)
    for start in range(0, size, block):
        stop = start + block
        panel = matrix[start:stop] @ matrix[:stop].T
        result[start:stop, :stop] = panel
        result[:start, start:stop] = panel[:, :start].T
    return result


class Blockwise:
    """A diagonal matrix. Block i has `sizes[i]` entries, which all equal `factors[i]`."""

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
        blocks = target.split(self._sizes, -1), vector.split(self._sizes, -1)
        for factor, into, block in zip(self._factors, *blocks, strict=True):
            if factor:
                into.add_(block, alpha=factor)
        return target

    def quadratic(self, vector: Tensor) -> Tensor:
        """vᵀ D v."""
        pairs = zip(self._factors, vector.split(self._sizes), strict=True)
        return torch.stack([factor * (block @ block) for factor, block in pairs]).sum()


def reduced_svd(matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """LAPACK can fail where many singular values are equal, and then gets the transpose."""
    try:
        return torch.linalg.svd(matrices, full_matrices=False)
    except torch.linalg.LinAlgError:
        right, singular, left = torch.linalg.svd(matrices.mT, full_matrices=False)
        return left.mT, singular, right.mT


def thin_qr(matrix: Tensor) -> tuple[Tensor, Tensor]:
    """MPS allocates a square of the longer side for it (pytorch issue 187567), and the CPU not."""
    basis, triangle = torch.linalg.qr(matrix.cpu() if matrix.is_mps else matrix)
    return basis.to(matrix.device), triangle.to(matrix.device)
