"""Matrices whose rows are orthonormal, up to a factor. The nearest one is the polar factor."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.linalg import matrix_norm, vector_norm

from ..linalg.operators import Vector, reduced_svd
from ..linalg.rounding import MANY_ROUNDINGS, epsilon, largest
from ..runtime.device import to_host
from .base import SimpleSet
from .index import Index

REACH = 2  # of ‖X Xᵀ − I‖₂, beyond which the iteration would flip the sign of a singular value
MOST_ITERATIONS = 8  # a step's end needs about three, and a start that needs more gets the SVD


@dataclass(frozen=True)
class Frames(SimpleSet):
    """The user's rows `owners` are `slope` times W Wᵀ − `level` I, with W the `columns`.

    The set is smooth but not convex. So its normal is computed, where the others' is estimated.
    """

    columns: Index
    owners: Index
    slope: Tensor
    level: Tensor

    @classmethod
    def of(
        cls,
        columns: Tensor,
        owners: Tensor,
        drawn: Tensor,
        at_zero: Tensor,
        at_random: Tensor,
        precision: float,
    ) -> "Frames | None":
        """If they give these values with the weights at zero, and at those that were `drawn`."""
        gram = drawn[columns] @ drawn[columns].mT
        changes, shift = (at_random - at_zero).view_as(gram), at_zero[0]
        slope = _diagonal(changes).sum() / _diagonal(gram).sum()
        error = largest(changes - slope * gram) / (largest(changes) + shift.abs())
        _diagonal(constants := torch.zeros_like(gram)).fill_(shift)
        if not (constants.flatten().equal(at_zero) and shift * slope < 0):
            return None
        found = cls(Index.of(columns), Index.of(owners.view_as(gram)), slope, -shift / slope)
        return found if error <= MANY_ROUNDINGS * precision else None

    def tangent_(self, gradient: Tensor, weights: Tensor) -> Tensor:
        """Make the loss's gradient the Lagrangian's, and return the rows' multipliers."""
        own, frames = self.columns.take(gradient), self.columns.take(weights)
        product = own @ frames.mT
        load = (product + product.mT).div_(-2 * self.level)
        own += load @ frames
        return load.div_(2 * self.slope)

    def project_(self, vector: Tensor, multipliers: Vector = None, near: Vector = None) -> None:
        frames, length = self.columns.take(vector), self.level.sqrt()
        if (nearest := _polar(frames / length)) is None and frames.isfinite().all():
            left, _, right = reduced_svd(frames)
            nearest = _polar(left @ right)
        if nearest is not None:
            torch.mul(nearest, length, out=frames)


def as_frames(tensor: Tensor, rows: int) -> list[Tensor]:
    """Its views as a matrix of filters or a batch of matrices, whose Gram has so many entries."""
    matrices = (tensor.flatten(1), tensor) if tensor.dim() > 1 else ()
    views = (view for own in matrices for view in (own, own.mT))
    wide = (view for view in views if 1 < view.shape[-2] <= view.shape[-1])
    return [view for view in wide if view.shape[:-1].numel() * view.shape[-2] == rows]


def _polar(matrices: Tensor) -> Tensor | None:
    """By the iteration of Newton and Schulz (Higham, 2008, section 8.3), or None from afar."""
    for count in range(MOST_ITERATIONS):
        error = matrices @ matrices.mT
        _diagonal(error).sub_(1)
        rows = vector_norm(error, dim=-1)
        longest, whole = to_host(rows.amax(), vector_norm(rows, dim=-1).amax())
        if not (count or whole < REACH or matrix_norm(error @ error).amax() < REACH**2):
            return None
        matrices.sub_(error @ matrices, alpha=0.5)
        if longest**2 <= epsilon(error):  # which bounds each entry of the next error
            return matrices
    return None


def _diagonal(matrices: Tensor) -> Tensor:
    return matrices.diagonal(0, -2, -1)
