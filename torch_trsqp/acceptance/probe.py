"""The ratio test for an averaged gradient: now and then, a step is tried on its own batch.

Such a step need not minimise that batch's loss. The test asks how much of the reduction that the
batch's gradient predicts is lost to curvature, and the radius holds that share steady.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

from torch import Tensor

from ..groups import UNBOUNDED, Schedule
from ..problem.iterate import Iterate
from ..problem.pooling import Values
from ..problem.repeatability import Scatter
from ..problem.sweep import gradient_on
from ..runtime import shards
from ..runtime.change import OTHER_UNKNOWNS, Change, Part
from ..runtime.device import to_host
from ..steps.correction import ACCEPT
from ..steps.model import SLACK
from .radius import MOST_OF_LR, SMALLEST

FIRST_PROBED = 0.005  # of a typical weight: a step that a trained model survives
USUAL_WEIGHT = 0.1  # for weights that all start at zero
# Of the weights' norm, under relaxed constraints. A young network shows no curvature to longer
# steps, which then saturate gates and softmaxes before any multiplier can answer.
WARY = 0.1
# The same of a norm that noisy steps have inflated, where a larger share would feed on itself.
WARY_OF_NOISE = 0.02
MISS = 0.17  # the share of a step's linear reduction that curvature should take, on its own batch
WARM_UP = 20  # steps that are all probed, and in which the radius finds its level
EARLY_POWER, LATE_POWER = 0.5, 0.1  # on a probe's factor, since one batch says little
DEEPEST_CUT = 0.1  # the least factor, for an early step that raised its own batch's loss
FADE = 130  # steps, after which a radius without a schedule falls as their inverse root
PLATEAU = 1.05  # so the first twentieth of a budget has the whole radius
PROBE_EVERY = 8  # steps, at which the probes cost about a twentieth of the run
LONG_RUN = 256  # steps, after which the radius drifts so slowly that half as many probes will do


class StepLimit(NamedTuple):
    """A step gets this `share` of its radius, and is at most `longest`.

    It may be `bold` if something will quieten the run later. Otherwise any step may be the last.
    """

    share: float
    longest: float
    bold: bool = False

    @classmethod
    def of(cls, schedule: Schedule, steps: int, growing: bool) -> "StepLimit":
        """Noise averages out only if the batch is `growing` or the steps shorten, so they fade."""
        shares = [schedule.share, schedule.remaining and ending(schedule)]
        share = min(filter(None, shares), default=1.0 if growing else fade(steps))
        return cls(share, schedule.longest, growing or any(shares))

    def is_exceeded(self, step: Tensor) -> bool:
        return self.longest < UNBOUNDED and shards.norm(step).item() > self.longest


def fade(steps: int) -> float:
    return (1 + steps / FADE) ** -0.5


def ending(schedule: Schedule) -> float:
    """The share of the radius that brings a run to rest as its budget ends."""
    return min(1.0, PLATEAU * (schedule.remaining or 1.0))


class Probe(NamedTuple):
    """The `reduction` that a batch's gradient predicts for a step, and what of it was `error`."""

    reduction: float
    error: float

    @property
    def refutes(self) -> bool:
        return 0 < self.reduction < self.error

    def factor(self, reach: StepLimit) -> float:
        """On the step, to bring the error's share to its target. That grows with the length."""
        target = MISS * reach.share * max(self.reduction, 0.0)
        return target / abs(self.error) if self.error else 2.0


