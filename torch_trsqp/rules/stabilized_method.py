"""The stabilized step's merit function f + λᵀc + ρ/2 ‖c‖², and the updates of λ and ρ."""

from dataclasses import replace
from statistics import fmean

import torch
from torch import Tensor

from ..hessians.gauss_newton import GaussNewton
from ..linalg.host import largest, to_host
from ..linalg.polyhedron import WorkingSet
from ..steps.correction import Measure, Trial
from ..steps.model import Constraints, Model, Proposal
from ..steps.stabilized import Penalty, stabilized_eigen_step, stabilized_step
from .methods import Method
from .status import Assessment, least_squares_multipliers

STALL = 0.05  # the least relative fall in the merit from one window to the next
WINDOW, SLOW_WINDOW, NOISY_WINDOW = 5, 15, 30  # steps
MINOR = 0.01  # ρ‖c‖² as a share of the loss, below which the loss is taken not to vanish
MOST_NOISY_RAISES = 6  # of ρ, under an averaged gradient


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

    def prepare(self, model: Model, noisy: bool) -> Model:
        state, constraints, point = self.state, model.constraints, model.point
        polyhedron, squares = constraints.polyhedron, isinstance(model.curvature, GaussNewton)
        excess = polyhedron.excess(constraints.offsets)
        bend, rows, slope, self._pull, stored, self._infeasibility, violation = to_host(
            model.curvature.size() if squares or not state.penalty else excess.new_zeros(()),
            (polyhedron.estimate.norms / polyhedron.scale).square().sum(),
            model.lagrangian_gradient.norm(),
            model.multipliers.norm(),
            self._penalty(constraints).multipliers.norm(),
            largest(excess / constraints.allowed),
            excess.norm(),
        )
        # The constraints get at least as much curvature in the model as the loss has.
        balanced = bend / (rows or 1.0)
        if not state.penalty:
            balanced = max(balanced, slope / max(1.0, point.position_norm)) or 1.0
        state.penalty = max(state.penalty, balanced)
        if self._pull < stored / 2 and not noisy:  # λ was taken at a false stall, since left
            state.penalty_multipliers, state.merits = None, ()

        minor = squares and not noisy and state.penalty * violation**2 < MINOR * point.loss
        window = NOISY_WINDOW if noisy else 1 if minor else WINDOW if squares else SLOW_WINDOW
        if self._infeasibility > 1 and self._stalled(model, window):
            ceiling = max(balanced, state.peak_gradient) / point.precision
            capped = model.gradient is None and state.raises >= MOST_NOISY_RAISES
            self._tighten(model, 1 if capped or state.penalty > ceiling else 10 if minor else 3)
        multipliers, gradient, _ = self.dual(
            constraints, model.lagrangian_gradient, model.multipliers
        )
        return replace(model, multipliers=multipliers, lagrangian_gradient=gradient)

    def _stalled(self, model: Model, window: int) -> bool:
        state, loss = self.state, model.point.loss
        if state.last_step is not None:
            merit = loss + self._pull**2 / (2 * state.penalty)
            state.merits = (*state.merits, merit)[-2 * max(window, WINDOW) :]
        collapsed = state.radius is not None and state.radius < 1e3 * model.point.precision
        if state.inner_solved or state.idle_steps >= 2 or collapsed:
            return True
        if len(state.merits) < 2 * window:
            return False
        earlier, later = fmean(state.merits[-2 * window : -window]), fmean(state.merits[-window:])
        return earlier - later < STALL * min(1, window / WINDOW) * (abs(loss) + abs(later - loss))

    def _tighten(self, model: Model, factor: float) -> None:
        """λ ← λ + ρc, and then ρ ← factor ρ."""
        state, point = self.state, model.point
        state.merits, state.inner_solved, state.penalty_multipliers = (), False, model.multipliers
        if state.ill_conditioned and state.noisy_rows is not None:
            # These are conditions at points that change, and a multiplier belongs to its point.
            state.penalty_multipliers = model.multipliers * ~state.noisy_rows
        if factor > 1:
            state.penalty, state.raises, state.idle_steps = (
                factor * state.penalty,
                state.raises + 1,
                0,
            )
            state.radius = max(state.radius or 1.0, point.precision**0.5 * point.position_norm)

    def for_assessment(self, model: Model) -> Model:
        """λ + ρc magnifies the rounding of c, so a feasible point is judged by least squares."""
        if model.gradient is None or self._infeasibility > 1:
            return model
        found = least_squares_multipliers(model.constraints, model.gradient, model.multipliers > 0)
        return replace(
            model,
            multipliers=found.multipliers,
            lagrangian_gradient=-found.step,
            working_set=found.working_set,
        )

    def propose(
        self, model: Model, assessment: Assessment, radius: float, tangential: float
    ) -> Proposal:
        penalty, radius = self._penalty(model.constraints), min(radius, tangential)
        if saddle := assessment.saddle:
            proposal = stabilized_eigen_step(
                model, radius, penalty, saddle.spectrum, saddle.product
            )
        else:
            proposal = stabilized_step(model, radius, penalty)
        point, self.predicted = model.point, proposal.predicted
        terms = self._pull * point.position_norm
        self.slack = 10 * point.precision * abs(point.loss) + point.constraint_precision * terms
        return proposal

    def finish(self, trial: Trial, measure: Measure) -> Trial:
        # A full step that gains far less than the violation costs has solved this subproblem.
        judged = trial.proposal.model.gradient is not None and trial.ratio > 0.25
        gains_little = -self.predicted < 0.05 * self.state.penalty * trial.violation**2
        self.state.inner_solved = (
            judged and gains_little and trial.length < trial.proposal.radius / 2
        )
        return trial
