"""The composite step under the adaptive rules, with the ℓ2 merit function f + μ‖c‖."""

from collections.abc import Callable
from dataclasses import replace

from torch import Tensor

from ..hessians.diagonal import Diagonal, average_gradient
from ..problem.point import Point
from ..steps import composite
from ..steps.composite import CompositeStep
from ..steps.correction import Measure, Trial, restore
from ..steps.model import Constraints, Model, Proposal
from .methods import Dual, Method
from .residuals import Residuals, least_squares_multipliers
from .status import Assessment

NORMAL_SHARE = 0.8  # of the radius (Byrd and Omojokun)
GAIN_SHARE = 0.3  # of Pred that must come from the constraints (as in Nocedal and Wright, ch. 18)


class CompositeMethod(Method):
    def dual(self, constraints: Constraints, gradient: Tensor) -> Dual:
        found = least_squares_multipliers(constraints, gradient, self.state.held)
        return Dual(found.multipliers, -found.step, found.working_set)

    def averaged_dual(
        self, point: Point, constraints: Constraints, review: Callable[[Tensor], None]
    ) -> Dual:
        # Averaging the Lagrangian's gradient, not the loss's, carries it along the constraints.
        state, polyhedron = self.state, constraints.polyhedron
        latest = point.lagrangian_gradient(state.multipliers)
        point.require_finite(latest, polyhedron.estimate.norms)
        review(latest)
        mean, share = average_gradient(state, latest)
        included = None if state.multipliers is None else state.multipliers * polyhedron.scale
        if included is not None and polyhedron.has_inequalities:  # signs concern the whole of λ
            mean, included = mean - polyhedron.rows.apply_transpose(included), None
        found = self.dual(constraints, mean)
        state.mean_gradient = found.gradient
        multipliers = found.multipliers if included is None else included + found.multipliers
        return Dual(multipliers, found.gradient + share, found.working_set)

    def propose(
        self, model: Model, assessment: Assessment, radius: float, tangential: float
    ) -> Proposal:
        self._feasible = assessment.residuals.feasible
        scaled = isinstance(model.curvature, Diagonal) and not assessment.saddle
        if scaled and self._feasible and model.constraints.noisy is None:
            room = min(radius, tangential)
            proposal = composite.scaled_gradient_step(model, room, None, room)
        else:
            normal, length = composite.normal_step(model, NORMAL_SHARE * radius)
            room = min(tangential, (radius**2 - length**2) ** 0.5)
            if saddle := assessment.saddle:
                proposal = composite.eigen_step(
                    model, radius, normal, room, saddle.spectrum, saddle.product
                )
            elif scaled:
                proposal = composite.scaled_gradient_step(model, radius, normal, room)
            else:
                negligible = self._feasible and length <= model.point.precision**0.5 * room
                proposal = composite.gradient_step(model, radius, normal, room, negligible)
            proposal.radius = min(radius, proposal.normal_length + room) or radius
        self._weigh(proposal, assessment.residuals)
        return proposal

    def _weigh(self, proposal: CompositeStep, residuals: Residuals) -> None:
        """Choose μ, which may also fall, and find Pred."""
        state, point = self.state, proposal.model.point
        weight = state.merit_parameter or 0.0
        if len(proposal.linear):
            needed = 0.0
            if proposal.gain > 0 and not residuals.feasible:
                needed = proposal.loss_change / ((1 - GAIN_SHARE) * proposal.gain)
            weight = max(
                needed, 1.1 * residuals.forces, 1e-2 * residuals.optimality, weight / 2, 1e-100
            )
        state.merit_parameter = self.weight = weight
        self.predicted = proposal.loss_change - weight * proposal.gain
        terms = weight * (proposal.violation + point.position_norm)
        self.slack = 10 * (point.precision * abs(point.loss) + point.constraint_precision * terms)

    def finish(self, trial: Trial, measure: Measure) -> Trial:
        proposal = trial.proposal
        assert isinstance(proposal, CompositeStep)
        trial = self._with_credit(trial)
        reachable = proposal.gain >= 0.999 * proposal.violation
        if trial.overshoot <= 1 or trial.ratio < -1 or not (self._feasible or reachable):
            return trial
        restored = self._with_credit(restore(trial, measure))
        if not self._feasible:
            return restored if restored.ratio >= min(trial.ratio, self.good_ratio) else trial
        # Users stop at any step, so feasibility is never traded away.
        if restored.infeasibility > 1:
            return replace(restored, ratio=min(0.0, restored.ratio))
        return restored

    def _with_credit(self, trial: Trial) -> Trial:
        """The loss's model may fail along a long normal step, which has to be taken anyway."""
        earned = trial.finite and _mostly_normal(trial) and _normal_ratio(trial) >= 0.5
        if earned and not self._feasible:
            return replace(trial, ratio=max(trial.ratio, _normal_ratio(trial)))
        return trial

    def blames_tangential(self, trial: Trial) -> bool:
        return not self._feasible and _normal_ratio(trial) >= 0.5 and not _mostly_normal(trial)


def _mostly_normal(trial: Trial) -> bool:
    assert isinstance(trial.proposal, CompositeStep)
    return trial.proposal.tangential_length <= 0.1 * trial.proposal.normal_length


def _normal_ratio(trial: Trial) -> float:
    """The fall in the violation, over the fall that was predicted."""
    assert isinstance(trial.proposal, CompositeStep)
    return -trial.constraint_change / trial.proposal.gain if trial.proposal.gain > 0 else 0.0
