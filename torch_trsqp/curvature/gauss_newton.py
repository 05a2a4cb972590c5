"""The Gauss-Newton model of a sum of squares."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.least_squares import SKETCH_ROWS, DirectSystem, SketchedSystem
from ..linalg.operators import Composed, Dense, Operator, Stacked
from ..linalg.projectors import DenseProjector, Projector, WholeSpace
from ..linalg.trust_region import Solution
from ..runtime.device import MATRIX_BYTES, rows_within
from .base import Curvature, Site, Squares

FARTHEST_GUESS = 1e4  # a change in the step's length beyond which the last damping says no more
TRACE_ROWS, COSTLY_TRACE_ROWS = 128, 8  # enough for the trace to 10%, or to its order of magnitude


@dataclass(frozen=True)
class LastSolve:
    """Its damping and its step's length, from which the next one's search starts."""

    damping: float | None = None
    length: float | None = None

    def guess(self, radius: float) -> float | None:
        """Steps scale about as the inverse root of the damping."""
        if not self.damping or self.length is None:
            return None
        shrinkage = min(FARTHEST_GUESS, max(1 / FARTHEST_GUESS, self.length / radius))
        return self.damping * shrinkage**2


class GaussNewton(Curvature):
    """H = JᵀJ for the loss ½‖r‖², plus the Hessian of any other terms."""

    name, state = "gauss-newton", LastSolve()
    second_derivatives = True

    def __init__(self, site: Site, state: LastSolve) -> None:
        super().__init__(site, state)
        point = site.point
        if point.values.residuals is None:
            raise ValueError(
                "hessian='gauss-newton' needs the residuals. Return MeanSquare(residuals) as the "
                "loss, or choose another hessian."
            )
        jacobian = point.residual_jacobian
        storable = jacobian.height <= rows_within(MATRIX_BYTES, len(point.position), point.position)
        if storable and DirectSystem.fits(jacobian):
            jacobian = jacobian.stored()
        self._jacobian, self._residuals = jacobian, point.values.residuals
        self._rest = point.hessian(None, rest_only=True) if point.has_rest else None
        self.least_squares = not point.has_rest

    def product(self, vector: Tensor) -> Tensor:
        squares = self._jacobian.apply_transpose(self._jacobian.apply(vector))
        return squares + self._rest(vector) if self._rest else squares

    def linear(self, step: Tensor) -> Tensor:
        """r + J s."""
        return self._residuals + self._jacobian.apply(step)

    def minimize(
        self, gradient: Tensor, origin: Tensor, projector: Projector, radius: float
    ) -> Solution:
        factorised = isinstance(projector, (WholeSpace, DenseProjector))
        if not (self.least_squares and factorised and projector.dimension and radius):
            return super().minimize(gradient, origin, projector, radius)
        residuals = self.linear(origin)
        if isinstance(projector, WholeSpace):
            return self._solve(self._jacobian, residuals, radius)
        solution = self._solve(Composed(self._jacobian, projector.project), residuals, radius)
        # The solves magnify whatever rounding leaves outside the null space.
        corrector = solution.corrector
        projected = corrector and (lambda error: projector.project(corrector(error)))
        return replace(solution, step=projector.project(solution.step), corrector=projected)

    def minimize_with(self, squares: Squares, gradient: Tensor, radius: float) -> Solution:
        if not (self.least_squares and radius):
            return super().minimize_with(squares, gradient, radius)
        rows = Stacked([self._jacobian, squares.rows]) if squares.rows.height else self._jacobian
        residuals = torch.cat([self._residuals, squares.residuals])
        return self._solve(rows, residuals, radius)

    def _solve(self, rows: Operator, residuals: Tensor, radius: float) -> Solution:
        fits = DirectSystem.fits(rows)
        system = DirectSystem(rows) if fits else SketchedSystem(rows, self.site.generator)
        solution = system.solve(residuals, radius, self.state.guess(radius))
        damped = solution.damping
        self.state = LastSolve(damped, solution.length) if damped else LastSolve()
        return solution

    def size(self) -> Tensor:
        """For a pure sum of squares, the trace."""
        if not self.least_squares:
            return super().size()
        if isinstance(self._jacobian, Dense):
            return self._jacobian.matrix.norm().square()
        count = COSTLY_TRACE_ROWS if self._jacobian.costly_rows > SKETCH_ROWS else TRACE_ROWS
        like = self._jacobian.like
        count = min(count, max(COSTLY_TRACE_ROWS, rows_within(MATRIX_BYTES, len(like), like)))
        return self._jacobian.sketch(count, self.site.generator).norm().square()

    def damped_below(self, level: float) -> bool:
        return self.state.damping is not None and self.state.damping < level
