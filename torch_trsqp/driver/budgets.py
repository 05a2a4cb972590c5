"""After a step: the multipliers of the relaxed constraints, and what is reported of budgets."""

import math
import warnings
from dataclasses import replace

import numpy as np
import torch

from ..duals import slopes
from ..duals.expectations import Expectations
from ..duals.monitor import Estimate
from ..duals.recognition import Signs
from ..duals.relaxation import Relaxation
from ..duals.samples import SampleMultipliers
from ..linalg.rounding import largest
from ..problem import layout
from ..problem.domain import NotFiniteError
from ..problem.iterate import Iterate
from ..problem.layout import Slots
from ..problem.relaxed import Relaxed
from ..report import Status, StepReport, listed
from ..runtime.change import Change
from ..runtime.device import from_array, to_array
from ..solvers.base import Iteration
from ..state import State
from ..steps.linearization import FEASIBLE

# A budget on the weights alone is approached until the steps have faded by this share, or for so
# many steps. Met at once, it would prune a network that has not yet learnt what it needs.
APPROACH, LONGEST_APPROACH = 0.3, 1000
OPEN_APPROACH = 400  # steps without a schedule, where the run may end at any time
ENDING = 0.02  # of the longest step: what is left of a schedule can change little
STATIONARY = 0.1  # of the gradient after a nudge: a loss with less is at its minimum
FEW_MEASUREMENTS, SHORT_INTERVAL = 4, 4  # a rare row with fewer is measured at up to such intervals

_UNMET = (
    "At step {}, {} is still violated by about {:.2g}, and {}. Loosen the bound, or see that this "
    "model can meet it, and that the value's gradient leads there."
)


def steer(iteration: Iteration, radius: float, kkt: float) -> None:
    """Take in the batch, before the weights move. The step had this radius and KKT residual."""
    state, point = iteration.state, iteration.point
    if point is None or point.relaxed is None:
        state.relaxation = Relaxation()
        return
    old, faded = state.relaxation, iteration.faded()
    batch, slots = point.relaxed, point.values.slots
    means, samples = None, {n: own for n, own in old.samples.items() if n in layout.apart(slots)}
    unmeasured = not batch.samples.keys() <= samples.keys()
    for name, rows in batch.samples.items():
        samples[name] = (samples.get(name) or SampleMultipliers.starting(rows)).fitted(rows, name)
    if len(batch.means):
        values, present = _read_means(batch, slots)
        means = _expectations(iteration, point, values)
        rare = present & (means.slopes.count < FEW_MEASUREMENTS)
        unmeasured |= old.steps % SHORT_INTERVAL == 0 and bool(rare.any())

    due = old.due
    if old.steps >= due or unmeasured:
        due = old.steps + slopes.interval(old.steps + 1)
        if measured := slopes.measure(point, iteration.generator):
            means = means and means.measured(measured.means)
            gradient = kkt * iteration.problem.parameters.loss_scale
            if means and not old.steps and gradient < STATIONARY * measured.gradient:
                means = means.leaving_a_minimum(values, slopes.nudge_size(point))
            for name, own in measured.samples.items():
                columns = samples[name].columns.measured(own, slopes.typical_weight(point))
                samples[name] = replace(samples[name], columns=columns)

    if means:
        progress = old.steps / OPEN_APPROACH
        if _is_scheduled(iteration):
            progress = max((1 - faded) / APPROACH, old.steps / LONGEST_APPROACH)
        # What a step can mend is no worry early on, but it is as the run ends.
        means = means.after_batch(values, present, radius * faded, max(0.0, 1 - progress))
    for name, rows in batch.samples.items():
        samples[name] = samples[name].after_batch(rows, name, faded)
    state.relaxation = Relaxation(means, samples, old.steps + 1, due)


def _is_scheduled(iteration: Iteration) -> bool:
    return (iteration.schedule.share or iteration.schedule.remaining) is not None


def _read_means(batch: Relaxed, slots: Slots) -> tuple[np.ndarray, np.ndarray]:
    """What must really hold, and which rows the batch has."""
    if batch.strict is batch.means:
        means = strict = to_array(batch.means)
    else:
        means, strict = to_array(torch.stack([batch.means, batch.strict]))
    values = np.where(present := means != 0, strict, 0)
    if not np.isfinite(values).all():
        spans = layout.spans(layout.of_means(slots))
        name = next(
            name for name, (span, _) in spans.items() if not np.isfinite(values[span]).all()
        )
        raise NotFiniteError(f"`strict` of {layout.tags(slots)[name]}")
    return values, present


