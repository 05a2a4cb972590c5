"""Damped least squares: min ‖e + A s‖² + damping ‖s‖², for a given damping or radius."""

import math
from abc import ABC, abstractmethod

import torch
from torch import Tensor

from ..runtime.device import BLOCK_BYTES, MATRIX_BYTES, rows_within, to_host
from .krylov import Product, conjugate_gradients
from .operators import Dense, Operator, gram
from .rounding import epsilon
from .trust_region import Solution

LARGEST_FACTOR = 3072  # beyond this order, a preconditioned solve is the faster one
# A sketch of so many rows factorises in a few products' time. Rows by autograd cost far more.
SKETCH_ROWS, COSTLY_SKETCH_ROWS = 1024, 128
LAST_PIVOTS = 16  # enough for a steady median
SKETCH_ACCURACY, SKETCH_ITERATIONS = 0.05, 20  # loose, since corrections follow

FIRST_DAMPING = 1e-4  # of the trace: a cautious first step, on the leading directions alone
LEAST_DAMPING = 0.01  # of the trace's rounding, under which a damping changes nothing
RECOVERY = 8  # the factor on a damping that was too small to factorise
SHORTEST, LONGEST = 0.55, 1.4  # of the radius. Coming closer is not worth another factorisation.
FLATTEST, FARTHEST = 0.02, 14.0  # bounds on a secant's slope and its step, for where length is flat


def cholesky(matrix: Tensor, damping: float) -> Tensor:
    """The upper factor of `matrix` + damping I, or NaN where rounding makes that indefinite."""
    shifted = matrix.clone()
    shifted.diagonal().add_(damping)
    factor, failed = torch.linalg.cholesky_ex(shifted.mT, upper=True)
    factor.diagonal().masked_fill_(failed > 0, math.nan)
    return factor


def cholesky_solve(factor: Tensor, vector: Tensor) -> Tensor:
    # torch.cholesky_solve copies the factor, which costs more than the solve.
    half = torch.linalg.solve_triangular(factor.mT, vector[:, None], upper=False)
    return torch.linalg.solve_triangular(factor, half, upper=True)[:, 0]


class DampedSystem(ABC):
    """The systems (AᵀA + damping I) s = −Aᵀe of one matrix A."""

    attempts: int  # how many dampings are worth trying for one radius

    def __init__(self, operator: Operator, kernel: Tensor) -> None:
        self.operator, self.kernel = operator, kernel
        (self.trace,) = to_host(kernel.diagonal().sum())

    @abstractmethod
    def solver(self, damping: float) -> Product:
        """The map from e to s."""

    def solve(self, residuals: Tensor, radius: float, damping: float | None) -> Solution:
        """Search from `damping` for a step about as long as the radius (Levenberg-Marquardt)."""
        if not 0 < self.trace < math.inf:
            return Solution(residuals.new_zeros(self.operator.support.size), 0.0, 0.0)
        floor = LEAST_DAMPING * epsilon(residuals) * self.trace
        damping = max(floor, FIRST_DAMPING * self.trace if damping is None else damping)
        tried: list[tuple[float, float]] = []
        while True:
            solver = self.solver(damping)
            step = solver(residuals)
            image = self.operator.apply(step)
            length, descent, curvature = to_host(step.norm(), residuals @ image, image @ image)
            if not math.isfinite(length):
                if damping > self.trace:
                    return Solution(torch.zeros_like(step), 0.0, 0.0)
                floor = damping = RECOVERY * damping
                continue
            tried.append((damping, length))
            fits = length <= LONGEST * radius and (length >= SHORTEST * radius or damping <= floor)
            if fits or not length or len(tried) == self.attempts:
                break
            damping = max(floor, _next_damping(tried, radius))
        share = min(1.0, radius / (length or radius))
        change = share * (descent + share * curvature / 2)
        return Solution(share * step, min(length, radius), change, damping, solver)


