"""After a step: saying that the run has exploded, or which constraints cannot be met."""

import warnings
from dataclasses import replace

from torch import Tensor

from ..duals.roles import MEAN
from ..linalg.rounding import epsilon, largest, nonzero
from ..problem import layout
from ..report import ALARMING, Status, StepReport, complaint, listed
from ..runtime import shards
from ..runtime.device import to_host
from ..solvers.base import Assessment, Iteration, Move
from ..steps.capacity import NEARLY
from ..steps.feasibility import CHECK_EVERY
from ..steps.optimality import PLAIN
from ..steps.termination import STAGNANT

SLIGHT = 1e-9  # of the weights' norm: a row that so short a step would meet is no cause for alarm
_STUCK = (
    "At step {}, the violation of {} is still {:.2g}, and has stopped falling. The constraints "
    "may be infeasible: check that they can all hold at once, that they are smooth, and that lr "
    "leaves room to reach them."
)


def with_divergence(iteration: Iteration, report: StepReport) -> StepReport:
    state = iteration.state
    monitor, scale = state.divergence, state.jacobian.scale
    # A jump that came with one change, among others that were taken for noise, is the user's.
    if not monitor.started or (monitor.steps == 1 and state.clock.has_just_settled):
        length = max(1.0, shards.norm(iteration.problem.parameters.position).item())
        steepest = 0.0 if scale is None else largest(scale).item()
        monitor = monitor.starting(report, length, max(steepest, state.relaxation.steepest()))
    state.divergence = monitor = monitor.after_step(report)
    exploded = monitor.diverged and report.status is not Status.CONVERGED
    return replace(report, status=Status.DIVERGED) if exploded else report


def with_unmet(
    iteration: Iteration, start: Assessment, move: Move, report: StepReport
) -> StepReport:
    """Name those that a final status is about, or else those that have long been stuck."""
    state, tags = iteration.state, layout.tags(start.slots)
    if start.test and report.status in STAGNANT:
        rows = start.test[0].constraints
        unmet = _violated(iteration, start, start.violations, rows.allowed * rows.polyhedron.scale)
        return replace(report, unmet=tuple(tags[name] for name in unmet))
    if report.step % CHECK_EVERY == 0 and iteration.longest_step:
        watched = len(start.violations) and not move.soft
        found = _lasting(iteration, start, move) if watched else {}
        known = state.feasibility.stuck
        state.feasibility = state.feasibility.after_check(found, report.step)
        if new := [name for name in state.feasibility.stuck if name not in known]:
            names, worst = listed([tags[name] for name in new]), max(found[name] for name in new)
            iteration.events.append(f"Violated, and no longer coming nearer: {names}.")
            if not set(new).issubset(state.feasibility.kinked):  # which have had their warning
                warnings.warn(_STUCK.format(report.step, names, worst), stacklevel=2)
        elif known and not state.feasibility.stuck:
            iteration.events.append("No constraint is stuck any more.")
    stuck = state.feasibility.stuck if report.status is not Status.CONVERGED else ()
    return replace(report, unmet=tuple(tags[name] for name in stuck if name in tags))


def _lasting(iteration: Iteration, start: Assessment, move: Move) -> dict[str, float]:
    """At the step's end, since a target that has just moved is missed at its start.

    A penalty is not expected to meet the constraints more than nearly.
    """
    state, violations, point = iteration.state, start.violations, iteration.point
    if point is not None and move.constraints is not None:
        violations = point.own_violations(move.constraints)
    position, norms = iteration.problem.parameters.position, state.row_norms
    norms = start.norms() if start.norms else violations.new_ones(()) if norms is None else norms
    rounding = PLAIN * (point.constraint_precision if point else epsilon(position))
    share = max(rounding, NEARLY if move.method == "stabilized" else SLIGHT)
    allowed = share * shards.norm(position).clamp(min=1) * nonzero(norms)
    return _violated(
        iteration, start, violations, allowed.clamp(min=iteration.options.tolerance or 0)
    )


def _violated(
    iteration: Iteration, start: Assessment, violations: Tensor, allowed: Tensor
) -> dict[str, float]:
    """The largest of each tensor's `violations` beyond what is `allowed`, the worst first."""
    means = iteration.state.formulation.roles.named(MEAN)  # these are watched by their estimates
    spans = {n: span for n, (span, _) in layout.spans(start.slots).items() if n not in means}
    beyond = violations * (violations.abs() > allowed)
    pairs = zip(spans, to_host(*(largest(beyond[span]) for span in spans.values())), strict=True)
    return dict(sorted((pair for pair in pairs if pair[1]), key=lambda pair: -pair[1]))


def tell_of_status(iteration: Iteration, report: StepReport, last: StepReport | None) -> None:
    """As it begins."""
    if report.status is Status.RUNNING or (last and last.status is report.status):
        return
    if report.unmet:
        iteration.events.append(
            f"Unmet, as the status becomes {report.status.value!r}: {listed(report.unmet)}."
        )
    if report.status in ALARMING:
        warnings.warn(f"TRSQP reports {complaint(report)}", stacklevel=2)
