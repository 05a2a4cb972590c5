"""Solves with a set of constraint rows G that are all equalities, and estimates of GGᵀ for them.

One factorisation serves the multipliers, the normal step, the projection and the correction,
because each is the point nearest to some target at which c + G s vanishes.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import partial

import torch
from torch import Tensor

from ..runtime import shards
from ..runtime.device import to_device
from .krylov import Product, conjugate_gradients
from .operators import Operator, Support, Vector, gram, reduced_svd, thin_qr
from .rounding import FEW_ROUNDINGS, MANY_ROUNDINGS, epsilon, nonzero, random_normal
from .trust_region import solve_diagonal

SMALL_SINGULAR_VALUE = 1e-3  # of the largest: its direction takes a step out of all proportion
DEFICIENT = 5  # one small value in so many marks a decaying spectrum, and not a stray row
# The power of ε that a solve aims for, which is near what corrections need, and its budget.
ACCURACY, MOST_ITERATIONS = 0.7, 200
PROBES = 8  # give a norm to within about a quarter, which is enough for a scale
FITS = 2  # probes for a diagonal, since one alone is near zero in some rows
NEARLY_DIAGONAL = 1e-2  # an error that corrections remove as fast as that of the linearisation
TAME = 0.1  # the least singular value, as a share of the largest, for an inverse that is reused


class Projector(ABC):
    """`dimension` is that of G's null space, or an upper bound on it."""

    dimension: int
    # How many singular values are small but above rounding, if that is a fifth of them or more.
    deficiency = 0
    well_conditioned = True

    @abstractmethod
    def nearest(self, target: Vector, values: Vector, damping: float) -> tuple[Tensor, Tensor]:
        """s = target − Gᵀy, and y = (GGᵀ + damping I)⁺ (values + G target)."""

    def project(self, vector: Tensor) -> Tensor:
        """Project on the null space of G."""
        return self.nearest(vector, None, 0.0)[0]

    def damping_for(self, values: Tensor, radius: float) -> float:
        """The damping that keeps the step to `values` within the radius, if that is known."""
        return 0.0


class WholeSpace(Projector):
    """No rows at all."""

    def __init__(self, size: int, like: Tensor) -> None:
        self.dimension, self._like = size, like

    def nearest(self, target: Vector, values: Vector, damping: float) -> tuple[Tensor, Tensor]:
        step = self._like.new_zeros(self.dimension) if target is None else target
        return step, step.new_zeros(0)


