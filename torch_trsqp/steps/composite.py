"""The composite step (Byrd and Omojokun): a normal step toward feasibility, then a tangential one.

The merit function is f + μ‖c‖, and corrections bring a trial point back to the constraints.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..curvature.averaging import Averaging, GradientAverage
from ..curvature.base import Preconditioner
from ..curvature.gauss_newton import GaussNewton
from ..linalg.krylov import Product
from ..linalg.polyhedron import MOST_ACTIVE_SETS, WorkingSet
from ..linalg.trust_region import clip
from ..problem.iterate import Iterate
from ..problem.pooling import Values
from ..runtime.change import OTHER_CONSTRAINTS, Part
from ..runtime.device import to_host
from .active_set import slack_after, tangential_within_bounds
from .correction import GOOD, HOPELESS, Measure, Trial, correct_to_feasibility
from .model import SLACK, Constraints, Dual, Merit, Proposal, QuadraticModel
from .optimality import Residuals, least_squares_multipliers
from .termination import Saddle, Termination

EASING = 10  # of a damping that proves needless for its rows. At zero, the others would return.
NORMAL_SHARE = 0.8  # of the radius (Byrd and Omojokun)
REDUCTION_SHARE = 0.3  # of Pred that must come from the constraints (Nocedal and Wright, ch. 18)
OVER_MULTIPLIERS = 1.1  # the merit function is exact only if μ > ‖λ‖
LEAST_PENALTY = 1e-100  # so that the violation counts even where there is no loss
REACHABLE = 0.999  # of the violation: a step that would remove so much was not cut short
FAIR = 0.5  # a normal step that achieves this share of its prediction has done its job
INCIDENTAL = 0.1  # of the normal step: so short a tangential one is not what the ratio measures


class CompositeStep(Proposal):
    """`loss_change` is gᵀs + ½ sᵀHs, `violation` is ‖c‖, and `reduction` is ‖c‖ − ‖c + G s‖."""

    kind, method = "gradient", "composite"

    def __init__(
        self,
        model: QuadraticModel,
        radius: float,
        normal: Tensor,
        step: Tensor,
        loss_change: Tensor,
        working_set: WorkingSet,
        linear: Tensor | None = None,
    ) -> None:
        constraints, self.working_set = model.constraints, working_set
        linear = constraints.linear(step) if linear is None else linear
        super().__init__(model, radius, step, linear)
        self._violation, remaining = map(constraints.violation, (constraints.values, linear))
        lengths = normal.norm(), (step - normal).norm()
        scalars = to_host(loss_change, self._violation, *lengths, remaining)
        self.loss_change, self.violation, self.normal_length, self.tangential_length, left = scalars
        self.reduction = self.violation - left

    def constraint_change(self, values: Tensor) -> Tensor:
        return self.model.constraints.violation(values) - self._violation

    def correction(self, end: Values) -> Tensor | None:
        """d = −G⁺(c(x + s) − c − G s), and for a sum of squares the like for its residuals."""
        update = self._cancel(self.values(end), self.linear) if len(self.linear) else None
        if self.corrector is None:
            return update
        curvature = self.model.curvature
        assert isinstance(curvature, GaussNewton) and end.residuals is not None
        update = torch.zeros_like(self.step) if update is None else update
        return update + self.corrector(end.residuals - curvature.linear(self.step - update))

    def restoration(self, end: Values) -> Tensor:
        """A further step toward c = 0 itself, on the same factorisation."""
        return self._cancel(self.values(end), torch.zeros_like(self.linear))

    def _cancel(self, values: Tensor, aim: Tensor) -> Tensor:
        polyhedron, working_set = self.model.constraints.polyhedron, self.working_set
        error = values - polyhedron.violations(aim)
        if working_set.mask is None:
            return working_set.nearest(None, error).step
        # Rows of the working set stay on their bound, and any other may reach its own.
        target = working_set.nearest(None, values - aim).step
        return polyhedron.project(target, error, guess=working_set.mask).step


def normal_step(model: QuadraticModel, radius: float, damped: bool = True) -> tuple[Tensor, float]:
    """Minimise the linearised violation within the radius. Returns the step and its length.

    Without `damped` the shortest step to feasibility is only cut short, as in the paper.
    """
    polyhedron, values = model.constraints.polyhedron, model.constraints.values
    nearest = polyhedron.project(None, values)
    length, damping = nearest.step.norm().item(), 0.0
    if damped and length > radius > 0:
        for _ in range(MOST_ACTIVE_SETS if polyhedron.has_inequalities else 1):
            rows, previous = nearest.working_set, damping
            damping = rows.projector.damping_for(rows.take(values), radius) or previous / EASING
            if damping == previous:
                break
            nearest = polyhedron.project(None, values, damping=damping, guess=rows.mask)
    return clip(nearest.step, radius), min(length, radius)


def _after(model: QuadraticModel, normal: Tensor, product: Product) -> tuple[Tensor, Tensor]:
    """The model's gradient and change after the normal step."""
    start = model.lagrangian_gradient if model.gradient is None else model.gradient
    image = product(normal) if len(model.constraints.values) else torch.zeros_like(normal)
    image = image.nan_to_num(0.0, 0.0, 0.0)
    return start + image, (start + image / 2) @ normal


