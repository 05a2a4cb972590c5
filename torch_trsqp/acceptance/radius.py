"""The trust-region radius. The other parts say what they saw, and every rule is here."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from ..groups import UNBOUNDED, Schedule
from ..linalg.rounding import largest
from ..problem.iterate import Point
from ..steps.correction import ACCEPT, GOOD, POOR, Trial

# The ratio from which the radius grows, and the factors by which it grows and shrinks. Stabilized
# steps are many at much the same radius, and a rejection wastes a factorisation.
BOLD, STEADY = (GOOD, 3.0, 3.0), (0.6, 1.5, 2.0)
# Corrections lengthen a step: a little for equalities, and much for inequalities or for the refits
# of a subsampled step. So the first trial gets only these shares of `lr`.
MOST_OF_LR, PART_OF_LR = 0.95, 0.7
SMALLEST, SMALLEST_IN_NOISE = 1e-30, 1e-20  # a long run must not underflow, nor 1 / radius overflow

TREND_MEMORY = 20  # steps, over which the verdicts of single batches are averaged
SLOWEST, FASTEST = 0.05, 0.5  # the log of one step's factor, and what unanimous verdicts add to it
IDLE_ROOM = 4  # a radius so many times the last step no longer limits it, and stops growing
FIRST_SHARE = 0.3  # of a typical weight: about the most that an averaged gradient can move each
USUAL_BATCH = 256  # with more samples, a quieter gradient can take up to twice that
CLEAR_COSINE = 0.2  # between a step and the next gradient. Noise explains anything less.
DRIFT = 0.2  # the log of one step's factor, for each unit of cosine beyond that
PATIENCE = 1000  # steps, after which the radius falls as the inverse root of their number

FIRST_PROBED = 0.005  # of a typical weight: a step that a trained model survives
USUAL_WEIGHT = 0.1  # for weights that all start at zero
MISS = 0.17  # the share of a step's linear gain that curvature should take, on its own batch
WARM_UP = 20  # steps that are all probed, and in which the radius finds its level
EARLY_POWER, LATE_POWER = 0.5, 0.1  # on a probe's factor, since one batch says little
DEEPEST_CUT = 0.1  # the least factor, for an early step that raised its own batch's loss
FADE = 130  # steps, after which a radius without a schedule falls as their inverse root
PLATEAU = 1.05  # so the first twentieth of a budget has the whole radius

REACH = 0.1  # of the weights' norm. A longer step saturates activations before it is judged.
WIDENING = 3.0  # of the bound on subsampled steps, which is as fast as their shift can follow


class Reach(NamedTuple):
    """A step gets this `share` of the probed radius, and is at most `longest`.

    It may be `bold` if something will quieten the run later. Otherwise any step may be the last.
    """

    share: float
    longest: float
    bold: bool

    @classmethod
    def of(cls, schedule: Schedule, steps: int, growing: bool) -> "Reach":
        """Noise only averages out if the batch is `growing` or the steps shorten.

        So without either that or a schedule, they fade.
        """
        shares = [schedule.share, schedule.remaining and ending(schedule)]
        share = min(filter(None, shares), default=1.0 if growing else (1 + steps / FADE) ** -0.5)
        return cls(share, schedule.longest, growing or any(shares))

    def after(self, distance: float) -> "Reach":
        """What is left once the weights have moved so far."""
        return self._replace(longest=self.longest - distance)

    def is_exceeded(self, step: Tensor) -> bool:
        return self.longest < UNBOUNDED and step.norm().item() > self.longest


class Probe(NamedTuple):
    """The `gain` that a batch's slope promised for a step, and what of it was `missed`."""

    gain: float
    missed: float
    repeatable: bool = True

    @property
    def refutes(self) -> bool:
        return self.repeatable and 0 < self.gain < self.missed

    def factor(self, reach: Reach) -> float:
        """On the step, to bring the missed share to its target. That grows with the length."""
        return MISS * reach.share * max(self.gain, 0.0) / abs(self.missed) if self.missed else 2.0


def ending(schedule: Schedule) -> float:
    """The share of the radius that brings a run to rest as its budget ends."""
    return min(1.0, PLATEAU * (schedule.remaining or 1.0))


