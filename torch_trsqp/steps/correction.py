"""Trial points, and the second-order corrections that improve them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import islice

from torch import Tensor

from ..linalg.corrections import Anderson, corrections
from ..linalg.rounding import largest
from ..linalg.trust_region import clip
from ..problem.pooling import Values
from ..runtime.device import to_host
from .model import Proposal

# Ratios of Ared to Pred (Nocedal and Wright, algorithm 4.1), and one that needs no correction.
ACCEPT, POOR, GOOD, EXCELLENT = 0.1, 0.25, 0.75, 0.9
HOPELESS = -1.0  # a ratio that no restoration will rescue, so its calls are saved
# Each round costs a call, so more than these cost as much as a new step. Feasibility is worth more.
MOST_CORRECTIONS, MOST_RESTORATIONS = 8, 16
CORRECTIONS_MIXED, RESTORATIONS_MIXED = 4, 3  # older iterates are from too far away to help


@dataclass(frozen=True)
class Trial:
    """A step that has been tried. Where the closure is not finite, `ratio` is −∞."""

    proposal: Proposal
    step: Tensor
    values: Values
    loss: float
    violation: float
    overshoot: float  # the largest violation, as a multiple of the goal
    infeasibility: float  # and of what is allowed
    length: float
    constraint_change: float
    ratio: float
    corrected: bool = False
    normal_was_good: bool = False  # so that a poor ratio is the tangential step's fault

    @property
    def finite(self) -> bool:
        return self.ratio > -math.inf

    @property
    def reached_boundary(self) -> bool:
        """Whether the radius limited the step. A least-squares solve aims at it only roughly."""
        return self.length > self.proposal.radius / 2


Measure = Callable[[Tensor], Trial]


def attempt(proposal: Proposal, step: Tensor, end: Values) -> Trial:
    """The trial with a ratio of zero for an acceptance test to fill in, or −∞ if not finite."""
    (polyhedron, _, goal, allowed, noisy), values = proposal.model.constraints, proposal.values(end)
    violations, change = polyhedron.violations(values), proposal.constraint_change(values)
    exact = violations if noisy is None else violations * ~noisy
    sizes = violations.norm(), largest(exact / goal), largest(exact / allowed)
    *numbers, magnitude = to_host(end.loss, *sizes, step.norm(), change, largest(end.constraints))
    loss, violation, overshoot, excess, length, rise = numbers
    ratio = 0.0 if math.isfinite(loss + length + rise + magnitude) else -math.inf
    return Trial(proposal, step, end, loss, violation, overshoot, excess, length, rise, ratio)


def correct(first: Trial, measure: Measure) -> Trial:
    """Repeat the second-order correction while the ratio is poor and it helps."""
    mixer, best = Anderson(CORRECTIONS_MIXED), first

    def corrected(step: Tensor, trial: Trial) -> Tensor | None:
        change = trial.proposal.correction(trial.values)
        return None if change is None else mixer.advance(step, clip(change, step.norm()))

    # A correction of many residuals can get worse before it gets better.
    patience = 1 if first.proposal.corrector else 0
    for _, trial in corrections(first.step, first, measure, corrected, MOST_CORRECTIONS):
        if trial.ratio > best.ratio:
            best = replace(trial, corrected=True)
        elif trial is not first:
            patience -= 1
        if not trial.finite or best.ratio > EXCELLENT or patience < 0:
            break
    return best


def correct_to_feasibility(
    first: Trial, measure: Measure, cancel: Callable[[Values], Tensor]
) -> Trial:
    """The chord method. The loss is evaluated only at the end, where the constraints allow."""
    proposal, point = first.proposal, first.proposal.model.point
    if first.ratio < HOPELESS or first.overshoot <= 1:
        return first
    mixer, best, batch = Anderson(RESTORATIONS_MIXED), first, point.batch.for_constraints()

    def corrected(step: Tensor, trial: Trial) -> Tensor:
        return mixer.advance(step, cancel(trial.values))

    def cheaply(step: Tensor) -> Trial:
        return attempt(proposal, step, point.values_at(step, batch)) if batch else measure(step)

    trials = corrections(first.step, first, cheaply, corrected, MOST_RESTORATIONS)
    for _, trial in islice(trials, 1, None):
        if not (trial.finite and trial.violation < best.violation):
            break
        at_rounding = trial.infeasibility <= 1 and trial.violation > best.violation / 2
        if (best := trial).overshoot <= 1 or at_rounding:  # where the goal is out of reach
            break
    best = measure(best.step) if batch and best is not first else best
    return replace(best, corrected=True) if best is not first and best.finite else first
