"""The stabilized step, for constraint Jacobians too ill-conditioned to project on.

It minimises the model of the augmented Lagrangian f + λᵀc + ρ/2 ‖c‖² in the trust region. That
is the SQP step with its multipliers regularised by 1/ρ (Wright, 1998).
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..curvature.base import Squares
from ..curvature.gauss_newton import GaussNewton
from ..linalg.krylov import Product, Spectrum
from ..linalg.operators import Selected, Weighted
from ..linalg.polyhedron import MOST_ACTIVE_SETS
from ..linalg.trust_region import Solution
from ..problem.pooling import Values
from .model import Constraints, Model, Proposal


@dataclass(frozen=True)
class Penalty:
    """The term ρ/2 ‖c + λ/ρ‖², in which an inequality counts only while it is positive."""

    constraints: Constraints
    multipliers: Tensor
    weight: float

    def pull(self, offsets: Tensor) -> Tensor:
        """λ + ρc, which estimates the true multipliers."""
        return self.constraints.polyhedron.excess(self.multipliers + self.weight * offsets)

    def change(self, offsets: Tensor) -> Tensor:
        """The change from the model's point, without the cancellation of a plain difference."""
        start = self.constraints.offsets
        before, after = self.pull(start), self.pull(offsets)
        rise = torch.where(
            (before != 0) & (after != 0), offsets - start, (after - before) / self.weight
        )
        return rise @ (before + after) / 2

    def active(self, offsets: Tensor) -> Tensor | None:
        """The rows that count, or None if all always do."""
        polyhedron = self.constraints.polyhedron
        return (
            polyhedron.is_equality | (self.pull(offsets) > 0)
            if polyhedron.has_inequalities
            else None
        )

    def squares(self, active: Tensor | None) -> Squares:
        rows, offsets = self.constraints.polyhedron.rows, self.constraints.offsets
        if active is not None:
            rows = Selected(rows, active.nonzero()[:, 0])
        rows = Weighted(rows, rows.like.new_full([rows.height], self.weight**0.5))
        return Squares(rows, self.residuals(offsets, active))

    def residuals(self, offsets: Tensor, active: Tensor | None) -> Tensor:
        scaled = self.weight**0.5 * offsets + self.multipliers / self.weight**0.5
        return scaled if active is None else scaled[active]


class StabilizedStep(Proposal):
    """`predicted` is the model's change in the augmented Lagrangian."""

    kind = method = "stabilized"

    def __init__(
        self,
        model: Model,
        radius: float,
        penalty: Penalty,
        active: Tensor | None,
        solution: Solution,
    ) -> None:
        super().__init__(model, radius, solution.step, model.constraints.linear(solution.step))
        self.penalty, self._active, self.refit = penalty, active, solution.refit
        self.predicted, self.tangential_length = solution.change, solution.length
        if active is not None:  # the subproblem counted a fixed set of rows, whatever their sign
            before = penalty.residuals(model.constraints.offsets, active)
            after = penalty.residuals(self.linear, active)
            self.predicted += (
                penalty.change(self.linear) - (after - before) @ (after + before) / 2
            ).item()
        self._expected: Tensor | None = None

    def constraint_change(self, offsets: Tensor) -> Tensor:
        return self.penalty.change(offsets)

    def correction(self, values: Values) -> Tensor | None:
        """Refit what the linear model missed, in the residuals as well as the constraints."""
        if self.refit is None or values.residuals is None:
            return None
        if self._expected is None:
            assert isinstance(self.model.curvature, GaussNewton)
            self._expected = self.model.curvature.linear(self.step)
        missed = self.penalty.weight**0.5 * (self.offsets(values) - self.linear)
        missed = missed if self._active is None else missed[self._active]
        return self.refit(torch.cat([values.residuals - self._expected, missed]))


def stabilized_step(model: Model, radius: float, penalty: Penalty) -> StabilizedStep:
    """Solve on the active rows, and again if the step changes which those are."""
    offsets, rows = model.constraints.offsets, model.constraints.polyhedron.rows
    active, steps = penalty.active(offsets), []
    for _ in range(MOST_ACTIVE_SETS):
        slope = model.lagrangian_gradient
        if active is not None:
            pull = (penalty.multipliers + penalty.weight * offsets) * active
            slope = slope + rows.apply_transpose(pull - model.multipliers)
        solution = model.curvature.minimize_with(penalty.squares(active), slope, radius)
        steps.append(StabilizedStep(model, radius, penalty, active, solution))
        following = penalty.active(steps[-1].linear)
        if active is None or following is None or torch.equal(active, following):
            break
        active = following
    return min(steps, key=lambda step: step.predicted)


def stabilized_eigen_step(
    model: Model, radius: float, penalty: Penalty, spectrum: Spectrum, product: Product
) -> StabilizedStep:
    """Follow negative curvature along the constraints, where the penalty adds none."""
    slope = model.lagrangian_gradient
    step = spectrum.direction * torch.where(slope @ spectrum.direction > 0, -radius, radius)
    solution = Solution(step, radius, ((slope + product(step) / 2) @ step).item())
    proposal = StabilizedStep(
        model, radius, penalty, penalty.active(model.constraints.offsets), solution
    )
    proposal.kind = "eigen"
    return proposal
