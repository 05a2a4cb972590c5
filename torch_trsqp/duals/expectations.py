"""Multipliers for constraints that must hold on average, with no rate to choose.

This is the method of multipliers in its stochastic form, a proportional-integral controller
(Stooke et al., 2020). After a batch whose row has the value h,

    integral += PACE ρ h,    multiplier = integral + GAIN ρ h,

and the multiplier serves the next batch, so that it is independent of that batch's gradient. The
penalty parameter ρ is a multiplier's natural size over a row's: the ratio of the loss's slope to
the row's, over the largest of the row's violation, its noise, and the distance that one step can
move it. So no unit matters, and a row far from its bound pulls about as hard as the loss does.

The rows are few, so all this is on the host. The constants were tuned on the tasks of
`benchmarks/budget_tasks.py` that are not held out.
"""

from dataclasses import astuple, dataclass, replace
from functools import cached_property, lru_cache

import numpy as np
import torch
from numpy import hypot, maximum, ndarray, sqrt

from ..linalg.rounding import quotient
from ..problem import layout
from ..problem.layout import Slots
from .estimator import NOISE_MEMORY, is_gone
from .monitor import CLEAR, Estimate
from .slopes import Slopes, toward

PACE = 0.02  # well under the weight of a batch in the averaged gradient, or the two would swing
GAIN = 1.25  # over one, so that a multiplier that pushes the wrong way is overruled at once
FAST, SLOW = 10, 30  # batches in the two running means
QUIET, KEEN = 4.0, 2.0  # a row's size in batch noises: while it looks met, and while it does not
PERSISTENT = 0.5  # per standard error of the slow mean, this much of the way from one to the other
BRISK = 0.2  # of a violation: a row that loses this between its two means is on its way
HEAVIEST = 5.0  # times its natural size, beyond which a multiplier leaves the loss no say anyway
FURTHEST = 30.0  # nudges, beyond which the loss is unlikely to be quadratic
YOUNG = 100  # batches in which a row's slope may grow a hundredfold, as an untrained network's do
SETTLING, FEWEST = 0.15, 30  # the share of a run that decides its end, and the fewest such batches
MARGIN = 1.5  # of their standard errors, by which an inequality is tightened


@dataclass(frozen=True)
class Averages:
    """Of each row's values: the `last`, two running means, and the variance of a batch."""

    count: ndarray  # the batches with the row
    age: ndarray  # the steps since the first
    absence: ndarray  # and since the last
    last: ndarray
    fast: ndarray
    slow: ndarray
    variance: ndarray

    def including(self, values: ndarray, present: ndarray) -> "Averages":
        """Successive differences give the noise, whatever the trend."""
        count, values = self.count + present, np.where(present, values, self.last)
        seen = maximum(count, 1)
        weight = present * (count > 1) / np.minimum(maximum(count - 1, 1), NOISE_MEMORY)
        return Averages(
            count,
            self.age + (count > 0),
            (self.absence + 1) * ~present,
            values,
            toward(self.fast, values, present / np.minimum(seen, FAST)),
            toward(self.slow, values, present / np.minimum(seen, SLOW)),
            toward(self.variance, (values - self.last) ** 2 / 2, weight),
        )

    @cached_property
    def error(self) -> ndarray:
        """The slow mean's standard error."""
        return sqrt(quotient(self.variance, np.minimum(self.count, 2 * SLOW)))


