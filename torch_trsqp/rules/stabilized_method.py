"""The stabilized step's merit function f + λᵀc + ρ/2 ‖c‖², and the updates of λ and ρ."""

from dataclasses import replace
from statistics import fmean

import torch
from torch import Tensor

from ..hessians.gauss_newton import GaussNewton
from ..linalg.host import largest, to_host
from ..linalg.polyhedron import WorkingSet
from ..problem.pooling import Values
from ..steps.correction import Measure, Trial
from ..steps.model import Constraints, Model, Proposal
from ..steps.stabilized import Penalty, StabilizedStep, stabilized_eigen_step, stabilized_step
from .methods import Method
from .status import Assessment, least_squares_multipliers

GROWTH = 3.0
STALL = 0.01  # the least relative fall in the merit a step
WINDOW, SLOW_WINDOW, NOISY_WINDOW = 5, 15, 30  # steps
ASCENT_RATE = 0.02  # for constraints that come from the batch


class StabilizedMethod(Method):
    # It takes many steps at much the same radius, and a rejection wastes a factorisation.
    good_ratio, growth, shrinkage = 0.6, 1.5, 2.0

    def _penalty(self, constraints: Constraints) -> Penalty:
        multipliers = self.state.penalty_multipliers
        multipliers = torch.zeros_like(constraints.offsets) if multipliers is None else multipliers
        return Penalty(constraints, multipliers, self.state.penalty)

    def dual(
        self, constraints: Constraints, gradient: Tensor, included: Tensor | None
    ) -> tuple[Tensor, Tensor, WorkingSet | None]:
        multipliers = self._penalty(constraints).pull(constraints.offsets)
        added = multipliers if included is None else multipliers - included
        return multipliers, gradient + constraints.polyhedron.rows.apply_transpose(added), None

    def _with_multipliers(self, model: Model) -> Model:
        multipliers, gradient, _ = self.dual(model.constraints, model.lagrangian_gradient, model.multipliers)
        return replace(model, multipliers=multipliers, lagrangian_gradient=gradient)

    def for_assessment(self, model: Model) -> Model:
        """λ + ρc magnifies the rounding of c, so a feasible point is judged by least squares."""
        constraints = model.constraints
        excess = constraints.polyhedron.excess(constraints.offsets)
        if model.gradient is None or largest(excess / constraints.allowed) > 1:
            return model
        found = least_squares_multipliers(constraints, model.gradient, model.multipliers > 0)
        return replace(model, multipliers=found.multipliers, lagrangian_gradient=-found.step, working_set=found.working_set)

    def prepare(self, model: Model, noisy: bool) -> Model:
        state, constraints, point = self.state, model.constraints, model.point
        penalty, polyhedron = self._penalty(constraints), constraints.polyhedron
        least_squares = isinstance(model.curvature, GaussNewton)
        excess = polyhedron.excess(constraints.offsets)
        bend, rows, slope, pull, stored, infeasibility, violation = to_host(
            model.curvature.size() if least_squares or not state.penalty else excess.new_zeros(()),
            (polyhedron.estimate.norms / polyhedron.scale).square().sum(),
            model.lagrangian_gradient.norm(),
            model.multipliers.norm(),
            penalty.multipliers.norm(),
            largest(excess / constraints.allowed),
            excess.norm(),
        )
        self._minor = least_squares and state.penalty * violation**2 < 0.01 * point.loss
        # The constraints get at least as much curvature in the model as the loss has.
        balanced = bend / (rows or 1.0)
        if not state.penalty:
            balanced = balanced or slope / max(1.0, point.position_norm) or 1.0
        if balanced > state.penalty:
            state.penalty = balanced
        self._ceiling = max(balanced, state.peak_gradient) / point.precision

        if state.noisy_rows is not None:
            ascent = penalty.multipliers.lerp(model.multipliers, ASCENT_RATE)
            state.penalty_multipliers = ascent.where(state.noisy_rows, penalty.multipliers)
        elif pull < stored / 2:  # they were taken at a false stall, which has since been left
            state.penalty_multipliers, state.merits = None, ()
        window = NOISY_WINDOW if noisy else WINDOW if least_squares else SLOW_WINDOW
        self._pull = pull
        if infeasibility > 1 and self._stalled(model, window, slope):
            self._tighten(model)
        return self._with_multipliers(model)

    def _stalled(self, model: Model, window: int, slope: float) -> bool:
        state, loss = self.state, model.point.loss
        if state.last_step is not None:
            merit = loss + self._pull**2 / (2 * state.penalty)
            state.merits = (*state.merits, merit)[-2 * window :]
        if state.inner_solved or state.idle_steps >= 2 or (state.radius or 1) < 1e3 * model.point.precision:
            return True
        if self._minor and window < NOISY_WINDOW:  # the loss will not vanish, so there is no need to wait
            window = 1
        if len(state.merits) < 2 * window:
            return False
        earlier, later = fmean(state.merits[-2 * window : -window]), fmean(state.merits[-window:])
        return earlier - later < STALL * min(window, WINDOW) * (abs(loss) + abs(later - loss))

    def _tighten(self, model: Model) -> None:
        state = self.state
        state.merits, state.inner_solved = (), False
        if state.penalty >= self._ceiling:
            return
        exact = ~state.noisy_rows if state.noisy_rows is not None else None
        if exact is None or exact.any():
            stored = self._penalty(model.constraints).multipliers
            state.penalty_multipliers = model.multipliers if exact is None else model.multipliers.where(exact, stored)
            state.penalty *= 10 if self._minor else GROWTH
            state.idle_steps = 0
            state.radius = max(state.radius or 0.0, model.point.precision**0.5 * model.point.position_norm) or None

    def propose(self, model: Model, assessment: Assessment, radius: float, tangential: float) -> Proposal:
        penalty, radius = self._penalty(model.constraints), min(radius, tangential)
        if saddle := assessment.saddle:
            proposal = stabilized_eigen_step(model, radius, penalty, saddle.spectrum, saddle.product)
        else:
            proposal = stabilized_step(model, radius, penalty)
        point, self.predicted = model.point, proposal.predicted
        terms = self._pull * point.position_norm
        self.slack = 10 * point.precision * abs(point.loss) + point.constraint_precision * terms
        return proposal

    def constraint_change(self, proposal: Proposal, values: Values, violation: float) -> float:
        assert isinstance(proposal, StabilizedStep)
        return proposal.penalty.change(proposal.offsets(values)).item()

    def finish(self, trial: Trial, measure: Measure) -> Trial:
        # A full step that gains far less than the violation costs has solved this subproblem.
        interior = trial.length < 0.5 * trial.proposal.radius and trial.ratio > 0.25
        self.state.inner_solved = interior and -self.predicted < 0.05 * self.state.penalty * trial.violation**2
        return trial
