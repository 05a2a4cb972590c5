"""The stabilized step, for constraint Jacobians too ill-conditioned to project on.

It minimises the model of the augmented Lagrangian f + λᵀc + ρ/2 ‖c‖² in the trust region. That
is the SQP step with its multipliers regularised by 1/ρ (Wright, 1998).
"""

from dataclasses import dataclass, replace
from functools import cached_property
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from ..curvature.averaging import Averaging, GradientAverage
from ..curvature.base import Squares
from ..curvature.gauss_newton import GaussNewton
from ..linalg.operators import Selected, Vector, Weighted
from ..linalg.polyhedron import MOST_ACTIVE_SETS
from ..linalg.rounding import SINGLE, largest, nonzero
from ..linalg.trust_region import Solution
from ..problem.iterate import Iterate
from ..problem.pooling import Values
from ..runtime.change import OTHER_CONSTRAINTS, Change, Part
from ..runtime.device import to_host
from .capacity import Capacity
from .correction import POOR, Trial
from .model import SLACK, Constraints, Dual, Merit, Proposal, QuadraticModel
from .optimality import Residuals, Scales, least_squares_multipliers
from .termination import Termination

# A subproblem is done when its merit falls by less than this share from one window to the next,
# or when a full step reduces it by less than this share of what the violation costs.
STALL = 0.05
WINDOW, SLOW_WINDOW, NOISY_WINDOW = 5, 15, 30  # steps: least squares need fewest to show progress
GROWTH = 3.0  # faster would freeze a network before it is rich enough to meet the constraints
MOST_NOISY_RAISES = 6  # of ρ under an averaged gradient, whose steps shorten as ρ grows
COSTLY = 0.1  # ρ‖c‖² as a share of the loss, from which a larger ρ moves the loss
# The power of ε below which a violation is not worth any loss. Pressing on from there costs a long
# PINN run four digits of its fit, and gains none in the violation.
ALL_BUT_MET = 0.4
# A subproblem is also done after so many idle steps, or at a radius of so many roundings. Both come
# well before the status test would call the run stuck.
IDLE_STEPS, COLLAPSED = 2, 1e3
VAIN_STALLS = 5  # in a row that no larger ρ can cure: by then that is no accident


class AugmentedTerm(NamedTuple):
    """The term ρ/2 ‖c + λ/ρ‖², in which an inequality counts only while it is positive."""

    constraints: Constraints
    multipliers: Tensor
    penalty: float

    def estimate(self, values: Tensor) -> Tensor:
        """λ + ρc, which estimates the true multipliers."""
        return self.constraints.polyhedron.violations(self.multipliers + self.penalty * values)

    def change(self, values: Tensor) -> Tensor:
        """The change from the model's point, without the cancellation of a plain difference."""
        start = self.constraints.values
        before, after = self.estimate(start), self.estimate(values)
        rise = (values - start).where((before != 0) & (after != 0), (after - before) / self.penalty)
        return rise @ (before + after) / 2

    def active(self, values: Tensor) -> Tensor | None:
        """The rows that count, or None if all always do."""
        polyhedron = self.constraints.polyhedron
        if not polyhedron.has_inequalities:
            return None
        return polyhedron.is_equality | (self.estimate(values) > 0)

    def squares(self, active: Tensor | None) -> Squares:
        rows, values = self.constraints.polyhedron.rows, self.constraints.values
        if active is not None:
            rows = Selected(rows, active.nonzero()[:, 0])
        rows = Weighted(rows, rows.like.new_full([rows.height], self.penalty**0.5))
        return Squares(rows, self.residuals(values, active))

    def residuals(self, values: Tensor, active: Tensor | None) -> Tensor:
        scaled = self.penalty**0.5 * values + self.multipliers / self.penalty**0.5
        return scaled if active is None else scaled[active]


class StabilizedStep(Proposal):
    """`predicted` is the model's change in the augmented Lagrangian."""

    kind = method = "stabilized"

    def __init__(
        self,
        model: QuadraticModel,
        radius: float,
        term: AugmentedTerm,
        active: Vector,
        end: Solution,
    ) -> None:
        super().__init__(model, radius, end.step, model.constraints.linear(end.step))
        self.term, self._active, self.corrector = term, active, end.corrector
        self.predicted, self.tangential_length = end.change, end.length
        if active is not None:  # the subproblem counted a fixed set of rows, whatever their sign
            before = term.residuals(model.constraints.values, active)
            after = term.residuals(self.linear, active)
            counted = (after - before) @ (after + before) / 2
            self.predicted += (term.change(self.linear) - counted).item()

    def constraint_change(self, values: Tensor) -> Tensor:
        return self.term.change(values)

    def correction(self, end: Values) -> Tensor | None:
        """Cancel the linear model's error, in the residuals as well as the constraints."""
        if self.corrector is None or end.residuals is None:
            return None
        error = self.term.penalty**0.5 * (self.values(end) - self.linear)
        error = error if self._active is None else error[self._active]
        return self.corrector(torch.cat([end.residuals - self._expected, error]))

    @cached_property
    def _expected(self) -> Tensor:
        assert isinstance(self.model.curvature, GaussNewton)
        return self.model.curvature.linear(self.step)


