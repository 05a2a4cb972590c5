"""What surrounds an iteration of any kind."""

import warnings
from functools import partial

from ..duals.arrangement import Arrangement
from ..formulation.smoothing import smoothed
from ..groups import Schedule
from ..linalg.rounding import largest
from ..options import Options
from ..problem.problem import Problem
from ..report import Status, StepReport
from ..runtime.cache import Cache
from ..state import State
from .base import Iteration, Result
from .reconciling import reconciled
from .storm import Storm
from .subsampling import Subsampled

RULES: dict[str, type[Iteration]] = {"adaptive": Subsampled, "storm": Storm}


def take_step(
    problem: Problem, options: Options, start: State, cache: Cache, schedule: Schedule
) -> tuple[State, Result]:
    state = reconciled(start.copy(), problem, cache)
    own, slots = state.adaptive, state.rows.slots
    kept, by_sample = partial(own.filter.kept, slots), own.penalty.by_sample
    arrangement = Arrangement(
        slots, lambda: {name for name in kept() if not by_sample.get(name)}, own.penalty.weights
    )
    width, like = own.smoothing.width, problem.parameters.position
    problem.reformulate = lambda o: arrangement.of(smoothed(o, width) if width else o, like)
    problem.penalises = bool(own.penalty.weights)
    loss, report = RULES[options.rules](problem, options, state, cache, schedule).iterate()
    state.refusals = state.refusals.after(problem.refusal, report, problem.parameters.position)
    return state, (loss, _watched(report, state, problem))


def _watched(report: StepReport, state: State, problem: Problem) -> StepReport:
    watch, scale, clock = state.watch, state.jacobian.scale, state.clock
    if not watch.started or clock.has_just_settled:
        length = max(1.0, problem.parameters.position.norm().item())
        watch = watch.starting(report, length, 0.0 if scale is None else largest(scale).item())
    state.watch = watch = watch.after(report)
    report = watch.verdict(report)
    if report.status is Status.DIVERGED and not watch.warned:
        sizes = f"the loss is {report.loss:.1e} and the violation {report.violation:.1e}"
        warnings.warn(f"At step {report.step} {sizes}. {report.status.message}", stacklevel=2)
        state.watch = watch.after_warning()
    return report
