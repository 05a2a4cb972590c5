"""The radius that the ratio test steers, and the one that later batches steer under noise."""

import math
from dataclasses import dataclass, replace
from typing import Self

from ..linalg.rounding import largest
from ..problem.iterate import Iterate
from ..runtime.change import OTHER_UNKNOWNS, Change, Part
from ..steps.correction import ACCEPT, GOOD, POOR, Trial

# The ratio from which the radius grows, and the factors by which it grows and shrinks. Stabilized
# steps are many at much the same radius, and a rejection wastes a factorisation.
BOLD, STEADY = (GOOD, 3.0, 3.0), (0.6, 1.5, 2.0)
# Corrections lengthen a step: a little for equalities, and much for inequalities or for sampled
# residuals. So the first trial gets only these shares of `lr`.
MOST_OF_LR, PART_OF_LR = 0.95, 0.7
SMALLEST = 1e-20  # under noise, so that 1 / radius does not overflow
TREND_MEMORY = 20  # steps, over which the signs from single batches are averaged
SLOWEST, FASTEST = 0.05, 0.5  # the log of one step's factor, and what unanimous signs add to it
IDLE_ROOM = 4  # a radius so many times the last step no longer limits it, and stops growing
FIRST_SHARE = 0.3  # of a typical weight: about the most that an averaged gradient can move each
USUAL_BATCH = 256  # with more samples, a quieter gradient can take up to twice that
CLEAR_COSINE = 0.2  # between a step and the next gradient. Noise explains anything less.
DRIFT = 0.2  # the log of one step's factor, for each unit of cosine beyond that
PATIENCE = 1000  # steps, after which the radius falls as the inverse root of their number


@dataclass(frozen=True)
class TrustRadius(Part):
    """Bounds on the `whole` step and on its `tangential` part. None is chosen at the next step."""

    reset_by = Change.PROBLEM | Change.FORMULATION

    whole: float | None = None
    tangential: float = math.inf

    def rescheduled(self, factor: float) -> "TrustRadius":
        return TrustRadius(self.whole and factor * self.whole, factor * self.tangential)

    def started(self, given: float | None, point: Iterate, share: float) -> "TrustRadius":
        """Reaching the constraints may move every weight far. The loss gets less credit."""
        if self.whole is not None:
            return self
        whole = given or max(1.0, point.position_norm)
        tangential = given or max(1.0, largest(point.position).item())
        return TrustRadius(share * whole, share * tangential)

    def under(self, longest: float, point: Iterate) -> float:
        """The radius for a step that must end no longer than `longest`."""
        rows = len(point.values.constraints)
        share = PART_OF_LR if point.has_inequalities else MOST_OF_LR if rows else 1.0
        return min(self.whole or 0.0, share * longest)

    def set_to(self, length: float) -> "TrustRadius":
        """Go on from a step of another kind, which was good at this length."""
        return replace(self, whole=length or None)

    def after_new_merit(self, point: Iterate) -> "TrustRadius":
        """It deserves a new try, even if the radius had collapsed."""
        return self.set_to(max(self.whole or 1.0, point.precision**0.5 * point.position_norm))

    def after_ratio(self, trial: Trial, may_grow: bool = True) -> "TrustRadius":
        """The classical rule (Nocedal and Wright, algorithm 4.1), relative to the step's length."""
        proposal = trial.proposal
        good, growth, shrinkage = STEADY if proposal.method == "stabilized" else BOLD
        length = min(proposal.radius, trial.length) if trial.length > 0 else proposal.radius
        if trial.ratio >= good:
            whole = max(self.whole or 0.0, growth * length * may_grow)
            return TrustRadius(whole, max(self.tangential, growth * proposal.tangential_length))
        if trial.ratio < ACCEPT and trial.normal_was_good:
            return replace(self, tangential=proposal.tangential_length / shrinkage)
        return replace(self, whole=length / shrinkage) if trial.ratio < POOR else self

    def after_averaged_step(self, length: float) -> "TrustRadius":
        """Stay where a Newton model would start."""
        return TrustRadius(max(self.whole or 0.0, 2 * length), BOLD[1] * length or math.inf)


def escape_radius(point: Iterate, failures: int, longest: float) -> float:
    """For a step off a stationary point of the violation."""
    return min(max(1.0, point.position_norm) / BOLD[2] ** failures, longest)


@dataclass(frozen=True)
class NoiseRadius(Part):
    """A further bound on the tangential step, which follows the `trend` in later batches."""

    reset_by = OTHER_UNKNOWNS | Change.RESUMED

    length: float | None = None
    trend: float = 0.0

    def rescheduled(self, factor: float) -> "NoiseRadius":
        return replace(self, length=self.length and factor * self.length)

    def after_next_batch(self, derivative: float, last: float) -> "NoiseRadius":
        """`derivative` is a new batch's along the last step, which had the length `last`.

        A step that still leads downhill was too short, and otherwise too long (Pflug, 1983).
        The longer the signs agree, the faster the radius moves.
        """
        assert self.length is not None
        sign = -math.copysign(1.0, derivative) if derivative else 0.0
        factor = math.exp(sign * (SLOWEST + FASTEST * self.trend**2))
        length = factor * min(self.length, IDLE_ROOM * last or math.inf)
        return NoiseRadius(length, self.trend + (sign - self.trend) / TREND_MEMORY)

    def started(self, steps: int, given: float | None, point: Iterate, share: float) -> Self:
        """For a gradient that is averaged over `steps`."""
        if steps and self.length is not None:
            return self
        typical = point.problem.parameters.typical_size() * len(point.position) ** 0.5
        typical *= min(2, max(1, (point.batch.size or 0) / USUAL_BATCH))
        return type(self)(share * (given or FIRST_SHARE * typical or 1.0))

    def after_cosine(self, cosine: float, steps: int, longest: float, growth: float) -> Self:
        """Move when new gradients keep agreeing or disagreeing clearly with the last step.

        A test of the sign alone would be greedy, and shrink the radius long before that pays.
        A `growth` of the batch is matched so that the noise in the step stays the same.
        """
        assert self.length is not None
        trend, length = self.trend + (cosine - self.trend) / TREND_MEMORY, self.length
        clear = math.copysign(max(0.0, abs(trend) - CLEAR_COSINE), trend)
        drift = DRIFT * clear - 0.5 / (PATIENCE + steps)
        if drift < 0 or length < longest:
            length = max(length * math.exp(drift), SMALLEST)
        return replace(self, length=length * growth**0.5, trend=trend)

    def after_rejection(self) -> "NoiseRadius":
        return replace(self, length=max((self.length or 0.0) / 2, SMALLEST))
