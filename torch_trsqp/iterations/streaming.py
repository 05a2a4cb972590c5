"""The step on Kronecker factors, at little more than the cost of its gradient.

It serves while noise dominates and the constraints are exact. It works in place, frees the loss's
graph at once, and evaluates the loss again only for a probe. Whatever it cannot do, such as judge
convergence, it leaves to the ordinary step, which shares its average, factors and radius.
"""

import math
from typing import NamedTuple

from torch import Tensor
from torch.linalg import vector_norm

from ..acceptance.averaging import few_samples
from ..acceptance.batch_size import BatchSize
from ..acceptance.probe import after_agreement, probe_is_due, read_probe, still_downhill
from ..acceptance.radius import Reach
from ..curvature.kronecker import Kronecker
from ..linalg.rounding import largest
from ..problem.history import Comparison, Endpoint, Rows
from ..problem.iterate import Point
from ..problem.pooling import Values
from ..report import Status, StepReport
from ..runtime.transfer import Readout, to_host
from ..steps.optimality import Units
from ..steps.restoration import restore
from ..steps.retraction import CoupledRows, Surface, settle_
from ..steps.separable import SeparateRows, Separation
from .adaptive import Adaptive
from .base import Result

MANY_CORRECTIONS = 5  # a step needs more only if the reused Gram matrix has grown stale


class _Slope(NamedTuple):
    """The batch's Lagrangian `gradient` with its multipliers, and their average.

    `norms` are those of the loss's gradient, of this one, and of this one as it is reported.
    `downhill` is its verdict on the last step, if a probe is due, and `batch` the next size.
    """

    gradient: Tensor
    norms: Readout
    own_multipliers: Tensor
    multipliers: Tensor
    downhill: bool
    batch: BatchSize


class _Move(NamedTuple):
    """A feasible `step`, the `values` at its end, and the `loss` there if it was measured."""

    step: Tensor
    values: Values
    loss: float | None
    corrected: bool


