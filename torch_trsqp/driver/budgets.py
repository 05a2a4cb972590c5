"""After a step: the multipliers of the relaxed constraints, and what is reported of budgets."""

import math
import warnings
from dataclasses import replace

import torch

from ..duals import recognition, slopes
from ..duals.expectations import Expectations
from ..duals.monitor import Estimate
from ..duals.relaxation import Relaxation
from ..duals.samples import SampleMultipliers
from ..linalg.rounding import largest
from ..problem import layout
from ..problem.iterate import Iterate
from ..problem.layout import Slots
from ..problem.relaxed import Relaxed
from ..report import Status, StepReport
from ..runtime.change import Change
from ..solvers.base import Iteration
from ..steps.linearization import FEASIBLE
from .role_review import listed

# A budget on the weights alone is approached until the steps have faded by this share, or for so
# many steps. Met at once, it would prune a network that has not yet learnt what it needs.
APPROACH, LONGEST_APPROACH = 0.3, 1000
ENDING = 0.02  # of the longest step: what is left of a schedule can change little
FEW_MEASUREMENTS, SHORT_INTERVAL = 4, 4  # a rare row with fewer is measured at up to such intervals

_UNMET = (
    "At step {}, {} is still violated by about {:.2g}, and {}. Loosen the bound, or see that this "
    "model can meet it, and that the value's gradient leads there."
)


def steer(iteration: Iteration, radius: float) -> None:
    """Take in the batch, after a step of this `radius` and before the weights move."""
    state, point = iteration.state, iteration.point
    if point is None or point.relaxed is None:
        state.relaxation = Relaxation()
        return
    old, batch, slots = state.relaxation, point.relaxed, point.values.slots
    faded = iteration.faded()
    means = _expectations(iteration, point, batch)
    apart = layout.tags(slots).keys() - layout.spans(layout.with_means(slots)).keys()
    samples = {name: own for name, own in old.samples.items() if name in apart}
    for name, rows in batch.samples.items():
        samples[name] = (samples.get(name) or SampleMultipliers.starting(rows)).fitted(rows)

    due = old.due
    if old.steps >= due or _is_unmeasured(old, means, batch):
        due = old.steps + slopes.interval(old.steps + 1)
        if measured := slopes.measure(point, iteration.generator):
            means = means and means.measured(measured.means)
            for name, own in measured.samples.items():
                samples[name] = samples[name].measured(own, measured.typical)

    if means and iteration.longest_step:
        progress = max((1 - faded) / APPROACH, old.steps / LONGEST_APPROACH)
        means = means.steered(batch.present, radius, max(0.0, 1 - progress))
    for name, rows in batch.samples.items():
        equality = not layout.is_inequality(name)
        samples[name] = samples[name].after_batch(rows, name, equality, faded)
    state.relaxation = Relaxation(means, samples, old.steps + 1, due)


def _expectations(iteration: Iteration, point: Iterate, batch: Relaxed) -> Expectations | None:
    if not len(batch.means):
        return None
    state, slots = iteration.state, layout.of_means(point.values.slots)
    old = state.relaxation.means or Expectations.starting(point.position)
    if old.slots == slots:
        return old.including(batch, None)
    names = [name for name in layout.spans(slots) if name not in layout.spans(old.slots)]
    graph, means = point.graph(), old.rearranged(slots)
    blocks = {
        n: own for n, own in graph.outputs.in_loss.items() if n in names and own.requires_grad
    }
    local = {name for name, own in blocks.items() if not recognition.reads_data(own, graph)}
    of_weights = set.intersection(*iteration.problem.ranks.share(local))
    if declared := [name for name in names if name not in state.formulation.roles.by_name]:
        iteration.events.append(f"Relaxed, to hold on average by the end: {listed(declared)}.")
    last, estimated = iteration.before.constraints, iteration.before.estimator.rows
    if last.multipliers is not None and estimated is not None:
        means = means.continuing(layout.moved(last.slots, slots, last.multipliers * estimated))
    return means.including(batch, layout.selected(slots, of_weights, batch.means))


