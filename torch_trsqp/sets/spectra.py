"""Bounds on the singular values or the eigenvalues of a weight matrix, which clip them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.operators import Vector, reduced_svd
from ..linalg.rounding import epsilon, nonzero
from .base import Rows, SimpleSet
from .index import Index, compact

MARGIN = 0.5  # roundings times √size, by which values stay inside: the error of a decomposition


@dataclass(frozen=True)
class Side:
    """`limits` on each matrix's values, and the user's row that holds each one, with its slope."""

    limits: Tensor
    owners: Index
    slopes: Tensor

    @classmethod
    def of(cls, rows: Rows, shape: torch.Size, rising: bool, sign: int) -> "Side | None":
        """From rows of one value each. A bound on the largest value is one on all, and so on.

        `sign` is 1 for the upper side. None unless the rows come to one limit a matrix.
        """
        entries = rows.entries
        limits = entries.values.new_full([shape.numel()], torch.inf)
        own = -rows.offsets / entries.values.abs()
        limits.scatter_reduce_(0, entries.columns.long(), own, "amin")
        holders = torch.zeros_like(limits, dtype=torch.long)
        tightest = own == limits[entries.columns]
        holders[entries.columns[tightest]] = tightest.nonzero()[:, 0]
        backward = [-1] if rising == (sign > 0) else []  # so that the extreme value is first
        limits, sources = limits.view(shape).flip(backward).cummin(-1)
        holders = holders.view(shape).flip(backward).gather(-1, sources).flip(backward)
        least = limits[..., -1:]
        if not limits.isclose(least, epsilon(least) ** 0.5, 0).all():
            return None
        owners, slopes = Index.of(rows.owners[holders]), compact(entries.values[holders])
        return cls(sign * least, owners, slopes)


@dataclass(frozen=True)
class Spectra(SimpleSet):
    """The matrices are `scale` times the `columns`, or their symmetric parts, plus `shift`."""

    columns: Index
    scale: Tensor
    shift: Tensor
    symmetrised: bool
    singular: bool
    lower: Side | None = None
    upper: Side | None = None

    def matrices(self, vector: Tensor) -> Tensor:
        weights = self.columns.take(vector)
        weights = (weights + weights.mT) / 2 if self.symmetrised else weights
        return self.shift.addcmul(weights, self.scale)

    def project_(self, vector: Tensor, multipliers: Vector = None, near: Vector = None) -> None:
        matrices = self.matrices(vector)
        left, values, right = self._decomposed(matrices)
        excess = values - self._clipped(values, max(matrices.shape[-2:]))
        for side in self.lower, self.upper:
            if side is not None and multipliers is not None:
                side.owners.add_(multipliers, (excess / side.slopes).relu() / self.scale.square())
        moved = excess.view(-1, excess.shape[-1]).any(0).nonzero()[:, 0]
        move = (left * excess[..., None, :]).index_select(-1, moved) @ right.index_select(-2, moved)
        self.columns.put_(vector, self.columns.take(vector).addcdiv(move, self.scale, value=-1))

    def _decomposed(self, matrices: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if not self.singular:
            values, vectors = torch.linalg.eigh(matrices)
            return vectors, values, vectors.mT
        if self.lower is not None:
            return reduced_svd(matrices)
        # Only the large values matter, and the Gram matrix gives those in half the time.
        wide = matrices.shape[-2] < matrices.shape[-1]
        tall = matrices.mT if wide else matrices
        squares, right = (part.flip(-1) for part in torch.linalg.eigh(tall.mT @ tall))
        values = squares.clamp_(min=torch.finfo(squares.dtype).tiny).sqrt_()
        left = tall @ (right / values[..., None, :])
        return (right, values, left.mT) if wide else (left, values, right.mT)

    def _clipped(self, values: Tensor, size: int) -> Tensor:
        """To just inside the limits, by what the decomposition may be off."""
        unbounded = values.new_full((), torch.inf)
        lower = -unbounded if self.lower is None else self.lower.limits
        upper = unbounded if self.upper is None else self.upper.limits
        largest = values.abs().amax(-1, keepdim=True)
        margin = largest * (MARGIN * epsilon(values) * size**0.5)
        if self.singular and self.lower is None:  # the squares were decomposed
            margin, lower = margin * (largest / nonzero(upper)).clamp_(min=1), 0 * upper
        margin = margin.minimum((upper - lower) / 2)
        return values.clamp(None if self.lower is None else lower + margin, upper - margin)
