"""Trial points, and the second-order corrections that improve them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ..batches.pooling import Values
from ..linalg.anderson import Anderson
from ..linalg.host import largest, to_host
from ..linalg.trust_region import clip
from .composite import CompositeStep
from .model import Proposal

# Ratios of Ared to Pred (Nocedal and Wright, algorithm 4.1), and one that needs no correction.
ACCEPT, POOR, GOOD, EXCELLENT = 0.1, 0.25, 0.75, 0.9
# Each round costs a call, so more than these cost as much as a new step. Feasibility is worth more.
MOST_CORRECTIONS, MOST_RESTORATIONS = 8, 16
CORRECTIONS_MIXED, RESTORATIONS_MIXED = 4, 3  # older iterates are from too far away to help


@dataclass(frozen=True)
class Trial:
    """A step that has been tried. Where the closure is not finite, `ratio` is −∞.

    `overshoot` and `infeasibility` are the largest violation as a multiple of the goal and of
    what is allowed. If `normal_was_good`, a poor ratio is the tangential step's fault.
    """

    proposal: Proposal
    step: Tensor
    values: Values
    loss: float
    violation: float
    overshoot: float
    infeasibility: float
    length: float
    constraint_change: float
    ratio: float
    corrected: bool = False
    normal_was_good: bool = False

    @property
    def finite(self) -> bool:
        return self.ratio > -math.inf

    @property
    def reached_boundary(self) -> bool:
        """Whether the radius limited the step. A least-squares solve aims at it only roughly."""
        return self.length > self.proposal.radius / 2


Measure = Callable[[Tensor], Trial]


def summarise(proposal: Proposal, step: Tensor, values: Values) -> Trial:
    """The trial at `step`, with a ratio of zero for the rules to fill in, or −∞ if not finite."""
    constraints = proposal.model.constraints
    offsets = proposal.offsets(values)
    excess = constraints.polyhedron.excess(offsets)
    exact = excess if constraints.noisy is None else excess * ~constraints.noisy
    *measures, magnitude = to_host(
        values.loss,
        excess.norm(),
        largest(exact / constraints.goal),
        largest(exact / constraints.allowed),
        step.norm(),
        proposal.constraint_change(offsets),
        largest(values.constraints),
    )
    loss, violation, overshoot, infeasibility, length, change = measures
    ratio = 0.0 if math.isfinite(loss + length + change + magnitude) else -math.inf
    return Trial(
        proposal, step, values, loss, violation, overshoot, infeasibility, length, change, ratio
    )


def correct(trial: Trial, measure: Measure) -> Trial:
    """Repeat the second-order correction while the ratio is poor and it helps."""
    # A refit of many residuals can get worse before it gets better.
    patience = 1 if trial.proposal.refit else 0
    mixer, latest, misses = Anderson(CORRECTIONS_MIXED), trial, 0
    for _ in range(MOST_CORRECTIONS):
        if not latest.finite or trial.ratio > EXCELLENT or misses > patience:
            break
        update = trial.proposal.correction(latest.values)
        if update is None:
            break
        latest = measure(mixer.advance(latest.step, clip(update, trial.length)))
        if latest.ratio > trial.ratio:
            trial = replace(latest, corrected=True)
        else:
            misses += 1
    return trial


def restore(trial: Trial, measure: Measure) -> Trial:
    """Go on to feasibility. The loss is evaluated only at the end, where the constraints allow."""
    proposal, point = trial.proposal, trial.proposal.model.point
    batch = point.batch.for_constraints()
    if batch is None:
        return _by_chords(trial, measure)
    found = _by_chords(trial, lambda step: summarise(proposal, step, point.values_at(step, batch)))
    if found is trial:
        return trial
    found = measure(found.step)
    return replace(found, corrected=True) if found.finite else trial


def _by_chords(trial: Trial, measure: Measure) -> Trial:
    """The chord method, with Anderson acceleration."""
    proposal, mixer = trial.proposal, Anderson(RESTORATIONS_MIXED)
    assert isinstance(proposal, CompositeStep)
    for _ in range(MOST_RESTORATIONS):
        if not trial.finite or trial.overshoot <= 1:
            break
        candidate = measure(mixer.advance(trial.step, proposal.restoration(trial.values)))
        if not (candidate.finite and candidate.violation < trial.violation):
            break
        at_rounding = candidate.infeasibility <= 1 and candidate.violation > trial.violation / 2
        trial = replace(candidate, corrected=True)
        if at_rounding:  # the goal is out of reach, so more calls would be wasted
            break
    return trial