@dataclass(frozen=True)
class Expectations:
    """Each array has an entry for each row of the layout `slots`."""

    slots: Slots
    averages: Averages
    slopes: Slopes
    integral: ndarray
    multipliers: ndarray  # for the next batch
    reported: ndarray  # their running mean
    excess: ndarray  # the first violation of a budget on the weights alone

    @classmethod
    def starting(cls) -> "Expectations":
        return cls((), Averages(*np.zeros((7, 0))), Slopes.unknown(0), *np.zeros((4, 0)))

    def rearranged(self, slots: Slots) -> "Expectations":
        """Each row's memory follows its name."""
        if slots == self.slots:
            return self

        def moved(*arrays: ndarray) -> list[ndarray]:
            return [layout.moved(self.slots, slots, torch.from_numpy(a)).numpy() for a in arrays]

        averages, slopes = Averages(*moved(*astuple(self.averages))), moved(*astuple(self.slopes))
        rest = moved(self.integral, self.multipliers, self.reported, self.excess)
        return Expectations(slots, averages, Slopes(*slopes), *rest)

    def beginning(self, values: ndarray, of_weights: ndarray, known: ndarray) -> "Expectations":
        """For new rows. Some are `of_weights` alone, and an SQP step has `known` multipliers."""
        new = self.averages.count == 0
        excess = np.where(new & of_weights, self._violations(values), self.excess)
        return replace(self, integral=np.where(new, known, self.integral), excess=excess)

    def measured(self, new: Slopes) -> "Expectations":
        """A young multiplier falls with its natural size, or it would long stay far too large."""
        slopes, old = self.slopes.including(new), self.slopes.scale
        young = (self.averages.count <= YOUNG) & (old > 0)
        factor = np.where(young, np.minimum(quotient(slopes.scale, old), 1), 1)
        return replace(self, slopes=slopes, integral=self.integral * factor)

    def leaving_a_minimum(self, values: ndarray, nudge: float) -> "Expectations":
        """The loss's slope is then all from the `nudge`, and grows as far as a row must go."""
        nudges = quotient(self._violations(values), nudge * sqrt(self.slopes.own))
        return replace(self, integral=self.slopes.scale * nudges.clip(-FURTHEST, FURTHEST))

    def after_batch(
        self, values: ndarray, present: ndarray, radius: float, leeway: float
    ) -> "Expectations":
        """A row may stray as far as a step of this `radius` goes, and by `leeway` × `excess`."""
        averages = self.averages.including(values, present)
        if not radius:  # the weights cannot answer, so a multiplier would only wind up
            return replace(self, averages=averages)
        integral, equality, scale = self.integral, _equalities(self.slots), self.slopes.scale
        noise, error = sqrt(averages.variance), averages.error
        margin = MARGIN * noise / sqrt(SETTLING * averages.count + FEWEST)
        offset = ~equality * margin - leeway * self.excess
        last, fast, slow = averages.last + offset, averages.fast + offset, averages.slow + offset

        active = equality | (integral > 0) | (fast > 0)
        noises = maximum(QUIET * quotient(error, hypot(error, PERSISTENT * slow * active)), KEEN)
        noises *= max(int(active.sum()), 1) ** 0.5  # they add up in the gradient
        reach = radius * sqrt(self.slopes.share * self.slopes.own)
        per_size = quotient(np.ones_like(fast), hypot(hypot(fast, reach), noises * noise))

        # While a row is on its way, a multiplier that outweighs the loss would only wind up, so it
        # grows ever more slowly. It grows fast while the row stalls, and falls fast once past.
        push = fast * per_size * np.sign(integral)
        progress = np.minimum(maximum(quotient(slow - fast, fast) / BRISK, 0), 1)
        pull = hypot(scale, integral * (1 - np.minimum(push, push * progress))) * per_size * last
        bound = scale * (HEAVIEST - (HEAVIEST - 1) * progress)
        windup = 1 + quotient(integral * maximum(push, 0), bound) ** 2
        integral = integral + PACE * present * pull / windup
        # It may sink under zero, so that noise alone gives an idle inequality no multiplier.
        floor = np.where(equality, -np.inf, 0)
        integral = maximum(integral, floor - GAIN * scale * per_size * noise)
        multipliers = maximum(integral + GAIN * pull, floor)
        weight = 1 / np.minimum(maximum(averages.age, 1), SLOW)
        reported = toward(self.reported, present * multipliers, weight)
        given = integral, multipliers, reported, self.excess
        return Expectations(self.slots, averages, self.slopes, *given)

    def violation(self) -> float:
        return float(abs(self._violations(self.estimate.values)).max())

    @cached_property
    def estimate(self) -> Estimate:
        """The slow mean, unless the fast one has clearly left it behind."""
        own = self.averages
        gap, error = own.fast - own.slow, own.error
        values = own.slow + gap * quotient(gap, hypot(gap, CLEAR * error)) ** 2
        live = ~is_gone(own.count, own.age - own.absence, own.absence)
        return Estimate(values * live, error, abs(self.integral) >= self.slopes.scale)

    def _violations(self, values: ndarray) -> ndarray:
        return np.where(_equalities(self.slots), values, maximum(values, 0))


@lru_cache(maxsize=8)
def _equalities(slots: Slots) -> ndarray:
    return np.arange(sum(map(layout.size, slots))) < layout.size(slots[0])
