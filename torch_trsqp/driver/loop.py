"""Taking a step: attempts at it, each undone unless it ends in a commit."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

from torch import Tensor

from ..curvature.base import is_first_order
from ..curvature.kronecker import is_network
from ..formulation.review import Formulation, Reformulation
from ..groups import Schedule
from ..options import Options
from ..problem.problem import Problem
from ..report import StepReport
from ..runtime.internals import blames_fusion, is_out_of_memory
from ..solvers.base import Iteration
from ..state import State
from .attempt import Attempt
from .changes import reconciled
from .findings import findings, news

VERIFY_EVERY = 32  # steps, so that the checks cost a few per cent
MOST_REFORMULATIONS = 32  # narrowing a smoothing takes ten. More mean that no two calls are alike.
Pose = Callable[[Formulation], Problem]

_RESTLESS = (
    "The step began {} times, and each time found the problem to be another. The last time: {} "
    "Calls at the same weights must agree within a step, so draw batches, select rows and advance "
    "counters outside the closure."
)


def take_step(
    pose: Pose,
    options: Options,
    schedule: Schedule,
    start: State,
    last: StepReport | None,
    keep: Callable[[State, StepReport], None],
) -> Tensor:
    """Give `keep` the next state and the report, and return the loss. `start` is left as it is."""
    events: list[str] = []
    calls, reformulations, known = 0, 0, findings(start)
    while True:
        problem, step = pose(start.formulation), start.clock.step
        problem.loss_scaling = start.loss_scaling
        name = last.hessian if last else options.hessian
        first_order = is_network(problem.parameters) if name == "auto" else is_first_order(name)
        fused = first_order and step >= start.fusion.until
        try:
            with problem.transaction(start.derivatives, step % VERIFY_EVERY == 0, fused):
                state = reconciled(start, problem, events)
                outcome = Attempt(Iteration(problem, options, state, schedule, events), last).run()
                if not isinstance(outcome, Reformulation):
                    events += news(known, findings(state))
                    total, lines = calls + problem.closure_calls, tuple(dict.fromkeys(events))
                    report = replace(outcome[0], closure_calls=total, events=lines)
                    problem.commit = partial(_commit, state, report, keep)
                    return outcome[1]
        except Exception as error:
            if (recovered := _recovered(start, problem, error, events)) is None:
                raise
            start = recovered
            continue
        finally:
            calls += problem.closure_calls
        if (reformulations := reformulations + 1) > MOST_REFORMULATIONS:
            raise ValueError(_RESTLESS.format(reformulations, outcome.reason))
        events.append(outcome.reason)
        (start := start.copy()).announce(outcome.change)
        start = replace(start, formulation=outcome.formulation, **outcome.learnt)


def _commit(state: State, report: StepReport, keep: Callable[[State, StepReport], None]) -> None:
    for multipliers in state.relaxation.samples.values():
        multipliers.write()
    keep(state, report)


def _recovered(start: State, problem: Problem, error: Exception, events: list[str]) -> State | None:
    """The state in which to try again, if that can cure the failure."""
    if is_out_of_memory(error) and (smaller := start.batch.after_running_out(problem)):
        events.append(f"Memory ran out, so a closure call now has {smaller.chunk} samples at most.")
        return replace(start, batch=smaller)
    if problem.fused and blames_fusion(error):
        events.append("Compiled code or fused attention failed, so the step was repeated without.")
        return replace(start, fusion=start.fusion.after_failure(start.clock.step))
    return None