def stabilized_step(model: QuadraticModel, radius: float, term: AugmentedTerm) -> StabilizedStep:
    """Solve on the active rows, and again if the step changes which those are."""
    values, rows = model.constraints.values, model.constraints.polyhedron.rows
    active, steps = term.active(values), []
    for _ in range(MOST_ACTIVE_SETS):
        gradient = model.lagrangian_gradient
        if active is not None:
            estimate = (term.multipliers + term.penalty * values) * active
            gradient = gradient + rows.apply_transpose(estimate - model.multipliers)
        solution = model.curvature.minimize_with(term.squares(active), gradient, radius)
        steps.append(StabilizedStep(model, radius, term, active, solution))
        following = term.active(steps[-1].linear)
        if active is None or following is None or torch.equal(active, following):
            break
        active = following
    return min(steps, key=lambda step: step.predicted)


class Circumstances(NamedTuple):
    """What the other parts know of the run."""

    noisy: bool
    moved: bool  # the last step was accepted
    radius: float
    idle_steps: int
    ill_conditioned: bool
    scales: Scales


@dataclass(frozen=True)
class Stabilized(Part):
    """ρ and its `raises`, λ, and the signs that the subproblem for those two is done."""

    name, reset_by = "stabilized", OTHER_CONSTRAINTS
    penalty: float = 0.0
    raises: int = 0
    multipliers: Tensor | None = None
    solved: bool = False
    merits: tuple[float, ...] = ()
    vain_stalls: int = 0
    capacity: Capacity = Capacity()

    @property
    def futile(self) -> bool:
        return self.vain_stalls >= VAIN_STALLS

    def after(self, change: Change) -> "Stabilized":
        method = super().after(change)
        if Change.PROBLEM in change:
            method = replace(method, merits=(), capacity=Capacity())
        return replace(method, vain_stalls=0) if change and method.vain_stalls else method

    def _term(self, constraints: Constraints) -> AugmentedTerm:
        zeros = torch.zeros_like(constraints.values)
        known = zeros if self.multipliers is None else self.multipliers
        return AugmentedTerm(constraints, known, self.penalty)

    def dual(self, constraints: Constraints, gradient: Tensor) -> Dual:
        estimate = self._term(constraints).estimate(constraints.values)
        of_constraints = constraints.polyhedron.rows.apply_transpose(estimate)
        return Dual(estimate, gradient + of_constraints, None)

    def averaged(
        self, point: Iterate, constraints: Constraints, average: Averaging, last: Tensor | None
    ) -> tuple[GradientAverage, Dual, Tensor, Tensor]:
        """As `Composite.averaged`. λ + ρc swings with every step, so it is not averaged."""
        point.require_finite(point.gradient, constraints.polyhedron.estimate.norms)
        updated, mean, share = average(point.gradient)
        dual = self.dual(constraints, mean + share)
        return updated, dual, point.gradient, point.gradient + dual.gradient - mean - share

    def prepare(
        self, model: QuadraticModel, circumstances: Circumstances
    ) -> tuple["Stabilized", QuadraticModel, QuadraticModel]:
        """Update ρ and λ. The second model has the best multipliers, for the termination test."""
        constraints, point, noisy = model.constraints, model.point, circumstances.noisy
        polyhedron, squares = constraints.polyhedron, model.curvature.least_squares
        violations = polyhedron.violations(constraints.values)
        size = model.curvature.size() if squares or not self.penalty else violations.new_zeros(())
        of_rows = (polyhedron.estimate.norms / polyhedron.scale).square().sum()
        vectors = model.lagrangian_gradient, model.multipliers, self._term(constraints).multipliers
        sizes = size, of_rows, largest(violations / constraints.allowed), violations.norm()
        numbers = to_host(*sizes, *map(Tensor.norm, vectors))
        curvature, trace, infeasibility, violation, gradient, estimate, stored = numbers
        # The constraints get at least as much curvature in the model as the loss has.
        balanced = curvature / (trace or 1.0)
        if not self.penalty:
            balanced = max(balanced, gradient / max(1.0, point.position_norm)) or 1.0
        penalty, multipliers, merits = max(self.penalty, balanced), self.multipliers, self.merits
        if estimate < stored / 2 and not noisy:  # λ was taken at a false stall, since left
            multipliers, merits = None, ()
        window = NOISY_WINDOW if noisy else WINDOW if squares else SLOW_WINDOW
        if circumstances.moved:
            merits = (*merits, point.loss + estimate**2 / (2 * penalty))[-2 * window :]
        method = replace(self, penalty=penalty, multipliers=multipliers, merits=merits)

        collapsed = circumstances.radius < COLLAPSED * point.precision
        solved = self.solved or circumstances.idle_steps >= IDLE_STEPS or collapsed
        if infeasibility > 1 and (solved or _stalled(merits, window, point.loss)):
            method = replace(method, solved=solved)
            method = method._next_subproblem(model, circumstances, balanced, trace, violation)
        estimated = method._term(constraints).estimate(constraints.values)
        change = polyhedron.rows.apply_transpose(estimated - model.multipliers)
        lagrangian = model.lagrangian_gradient + change
        model = replace(model, multipliers=estimated, lagrangian_gradient=lagrangian)
        if infeasibility > 1 or model.gradient is None:
            return method, model, model
        # λ + ρc magnifies the rounding of c, so a feasible point is tested with other multipliers.
        dual = least_squares_multipliers(constraints, model.gradient, estimated > 0)
        tested = QuadraticModel(point, constraints, model.gradient, *dual, model.curvature)
        return method, model, tested

    def _next_subproblem(
        self, model: QuadraticModel, run: Circumstances, balanced: float, trace: float, norm: float
    ) -> "Stabilized":
        """Update λ and raise ρ, where either can help. `trace` is that of GᵀG, and `norm` ‖c‖."""
        point, ill, scales = model.point, run.ill_conditioned, run.scales
        capacity, vain_stalls = Capacity(), self.vain_stalls
        if ill and not scales.vanished(point):  # such a loss has no fit to keep
            distance = _distance(model)
            capacity = self.capacity.after_stall(point.loss, norm, self.penalty, distance)
        may_raise = model.gradient is not None or self.raises < MOST_NOISY_RAISES
        if ill and may_raise:
            # Once the damping is down to the rounding of ρGᵀG, a larger ρ drowns the loss. In
            # float64 that comes late enough to be harmless for a loss that does not vanish.
            costly = self.penalty * norm**2 > COSTLY * abs(point.loss)
            rounded = model.curvature.damped_below(point.precision * self.penalty * trace)
            drowning = rounded and (costly or point.precision >= SINGLE)
            vain_stalls = vain_stalls + 1 if drowning else 0
            may_raise = not (drowning or costly and norm < point.precision**ALL_BUT_MET)
        method = replace(self, solved=False, merits=(), vain_stalls=vain_stalls, capacity=capacity)
        if capacity.reached:
            return method
        # Away from a stationary point, ill-conditioning makes λ + ρc no better than λ.
        if not ill or (self.solved and not run.noisy):
            method = replace(method, multipliers=model.multipliers)
        if may_raise and self.penalty * point.precision < max(balanced, scales.peak_gradient):
            method = replace(method, penalty=GROWTH * self.penalty, raises=self.raises + 1)
        return method

    def propose(
        self, model: QuadraticModel, termination: Termination, radius: float, tangential: float
    ) -> Proposal:
        term, radius = self._term(model.constraints), min(radius, tangential)
        if not termination.saddle:
            return stabilized_step(model, radius, term)
        # Follow negative curvature along the constraints, where the penalty adds none.
        (spectrum, product), gradient = termination.saddle, model.lagrangian_gradient
        step = spectrum.direction * torch.where(gradient @ spectrum.direction > 0, -radius, radius)
        solution = Solution(step, radius, ((gradient + product(step) / 2) @ step).item())
        active = term.active(model.constraints.values)
        return StabilizedStep(model, radius, term, active, solution).called("eigen")

    def merit(self, proposal: Proposal, residuals: Residuals) -> Merit:
        assert isinstance(proposal, StabilizedStep)
        point = proposal.model.point
        terms = residuals.multiplier_norm * point.position_norm
        slack = SLACK * point.precision * abs(point.loss) + point.constraint_precision * terms
        return Merit(1.0, proposal.predicted, slack)

    def after_trial(self, trial: Trial, merit: Merit, accepted: bool) -> "Stabilized":
        full = trial.proposal.model.gradient is not None and not trial.reached_boundary
        slight = -merit.predicted < STALL * self.penalty * trial.violation**2
        return replace(self, solved=full and trial.ratio > POOR and slight)


def _stalled(merits: tuple[float, ...], window: int, loss: float) -> bool:
    if len(merits) < 2 * window:
        return False
    earlier, later = fmean(merits[:window]), fmean(merits[window:])
    return earlier - later < STALL * (abs(loss) + abs(later - loss))


def _distance(model: QuadraticModel) -> float:
    """The step that would meet a typical row, as a share of the weights' norm."""
    polyhedron = model.constraints.polyhedron
    violations = polyhedron.violations(model.constraints.values)
    steps = violations * polyhedron.scale / nonzero(polyhedron.estimate.norms)
    return steps.square().mean().sqrt().item() / max(1.0, model.point.position_norm)
