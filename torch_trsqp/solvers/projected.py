"""A projected stochastic gradient step, preconditioned by Kronecker factors.

It serves while noise dominates and the constraints are exact, at little more than the cost of the
gradient. It works in place, frees the loss's graph at once, and evaluates the loss again only for
a probe. It has no termination test.
"""

import math
from functools import cached_property

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..acceptance.criteria import ProbeTest, few_samples
from ..acceptance.probe import Slope
from ..curvature.kronecker import Kronecker
from ..linalg.rounding import largest
from ..problem import layout
from ..problem.batch import Batch
from ..problem.iterate import Iterate
from ..problem.selection import SomeRows, whole_of
from ..report import listed
from ..runtime import shards
from ..runtime.device import Readout, to_host
from ..steps.restoration import ProjectedState, restore_feasibility
from ..steps.retraction import CoupledManifold, Manifold, Retraction, retract_
from ..steps.separable import Separability, SeparableManifold
from ..steps.simple_sets import SetStep
from .base import ILL_CONDITIONED, Assessment, Choice, Move, Solver, Switch

MANY_CORRECTIONS = 5  # a step needs more only if the reused Gram matrix has grown stale
ONE_PROJECTION = 8  # roundings. If one on simple sets leaves more, it was long, and a second helps.


class Projected(Solver):
    _manifold: Manifold | None = None
    _sets: SetStep | None = None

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
        simple, self._reach = state.formulation.simple, iteration.reach()
        self._point = SomeRows(start, simple, self._sets_in_doubt) if simple else start
        self._sets = SetStep(state.sets, start) if simple else None
        self._separability = state.projection.separability
        constrained, self._manifold = bool(len(start.values.constraints)), None
        feasible = state.constraints.values is not None or iteration.comparison.on_sets
        continues = state.endpoint.checksum is not None and feasible
        new_targets = iteration.comparison.rows is not None
        self._unchecked = iteration.comparison.moved or new_targets or not continues
        if constrained and self._unchecked and iteration.longest_step and not self._restore():
            pause = state.projection.pause.after_failure(state.clock.step)
            state.projection = ProjectedState(pause=pause)
            names = listed(self._violated())
            return self._decline(f"no point that meets the constraints ({names}) is within reach")
        if len(self._point.values.constraints):
            self._manifold = self._tangent_space()
        if state.method_choice.stabilized:
            return self._decline(ILL_CONDITIONED)
        violations = start.own_violations(start.values.constraints)
        sizes = Readout(largest(violations), vector_norm(violations)) if constrained else None
        whole, norm, reported = self._project_gradient()
        if self._may_end(whole, norm) and self._options.solver == "auto":
            return self._decline("the run may be at its end")
        if start.is_first_order:
            state.average = state.average.within(norm)
        violation, violation_norm = sizes.numbers if sizes else (0.0, 0.0)
        kkt = math.hypot(reported / self._parameters.loss_scale, violation_norm)
        return Assessment.at(start, violation, kkt, violations)

    def _violated(self) -> list[str]:
        start = self._iteration.start
        slots, violations = start.values.slots, start.violations(start.values.constraints).abs()
        marks = violations >= start.constraint_precision**0.5 * largest(violations)
        return [layout.tags(slots)[name] for name in layout.marked(slots, marks)]

    def _decline(self, reason: str) -> Switch:
        """The graph has been spent, so the next solver gets the first call anew."""
        iteration, start = self._iteration, self._iteration.start
        self._parameters.stand_at(start.position)
        self._point, self._manifold, self._sets = start, None, None
        start.release()
        iteration.point = Iterate(self._problem, start.batch).checked()
        return Switch(reason)

    def _restore(self) -> bool:
        """Go to the constraints, and say whether they were reached within the longest step."""
        start, given = self._point, (self._options.tolerance, self._iteration.generator)
        end = self._onto_sets(start) if self._sets else start
        if end is not None and len(end.values.constraints):
            end, self._separability = restore_feasibility(end, self._separability, *given)
        if end is None:
            return False
        distance = shards.norm(self._parameters.in_own_units(end.position - start.position)).item()
        if distance > (longest := self._reach.longest):
            return False
        self._point, self._reach = end, self._reach._replace(longest=longest - distance)
        if end is not start:
            start.release()
        if end.batch is not start.batch:  # it is without the loss
            self._point = start.anew(start.batch)
        self._sets = self._sets and SetStep(self._state.sets, self._point)
        return True

    def _onto_sets(self, start: Iterate) -> Iterate | None:
        assert self._sets is not None
        if self._state.sets.hold(start, whole_of(start.values)):
            return start
        self._sets.place_(step := torch.zeros_like(start.position))
        self._parameters.stand_at(self._parameters.after(step))
        end = start.anew(start.batch)
        if self._state.sets.hold(end, whole_of(end.values)):
            return end
        self._state.sets = self._state.sets.after_failure(self._state.clock.step)
        return None

    @property
    def _verifies(self) -> bool:
        """Weights that start at zero show their rows only after the first step."""
        return self._problem.verify or self._state.average.steps == 1

    def _tangent_space(self) -> Manifold:
        iteration, state, point = self._iteration, self._state, self._point
        check = not self._separability.known or self._verifies
        active, probe = state.projection.active, iteration.generator if check else None
        self._separability, rows = self._separability.manifold(
            point, active, self._options.tolerance, probe
        )
        if rows is None:
            constraints = iteration.linearize(point, preconditioned=True, estimated=False)
            state.method_choice = state.method_choice.after_feasible()
            return CoupledManifold(point, constraints, active)
        if self._unchecked or check:
            state.jacobian = state.jacobian.rescaled(rows.norms, frozen=False)
        return rows

    def _project_gradient(self) -> list[float]:
        """The norms of the loss's gradient, and of the Lagrangian's as used and as reported."""
        state, parameters, manifold = self._state, self._parameters, self._manifold
        self._gradient = gradient = self._point.last_gradient()
        whole = shards.norm(parameters.in_own_units(gradient))
        self._latest = multipliers = self._point.values.constraints  # empty without a manifold
        weight = state.average.weight(Kronecker.averaging)
        if manifold is not None:
            self._latest = multipliers = manifold.tangent_(gradient)
            if (before := state.constraints.multipliers) is not None:
                multipliers = self._point.taken(before).lerp(multipliers, weight)
            multipliers = manifold.release(multipliers)
        if self._sets:
            self._sets.add_normal_(gradient, weight)
            state.sets = self._sets.record
        self._multipliers, free = self._point.spread(multipliers), not (manifold or self._sets)
        norm = whole if free else shards.norm(parameters.in_own_units(gradient))
        reported = shards.norm(parameters.as_reported(gradient)) if parameters.units else norm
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
        stationary = norm <= small and (mean is None or shards.norm(mean).item() <= small)
        return stationary or state.scales.unbounded(point)

    def advance(self, assessment: Assessment) -> Move:
        iteration, state, point = self._iteration, self._state, self._point
        whole, multipliers = point.whole, self._multipliers
        if not iteration.longest_step:
            return Move.staying(whole, multipliers)
        state.probed_radius = state.probed_radius.started(self._options.radius, point)
        test = ProbeTest(state, state.average, iteration.limits, self._reach, point.is_first_order)
        test.review(self._gradient, state.endpoint.coarse_step)
        self._examine_model()
        step = self._direction(radius := test.tangential_radius())
        # After a repeated batch the loss is measured too, since the noise may have ended.
        self._needs_loss = test.is_due or not (iteration.comparison.changed or point.batch.partial)
        end = self._retract(step)
        active = self._manifold.active if self._manifold else None
        self._manifold = None  # it is as large as the weights, and a probe needs the room
        end = self._accepted(test, step, end)
        state.average = state.average.absorbing(self._gradient, Kronecker.averaging)
        state.projection = ProjectedState(self._separability, active)
        move = Move.staying(whole, multipliers, radius)._replace(kind="gradient", frugal=True)
        if end is not None:
            state.sets = self._sets.record if self._sets else state.sets
            unmeasured = self._sets and whole_of(end.values) is whole.values
            constraints = None if unmeasured else whole_of(end.values).constraints
            move = move._replace(step=step, loss=end.loss, constraints=constraints, accepted=True)
            return move._replace(corrected=end.corrections > 0, uncertainty=end.uncertainty)
        restored = whole is not iteration.start
        return move._replace(kind="restoration", accepted=True) if restored else move

    def _direction(self, radius: float) -> Tensor:
        state, shapes, gradient = self._state, self._parameters.whole_shapes, self._gradient
        factors = state.hessian.get(Kronecker.name, Kronecker.state)
        sets = self._sets and self._sets.intersection
        clamped = sets.support.spans if sets and sets.one_sided else ()
        # The shapes of sharded factors must be known before a checkpoint is read.
        halving = bool(sets or isinstance(self._manifold, CoupledManifold)) and not shards.active()
        factors = factors.including(gradient, shapes, halving, clamped)
        state.hessian = {Kronecker.name: factors}
        averaged = state.average.preview(gradient, Kronecker.averaging)
        self._followed = self._sets.size_of(averaged) if self._sets else None
        direction = factors.direction_(averaged, shapes)
        length = shards.norm(direction).clamp_(min=self._parameters.size**0.5)
        return direction.div_(length.div_(-radius))

    def _examine_model(self) -> None:
        """An exact one is sought where it spares the closure a call, for smooth rows that stay."""
        manifold, point = self._manifold, self._point
        if not isinstance(manifold, SeparableManifold):
            return
        steady = not (self._unchecked or self._sets or point.kinked_constraints)
        if not steady or point.batch.for_constraints():
            manifold.exact_for = None
        elif self._verifies:
            manifold.examine(self._iteration.generator, self._trial_batch())

    def _trial_batch(self) -> Batch | None:
        return self._point.for_constraints(few_samples(self._point, self._state.average.steps))

    def _retract(self, step: Tensor) -> Retraction | None:
        """Make the step feasible in place, or return None."""
        state, point, manifold, sets = self._state, self._point, self._manifold, self._sets
        if sets:
            sets.place_(step, self._followed)
        if manifold is None and not (sets and self._sets_in_doubt):
            return Retraction(point.values, None, 0)
        in_one_call = self._needs_loss and (manifold is None or manifold.exact_to is not None)
        batch = None if in_one_call else self._trial_batch()
        end = self._on_manifold(step, batch)
        if not (sets and end) or state.sets.hold(point, whole_of(end.values), ONE_PROJECTION):
            return end
        sets.place_(step)
        end = self._on_manifold(step, batch)
        if end is None or state.sets.hold(point, whole_of(end.values)):
            return end
        if whole_of(end.values).constraints.isfinite().all():
            state.sets = state.sets.after_failure(state.clock.step)
        return None

    @cached_property
    def _sets_in_doubt(self) -> bool:
        """Whether a projection is new, iterative or may move. Others wait for the next call."""
        sets = self._state.sets
        iterative = sets.intersection is not None and sets.intersection.overlap
        return sets.normal is None or iterative or self._state.sets_may_move

    def _on_manifold(self, step: Tensor, batch: Batch | None) -> Retraction | None:
        if (manifold := self._manifold) is None:
            values = self._point.values_at(step, batch)
            return Retraction(values, None if batch else values.loss.item(), 0)
        state, end = self._state, retract_(step, manifold, batch, measured=self._needs_loss)
        if end is None or end.corrections > MANY_CORRECTIONS:
            state.jacobian = state.jacobian.without_gram()
        if end is None:
            self._separability = Separability()  # what it knew may be the cause
        elif isinstance(manifold, SeparableManifold):
            # Too large a curvature ends a step inside an inequality, where nothing corrects it.
            unsure = manifold.tightly_curved and not manifold.learnt and manifold.exact_to is None
            if unsure and manifold.active is not None:
                manifold.learn(end.values.constraints)
            self._separability = self._separability.after(manifold)
        return end

    def _accepted(self, test: ProbeTest, step: Tensor, end: Retraction | None) -> Retraction | None:
        point = self._point
        if end and end.loss is None and self._needs_loss:
            values = point.values_at(step)
            end = end._replace(values=values, loss=values.loss.item())
        if not end or not math.isfinite(end.loss or 0.0) or self._reach.is_exceeded(step):
            test.shrink()
            return None
        if not test.is_due:
            return end
        derivative = shards.dot(self._gradient, step)
        if self._sets:  # the values have no term for them
            derivative -= self._sets.normal_along(step)
        return end if test.probe(point, step, Slope(self._latest, derivative), end.values) else None
