"""Krylov methods: Lanczos on a subspace, extreme eigenvalues, and conjugate gradients."""

import math
from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.device import BASIS_BYTES, rows_within, to_device, to_host
from .rounding import FEW_ROUNDINGS, epsilon, nonzero

Product = Callable[[Tensor], Tensor]

MOST_ITERATIONS = 400  # by then, orthogonalising a vector costs as much as most products
FEWEST_ITERATIONS = 3  # allowed whatever the memory budget says
SPACING = 1.15  # between the sizes whose eigenvalues are computed, which bounds their cubic cost
FEWEST_FOR_SPECTRUM = 20  # a shorter run can settle on a cluster and miss the end
DIVERGED = 1e6  # times the least squared residual: more than a convergent run swings by


def identity(vector: Tensor) -> Tensor:
    return vector


class Ritz(NamedTuple):
    """The eigenpairs of T = QᵀHQ, held on the host."""

    values: list[float]
    vectors: Tensor
    coupling: float  # the norm of what HQ has outside the basis Q: zero once Q is invariant
    start_norm: float

    @property
    def norm(self) -> float:
        return max(-self.values[0], self.values[-1])


class Lanczos:
    """An orthonormal basis Q of the Krylov space of PHP, for a `product` H and a projection P."""

    def __init__(self, product: Product, project: Product, start: Tensor, dimension: int) -> None:
        affordable = max(FEWEST_ITERATIONS, rows_within(BASIS_BYTES, len(start), start))
        self.limit = max(1, min(dimension, affordable, MOST_ITERATIONS))
        self._product, self._project, self._norm = product, project, start.norm()
        self._basis = start.new_empty(self.limit + 1, len(start))
        self._basis[0] = start / nonzero(self._norm)

    def __iter__(self) -> Iterator[Ritz]:
        """The Ritz pairs of ever larger bases."""
        tridiagonal = torch.zeros(self.limit + 1, self.limit, dtype=torch.float64, device="cpu")
        due = 1.0
        for size in range(1, self.limit + 1):
            diagonal, coupling, start_norm = self._extend(size)
            tridiagonal[size - 1, size - 1], tridiagonal[size, size - 1] = diagonal, coupling
            if not coupling or size >= due or size == self.limit:
                values, vectors = torch.linalg.eigh(tridiagonal[:size, :size])
                yield Ritz(values.tolist(), vectors, coupling, start_norm)
                due = SPACING * size
            if not coupling:
                return

    def combine(self, coefficients: Tensor) -> Tensor:
        """Q y. It is cast before it is moved, since some devices have no float64."""
        basis = self._basis[: len(coefficients)]
        return to_device(coefficients.to(basis.dtype), basis.device) @ basis

    def _extend(self, size: int) -> tuple[float, float, float]:
        basis = self._basis[:size]
        image = self._product(basis[-1])
        overlaps = basis @ image
        # Projecting between the two passes stops the recurrence from amplifying what rounding
        # leaves outside the subspace.
        rest = self._project(image - overlaps @ basis)
        rest = rest - (basis @ rest) @ basis
        self._basis[size] = rest / (length := rest.norm())
        diagonal, coupling, scale, norm = to_host(overlaps[-1], length, image.norm(), self._norm)
        if not math.isfinite(scale):  # no second derivative here: the model stays linear
            return 0.0, 0.0, norm
        return diagonal, coupling * (coupling > FEW_ROUNDINGS * epsilon(basis) * scale), norm


class Spectrum(NamedTuple):
    """The smallest eigenvalue found, a unit vector for it, and the largest magnitude found."""

    smallest: float
    direction: Tensor
    norm: float


def extreme_eigenvalues(
    product: Product, project: Product, start: Tensor, dimension: int, accuracy: float
) -> Spectrum:
    """Run Lanczos from a random `start` until both ends of the spectrum of PHP have settled.

    `accuracy` bounds the residual of each end relative to its own eigenvalue. Relative to the
    norm it would miss a small negative eigenvalue beside a large positive one.
    """
    for ritz in (lanczos := Lanczos(product, project, project(project(start)), dimension)):
        tail = ritz.vectors[-1].tolist()
        rounding = FEW_ROUNDINGS * epsilon(start) * ritz.norm
        ends = [(ritz.coupling * abs(tail[end]), abs(ritz.values[end])) for end in (0, -1)]
        settled = all(residual <= accuracy * value + rounding for residual, value in ends)
        if settled and len(tail) >= FEWEST_FOR_SPECTRUM:
            break
    return Spectrum(ritz.values[0], lanczos.combine(ritz.vectors[:, 0]), ritz.norm)


def conjugate_gradients(
    product: Product,
    precondition: Product,
    target: Tensor,
    accuracy: float,
    iterations: int,
    dot: Callable[[Tensor, Tensor], Tensor] = torch.matmul,
) -> tuple[Tensor, bool]:
    """Solve K x = target for a positive semidefinite K, and say whether `accuracy` was met.

    The residual is measured in the preconditioner's norm. If it diverges, as it does on an
    inconsistent system, the iterate with the smallest residual is returned.
    """
    solution, residual, direction = torch.zeros_like(target), target, precondition(target)
    energy = dot(residual, direction)
    best, first = solution, energy.item()
    if not (lowest := first) > 0:
        return solution, True
    for _ in range(iterations):
        image = product(direction)
        curvature = dot(direction, image)
        solution = solution + energy / curvature * direction
        residual = residual - energy / curvature * image
        preconditioned = precondition(residual)
        before, energy = energy, dot(residual, preconditioned)
        definiteness, remaining = to_host(curvature, energy)
        if not (definiteness > 0 and remaining < DIVERGED * lowest):
            return best, False
        if remaining <= accuracy**2 * first:
            return solution, True
        if remaining < lowest:
            best, lowest = solution, remaining
        direction = preconditioned + energy / before * direction
    return solution, False
