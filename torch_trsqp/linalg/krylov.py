"""The Lanczos process on a subspace, and the extreme eigenvalues that it finds."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from ..runtime.memory import BASIS_BYTES, rows_within
from ..runtime.transfer import to_device, to_host
from .rounding import FEW_ROUNDINGS, epsilon, nonzero

Product = Callable[[Tensor], Tensor]

MOST_ITERATIONS = 400  # by then, orthogonalising a vector costs as much as most products
FEWEST_ITERATIONS = 3  # allowed whatever the memory budget says
SPACING = 1.15  # between the sizes whose eigenvalues are computed, which bounds their cubic cost
FEWEST_FOR_SPECTRUM = 20  # a shorter run can settle on a cluster and miss the end
DIVERGED = 1e6  # times the least squared residual: more than a convergent run swings by


def identity(vector: Tensor) -> Tensor:
    return vector


@dataclass(frozen=True)
class Ritz:
    """The eigenpairs of T = QᵀHQ, held on the host.

    `coupling` is the norm of what HQ has outside the basis Q, and zero once Q is invariant.
    """

    values: list[float]
    vectors: Tensor
    coupling: float

    @property
    def norm(self) -> float:
        return max(-self.values[0], self.values[-1])


class Lanczos:
    """An orthonormal basis of the Krylov space of PHP, grown on request.

    It holds no operator, so it can outlive the autograd graph that built it.
    """

    def __init__(self, start: Tensor, dimension: int) -> None:
        affordable = max(FEWEST_ITERATIONS, rows_within(BASIS_BYTES, len(start), start))
        self.limit = max(1, min(dimension, affordable, MOST_ITERATIONS))
        self.start = start
        self.start_norm = math.nan  # read with the first iteration's scalars
        self._basis = start.new_empty(self.limit + 1, len(start))
        self._basis[0] = start / nonzero(start.norm())
        self._diagonal: list[float] = []
        self._couplings: list[float] = []

    def grow(self, product: Product, project: Product) -> Iterator[Ritz]:
        """Yield the Ritz pairs of ever larger bases. Iterations already done cost nothing."""
        next_yield = 1.0
        for size in range(1, self.limit + 1):
            if size > len(self._diagonal):
                self._iterate(product, project)
            invariant = self._couplings[size - 1] == 0
            if invariant or size >= next_yield or size == self.limit:
                yield self._ritz(size)
                next_yield = SPACING * size
            if invariant:
                return

    def combine(self, coefficients: Tensor) -> Tensor:
        """Q y."""
        # Cast before moving, since some devices have no float64.
        basis = self._basis[: len(coefficients)]
        return to_device(coefficients.to(basis.dtype), basis.device) @ basis

    def _iterate(self, product: Product, project: Product) -> None:
        size = len(self._diagonal) + 1
        basis = self._basis[:size]
        image = product(basis[-1])
        overlaps = basis @ image
        # Projecting between the two passes stops the recurrence from amplifying what rounding
        # leaves outside the subspace.
        rest = project(image - overlaps @ basis)
        rest = rest - (basis @ rest) @ basis
        length = rest.norm()
        self._basis[size] = rest / length
        scalars = to_host(overlaps[-1], length, image.norm(), self.start.norm())
        diagonal, coupling, magnitude, self.start_norm = scalars
        if not math.isfinite(magnitude):  # no second derivative here: the model stays linear
            diagonal = coupling = 0.0
        if coupling <= FEW_ROUNDINGS * epsilon(self.start) * magnitude:
            coupling = 0.0
        self._diagonal.append(diagonal)
        self._couplings.append(coupling)

    def _ritz(self, size: int) -> Ritz:
        diagonal, below = (
            torch.tensor(band, dtype=torch.float64, device="cpu")
            for band in (self._diagonal[:size], self._couplings[: size - 1])
        )
        values, vectors = torch.linalg.eigh(diagonal.diag() + below.diag(-1))
        return Ritz(values.tolist(), vectors, self._couplings[size - 1])


@dataclass(frozen=True)
class Spectrum:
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
    lanczos = Lanczos(project(project(start)), dimension)
    for ritz in lanczos.grow(product, project):
        tail = ritz.vectors[-1].tolist()
        rounding = FEW_ROUNDINGS * epsilon(start) * ritz.norm
        settled = all(
            ritz.coupling * abs(tail[end]) <= accuracy * abs(ritz.values[end]) + rounding
            for end in (0, -1)
        )
        if settled and len(tail) >= FEWEST_FOR_SPECTRUM:
            break
    return Spectrum(ritz.values[0], lanczos.combine(ritz.vectors[:, 0]), ritz.norm)


def conjugate_gradients(
    product: Product, precondition: Product, target: Tensor, accuracy: float, iterations: int
) -> tuple[Tensor, bool]:
    """Solve K x = target for a positive semidefinite K, and say whether `accuracy` was met.

    The residual is measured in the preconditioner's norm. If it diverges, as it does on an
    inconsistent system, the iterate with the smallest residual is returned.
    """
    solution, residual, direction = torch.zeros_like(target), target, precondition(target)
    energy = residual @ direction
    best, first = solution, energy.item()
    if not (lowest := first) > 0:
        return solution, True
    for _ in range(iterations):
        image = product(direction)
        curvature = direction @ image
        solution = solution + energy / curvature * direction
        residual = residual - energy / curvature * image
        preconditioned = precondition(residual)
        before, energy = energy, residual @ preconditioned
        definiteness, remaining = to_host(curvature, energy)
        if not (definiteness > 0 and remaining < DIVERGED * lowest):
            return best, False
        if remaining <= accuracy**2 * first:
            return solution, True
        if remaining < lowest:
            best, lowest = solution, remaining
        direction = preconditioned + energy / before * direction
    return solution, False