@dataclass(frozen=True)
class ProbedRadius(Part):
    """The `length` of a step on Kronecker factors, before any schedule.

    `quiet_norm` is that of the weights when their gradients were last more than noise.
    """

    reset_by = OTHER_UNKNOWNS | Change.RESUMED

    length: float | None = None
    quiet_norm: float | None = None

    def started(self, given: float | None, point: Iterate) -> "ProbedRadius":
        """Where the constraints stop the steps, no probe would keep it under the weights' norm."""
        if not self.length:
            typical = point.problem.parameters.typical_size() or USUAL_WEIGHT
            return ProbedRadius(
                given or FIRST_PROBED * typical * point.problem.parameters.size**0.5
            )
        norm = max(1.0, point.position_norm)
        if not point.is_first_order:
            return ProbedRadius(min(self.length, norm))
        quiet = self.quiet_norm or norm
        longest = max(WARY * min(quiet, norm), WARY_OF_NOISE * norm)
        return ProbedRadius(min(self.length, longest), quiet)

    def within(self, reach: StepLimit) -> float:
        return min(reach.share * (self.length or 0.0), MOST_OF_LR * reach.longest)

    def after_probe(
        self, probe: Probe, reach: StepLimit, steps: int, downhill: bool, quiet: bool = False
    ) -> "ProbedRadius":
        """If this batch is still `downhill` along the last step, that one was not too long.

        A network that is about to fit its batch shows a large model error all the same. A
        `quiet` gradient is mostly signal, so its batch speaks for the others.
        """
        factor = probe.factor(reach)
        if probe.refutes:
            return self._times(max(factor, DEEPEST_CUT if steps < WARM_UP else 0.5), reach)
        power = EARLY_POWER if steps < WARM_UP else 1.0 if quiet and factor > 1 else LATE_POWER
        least = 1.0 if downhill and reach.bold else 0.5
        radius = ProbedRadius(self.length) if quiet else self
        return radius._times(min(2.0, max(least, factor)) ** power, reach)

    def after_failure(self, reach: StepLimit) -> "ProbedRadius":
        """The step ended at a NaN, or too far from the constraints to return."""
        return self._times(0.5, reach)

    def _times(self, factor: float, reach: StepLimit) -> "ProbedRadius":
        """While `lr` holds the steps back, they say nothing in favour of longer ones."""
        assert self.length is not None
        used = min(self.length, MOST_OF_LR * reach.longest / reach.share)
        if used < self.length and factor >= 1:
            return self
        return replace(self, length=max(factor * used, SMALLEST))


def probe_is_due(steps: int, rare: bool = False) -> bool:
    """For an average that has `steps` batches in it. `rare` ones leave calls for other uses."""
    interval = 2 * PROBE_EVERY if rare or steps >= LONG_RUN else PROBE_EVERY
    return steps < WARM_UP or steps % interval == 0


class Slope(NamedTuple):
    """The `derivative` along a step of the Lagrangian with these `multipliers`."""

    multipliers: Tensor
    derivative: Tensor


def read_probe(
    point: Iterate, step: Tensor, slope: Slope, end: Values, reach: StepLimit, scatter: Scatter
) -> tuple[Probe | None, Scatter]:
    """`end` is measured at `step`. A loss that does not repeat gives no probe."""
    problem, start, multipliers = point.problem, point.values, slope.multipliers

    def changes(values: Values) -> tuple[Tensor, Tensor]:
        return values.loss - start.loss, multipliers @ (values.constraints - start.constraints)

    descent, change, rest = to_host(slope.derivative, *changes(end))
    reduction, rounding = -descent, point.precision * abs(point.loss)
    if change >= 0 and reduction > 0:  # before blaming the step, see that the loss repeats at all
        scatter = scatter.with_jitter(point, SLACK * rounding + ACCEPT * reduction)
        if scatter.jitter:
            return None, scatter

    def midpoint(way: Tensor) -> float:
        return shards.dot(gradient_on(problem, point.batch, way / 2), way).item()

    readable = not 0 < ACCEPT * reduction < rounding
    forward = (change if readable else midpoint(step)) + rest
    one_sided = Probe(reduction, forward + reduction)
    if reduction <= 0 or one_sided.refutes or one_sided.factor(reach) >= 1:
        return one_sided, scatter
    # The kinks of a deep network also make a step fall short, but do so both ways.
    step.neg_()  # in place, because a copy of the weights would add to the step's peak memory
    change, rest = to_host(*changes(point.values_at(step)))
    backward = (change if readable else midpoint(step)) + rest
    step.neg_()
    central = Probe((backward - forward) / 2, (backward + forward) / 2)
    return max(one_sided, central, key=lambda probe: probe.factor(reach)), scatter
