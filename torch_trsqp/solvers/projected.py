"""A projected stochastic gradient step, preconditioned by Kronecker factors.

It serves while noise dominates and the constraints are exact, at little more than the cost of the
gradient. It works in place, frees the loss's graph at once, and evaluates the loss again only for
a probe. It has no termination test.
"""

import math

from torch import Tensor
from torch.linalg import vector_norm

from ..acceptance.criteria import ProbeTest, few_samples
from ..curvature.kronecker import Kronecker
from ..linalg.rounding import largest
from ..problem import layout
from ..problem.iterate import Iterate
from ..report import listed
from ..runtime.device import Readout, to_host
from ..steps.model import Dual
from ..steps.restoration import ProjectedState, restore_feasibility
from ..steps.retraction import CoupledManifold, Manifold, Retraction, retract_
from ..steps.separable import Separability, SeparableManifold
from .base import ILL_CONDITIONED, Assessment, Choice, Move, Solver, Switch

MANY_CORRECTIONS = 5  # a step needs more only if the reused Gram matrix has grown stale


class Projected(Solver):
    _manifold: Manifold | None = None

    def retreat(self, error: Exception) -> bool:
        """No call has tried the last step's end, so it is taken back as if it had been rejected."""
        iteration, state, parameters = self._iteration, self._state, self._parameters
        step, unmoved = state.endpoint.coarse_step, state.endpoint.is_at(parameters.position)
        if step is None or not (unmoved and self._problem.is_outside(error)):
            return False
        iteration.events.append("The last step left the closure's domain, so it is taken back.")
        parameters.stand_at(parameters.after(-step.to(parameters.dtype)))
        state.probed_radius = state.probed_radius.after_failure(iteration.reach())
        self._problem.start_again()
        iteration.point, self._manifold = None, None
        return True

    def assess(self, choice: Choice) -> Assessment | Switch:
        iteration, state, start = self._iteration, self._state, self._iteration.start
        self._point, self._reach = start, iteration.reach()
        self._separability = state.projection.separability
        constrained, self._manifold = bool(len(start.values.constraints)), None
        continues = state.endpoint.checksum is not None and state.constraints.values is not None
        new_targets = iteration.comparison.rows is not None
        unchecked = iteration.comparison.moved or new_targets or not continues
        if constrained and unchecked and iteration.longest_step and not self._restore():
            pause = state.projection.pause.after_failure(state.clock.step)
            state.projection = ProjectedState(pause=pause)
            names = listed(self._violated())
            return self._decline(f"no point that meets the constraints ({names}) is within reach")
        if constrained:
            self._manifold = self._tangent_space(unchecked)
        if state.method_choice.stabilized:
            return self._decline(ILL_CONDITIONED)
        violations = start.violations(start.values.constraints)
        sizes = Readout(largest(violations), vector_norm(violations)) if constrained else None
        whole, norm, reported = self._project_gradient()
        if self._may_end(whole, norm) and self._options.solver == "auto":
            return self._decline("the run may be at its end")
        if start.is_first_order:
            state.average = state.average.within(norm)
        violation, violation_norm = sizes.numbers if sizes else (0.0, 0.0)
        kkt = math.hypot(reported / self._parameters.loss_scale, violation_norm)
        return Assessment.at(start, violation, kkt)

    def _violated(self) -> list[str]:
        start = self._iteration.start
        slots, violations = start.values.slots, start.violations(start.values.constraints).abs()
        marks = violations >= start.constraint_precision**0.5 * largest(violations)
        return [layout.tags(slots)[name] for name in layout.marked(slots, marks)]

    def _decline(self, reason: str) -> Switch:
        """The graph has been spent, so the next solver gets the first call anew."""
        iteration, start = self._iteration, self._iteration.start
        self._parameters.stand_at(start.position)
        self._point, self._manifold = start, None
        start.release()
        iteration.point = Iterate(self._problem, start.batch).checked()
        return Switch(reason)

    def _restore(self) -> bool:
        """Go to the constraints, and say whether they were reached within the longest step."""
        start, given = self._iteration.start, (self._options.tolerance, self._iteration.generator)
        end, self._separability = restore_feasibility(start, self._separability, *given)
        if end is None:
            return False
        distance = self._parameters.in_own_units(end.position - start.position).norm().item()
        if distance > (longest := self._reach.longest):
            return False
        self._point, self._reach = end, self._reach._replace(longest=longest - distance)
        if end is not start:
            start.release()
        if end.batch is not start.batch:  # it is without the loss
            self._point = Iterate(self._problem, start.batch).checked()
        return True

    def _tangent_space(self, unchecked: bool) -> Manifold:
        iteration, state, point = self._iteration, self._state, self._point
        # Weights that start at zero show their rows only after the first step.
        check = not self._separability.known or self._problem.verify or state.average.steps == 1
        active, probe = state.projection.active, iteration.generator if check else None
        self._separability, rows = self._separability.manifold(
            point, active, self._options.tolerance, probe
        )
        if rows is None:
            constraints = iteration.linearize(point, preconditioned=True, estimated=False)
            state.method_choice = state.method_choice.after_feasible()
            return CoupledManifold(point, constraints, active)
        if unchecked or check:
            state.jacobian = state.jacobian.rescaled(rows.norms, frozen=False)
        return rows

    def _project_gradient(self) -> list[float]:
        """The norms of the loss's gradient, and of the Lagrangian's as used and as reported."""
        state, parameters, manifold = self._state, self._parameters, self._manifold
        self._gradient = gradient = self._point.last_gradient()
        whole = vector_norm(parameters.in_own_units(gradient))
        self._latest = multipliers = self._point.values.constraints  # empty without a manifold
        if manifold is not None:
            self._latest = multipliers = manifold.tangent_(gradient)
            if (before := state.constraints.multipliers) is not None:
                multipliers = before.lerp(multipliers, state.average.weight(Kronecker.averaging))
            multipliers = manifold.release(multipliers)
        self._multipliers = multipliers
        norm = whole if manifold is None else vector_norm(parameters.in_own_units(gradient))
        reported = vector_norm(parameters.as_reported(gradient)) if parameters.units else norm
        return to_host(whole, norm, reported)

    def _may_end(self, whole: float, norm: float) -> bool:
        state, point, mean = self._state, self._point, self._state.average.mean
        if not math.isfinite(norm):
            point.require_finite(self._gradient, self._multipliers)
        state.scales = state.scales.including(point.loss, point.position_norm, whole)
        if point.is_first_order:  # its multipliers will move on
            return False
        chosen = (self._options.tolerance or 0.0) * self._parameters.loss_scale
        small = chosen or state.scales.small_gradient(point, whole)
        stationary = norm <= small and (mean is None or mean.norm().item() <= small)
        return stationary or state.scales.unbounded(point)

    def advance(self, assessment: Assessment) -> Move:
        iteration, state, point = self._iteration, self._state, self._point
        if not iteration.longest_step:
            return Move.staying(point, self._multipliers)
        state.probed_radius = state.probed_radius.started(self._options.radius, point)
        test = ProbeTest(state, state.average, iteration.limits, self._reach, point.is_first_order)
        test.review(self._gradient, state.endpoint.coarse_step)
        step = self._direction(radius := test.tangential_radius())
        end = self._retract(step)
        active = self._manifold.active if self._manifold else None
        self._manifold = None  # it is as large as the weights, and a probe needs the room
        end = self._accepted(test, step, end)
        state.average = state.average.absorbing(self._gradient, Kronecker.averaging)
        state.projection = ProjectedState(self._separability, active)
        move = Move.staying(point, self._multipliers, radius)._replace(kind="gradient", frugal=True)
        if end is not None:
            move = move._replace(step=step, loss=end.loss, constraints=end.values.constraints)
            return move._replace(accepted=True, corrected=end.corrections > 0)
        restored = point is not iteration.start
        return move._replace(kind="restoration", accepted=True) if restored else move

    def _direction(self, radius: float) -> Tensor:
        state, shapes, gradient = self._state, self._parameters.shapes, self._gradient
        factors = state.hessian.get(Kronecker.name, Kronecker.state).including(gradient, shapes)
        state.hessian = {Kronecker.name: factors}
        direction = factors.direction_(state.average.preview(gradient, Kronecker.averaging), shapes)
        length = vector_norm(direction).clamp_(min=len(direction) ** 0.5)
        return direction.div_(length.div_(-radius))

    def _retract(self, step: Tensor) -> Retraction | None:
        """Make the step feasible in place, or return None."""
        state, point, manifold = self._state, self._point, self._manifold
        if manifold is None:
            return Retraction(point.values, None, 0)
        batch = point.batch.for_constraints() or few_samples(point, state.average.steps)
        end = retract_(step, manifold, batch)
        if end is None or end.corrections > MANY_CORRECTIONS:
            state.jacobian = state.jacobian.without_gram()
        if end is None:
            self._separability = Separability()  # what it knew may be the cause
        elif isinstance(manifold, SeparableManifold):
            self._separability = self._separability.after(manifold)
        return end

    def _accepted(self, test: ProbeTest, step: Tensor, end: Retraction | None) -> Retraction | None:
        point, due = self._point, test.is_due
        # After a repeated batch the loss is measured too, since the noise may have ended.
        repeated = not (self._iteration.comparison.changed or point.batch.partial)
        if end and end.loss is None and (due or repeated):
            values = point.values_at(step)
            end = end._replace(values=values, loss=values.loss.item())
        if not end or not math.isfinite(end.loss or 0.0) or self._reach.is_exceeded(step):
            test.shrink()
            return None
        dual = Dual(self._latest, self._gradient, None)
        return end if not due or test.probe(point, step, dual, end.values) else None
