"""The composite step under the adaptive rules, with the ℓ2 merit function f + μ‖c‖."""

from dataclasses import dataclass, replace
from itertools import islice

from torch import Tensor

from ..curvature.base import Averaging, GradientAverage, Shape
from ..linalg.corrections import Anderson, corrections
from ..problem.iterate import Point
from ..runtime.change import OTHER_CONSTRAINTS, Part
from .composite import CompositeStep, eigen_step, gradient_step, normal_step, scaled_gradient_step
from .correction import (
    GOOD,
    HOPELESS,
    MOST_RESTORATIONS,
    RESTORATIONS_MIXED,
    Measure,
    Trial,
    attempt,
)
from .model import SLACK, Constraints, Dual, Merit, Model, Proposal
from .optimality import Residuals, least_squares_multipliers
from .termination import Termination

NORMAL_SHARE = 0.8  # of the radius (Byrd and Omojokun)
GAIN_SHARE = 0.3  # of Pred that must come from the constraints (as in Nocedal and Wright, ch. 18)
OVER_FORCES = 1.1  # the merit function is exact only if μ > ‖λ‖
LEAST_WEIGHT = 1e-100  # so that the violation counts even where there is no loss
REACHABLE = 0.999  # of the violation: a step that would remove so much was not cut short
FAIR = 0.5  # a normal step that gains this share of its prediction has done its job
INCIDENTAL = 0.1  # of the normal step: so short a tangential one is not what the ratio measures


@dataclass(frozen=True)
class Composite(Part):
    """μ, and the rows that the last accepted step held on their bounds."""

    name, reset_by = "composite", OTHER_CONSTRAINTS
    weight: float | None = None
    held: Tensor | None = None

    def dual(self, constraints: Constraints, gradient: Tensor) -> Dual:
        return least_squares_multipliers(constraints, gradient, self.held)

    def averaged(
        self, point: Point, constraints: Constraints, average: Averaging, last: Tensor | None
    ) -> tuple[GradientAverage, Dual, Tensor, Tensor]:
        """`dual` for the averaged gradient, given the `last` multipliers.

        Also what this batch added to the average, and its Lagrangian gradient. Here the two are one:
        averaging the Lagrangian's gradient, not the loss's, carries it along the constraints.
        """
        polyhedron, latest = constraints.polyhedron, point.lagrangian_gradient(last)
        point.require_finite(latest, polyhedron.estimate.norms)
        updated, mean, share = average(latest)
        included = None if last is None else last * polyhedron.scale
        if included is not None and polyhedron.has_inequalities:  # signs concern the whole of λ
            mean, included = mean - polyhedron.rows.apply_transpose(included), None
        dual = self.dual(constraints, mean)
        multipliers = dual.multipliers if included is None else included + dual.multipliers
        averaged = Dual(multipliers, dual.gradient + share, dual.working_set)
        return updated.recentred(dual.gradient), averaged, latest, latest

    def propose(
        self, model: Model, termination: Termination, radius: float, tangential: float
    ) -> Proposal:
        """A step within `radius`, of which at most `tangential` is spent on the loss."""
        feasible, saddle = termination.residuals.feasible, termination.saddle
        scaled = isinstance(model.curvature, Shape) and not saddle
        if scaled and feasible and model.constraints.noisy is None:
            room = min(radius, tangential)
            proposal = scaled_gradient_step(model, room, None, room)
        else:
            # An estimate deserves no longer a step than the noisy loss does.
            estimated = feasible and model.constraints.noisy is not None
            most = min(NORMAL_SHARE * radius, tangential if estimated else radius)
            normal, length = normal_step(model, most)
            room = min(tangential, (radius**2 - length**2) ** 0.5)
            if saddle:
                proposal = eigen_step(model, radius, normal, room, *saddle)
            elif scaled:
                proposal = scaled_gradient_step(model, radius, normal, room)
            else:
                negligible = feasible and length <= model.point.precision**0.5 * room
                proposal = gradient_step(model, radius, normal, room, negligible)
            proposal.radius = min(radius, proposal.normal_length + room) or radius
        return proposal

    def merit(self, proposal: Proposal, residuals: Residuals) -> Merit:
        """μ may also fall, by half a step."""
        assert isinstance(proposal, CompositeStep)
        point, weight = proposal.model.point, self.weight or 0.0
        if len(proposal.linear):
            needed = 0.0
            if proposal.gain > 0 and not residuals.feasible:
                needed = proposal.loss_change / ((1 - GAIN_SHARE) * proposal.gain)
            weight = max(needed, OVER_FORCES * residuals.forces, weight / 2, LEAST_WEIGHT)
        terms = weight * (proposal.violation + point.position_norm)
        slack = SLACK * (point.precision * abs(point.loss) + point.constraint_precision * terms)
        return Merit(weight, proposal.loss_change - weight * proposal.gain, slack)

    def finish(self, trial: Trial, measure: Measure, feasible: bool) -> Trial:
        """Correct on to feasibility. A trial that must not be accepted gets a ratio of zero."""
        proposal = trial.proposal
        assert isinstance(proposal, CompositeStep)
        if feasible:  # Users stop at any step, so feasibility is never traded away.
            trial = correct_to_feasibility(trial, measure)
            return replace(trial, ratio=min(0.0, trial.ratio)) if trial.infeasibility > 1 else trial
        trial = _with_credit(trial)
        if proposal.gain < REACHABLE * proposal.violation or trial.ratio < HOPELESS:
            return trial
        restored = _with_credit(correct_to_feasibility(trial, measure))
        return restored if restored.ratio >= min(trial.ratio, GOOD) else trial

    def after_trial(self, trial: Trial, merit: Merit, accepted: bool) -> "Composite":
        assert isinstance(trial.proposal, CompositeStep)
        return Composite(merit.weight, trial.proposal.working_set.mask if accepted else self.held)


def _with_credit(trial: Trial) -> Trial:
    """The loss's model may fail along a long normal step, which has to be taken anyway."""
    proposal = trial.proposal
    assert isinstance(proposal, CompositeStep)
    ratio = -trial.constraint_change / proposal.gain if proposal.gain > 0 else 0.0
    if not ratio >= FAIR:
        return trial
    if proposal.tangential_length > INCIDENTAL * proposal.normal_length:
        return replace(trial, normal_was_good=True)
    return replace(trial, ratio=max(trial.ratio, ratio)) if trial.finite else trial


def correct_to_feasibility(first: Trial, measure: Measure) -> Trial:
    """The chord method. The loss is evaluated only at the end, where the constraints allow."""
    proposal, point = first.proposal, first.proposal.model.point
    assert isinstance(proposal, CompositeStep)
    if first.ratio < HOPELESS or first.overshoot <= 1:
        return first
    mixer, best, batch = Anderson(RESTORATIONS_MIXED), first, point.batch.for_constraints()

    def corrected(step: Tensor, trial: Trial) -> Tensor:
        return mixer.advance(step, proposal.restoration(trial.values))

    def cheaply(step: Tensor) -> Trial:
        return attempt(proposal, step, point.values_at(step, batch)) if batch else measure(step)

    trials = corrections(first.step, first, cheaply, corrected, MOST_RESTORATIONS)
    for _, trial in islice(trials, 1, None):
        if not (trial.finite and trial.violation < best.violation):
            break
        at_rounding = trial.infeasibility <= 1 and trial.violation > best.violation / 2
        if (best := trial).overshoot <= 1 or at_rounding:  # where the goal is out of reach
            break
    best = measure(best.step) if batch and best is not first else best
    return replace(best, corrected=True) if best is not first and best.finite else first