def _expectations(iteration: Iteration, point: Iterate, values: np.ndarray) -> Expectations:
    """In this step's layout."""
    state, slots = iteration.state, layout.of_means(point.values.slots)
    old = state.relaxation.means or Expectations.starting()
    if old.slots == slots:
        return old
    names = [name for name in layout.spans(slots) if name not in layout.spans(old.slots)]
    local = set(filter(Signs(point.graph).is_of_weights, names))
    of_weights = set.intersection(*iteration.problem.ranks.share(local))
    if declared := [name for name in names if name not in state.formulation.roles.by_name]:
        iteration.events.append(f"Relaxed, to hold on average by the end: {listed(declared)}.")
    last, estimated = iteration.before.constraints, iteration.before.estimator.rows
    known = np.zeros_like(values)
    if last.multipliers is not None and estimated is not None:
        known = to_array(layout.moved(last.slots, slots, last.multipliers * estimated))
    marks = to_array(layout.selected(slots, of_weights, point.position)) > 0
    return old.rearranged(slots).beginning(values, marks, known)


def with_relaxed(iteration: Iteration, report: StepReport) -> StepReport:
    """Count the relaxed constraints in the report."""
    state, point = iteration.state, iteration.point
    if point is None or point.relaxed is None:
        return report
    means, samples = state.relaxation.means, state.relaxation.samples
    violations = [samples[name].violation for name in point.relaxed.samples]
    violation = max(violations + [means.violation() if means else 0.0])
    allowed, status = iteration.options.tolerance or point.precision**FEASIBLE, report.status
    if (means or violation > allowed) and status not in (Status.RUNNING, Status.UNBOUNDED):
        status = Status.RUNNING  # only these multipliers are at their end
        state.announce(Change.BATCH)
    kkt = math.hypot(report.kkt, violation)
    return replace(report, violation=max(report.violation, violation), kkt=kkt, status=status)


def with_estimates(iteration: Iteration, report: StepReport) -> StepReport:
    """Add each row's running estimate, and warn of those that stay violated."""
    state, point = iteration.state, iteration.point
    if point is None or not (point.relaxed or iteration.estimated):
        return report
    slots, relaxation, violation = point.values.slots, state.relaxation, report.violation
    estimates = {name: own.estimate() for name, own in relaxation.samples.items()}
    if relaxation.means is not None:
        estimates |= _by_name(relaxation.means.slots, relaxation.means.estimate)
    if iteration.estimated and (filtered := state.estimator.estimate()):
        others = [own.violation for own in relaxation.samples.values()]
        violation = max([_replace_violations(state, point, filtered), *others])
        named = _by_name(slots, filtered)
        estimates |= {n: own for n, own in named.items() if n in state.formulation.roles.by_name}
    _warn_of_unmet(iteration, estimates, slots, report.step)
    rows = {layout.tags(slots)[name]: tuple(own.values.tolist()) for name, own in estimates.items()}
    unmet = *report.unmet, *(layout.tags(slots)[n] for n in state.budgets.warned if n in estimates)
    return replace(report, violation=violation, estimates=rows, unmet=unmet)


def _replace_violations(state: State, point: Iterate, estimate: Estimate) -> float:
    """Put the Kalman estimator's in the record of the SQP step's rows. Returns the largest."""
    record, rows = state.constraints, state.estimator.rows
    assert record.violations is not None and rows is not None
    estimated = point.violations(from_array(estimate.values, point.position))
    violations = estimated.where(rows, record.violations)
    state.constraints = replace(record, violations=violations)
    return largest(violations).item()


def _by_name(slots: Slots, rows: Estimate) -> dict[str, Estimate]:
    spans = layout.spans(slots)
    if len(spans) == 1:
        return dict.fromkeys(spans, rows)
    return {name: Estimate(*(own[span] for own in rows)) for name, (span, _) in spans.items()}


def _warn_of_unmet(
    iteration: Iteration, estimates: dict[str, Estimate], slots: Slots, step: int
) -> None:
    state, monitor = iteration.state, iteration.state.budgets
    ending = _is_scheduled(iteration) and iteration.faded() <= ENDING
    if monitor.is_due(ending):
        monitor, unmet = monitor.after_check(estimates, ending)
        if unmet:
            names = listed([layout.tags(slots)[name] for name in unmet])
            why = "the run is ending" if ending else "has stopped coming nearer"
            warnings.warn(_UNMET.format(step, names, max(unmet.values()), why), stacklevel=2)
    state.budgets = replace(monitor, steps=monitor.steps + 1)
