"""Solves with a set of constraint rows G that are all held as equalities.

One factorisation serves the multipliers, the normal step, the projection and the correction,
because each is the point nearest to some target at which `offsets + G s` vanishes.
"""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..runtime.transfer import to_device
from .krylov import Product, conjugate_gradients
from .operators import Operator, Support
from .rounding import FEW_ROUNDINGS, MANY_ROUNDINGS, epsilon
from .trust_region import solve_diagonal

SMALL_SINGULAR_VALUE = 1e-3  # of the largest: its direction takes a step out of all proportion
DEFICIENT = 5  # one small value in so many marks a decaying spectrum, and not a stray row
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


def _thin_svd(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, S and Vᵀ. S is on the host."""
    if not rows.is_cpu:
        # CUDA's default SVD blurs the small singular values that decide the rank. So LAPACK
        # decomposes R from Gᵀ = QR, which is all that has to go to the host.
        basis, triangle = torch.linalg.qr(rows.T)
        left, values, right = _thin_svd(triangle.T.cpu())
        return to_device(left, rows.device), values, to_device(right, rows.device) @ basis.T
    right, values, left = torch.linalg.svd(rows.T, full_matrices=False)
    return left.T, values, right.T


class DenseFace(Face):
    """G = U S Vᵀ, without the singular values that rounding cannot tell from zero."""

    def __init__(self, rows: Tensor, support: Support, precision: float) -> None:
        # A NaN here is reported by whoever knows the row's name.
        left, values, right = _thin_svd(rows.nan_to_num(0.0, 0.0, 0.0))
        listed, values = values.tolist(), to_device(values, rows.device)
        longer = max(len(left), support.width)
        cutoff = min(precision * max(FEW_ROUNDINGS, longer**0.5), 1 / FEW_ROUNDINGS)
        self.singular_values = [value for value in listed if value > cutoff * listed[0]]
        rank = len(self.singular_values)
        self._left, self._values, self._right = left[:, :rank], values[:rank], right[:rank]
        self._support, self.dimension = support, support.size - rank
        small = sum(value < SMALL_SINGULAR_VALUE * listed[0] for value in self.singular_values)
        self.well_conditioned = rank > 0 and not small
        self.deficiency = small if small >= rank / DEFICIENT else 0

    def project(self, vector: Tensor) -> Tensor:
        """Project a vector, or each row of a matrix."""
        normal = self._support.take(vector) @ self._right.T @ self._right
        return vector - self._support.spread(normal)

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
