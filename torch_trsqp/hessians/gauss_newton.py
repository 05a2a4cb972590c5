"""The Gauss-Newton model of a sum of squares."""

from collections.abc import Hashable
from dataclasses import replace

import torch
from torch import Tensor

from ..linalg.faces import DenseFace, Face, WholeSpace
from ..linalg.least_squares import SKETCH_ROWS, DampedSystem, DirectSystem, SketchedSystem
from ..linalg.memory import MATRIX_BYTES, rows_within
from ..linalg.operators import Dense, Operator, Stacked
from ..linalg.trust_region import Solution
from .base import Curvature, Site


def gauss_newton(site: Site) -> Curvature:
    point, cache = site.point, site.context.cache
    if point.values.residuals is None:
        raise ValueError(
            "hessian='gauss-newton' needs the residuals. Return MeanSquare(residuals) as the "
            "loss, or choose another hessian."
        )
    jacobian = cache.get("residual jacobian") or point.residual_jacobian
    storable = jacobian.height <= rows_within(MATRIX_BYTES, len(point.position), point.position)
    if storable and DirectSystem.fits(jacobian):
        jacobian = cache["residual jacobian"] = jacobian.stored()
    model = GaussNewton(site, jacobian, point.values.residuals)
    if not point.has_rest:
        return model
    rest = point.hessian(None, rest_only=True)
    return Curvature(model.name, site, lambda vector: model.product(vector) + rest(vector))


class GaussNewton(Curvature):
    """H = JᵀJ for the loss ½‖r‖². Its subproblem is solved as linear least squares.

    `penalty` identifies the rows that `penalized` has added.
    """

    def __init__(
        self, site: Site, jacobian: Operator, residuals: Tensor, penalty: Hashable = None
    ) -> None:
        super().__init__(
            "gauss-newton", site, lambda v: jacobian.apply_transpose(jacobian.apply(v))
        )
        self.jacobian, self.residuals, self._penalty = jacobian, residuals, penalty

    def linear(self, step: Tensor) -> Tensor:
        """r + J s."""
        return self.residuals + self.jacobian.apply(step)

    def minimize(self, slope: Tensor, origin: Tensor | None, face: Face, radius: float) -> Solution:
        if not (face.dimension and radius and isinstance(face, (WholeSpace, DenseFace))):
            return super().minimize(slope, origin, face, radius)
        state = self.site.context.state
        residuals = self.residuals if origin is None else self.linear(origin)
        # Steps scale about as the inverse root of the shift.
        guess = state.shift and state.shift[0] * min(1e4, max(1e-4, state.shift[1] / radius)) ** 2
        solution = self._system(face).solve(residuals, radius, guess)
        state.shift = (solution.shift, solution.length) if solution.shift else None
        # The solves magnify whatever rounding leaves outside the null space.
        refit = solution.refit
        projected = refit and (lambda error: face.project(refit(error)))
        return replace(solution, step=face.project(solution.step), refit=projected)

    def _system(self, face: Face) -> DampedSystem:
        context, free = self.site.context, isinstance(face, WholeSpace)
        key = self._penalty, None if free else face
        cached_key, system = context.cache.pop("system", (None, None))
        if cached_key != key:
            operator = self.jacobian if free else _Projected(self.jacobian, face)
            if not DirectSystem.fits(operator):
                return SketchedSystem(operator, context.generator)
            system = DirectSystem(operator)
        if isinstance(system.operator, Dense):  # anything else would hold on to this step's graph
            context.cache["system"] = key, system
        return system

    def penalized(self, rows: Operator, residuals: Tensor) -> Curvature:
        if not rows.height:
            return self
        has_inequalities = self.site.point.equalities < len(self.site.multipliers)
        penalty = object() if has_inequalities else self.site.context.state.penalty
        stacked = Stacked([self.jacobian, rows])
        return GaussNewton(self.site, stacked, torch.cat([self.residuals, residuals]), penalty)

    def size(self) -> Tensor:
        """The trace."""
        if isinstance(self.jacobian, Dense):
            return self.jacobian.matrix.norm().square()
        count = 8 if self.jacobian.costly_rows > SKETCH_ROWS else 128
        return self.jacobian.sketch(count, self.site.context.generator).norm().square()


class _Projected(Operator):
    """J P, for the projection P on a face's null space."""

    def __init__(self, inner: Operator, face: Face) -> None:
        super().__init__(inner.height, inner.support, inner.like, inner.costly_rows)
        self._inner, self._project = inner, face.project

    def apply(self, vector: Tensor) -> Tensor:
        return self._inner.apply(self._project(vector))

    def apply_transpose(self, vector: Tensor) -> Tensor:
        return self._project(self._inner.apply_transpose(vector))

    def rows(self, index: Tensor | None = None) -> Tensor:
        return self._project(self._inner.rows(index))
