"""The composite step under the adaptive rules, with the ℓ2 merit function f + μ‖c‖."""

from dataclasses import replace

from torch import Tensor

from ..hessians.diagonal import Diagonal
from ..linalg.host import to_host
from ..linalg.polyhedron import WorkingSet
from ..problem.pooling import Values
from ..steps import composite
from ..steps.composite import CompositeStep
from ..steps.correction import Measure, Trial, restore
from ..steps.model import Constraints, Model, Proposal
from .methods import Method
from .status import Assessment, least_squares_multipliers

NORMAL_SHARE = 0.8  # of the radius (Byrd and Omojokun)
GAIN_SHARE = 0.3  # of Pred that must come from the constraints (Nocedal and Wright, 18.36)


class CompositeMethod(Method):
    def dual(
        self, constraints: Constraints, gradient: Tensor, included: Tensor | None
    ) -> tuple[Tensor, Tensor, WorkingSet | None]:
        polyhedron = constraints.polyhedron
        if included is not None and polyhedron.has_inequalities:  # signs concern the whole of λ
            gradient, included = gradient - polyhedron.rows.apply_transpose(included), None
        found = least_squares_multipliers(constraints, gradient, self.state.held)
        multipliers = found.multipliers if included is None else included + found.multipliers
        return multipliers, -found.step, found.working_set

    def propose(self, model: Model, assessment: Assessment, radius: float, tangential: float) -> Proposal:
        assert model.working_set is not None
        self._keep_feasible = assessment.feasible and model.working_set.face.well_conditioned
        scaled = isinstance(model.curvature, Diagonal) and not assessment.saddle
        if scaled and assessment.feasible and model.constraints.noisy is None:
            room = min(radius, tangential)
            proposal = composite.scaled_gradient_step(model, room, None, room)
        else:
            normal = composite.normal_step(model, NORMAL_SHARE * radius).step
            room = min(tangential, composite.room_left(normal, radius))
            if saddle := assessment.saddle:
                proposal = composite.eigen_step(model, radius, normal, room, saddle.spectrum, saddle.product)
            elif scaled:
                proposal = composite.scaled_gradient_step(model, radius, normal, room)
            else:
                proposal = composite.gradient_step(model, radius, normal, room)
            proposal.radius = min(radius, proposal.normal_length + room) or radius
        self._weigh(proposal, assessment.feasible)
        return proposal

    def _weigh(self, proposal: CompositeStep, feasible: bool) -> None:
        """Choose μ, which may also fall, and find Pred."""
        model, state, point = proposal.model, self.state, proposal.model.point
        weight = state.merit_parameter or 0.0
        if len(proposal.linear):
            multipliers, gradient = to_host(model.multipliers.norm(), model.lagrangian_gradient.norm())
            needed = 0.0
            if proposal.gain > 0 and not feasible:
                needed = proposal.loss_change / ((1 - GAIN_SHARE) * proposal.gain)
            weight = max(needed, 1.1 * multipliers, 1e-2 * gradient, weight / 2, 1e-100)
        state.merit_parameter = self._weight = weight
        self.predicted = proposal.loss_change - weight * proposal.gain
        terms = weight * (proposal.violation + point.position_norm)
        self.slack = 10 * (point.precision * abs(point.loss) + point.constraint_precision * terms)

    def constraint_change(self, proposal: Proposal, values: Values, violation: float) -> float:
        assert isinstance(proposal, CompositeStep)
        return self._weight * (violation - proposal.violation)

    def finish(self, trial: Trial, measure: Measure) -> Trial:
        proposal = trial.proposal
        assert isinstance(proposal, CompositeStep)
        reachable = proposal.gain >= 0.999 * proposal.violation
        if trial.overshoot <= 1 or trial.ratio < -1 or not (self._keep_feasible or reachable):
            return trial
        restored = restore(trial, measure)
        if self._keep_feasible:  # users stop at any step, so feasibility is not traded away
            return restored if restored.infeasibility <= 1 else replace(restored, ratio=min(0.0, restored.ratio))
        return restored if restored.ratio >= min(trial.ratio, 0.75) else trial

    def blames_tangential(self, trial: Trial) -> bool:
        proposal = trial.proposal
        assert isinstance(proposal, CompositeStep)
        as_predicted = proposal.violation - trial.violation >= 0.5 * proposal.gain > 0
        return as_predicted and proposal.tangential_length > 0.1 * proposal.normal_length > 0