def gradient_step(
    model: QuadraticModel, radius: float, normal: Tensor, room: float, negligible: bool = False
) -> CompositeStep:
    """Minimise the model over tangential steps no longer than `room`.

    A `negligible` normal step is not worth a Hessian product.
    """
    product = torch.zeros_like if negligible else model.curvature.product
    gradient, change = _after(model, normal, product)
    if model.constraints.polyhedron.has_inequalities:
        tangential, working_set = tangential_within_bounds(model, normal, gradient, room)
    else:
        working_set = model.constraints.polyhedron.working_set()
        tangential = model.curvature.minimize(gradient, normal, working_set.projector, room)
    step, change = normal + tangential.step, change + tangential.change
    proposal = CompositeStep(model, radius, normal, step, change, working_set)
    proposal.corrector = tangential.corrector
    return proposal


def eigen_step(
    model: QuadraticModel, radius: float, normal: Tensor, room: float, saddle: Saddle
) -> CompositeStep:
    """Follow the direction of negative curvature, downhill, for the length `room`."""
    assert model.working_set is not None
    spectrum, product = saddle
    gradient, change = _after(model, normal, product)
    tangential = spectrum.direction * torch.where(gradient @ spectrum.direction > 0, -room, room)
    curvature = spectrum.smallest * room**2
    if model.constraints.polyhedron.has_inequalities:
        project, slack = model.constraints.polyhedron.project, slack_after(model, normal)
        ways = [clip(project(way, slack).step, room) for way in (tangential, -tangential)]
        tangential = min(ways, key=lambda way: ((gradient + product(way) / 2) @ way).item())
        curvature = (tangential @ product(tangential)).item()
    change = change + gradient @ tangential + curvature / 2
    step = normal + tangential
    return CompositeStep(model, radius, normal, step, change, model.working_set).called("eigen")


def scaled_gradient_step(
    model: QuadraticModel, radius: float, normal: Tensor | None, room: float
) -> CompositeStep:
    """The preconditioned gradient step, projected on the linearised constraints.

    From a feasible point `normal` is None, and one projection does for both parts.
    """
    assert isinstance(model.curvature, Preconditioner) and model.working_set is not None
    constraints, polyhedron = model.constraints, model.constraints.polyhedron
    target = clip(-model.curvature.solve(model.lagrangian_gradient), room)
    rows = model.working_set
    values = constraints.values if normal is None else slack_after(model, normal)
    # Rows with a multiplier stay on their bound, or noise would release them at every other step.
    step = rows.nearest(target, values).step
    if rows.mask is not None:
        step, multipliers, _ = polyhedron.project(step, values)
        rows = polyhedron.working_set(rows.mask | (multipliers > 0))
    if constraints.noisy is not None:  # a faded row would send the step far to reach its bound
        step = clip(step, room)
    change = model.lagrangian_gradient @ step / 2
    if normal is not None:
        return CompositeStep(model, radius, normal, clip(normal + step, radius), change, rows)
    linear = None if polyhedron.has_inequalities else torch.zeros_like(values)
    return CompositeStep(model, radius, torch.zeros_like(step), step, change, rows, linear)