def _is_unmeasured(old: Relaxation, means: Expectations | None, batch: Relaxed) -> bool:
    if batch.samples.keys() - old.samples.keys():
        return True
    if means is None or old.steps % SHORT_INTERVAL:
        return False
    return bool((batch.present * (means.slopes.count < FEW_MEASUREMENTS)).any())


def reported(iteration: Iteration, report: StepReport) -> StepReport:
    """With the running estimates. One batch's violation of a mean is mostly noise."""
    state, point = iteration.state, iteration.point
    if point is None or not (estimates := _estimates(iteration, point)):
        return report
    relaxed, record = point.relaxed, state.constraints
    assert record.violations is not None
    worst = [largest(record.violations)]
    if relaxed is not None:
        worst += [largest(layout.violations(n, own.values)) for n, own in relaxed.samples.items()]
    numbers = iter(
        torch.cat([torch.stack(worst), *(e.values for e in estimates.values())]).tolist()
    )
    exact, *apart = (next(numbers) for _ in worst)
    rows = {
        name: tuple(next(numbers) for _ in range(len(e.values))) for name, e in estimates.items()
    }
    means = layout.spans(layout.of_means(record.slots))
    apart += [max(rows[n] if layout.is_inequality(n) else map(abs, rows[n])) for n in means]
    beyond, tags = max([0.0, *apart]), layout.tags(record.slots)
    unsettled = means or beyond > (iteration.options.tolerance or point.precision**FEASIBLE)
    if unsettled and report.status not in (Status.RUNNING, Status.UNBOUNDED):
        report = replace(report, status=Status.RUNNING)  # only these multipliers are at their end
        state.announce(Change.BATCH)
    _warn_of_unmet(iteration, estimates, record.slots, report.step)
    return replace(
        report,
        violation=max(exact, beyond),
        kkt=math.hypot(report.kkt, beyond),
        estimates={tags[name]: own for name, own in rows.items()},
    )


def _estimates(iteration: Iteration, point: Iterate) -> dict[str, Estimate]:
    """By name. Those of the SQP step's rows also replace the batch's violations in the state."""
    state, slots = iteration.state, point.values.slots
    relaxation, record = state.relaxation, state.constraints
    found = {name: own.estimate() for name, own in relaxation.samples.items()}
    if relaxation.means is not None:
        found |= _by_name(relaxation.means.slots, relaxation.means.estimate())
    if iteration.estimated and (estimate := state.estimator.estimate()):
        assert record.violations is not None and state.estimator.rows is not None
        violations = point.violations(estimate.values).where(
            state.estimator.rows, record.violations
        )
        state.constraints = replace(record, violations=violations)
        names = state.formulation.roles.by_name
        found |= {name: own for name, own in _by_name(slots, estimate).items() if name in names}
    return found


def _by_name(slots: Slots, rows: Estimate) -> dict[str, Estimate]:
    spans = layout.spans(slots)
    if len(spans) == 1:
        return dict.fromkeys(spans, rows)
    return {name: Estimate(*(own[span] for own in rows)) for name, (span, _) in spans.items()}


def _warn_of_unmet(
    iteration: Iteration, estimates: dict[str, Estimate], slots: Slots, step: int
) -> None:
    state, schedule = iteration.state, iteration.schedule
    monitor, scheduled = state.budgets, (schedule.share or schedule.remaining) is not None
    ending = scheduled and iteration.faded() <= ENDING
    if monitor.is_due(ending):
        monitor, unmet = monitor.after_check(estimates, ending)
        if unmet:
            names = listed([layout.tags(slots)[name] for name in unmet])
            why = "the run is ending" if ending else "has stopped coming nearer"
            warnings.warn(_UNMET.format(step, names, max(unmet.values()), why), stacklevel=2)
    state.budgets = replace(monitor, steps=monitor.steps + 1)
