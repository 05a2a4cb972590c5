"""The end of every step: moving the weights, recording where they are, and the report."""

from dataclasses import replace

import torch
from torch import Tensor

from ..autodiff.parameters import Parameters
from ..problem.history import ConstraintRecord, Endpoint
from ..report import StepReport
from ..runtime import shards
from ..solvers.base import Assessment, Choice, Iteration, Move
from ..steps.termination import STAGNANT
from . import budgets, monitors
from .changes import signature
from .kink_monitor import watch_kinks
from .role_review import leave_witness


def commit(
    iteration: Iteration, choice: Choice, start: Assessment, move: Move, last: StepReport | None
) -> tuple[StepReport, Tensor]:
    state, problem = iteration.state, iteration.problem
    budgets.steer(iteration, move.radius, start.kkt)
    leave_witness(iteration, move.step)
    watch_kinks(iteration, move)
    if start.status in STAGNANT and not state.progress.signature:
        state.progress = replace(state.progress, signature=signature(iteration.start))
    problem.parameters.commit(move.step)
    if move.accepted:
        state.progress = replace(state.progress, curvature=None)
    state.endpoint = _endpoint(problem.parameters, move, iteration.comparison.moved)
    reported = start.violations, move.multipliers
    state.constraints = ConstraintRecord(start.slots, move.constraints, *reported, move.uncertainty)
    state.clock = replace(state.clock, step=state.clock.step + 1)
    state.derivatives, state.loss_scaling = problem.differences.checks, problem.loss_scaling
    if last is None or (last.solver, last.hessian) != (choice.solver, choice.hessian):
        iteration.events.append(str(choice))
    elif (last.method, move.method) == ("stabilized", "composite"):
        iteration.events.append("Method 'composite', because the problem has been posed anew.")
    scale = problem.parameters.loss_scale
    report = StepReport(
        step=state.clock.step,
        loss=start.reported_loss / scale,
        violation=start.violation,
        kkt=start.kkt,
        curvature=move.curvature and move.curvature / scale,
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
    report = monitors.with_divergence(iteration, report)
    report = budgets.with_estimates(iteration, monitors.with_unmet(iteration, start, move, report))
    monitors.tell_of_status(iteration, report, last)
    return report, start.loss if scale == 1 else start.loss / scale


def _endpoint(parameters: Parameters, move: Move, user_moves: bool) -> Endpoint:
    """The weights are read back, as their dtype rounded them."""
    if not move.frugal:
        return Endpoint(parameters.read(), None if move.loss is None else move.step, move.loss)
    coarse_step = None if move.step is None else move.step.to(torch.bfloat16)
    end = parameters.read(into=move.step)  # which spares a copy of the weights
    checksum = shards.total(end.sum())
    return Endpoint(end if user_moves else None, None, move.loss, checksum, coarse_step)
