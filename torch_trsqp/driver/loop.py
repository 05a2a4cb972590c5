"""Taking a step: attempts at it, each undone unless it ends in a commit."""

from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..autodiff.differences import Differences
from ..autodiff.parameters import Parameters
from ..curvature.base import MODELS
from ..curvature.kronecker import is_network
from ..formulation.review import Reformulation
from ..groups import Settings
from ..options import Options
from ..problem.batch import Sampler
from ..problem.problem import Problem
from ..report import StepReport
from ..runtime.cache import Cache
from ..runtime.frameworks import Closure
from ..runtime.internals import blames_fusion, is_out_of_memory
from ..runtime.ranks import Ranks
from ..runtime.replay import Habits
from ..solvers.iteration import Iteration
from ..state import State
from .attempt import Attempt
from .changes import reconciled

VERIFY_EVERY = 32  # steps, so that the checks cost a few per cent
MOST_ATTEMPTS = 32  # narrowing a smoothing takes ten. More mean that no two calls are alike.


class Task(NamedTuple):
    """What the optimizer gives the driver, beside its state."""

    closure: Closure
    tensors: list[Tensor]
    settings: Settings
    options: Options
    sampler: Sampler | None
    ranks: Ranks
    habits: Habits
    cache: Cache


def take_step(
    task: Task, start: State, last: StepReport | None
) -> tuple[State, StepReport, Tensor]:
    """The next state, the report, and the loss at the start. `start` is left as it is."""
    events: list[str] = []
    calls = reformulations = 0
    while True:
        problem, outcome = _problem(task, start, last), None
        try:
            with problem.transaction():
                state = reconciled(start, problem, events)
                if state.trainable != start.trainable or state.clock is not start.clock:
                    task.cache.clear()
                schedule = task.settings.schedule
                iteration = Iteration(problem, task.options, state, task.cache, schedule, events)
                outcome = Attempt(iteration, last).run()
                problem.committed = not isinstance(outcome, Reformulation)
        except Exception as error:
            if (recovered := _recovered(start, problem, error, events)) is None:
                raise
            start, outcome = recovered, None
        calls += problem.closure_calls
        if isinstance(outcome, Reformulation):
            if (reformulations := reformulations + 1) > MOST_ATTEMPTS:
                raise ValueError(f"A step could not settle on a formulation. {outcome.reason}")
            events.append(outcome.reason)
            start = replace(start)
            start.announce(outcome.change)
            start = replace(start, formulation=outcome.formulation, **outcome.learnt)
        elif outcome is not None:
            report, loss = outcome
            return (
                state,
                replace(report, closure_calls=calls, events=(*dict.fromkeys(events),)),
                loss,
            )
        task.cache.clear()


def _problem(task: Task, state: State, last: StepReport | None) -> Problem:
    _, rates, decays = task.settings
    parameters = Parameters(task.tensors, rates, decays, state.formulation.scaling.units)
    step, name = state.clock.step, last.hessian if last else task.options.hessian
    first_order = is_network(parameters) if name == "auto" else not MODELS[name].second_derivatives
    return Problem(
        task.closure,
        parameters,
        task.sampler,
        task.ranks,
        Differences(state.derivatives, parameters.position),
        verify=step % VERIFY_EVERY == 0,
        fused=first_order and step >= state.fusion.until,
        habits=task.habits,
    )


def _recovered(start: State, problem: Problem, error: Exception, events: list[str]) -> State | None:
    """The state in which to try again, if that can cure the failure."""
    if is_out_of_memory(error) and (smaller := start.batch.after_running_out(problem)):
        events.append(
            f"Memory ran out, so a closure call now gets {smaller.chunk} samples at most."
        )
        return replace(start, batch=smaller)
    if problem.fused and blames_fusion(error):
        events.append("Compiled code or fused attention failed, so the step was repeated without.")
        return replace(start, fusion=start.fusion.after_failure(start.clock.step))
    return None
