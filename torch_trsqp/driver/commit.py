"""The end of every step: moving the weights, recording where they are, and the report."""

import warnings
from dataclasses import replace

import torch
from torch import Tensor

from ..autodiff.parameters import Parameters
from ..linalg.rounding import largest
from ..problem.history import ConstraintRecord, Endpoint
from ..report import Status, StepReport
from ..solvers.base import Assessment, Choice, Iteration, Move
from ..state import State
from . import budgets
from .role_review import leave_witness


def commit(
    iteration: Iteration, choice: Choice, start: Assessment, move: Move, last: StepReport | None
) -> tuple[StepReport, Tensor]:
    state, problem = iteration.state, iteration.problem
    budgets.steer(iteration, move.radius, start.kkt)
    leave_witness(iteration, move.step)
    problem.parameters.commit(move.step)
    if move.accepted:
        state.progress = replace(state.progress, curvature=None)
    state.endpoint = _endpoint(problem.parameters, move, iteration.comparison.moved)
    slots, violations = start.slots, start.violations
    state.constraints = ConstraintRecord(slots, move.constraints, violations, move.multipliers)
    state.clock = replace(state.clock, step=state.clock.step + 1)
    if problem.differences.checks.failed and not state.derivatives.failed:
        iteration.events.append("Autograd has no second derivative, so differences are taken.")
    state.derivatives = problem.differences.checks
    if last is None or (last.solver, last.hessian) != (choice.solver, choice.hessian):
        iteration.events.append(str(choice))
    elif (last.method, move.method) == ("stabilized", "composite"):
        iteration.events.append("Method 'composite', because the problem has been posed anew.")
    report = StepReport(
        step=state.clock.step,
        loss=start.reported_loss,
        violation=start.violation,
        kkt=start.kkt,
        curvature=move.curvature,
        radius=move.radius,
        batch_size=start.batch_size,
        kind=move.kind,
        accepted=move.accepted,
        corrected=move.corrected,
        status=start.status,
        method=move.method,
        hessian=choice.hessian,
        rows=start.rows,
        solver=choice.solver,
    )
    report = budgets.with_relaxed(iteration, report)
    state.refusals = state.refusals.after_step(problem.refusal, report, problem.parameters.position)
    report = _monitored(report, state, problem.parameters)
    return budgets.with_estimates(iteration, report), start.loss


def _endpoint(parameters: Parameters, move: Move, user_moves: bool) -> Endpoint:
    """The weights are read back, as their dtype rounded them."""
    if not move.frugal:
        return Endpoint(parameters.read(), None if move.loss is None else move.step, move.loss)
    coarse_step = None if move.step is None else move.step.to(torch.bfloat16)
    end = parameters.read(into=move.step)  # which spares a copy of the weights
    return Endpoint(end if user_moves else None, None, move.loss, end.sum(), coarse_step)


def _monitored(report: StepReport, state: State, parameters: Parameters) -> StepReport:
    monitor, scale = state.divergence, state.jacobian.scale
    if not monitor.started or state.clock.has_just_settled:
        length = max(1.0, parameters.position.norm().item())
        steepest = 0.0 if scale is None else largest(scale).item()
        monitor = monitor.starting(report, length, max(steepest, state.relaxation.steepest()))
    state.divergence = monitor = monitor.after_step(report)
    if not monitor.diverged or report.status is Status.CONVERGED:
        return report
    if not monitor.warned:
        sizes = f"the loss is {report.loss:.1e} and the violation {report.violation:.1e}"
        warnings.warn(f"At step {report.step} {sizes}. {Status.DIVERGED.message}", stacklevel=2)
        state.divergence = replace(monitor, warned=True)
    return replace(report, status=Status.DIVERGED)