@dataclass(frozen=True)
class Radius:
    """None stands for a radius that the next step chooses afresh.

    whole, tangential: bounds on the step, and on its part that is spent on the loss.
    noise: one more bound on that part under noise, which follows the `trend` of the verdicts.
    sampled: the bound on subsampled steps, whose length is set by their damping.
    probed: the length of a step on Kronecker factors, before any schedule.
    share: the scheduler's factor, which the other bounds include.
    """

    whole: float | None = None
    tangential: float = math.inf
    noise: float | None = None
    trend: float = 0.0
    sampled: float | None = None
    probed: float | None = None
    share: float = 1.0

    def scheduled(self, share: float | None) -> "Radius":
        if share is None or share == self.share:
            return self
        factor = share / self.share
        whole, noise, sampled = (
            old and factor * old for old in (self.whole, self.noise, self.sampled)
        )
        return Radius(
            whole, factor * self.tangential, noise, self.trend, sampled, self.probed, share
        )

    def started(self, given: float | None, point: Point) -> "Radius":
        """Reaching the constraints may move every weight far. The loss gets less credit."""
        if self.whole is not None:
            return self
        tangential = given or max(1.0, largest(point.position).item())
        whole = given or max(1.0, point.position_norm)
        return replace(self, whole=self.share * whole, tangential=self.share * tangential)

    def under(self, longest: float, point: Point) -> float:
        """The radius for a step that must end no longer than `longest`."""
        rows = len(point.values.constraints)
        share = PART_OF_LR if point.equalities < rows else MOST_OF_LR if rows else 1.0
        return min(self.whole or 0.0, share * longest)

    def for_new_problem(self, had_ended: bool) -> "Radius":
        if had_ended:
            return Radius(share=self.share)
        return replace(self, whole=None, tangential=math.inf, sampled=None)

    def for_new_weights(self) -> "Radius":
        return Radius(self.whole, self.tangential, share=self.share)

    def set_to(self, length: float) -> "Radius":
        """Go on from a step of another kind, which was good at this length."""
        return replace(self, whole=length or None)

    def after_new_merit(self, point: Point) -> "Radius":
        """It deserves a new try, even if the radius had collapsed."""
        return self.set_to(max(self.whole or 1.0, point.precision**0.5 * point.position_norm))

    def after_ratio(self, trial: Trial, may_grow: bool = True) -> "Radius":
        """The classical rule (Nocedal and Wright, algorithm 4.1), relative to the step's length."""
        proposal = trial.proposal
        good, growth, shrinkage = STEADY if proposal.method == "stabilized" else BOLD
        length = min(proposal.radius, trial.length) if trial.length > 0 else proposal.radius
        if trial.ratio >= good:
            whole = max(self.whole or 0.0, growth * length * may_grow)
            tangential = max(self.tangential, growth * proposal.tangential_length)
            return replace(self, whole=whole, tangential=tangential)
        if trial.ratio < ACCEPT and trial.normal_was_good:
            return replace(self, tangential=proposal.tangential_length / shrinkage)
        return replace(self, whole=length / shrinkage) if trial.ratio < POOR else self

    def after_next_batch(self, slope: float, length: float | None) -> "Radius":
        """`slope` is a new batch's along the last step, if there was one, of that `length`.

        A step that still leads downhill was too short, and otherwise too long (Pflug, 1983).
        The longer the verdicts agree, the faster the radius moves.
        """
        if self.noise is None or length is None:
            return replace(self, noise=self.noise or self.whole)
        verdict = -math.copysign(1.0, slope) if slope else 0.0
        factor = math.exp(verdict * (SLOWEST + FASTEST * self.trend**2))
        noise = factor * min(self.noise, IDLE_ROOM * length or math.inf)
        return replace(self, noise=noise, trend=self.trend + (verdict - self.trend) / TREND_MEMORY)

    def for_average(self, steps: int, given: float | None, point: Point) -> "Radius":
        """For a gradient that is averaged over `steps`."""
        if steps and self.noise is not None:
            return self
        typical = point.problem.parameters.typical_size() * len(point.position) ** 0.5
        typical *= min(2, max(1, (point.batch.size or 0) / USUAL_BATCH))
        return replace(self, noise=self.share * (given or FIRST_SHARE * typical or 1.0), trend=0.0)

    def after_cosine(self, cosine: float, steps: int, longest: float, growth: float) -> "Radius":
        """Move when new gradients keep agreeing or disagreeing with the last step by a clear angle.

        A test of the sign alone would be greedy, and shrink the radius long before that pays.
        A `growth` of the batch is matched so that the noise in the step stays the same.
        """
        assert self.noise is not None
        trend, noise = self.trend + (cosine - self.trend) / TREND_MEMORY, self.noise
        clear = math.copysign(max(0.0, abs(trend) - CLEAR_COSINE), trend)
        drift = DRIFT * clear - 0.5 / (PATIENCE + steps)
        if drift < 0 or noise < longest:
            noise = max(noise * math.exp(drift), SMALLEST_IN_NOISE)
        return replace(self, noise=noise * growth**0.5, trend=trend)

    def after_averaged_step(self, trial: Trial, accepted: bool) -> "Radius":
        """An accepted one leaves the other bounds where a Newton model would start."""
        assert self.whole is not None
        if not accepted:
            assert self.noise is not None
            return replace(self, noise=max(self.noise / 2, SMALLEST_IN_NOISE))
        whole, tangential = max(self.whole, 2 * trial.length), BOLD[1] * trial.length or math.inf
        return replace(self, whole=whole, tangential=tangential)

    def for_factors(self, given: float | None, point: Point) -> "Radius":
        """Where the constraints stop the steps, no probe would keep it under the weights' norm."""
        if self.probed is not None:
            most = max(1.0, point.position_norm)
            return self if self.probed <= most else replace(self, probed=most)
        typical = point.problem.parameters.typical_size() or USUAL_WEIGHT
        return replace(self, probed=given or FIRST_PROBED * typical * len(point.position) ** 0.5)

    def for_probing(self, reach: Reach) -> float:
        assert self.probed is not None
        return min(reach.share * self.probed, MOST_OF_LR * reach.longest)

    def after_probe(self, probe: Probe, reach: Reach, steps: int, downhill: bool) -> "Radius":
        """If this batch is still `downhill` along the last step, that one was not too long.

        A network that is about to fit its batch shows a large miss all the same.
        """
        if not probe.repeatable:
            return self
        factor = probe.factor(reach)
        if probe.refutes:
            return self._probed_times(max(factor, DEEPEST_CUT if steps < WARM_UP else 0.5), reach)
        power = EARLY_POWER if steps < WARM_UP else LATE_POWER
        least = 1.0 if downhill and reach.bold else 0.5
        return self._probed_times(min(2.0, max(least, factor)) ** power, reach)

    def after_failed_step(self, reach: Reach) -> "Radius":
        """It ended at a NaN, or too far from the constraints to return."""
        return self._probed_times(0.5, reach)

    def _probed_times(self, factor: float, reach: Reach) -> "Radius":
        """While `lr` holds the steps back, they say nothing in favour of longer ones."""
        assert self.probed is not None
        used = min(self.probed, MOST_OF_LR * reach.longest / reach.share)
        if used < self.probed and factor >= 1:
            return self
        return replace(self, probed=max(factor * used, SMALLEST_IN_NOISE))

    def in_storm(self, given: float | None, longest: float) -> float:
        """The paper's Δₖ."""
        return min(self.whole or given or 1.0, longest)

    def after_storm(self, used: float, success: bool, gamma: float, longest: float) -> "Radius":
        return self.set_to(min(gamma * used, longest) if success else max(used / gamma, SMALLEST))

    def for_sample(self, given: float | None, weights_norm: float) -> "Radius":
        return replace(
            self, sampled=self.sampled or self.share * (given or REACH * max(1.0, weights_norm))
        )

    def on_sample(self, longest: float) -> float:
        return min(self.sampled or 0.0, PART_OF_LR * longest)

    def after_holding_back(self, bound: float, corrected: bool, weights_norm: float) -> "Radius":
        """The bound cut short a good subsampled step. Beyond `REACH` it must be good unaided."""
        wider = WIDENING * bound
        safe = not corrected or wider <= REACH * max(1.0, weights_norm)
        return replace(self, sampled=wider) if safe and bound == self.sampled else self


def escape_radius(point: Point, failures: int, longest: float) -> float:
    """For a step off a stationary point of the violation, where the model says nothing."""
    return min(max(1.0, point.position_norm) / BOLD[2] ** failures, longest)
