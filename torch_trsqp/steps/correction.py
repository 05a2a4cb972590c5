"""Trial points, and the second-order corrections that improve them."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from ..batches.pooling import Values
from ..linalg.anderson import Anderson
from ..linalg.forecast import ahead
from ..linalg.host import largest
from ..linalg.transfer import later
from ..linalg.trust_region import clip
from .composite import CompositeStep
from .model import Proposal

# Ratios of Ared to Pred (Nocedal and Wright, algorithm 4.1), and one that needs no correction.
ACCEPT, POOR, GOOD, EXCELLENT = 0.1, 0.25, 0.75, 0.9
HOPELESS = -1.0  # a ratio that no restoration will rescue, so its calls are saved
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


class Attempt(NamedTuple):
    """A step that has been tried. The next can be found from it before the host has `read` it."""

    proposal: Proposal
    step: Tensor
    values: Values
    read: Callable[[], Trial]
    is_read: bool = False

    @classmethod
    def of(cls, trial: Trial) -> "Attempt":
        return cls(trial.proposal, trial.step, trial.values, lambda: trial, is_read=True)


Measure = Callable[[Tensor], Attempt]


def attempt(proposal: Proposal, step: Tensor, values: Values) -> Attempt:
    """Its trial has a ratio of zero for the rules to fill in, or −∞ if it is not finite."""
    constraints = proposal.model.constraints
    offsets = proposal.offsets(values)
    excess = constraints.polyhedron.excess(offsets)
    exact = excess if constraints.noisy is None else excess * ~constraints.noisy
    readout = later(
        values.loss,
        excess.norm(),
        largest(exact / constraints.goal),
        largest(exact / constraints.allowed),
        step.norm(),
        proposal.constraint_change(offsets),
        largest(values.constraints),
    )

    def read() -> Trial:
        loss, violation, overshoot, infeasibility, length, change, magnitude = readout.numbers
        ratio = 0.0 if math.isfinite(loss + length + change + magnitude) else -math.inf
        return Trial(
            proposal, step, values, loss, violation, overshoot, infeasibility, length, change, ratio
        )

    return Attempt(proposal, step, values, read)


def _sequence(
    name: str,
    first: Attempt,
    update: Callable[[Attempt], Tensor | None],
    measure: Measure,
    mixer: Anderson,
    most: int,
) -> Iterator[Trial]:
    """The `first` trial, and at `most` so many more, each with the `update` for the last."""

    def attempts(latest: Attempt) -> Iterator[Attempt]:
        yield latest
        for _ in range(most):
            if (change := update(latest)) is None:
                return
            yield (latest := measure(mixer.advance(latest.step, change)))

    rounds = attempts(first)
    if first.is_read:  # it may need no other
        yield next(rounds).read()
    for own in ahead(name, rounds, first.step):
        yield own.read()


def correct(first: Attempt, measure: Measure) -> Trial:
    """Repeat the second-order correction while the ratio is poor and it helps."""

    def update(last: Attempt) -> Tensor | None:
        change = last.proposal.correction(last.values)
        return None if change is None else clip(change, last.step.norm())

    mixer = Anderson(CORRECTIONS_MIXED)
    trials = _sequence("corrections", first, update, measure, mixer, MOST_CORRECTIONS)
    best = latest = next(trials)
    # A refit of many residuals can get worse before it gets better.
    patience = 1 if first.proposal.refit else 0
    while latest.finite and not best.ratio > EXCELLENT and patience >= 0:
        if (following := next(trials, None)) is None:
            break
        if (latest := following).ratio > best.ratio:
            best = replace(latest, corrected=True)
        else:
            patience -= 1
    return best


def restore(first: Attempt, measure: Measure) -> Trial:
    """Go on to feasibility. The loss is evaluated only at the end, where the constraints allow."""
    proposal, point = first.proposal, first.proposal.model.point
    batch = point.batch.for_constraints()
    if batch is None:
        return _by_chords(first, measure)
    found = _by_chords(first, lambda step: attempt(proposal, step, point.values_at(step, batch)))
    if found.step is first.step:
        return found
    found = measure(found.step).read()
    return replace(found, corrected=True) if found.finite else first.read()


def _by_chords(first: Attempt, measure: Measure) -> Trial:
    """The chord method, with Anderson acceleration."""
    proposal, mixer = first.proposal, Anderson(RESTORATIONS_MIXED)
    assert isinstance(proposal, CompositeStep)

    def update(last: Attempt) -> Tensor:
        return proposal.restoration(last.values)

    trials = _sequence("chords", first, update, measure, mixer, MOST_RESTORATIONS)
    trial = next(trials)
    if trial.ratio < HOPELESS or trial.overshoot <= 1:
        return trial
    for candidate in trials:
        if not (candidate.finite and candidate.violation < trial.violation):
            break
        at_rounding = candidate.infeasibility <= 1 and candidate.violation > trial.violation / 2
        trial = replace(candidate, corrected=True)
        if trial.overshoot <= 1 or at_rounding:  # where the goal is out of reach
            break
    return trial