def _thin_svd(rows: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """U, S and Vᵀ. S is on the host."""
    if not rows.is_cpu:
        # CUDA's default SVD blurs the small singular values that decide the rank. So LAPACK
        # decomposes R from Gᵀ = QR, which is all that has to go to the host.
        basis, triangle = thin_qr(rows.T)
        left, singular, right = _thin_svd(triangle.T.cpu())
        return to_device(left, rows.device), singular, to_device(right, rows.device) @ basis.T
    right, singular, left = reduced_svd(rows.T)
    return left.T, singular, right.T


class DenseProjector(Projector):
    """G = U S Vᵀ, without the singular values that rounding cannot tell from zero."""

    def __init__(self, rows: Tensor, support: Support, precision: float) -> None:
        # A NaN here is reported by whoever knows the row's name.
        left, singular, right = _thin_svd(rows.nan_to_num(0.0, 0.0, 0.0))
        listed, singular = singular.tolist(), to_device(singular, rows.device)
        longer = max(len(left), support.width)
        cutoff = min(precision * max(FEW_ROUNDINGS, longer**0.5), 1 / FEW_ROUNDINGS)
        self.singular_values = [value for value in listed if value > cutoff * listed[0]]
        rank = len(self.singular_values)
        self._left, self._singular, self._right = left[:, :rank], singular[:rank], right[:rank]
        self._support, self.dimension = support, support.size - rank
        small = sum(value < SMALL_SINGULAR_VALUE * listed[0] for value in self.singular_values)
        self.well_conditioned = rank > 0 and not small
        self.deficiency = small if small >= rank / DEFICIENT else 0

    def project(self, vector: Tensor) -> Tensor:
        """Project a vector, or each row of a matrix."""
        normal = self._support.take(vector) @ self._right.T @ self._right
        return vector - self._support.spread(normal)

    def nearest(self, target: Vector, values: Vector, damping: float) -> tuple[Tensor, Tensor]:
        singular = self._singular
        residual = torch.zeros_like(singular)
        if target is not None:
            residual = self._right @ self._support.take(target)
        if values is not None:
            residual = residual + values @ self._left / singular
        if damping:
            residual = residual / (1 + damping / singular / singular)
        move = self._support.spread(residual @ self._right)
        multipliers = self._left @ (residual / singular)
        if values is not None and 0 < len(singular) < len(values):
            multipliers = multipliers + self._conflict(values, damping)
        return -move if target is None else target - move, multipliers

    def _conflict(self, values: Tensor, damping: float) -> Tensor:
        """The large multipliers of contradictory rows. Their signs say which to drop."""
        rest = values - self._left @ (values @ self._left)
        rest = rest * (rest.norm() > MANY_ROUNDINGS * epsilon(rest) * values.norm())
        return rest / max(damping, epsilon(rest) ** 0.5 * self.singular_values[-1] ** 2)

    def damping_for(self, values: Tensor, radius: float) -> float:
        if not self.singular_values:
            return 0.0
        gradient = (values @ self._left * self._singular).tolist()
        return solve_diagonal([value**2 for value in self.singular_values], gradient, radius)[1]


class MatrixFreeProjector(Projector):
    """Solves with GGᵀ by products alone.

    If `trusted`, the preconditioner is close enough to the inverse to be used in its place.
    """

    def __init__(self, rows: Operator, precondition: Product, trusted: bool) -> None:
        self._rows, self._precondition, self._trusted = rows, precondition, trusted
        self.dimension = rows.support.size

    def nearest(self, target: Vector, values: Vector, damping: float) -> tuple[Tensor, Tensor]:
        rows = self._rows
        residual = rows.like.new_zeros(rows.height) if values is None else values
        if target is not None:
            residual = residual + rows.apply(target)
        multipliers = self._precondition(residual) if self._trusted else self._solve(residual)
        move = rows.apply_transpose(multipliers)
        return -move if target is None else target - move, multipliers

    def _solve(self, residual: Tensor) -> Tensor:
        rows, precision = self._rows, epsilon(residual)

        def product(vector: Tensor) -> Tensor:
            return rows.apply(rows.apply_transpose(vector)) + precision * vector

        budget = precision**ACCURACY, MOST_ITERATIONS
        solution, solved = conjugate_gradients(product, self._precondition, residual, *budget)
        if not solved:
            self.well_conditioned = False
            if (product(solution) - residual).norm() > SMALL_SINGULAR_VALUE * residual.norm():
                self.deficiency = rows.height
        return solution


@dataclass(frozen=True)
class GramEstimate:
    norms: Tensor  # of G's rows
    inverse: Tensor | None = None  # of the unit rows' Gram matrix, unless that is the identity
    trusted: bool = False  # it can stand in for a solve, and is not only a preconditioner


def orthogonal_rows(jacobian: Operator, generator: torch.Generator) -> GramEstimate | None:
    """The exact estimate if the rows are orthogonal, as for the norms of separate filters."""
    signs = random_normal(jacobian.like, generator, jacobian.height).sign()
    squares = signs * jacobian.apply(jacobian.apply_transpose(signs))
    norms = squares.clamp(min=0).sqrt()
    probe = random_normal(signs, generator)
    echo = jacobian.apply(jacobian.apply_transpose(probe / nonzero(norms))) / nonzero(norms)
    error = (echo - probe * (norms > 0)).norm() / probe.norm()
    return GramEstimate(norms, trusted=True) if error <= MANY_ROUNDINGS * epsilon(probe) else None


def repeated_rows(jacobian: Operator, generator: torch.Generator) -> GramEstimate | None:
    """An estimate if GGᵀ is diagonal on the range of G, as it is for W Wᵀ − I where that is zero.

    Rows that repeat then share their load equally, which the larger norms stand for.
    """
    draw = partial(
        random_normal, jacobian.like, shards.own_generator(generator), jacobian.support.size
    )
    probes = torch.stack([jacobian.apply(draw()) for _ in range(FITS + 1)])
    images = torch.stack([jacobian.apply(jacobian.apply_transpose(probe)) for probe in probes])
    squares = (probes[1:] * images[1:]).sum(0) / nonzero(probes[1:].square().sum(0))
    error = (images[0] - squares * probes[0]).norm()
    close = error <= NEARLY_DIAGONAL * images[0].norm()
    return GramEstimate(squares.clamp(min=0).sqrt(), trusted=True) if close else None


def probed_norms(jacobian: Operator, generator: torch.Generator) -> GramEstimate:
    """Row norms from E[(G z)²], with z of independent signs."""
    size, generator = jacobian.support.size, shards.own_generator(generator)
    probes = (random_normal(jacobian.like, generator, size) for _ in range(PROBES))
    # One Gaussian probe keeps a row like (1, −1) from vanishing on all of them by chance.
    images = [jacobian.apply(z.sign() if count else z) for count, z in enumerate(probes)]
    squares = torch.stack(images).square()
    exact = (squares[1:] == squares[1]).all(0) & (squares[1] > 0)  # as signs are for a bound
    return GramEstimate(squares[1].where(exact, squares.mean(0)).sqrt())


def factorised(jacobian: Operator) -> GramEstimate | None:
    """The inverse from the stored rows, if it is tame enough to serve at nearby points too."""
    kernel = gram(jacobian.rows())
    norms = kernel.diagonal().sqrt()
    values, vectors = torch.linalg.eigh((kernel / norms.outer(norms)).nan_to_num(0.0, 0.0, 0.0))
    kept = values > MANY_ROUNDINGS * epsilon(values) * values[-1]
    if (kept & (values < TAME**2 * values[-1])).any():
        return None
    return GramEstimate(norms, (vectors * (kept / nonzero(values))) @ vectors.T, trusted=True)
