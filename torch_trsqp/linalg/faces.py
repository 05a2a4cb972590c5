"""Solves with a set of constraint rows G that are all held as equalities.

One factorisation serves the multipliers, the normal step, the projection and the correction,
because each is the point nearest to some target at which `offsets + G s` vanishes.
"""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from .conjugate_gradients import conjugate_gradients
from .forecast import holds
from .host import FEW_ROUNDINGS, MANY_ROUNDINGS, epsilon
from .lanczos import Product
from .operators import Operator, Support, gram
from .reduction import Reduction
from .transfer import to_device
from .trust_region import solve_diagonal

SMALL_SINGULAR_VALUE = 1e-3  # of the largest: its direction takes a step out of all proportion
DEFICIENT = 5  # one small value in so many marks a decaying spectrum, and not a stray row
# From so many columns, and columns a row, the Gram matrix is far cheaper than an SVD. It squares
# the condition number, so it serves only if all singular values are over this share of the largest.
WIDE, ASPECT, TAME = 1024, 8, 0.1
# The power of ε that a solve aims for, which is near what corrections need, and its budget.
ACCURACY, MOST_ITERATIONS = 0.7, 200


class Face(ABC):
    """`dimension` is that of G's null space, or an upper bound on it."""

    dimension: int
    # How many singular values are small but above rounding, if that is a fifth of them or more.
    deficiency = 0
    well_conditioned = True

    @abstractmethod
    def nearest(
        self, target: Tensor | None, offsets: Tensor | None, damping: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        """Minimise damping ‖s − target‖² + ‖offsets + G s‖², in the limit if damping is zero.

        Returns s, and y with s = target − Gᵀy. None stands for a zero vector.
        """

    def project(self, vector: Tensor) -> Tensor:
        """Project on the null space of G."""
        return self.nearest(vector, None)[0]

    def damping_for(self, offsets: Tensor, radius: float) -> float:
        """The damping that keeps the step to `offsets` within the radius, if that is known."""
        return 0.0


class WholeSpace(Face):
    """No rows at all."""

    def __init__(self, size: int, like: Tensor) -> None:
        self.dimension, self._like = size, like

    def nearest(
        self, target: Tensor | None, offsets: Tensor | None, damping: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        step = self._like.new_zeros(self.dimension) if target is None else target
        return step, step.new_zeros(0)


class Decomposition(NamedTuple):
    """A thin SVD, with the singular values also `listed` on the host."""

    left: Tensor
    values: Tensor
    right: Tensor
    listed: list[float]

    @classmethod
    def of(cls, rows: Tensor) -> "Decomposition":
        if not rows.is_cpu:
            return cls.by_the_host(Reduction(rows), slice(None), rows.device)
        # A NaN here is reported by whoever knows the row's name.
        (height, width), rows = rows.shape, rows.nan_to_num(0.0, 0.0, 0.0)
        if width > max(WIDE, ASPECT * height):
            squares, left = torch.linalg.eigh(gram(rows))
            values, left = squares.flip(0).clamp(min=0).sqrt(), left.flip(1)
            listed = values.tolist()
            if listed[-1] > TAME * listed[0]:
                return cls(left, values, (left / values).T @ rows, listed)
        right, values, left = torch.linalg.svd(rows.T, full_matrices=False)
        return cls(left.T, values, right.T, values.tolist())

    @classmethod
    def by_the_host(
        cls, reduction: Reduction, chosen: Tensor | slice, device: torch.device
    ) -> "Decomposition":
        """That of some of a device's rows."""
        left, values, right, listed = cls.of(reduction.rows[chosen])
        return cls(
            to_device(left, device), to_device(values, device), reduction.lifted(right), listed
        )


class StoredFace(Face):
    """One whose rows have an orthonormal basis, `_right`."""

    _right: Tensor
    _support: Support

    def project(self, vector: Tensor) -> Tensor:
        """Project a vector, or each row of a matrix."""
        normal = self._support.take(vector) @ self._right.T @ self._right
        return vector - self._support.spread(normal)


class DenseFace(StoredFace):
    """G = U S Vᵀ, without the singular values that rounding cannot tell from zero."""

    def __init__(self, rows: Tensor | Decomposition, support: Support, precision: float) -> None:
        left, values, right, listed = Decomposition.of(rows) if isinstance(rows, Tensor) else rows
        longer = max(len(left), support.width)
        cutoff = min(precision * max(FEW_ROUNDINGS, longer**0.5), 1 / FEW_ROUNDINGS)
        self.singular_values = [value for value in listed if value > cutoff * listed[0]]
        rank = len(self.singular_values)
        self._left, self._values, self._right = left[:, :rank], values[:rank], right[:rank]
        self._support, self.dimension = support, support.size - rank
        small = sum(value < SMALL_SINGULAR_VALUE * listed[0] for value in self.singular_values)
        self.well_conditioned = rank > 0 and not small
        self.deficiency = small if small >= rank / DEFICIENT else 0

    def nearest(
        self, target: Tensor | None, offsets: Tensor | None, damping: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        values = self._values
        excess = torch.zeros_like(values)
        if target is not None:
            excess = self._right @ self._support.take(target)
        if offsets is not None:
            excess = excess + offsets @ self._left / values
        if damping:
            excess = excess / (1 + damping / values / values)
        move = self._support.spread(excess @ self._right)
        multipliers = self._left @ (excess / values)
        if offsets is not None and 0 < len(values) < len(offsets):
            multipliers = multipliers + self._conflict(offsets, damping)
        return -move if target is None else target - move, multipliers

    def _conflict(self, offsets: Tensor, damping: float) -> Tensor:
        """The large multipliers of contradictory rows. Their signs say which to drop."""
        rest = offsets - self._left @ (offsets @ self._left)
        rest = rest * (rest.norm() > MANY_ROUNDINGS * epsilon(rest) * offsets.norm())
        return rest / max(damping, epsilon(rest) ** 0.5 * self.singular_values[-1] ** 2)

    def damping_for(self, offsets: Tensor, radius: float) -> float:
        if not self.singular_values:
            return 0.0
        gradient = (offsets @ self._left * self._values).tolist()
        return solve_diagonal([value**2 for value in self.singular_values], gradient, radius)[1]


class TameFace(StoredFace):
    """G = L Vᵀ by Cholesky, for which a device does not make the host wait as for an SVD.

    It serves only if it is `tame`.
    """

    def __init__(self, rows: Tensor, support: Support, precision: float) -> None:
        self._rows, self._support, self._precision = rows, support, precision
        self.dimension, kernel = support.size - len(rows), gram(rows)
        factor, failed = torch.linalg.cholesky_ex(kernel)
        identity = torch.eye(len(rows), dtype=rows.dtype, device=rows.device)
        self._inverse = torch.linalg.solve_triangular(factor, identity, upper=False)
        self._right = self._inverse @ rows
        # The largest row sum bounds the largest eigenvalue.
        bounds = (own.abs().sum(1).amax() for own in (kernel, gram(self._inverse.T)))
        self.tame = holds("tame rows", (failed == 0) & (next(bounds) * next(bounds) < TAME**-2))

    @cached_property
    def _decomposed(self) -> DenseFace:
        return DenseFace(self._rows, self._support, self._precision)

    def nearest(
        self, target: Tensor | None, offsets: Tensor | None, damping: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        if damping:
            return self._decomposed.nearest(target, offsets, damping)
        excess = (
            self._rows.new_zeros(len(self._rows)) if offsets is None else self._inverse @ offsets
        )
        if target is not None:
            excess = excess + self._right @ self._support.take(target)
        move = self._support.spread(excess @ self._right)
        return -move if target is None else target - move, excess @ self._inverse

    def damping_for(self, offsets: Tensor, radius: float) -> float:
        return self._decomposed.damping_for(offsets, radius)


def stored_face(rows: Tensor, support: Support, precision: float) -> StoredFace:
    if not rows.is_cpu and (face := TameFace(rows, support, precision)).tame:
        return face
    return DenseFace(rows, support, precision)


class MatrixFreeFace(Face):
    """Solves with GGᵀ by products alone.

    If `trusted`, the preconditioner is close enough to the inverse to be used in its place.
    """

    def __init__(self, rows: Operator, precondition: Product, trusted: bool) -> None:
        self._rows, self._precondition, self._trusted = rows, precondition, trusted
        self.dimension = rows.support.size

    def nearest(
        self, target: Tensor | None, offsets: Tensor | None, damping: float = 0.0
    ) -> tuple[Tensor, Tensor]:
        rows = self._rows
        excess = rows.like.new_zeros(rows.height) if offsets is None else offsets
        if target is not None:
            excess = excess + rows.apply(target)
        multipliers = self._precondition(excess) if self._trusted else self._solve(excess)
        move = rows.apply_transpose(multipliers)
        return -move if target is None else target - move, multipliers

    def _solve(self, excess: Tensor) -> Tensor:
        rows, precision = self._rows, epsilon(excess)

        def product(vector: Tensor) -> Tensor:
            return rows.apply(rows.apply_transpose(vector)) + precision * vector

        solution, solved = conjugate_gradients(
            product, self._precondition, excess, precision**ACCURACY, MOST_ITERATIONS
        )
        if not solved:
            self.well_conditioned = False
            if (product(solution) - excess).norm() > SMALL_SINGULAR_VALUE * excess.norm():
                self.deficiency = rows.height
        return solution