class Streaming(Adaptive):
    def iterate(self) -> Result:
        state, own = self.state, self.state.adaptive
        try:
            result = self._streamed()
        except Exception as error:
            parameters, step = self.problem.parameters, own.stream.last_step
            checksum = state.endpoint.checksum
            untried = (
                not (step is None or checksum is None) and parameters.position.sum() == checksum
            )
            if not (untried and self.problem.is_outside(error)):
                raise
            assert step is not None
            # No call had tried the last step's end, so it is taken back as if it had been rejected.
            parameters.stand_at(parameters.after(-step.to(parameters.dtype)))
            state.radius = state.radius.after_failed_step(self.reach())
            self.problem.start_again()
            vars(self).pop("arrival", None)
            result = self._streamed()
        if result is None:
            own.stream = own.stream.interrupted()
        return result or super().iterate()

    def _suits(self, point: Point) -> bool:
        """A network's first step presumes noise, because a Newton step would cost far more."""
        state, own = self.state, self.state.adaptive
        noisy = self.expects_noise(point) or not (state.clock.step or point.batch.whole)
        return (
            noisy
            and self.model_name(point, noisy) == Kronecker.name
            and self.longest_step > 0
            and own.filter.rows is None
            and not (own.method_choice.stabilized or self.options.method == "stabilized")
            and not (state.progress.calm_steps or state.progress.ended)
            and state.clock.step >= own.stream.off_until
        )

    def _streamed(self) -> Result | None:
        """None if this step must be an ordinary one."""
        (start, found), parameters = self.arrival, self.problem.parameters
        if not self._suits(start):
            return None
        result = self._from(start, found)
        if result is None:
            parameters.stand_at(start.position)
            self.arrival = Point(self.problem, start.batch), found
        return result

    def _from(self, start: Point, found: Comparison) -> Result | None:
        state, own = self.state, self.state.adaptive
        point, self.separation, reach = start, own.stream.separation, self.reach()
        unchecked = state.endpoint.checksum is None or found.moved or state.rows.values is None
        if unchecked and len(start.values.constraints):
            options = reach.longest, self.options.tolerance, self.generator
            if (restored := restore(start, self.separation, *options)) is None:
                own.stream = own.stream.after_failure(state.clock.step)
                return None
            point, self.separation = restored.point, restored.separation
            reach = reach.after(restored.distance)
            if point is not start:
                start.release()
                point = point if point.batch is start.batch else Point(self.problem, start.batch)

        surface = self._surface(point, unchecked) if len(point.values.constraints) else None
        slope = None if own.method_choice.stabilized else self._slope(point, surface)
        if slope is None:
            return None
        violations = start.excess(start.values.constraints)
        sizes = Readout(largest(violations), vector_norm(violations))
        state.radius = state.radius.for_factors(self.options.radius, point)
        radius = state.radius.for_probing(reach)
        move = self._settle(point, surface, self._direction(slope.gradient, radius))
        held = surface.held if surface else None
        del surface  # it is as large as the weights, and a probe needs the room
        move = self._judge(point, slope, move, reach, not (found.changed or point.batch.partial))
        self._conclude_stream(point, slope, move, held, violations, found.moved)
        violation, violation_norm = sizes.numbers
        return start.closure_loss, StepReport(
            step=state.clock.step,
            loss=start.reported_loss,
            violation=violation,
            kkt=math.hypot(slope.norms.numbers[-1], violation_norm),
            curvature=None,
            radius=radius,
            batch_size=start.sample_count,
            kind="gradient" if move or point is start else "restoration",
            accepted=move is not None or point is not start,
            corrected=move is not None and move.corrected,
            status=Status.RUNNING,
            method="composite",
            hessian=Kronecker.name,
            rows=start.rows,
        )

    def _surface(self, point: Point, unchecked: bool) -> Surface:
        state, own, tolerance = self.state, self.state.adaptive, self.options.tolerance
        # Weights that start at zero show their rows only after the first step.
        check = not self.separation.known or self.problem.verify or own.average.steps == 1
        self.separation, rows = self.separation.surface(
            point, own.stream.held, tolerance, self.generator if check else None
        )
        if rows is not None:
            if unchecked or check:
                state.jacobian = state.jacobian.rescaled(rows.norms, frozen=False)
            return rows
        constraints = self._linearize(point, averaging=True)
        self._choose_method(constraints)
        own.method_choice = own.method_choice.after_feasible()
        return CoupledRows(point, constraints, own.stream.held)

    def _slope(self, point: Point, surface: Surface | None) -> _Slope | None:
        """None if the run may be at its end."""
        state, parameters = self.state, self.problem.parameters
        average, gradient = state.adaptive.average, point.last_gradient()
        whole = vector_norm(parameters.in_own_units(gradient))
        multipliers = latest = surface.tangent_(gradient) if surface else point.values.constraints
        if surface is not None:
            if (before := state.rows.multipliers) is not None:
                multipliers = before.lerp(latest, average.weight(Kronecker.averaging))
            surface.release(multipliers)
            if surface.held is not None:
                multipliers = multipliers * surface.held
        norm = vector_norm(parameters.in_own_units(gradient))
        reported = vector_norm(parameters.as_reported(gradient)) if parameters.units else norm
        norms = Readout(whole, norm, reported)
        downhill = still_downhill(gradient, state.adaptive.stream.last_step, average.steps)
        batch = after_agreement(gradient, average.mean, state.batch, self.limits)
        if self._may_end(point, norms, gradient, multipliers):
            return None
        return _Slope(gradient, norms, latest, multipliers, downhill, batch)

    def _may_end(self, point: Point, norms: Readout, gradient: Tensor, multipliers: Tensor) -> bool:
        state, known, tolerance = self.state, self.state.units, self.options.tolerance

        def units() -> Units:
            return known.including(point.loss, point.position_norm, norms.numbers[0])

        def small() -> float:
            return tolerance or units().small_gradient(point, norms.numbers[0])

        def is_ordinary() -> bool:
            return small() < norms.numbers[1] < math.inf and not units().unbounded(point)

        if is_ordinary():
            return False
        norm, mean, state.units = norms.numbers[1], state.adaptive.average.mean, units()
        if not math.isfinite(norm):
            point.require_finite(gradient, multipliers)
        calm = norm <= small() and (mean is None or mean.norm().item() <= small())
        return calm or state.units.unbounded(point)

    def _direction(self, gradient: Tensor, radius: float) -> Tensor:
        state, shapes = self.state, self.problem.parameters.shapes
        factors = state.hessian.get(Kronecker.name, Kronecker.state).including(gradient, shapes)
        state.hessian = {Kronecker.name: factors}
        average = state.adaptive.average.preview(gradient, Kronecker.averaging)
        direction = factors.direction_(average, shapes)
        length = vector_norm(direction).clamp_(min=len(direction) ** 0.5)
        return direction.div_(length.div_(-radius))

    def _settle(self, point: Point, surface: Surface | None, step: Tensor) -> _Move | None:
        """None if the step cannot be made feasible."""
        if surface is None:
            return _Move(step, point.values, None, corrected=False)
        steps = self.state.adaptive.average.steps
        cheaper = point.batch.for_constraints() or few_samples(point, steps)
        settled = settle_(step, surface, cheaper)
        if settled is None or settled.corrections > MANY_CORRECTIONS:
            self.state.jacobian = self.state.jacobian.without_gram()
        if settled is None:
            self.separation = Separation()  # what it knew may be the cause
            return None
        if isinstance(surface, SeparateRows):
            self.separation = self.separation.after(surface)
        return _Move(
            step, settled.values, None if cheaper else settled.loss, settled.corrections > 0
        )

    def _judge(
        self, point: Point, slope: _Slope, move: _Move | None, reach: Reach, repeated: bool
    ) -> _Move | None:
        """After a `repeated` batch the loss is measured too, since the noise may have ended."""
        state, own = self.state, self.state.adaptive
        steps = own.average.steps
        if move and move.loss is None and (probe_is_due(steps) or repeated):
            values = point.values_at(move.step)
            move = move._replace(values=values, loss=to_host(values.loss)[0])
        if not move or not math.isfinite(move.loss or 0.0) or reach.is_exceeded(move.step):
            state.radius = state.radius.after_failed_step(reach)
            return None
        if probe_is_due(steps):
            found = read_probe(
                point, move.step, slope.gradient, slope.own_multipliers, move.values, reach
            )
            state.radius = state.radius.after_probe(found, reach, steps, slope.downhill)
            own.model_choice = own.model_choice.after_probe(found.repeatable)
            if found.refutes:
                return None
        return move

    def _conclude_stream(
        self,
        point: Point,
        slope: _Slope,
        move: _Move | None,
        held: Tensor | None,
        violations: Tensor,
        user_moves: bool,
    ) -> None:
        """Move the weights and leave the next step its needs."""
        state, own, parameters = self.state, self.state.adaptive, self.problem.parameters
        state.units = state.units.including(point.loss, point.position_norm, slope.norms.numbers[0])
        state.batch = slope.batch
        own.average = own.average.absorbing(slope.gradient, Kronecker.averaging)
        own.stream = own.stream.after_step(self.separation, held, move.step if move else None)
        parameters.commit(move.step if move else None)
        # The step's memory serves to read the weights back, as their dtype rounded them.
        end = parameters.read(into=move.step if move else None)
        loss = move.loss if move else point.loss
        state.endpoint = Endpoint.after_stream(end.sum(), loss, end if user_moves else None)
        state.rows = Rows.after_stream((move or point).values, violations, slope.multipliers)
        state.clock, state.trust = state.clock.ticked(), self.problem.differences.trust
        self.cache.clear()