def restoration_step(model: QuadraticModel, radius: float, step: Tensor) -> CompositeStep:
    """A step that only tries to leave a stationary point of the violation."""
    rows = model.constraints.polyhedron.working_set(model.constraints.values > 0)
    return CompositeStep(model, radius, step, step, step.new_zeros(()), rows).called("restoration")


@dataclass(frozen=True)
class Composite(Part):
    """μ, and the working set of the last accepted step."""

    name, reset_by = "composite", OTHER_CONSTRAINTS
    penalty: float | None = None
    active: Tensor | None = None

    def dual(self, constraints: Constraints, gradient: Tensor) -> Dual:
        return least_squares_multipliers(constraints, gradient, self.active)

    def averaged(
        self, point: Iterate, constraints: Constraints, average: Averaging, last: Tensor | None
    ) -> tuple[GradientAverage, Dual, Tensor, Tensor]:
        """`dual` for the averaged gradient, given the `last` multipliers.

        Also what this batch added to the average, and its Lagrangian gradient. Here they are one:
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
        self, model: QuadraticModel, termination: Termination, radius: float, tangential: float
    ) -> Proposal:
        """A step within `radius`, of which at most `tangential` is spent on the loss."""
        feasible, saddle = termination.residuals.feasible, termination.saddle
        scaled = isinstance(model.curvature, Preconditioner) and not saddle
        if scaled and feasible and model.constraints.noisy is None:
            room = min(radius, tangential)
            return scaled_gradient_step(model, room, None, room)
        # An estimate deserves no longer a step than the noisy loss does.
        estimated = feasible and model.constraints.noisy is not None
        most = min(NORMAL_SHARE * radius, tangential if estimated else radius)
        normal, length = normal_step(model, most)
        room = min(tangential, (radius**2 - length**2) ** 0.5)
        if saddle:
            proposal = eigen_step(model, radius, normal, room, saddle)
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
        point, penalty = proposal.model.point, self.penalty or 0.0
        if len(proposal.linear):
            penalty = max(OVER_MULTIPLIERS * residuals.multiplier_norm, penalty / 2, LEAST_PENALTY)
            if proposal.reduction > 0 and not residuals.feasible:
                needed = proposal.loss_change / ((1 - REDUCTION_SHARE) * proposal.reduction)
                penalty = max(needed, penalty)
        terms = penalty * (proposal.violation + point.position_norm)
        slack = SLACK * (point.precision * abs(point.loss) + point.constraint_precision * terms)
        return Merit(penalty, proposal.loss_change - penalty * proposal.reduction, slack)

    def finish(self, trial: Trial, measure: Measure, feasible: bool) -> Trial:
        """Correct on to feasibility. A trial that must not be accepted gets a ratio of zero."""
        proposal = trial.proposal
        assert isinstance(proposal, CompositeStep)
        if feasible:  # Users stop at any step, so feasibility is never traded away.
            trial = correct_to_feasibility(trial, measure, proposal.restoration)
            return replace(trial, ratio=min(0.0, trial.ratio)) if trial.infeasibility > 1 else trial
        trial = _with_credit(trial)
        if proposal.reduction < REACHABLE * proposal.violation or trial.ratio < HOPELESS:
            return trial
        restored = _with_credit(correct_to_feasibility(trial, measure, proposal.restoration))
        return restored if restored.ratio >= min(trial.ratio, GOOD) else trial

    def after_trial(self, trial: Trial, merit: Merit, accepted: bool) -> "Composite":
        assert isinstance(trial.proposal, CompositeStep)
        active = trial.proposal.working_set.mask if accepted else self.active
        return Composite(merit.penalty, active)


def _with_credit(trial: Trial) -> Trial:
    """The loss's model may fail along a long normal step, which has to be taken anyway."""
    proposal = trial.proposal
    assert isinstance(proposal, CompositeStep)
    ratio = -trial.constraint_change / proposal.reduction if proposal.reduction > 0 else 0.0
    if not ratio >= FAIR:
        return trial
    if proposal.tangential_length > INCIDENTAL * proposal.normal_length:
        return replace(trial, normal_was_good=True)
    return replace(trial, ratio=max(trial.ratio, ratio)) if trial.finite else trial