def _next_damping(tried: list[tuple[float, float]], radius: float) -> float:
    """A secant step on log length against log damping, whose slope lies between −1 and 0."""
    damping, length = tried[-1]
    slope = 0.5
    if len(tried) > 1 and tried[-2][0] != damping:
        slope = math.log(tried[-2][1] / length) / math.log(damping / tried[-2][0])
    exponent = math.log(length / radius) / min(1.0, max(slope, FLATTEST))
    guess = damping * math.exp(max(-FARTHEST, min(exponent, FARTHEST)))
    too_small = max((damping for damping, length in tried if length > radius), default=0.0)
    too_large = min((damping for damping, length in tried if length < radius), default=math.inf)
    if too_small < guess < too_large or not 0 < too_small * too_large < math.inf:
        return guess
    return math.sqrt(too_small * too_large)


class DirectSystem(DampedSystem):
    """Cholesky factors of the Gram matrix in the smaller of A's two dimensions."""

    attempts = 8  # a new damping costs only a factorisation

    def __init__(self, operator: Operator) -> None:
        height, width = operator.height, operator.support.size
        self.by_rows = height < width
        if height <= rows_within(MATRIX_BYTES, width, operator.like):
            operator = Dense(operator.support.spread(operator.rows()))
            kernel = gram(operator.matrix if self.by_rows else operator.matrix.T)
        else:
            self.by_rows, kernel = False, operator.like.new_zeros(width, width)
            block = rows_within(BLOCK_BYTES, width, kernel)
            for index in operator.row_numbers().split(block):
                kernel += gram(operator.support.spread(operator.rows(index)).T)
        super().__init__(operator, kernel)

    @staticmethod
    def fits(operator: Operator) -> bool:
        width = operator.support.size
        storable = min(LARGEST_FACTOR, rows_within(MATRIX_BYTES, width, operator.like))
        cheap = min(operator.costly_rows, width) <= SKETCH_ROWS
        return cheap and (width <= LARGEST_FACTOR or operator.height <= storable)

    def solver(self, damping: float) -> Product:
        factor, transpose = cholesky(self.kernel, damping), self.operator.apply_transpose
        if self.by_rows:
            return lambda residuals: -transpose(cholesky_solve(factor, residuals))
        return lambda residuals: -cholesky_solve(factor, transpose(residuals))


class SketchedSystem(DampedSystem):
    """Conjugate gradients, preconditioned by a random sample S of A's rows.

    The sample gives a Nyström approximation of AAᵀ, and (SᵀS + damping I)⁻¹ is applied through
    the small matrix SSᵀ by the Woodbury identity.
    """

    attempts = 2  # a new damping costs a whole solve

    def __init__(self, operator: Operator, generator: torch.Generator) -> None:
        count = SKETCH_ROWS if operator.costly_rows <= SKETCH_ROWS else COSTLY_SKETCH_ROWS
        affordable = rows_within(MATRIX_BYTES, operator.support.size, operator.like)
        self.sample = operator.sketch(max(1, min(count, affordable)), generator)
        super().__init__(operator, gram(self.sample))

    def solver(self, damping: float) -> Product:
        operator, sample = self.operator, self.sample
        # The last pivots measure what a row has outside the span of the others. A smaller damping
        # in the preconditioner would magnify the directions that the sample missed.
        pivots = cholesky(self.kernel, damping).diagonal()[-LAST_PIVOTS:]
        missed = max(pivots.square().median().item(), damping)
        if not math.isfinite(missed):
            return lambda residuals: sample[0] * math.nan
        factor = cholesky(self.kernel, missed)

        def precondition(vector: Tensor) -> Tensor:
            return vector - cholesky_solve(factor, sample @ vector) @ sample

        def product(vector: Tensor) -> Tensor:
            return operator.apply_transpose(operator.apply(vector)) + damping * vector

        def solve(residuals: Tensor) -> Tensor:
            target = -operator.apply_transpose(residuals)
            budget = SKETCH_ACCURACY, SKETCH_ITERATIONS
            return conjugate_gradients(product, precondition, target, *budget)[0]

        return solve
