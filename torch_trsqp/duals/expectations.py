"""Multipliers for constraints that must hold on average, with no rate to choose.

This is the method of multipliers in its stochastic form, a proportional-integral controller
(Stooke et al., 2020). After a batch whose row has the value h,

    integral += PACE ρ h,    multiplier = integral + GAIN ρ h,

and the multiplier serves the next batch, so that it is independent of that batch's gradient. The
penalty parameter ρ is a multiplier's natural size over a row's: the ratio of the loss's slope to
the row's, over the largest of the row's violation, its noise, and the distance that one step can
move it. So no unit matters, and a row far from its bound pulls about as hard as the loss does.

The constants were tuned on the tasks of `benchmarks/budget_tasks.py` that are not held out.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor, hypot

from ..linalg.rounding import nonzero
from ..problem import layout
from ..problem.layout import Slots
from ..problem.relaxed import Relaxed
from .estimator import NOISE_MEMORY, is_gone
from .monitor import Estimate
from .slopes import Slopes

PACE = 0.02  # well under the weight of a batch in the averaged gradient, or the two would swing
GAIN = 1.25  # over one, so that a multiplier that pushes the wrong way is overruled at once
FAST, SLOW = 10, 30  # batches in the two running means
QUIET, KEEN = 5.0, 2.0  # a row's size in batch noises: while it looks met, and while it does not
PERSISTENT = 0.5  # per standard error of the slow mean, this much of the way from one to the other
YOUNG = 100  # batches in which a row's slope may grow a hundredfold, as an untrained network's do
SETTLING, FEWEST = 0.15, 30  # the share of a run that decides its end, and the fewest such batches
CLEAR = 3.0  # standard errors, beyond which a difference is no luck


@dataclass(frozen=True)
class Averages:
    """Of each row's values: the `last`, two running means, and the variance of a batch."""

    counts: Tensor  # the batches with the row, and the steps since the first and the last
    last: Tensor
    fast: Tensor
    slow: Tensor
    variance: Tensor

    def including(self, values: Tensor, present: Tensor) -> "Averages":
        """Successive differences give the noise, whatever the trend."""
        count, age, absence = self.counts
        count, values = count + present, self.last.lerp(values, present)
        jump = (values - self.last).square_().mul_((count > 1) / 2)
        return Averages(
            torch.stack([count, age + count.sign(), (absence + 1) * (1 - present)]),
            values,
            self.fast.lerp(values, present / count.clamp(1, FAST)),
            self.slow.lerp(values, present / count.clamp(1, SLOW)),
            self.variance.lerp(jump, present / (count - 1).clamp_(1, NOISE_MEMORY)),
        )

    @property
    def error(self) -> Tensor:
        """The slow mean's standard error."""
        return (self.variance / self.counts[0].clamp(1, 2 * SLOW)).sqrt_()

    @property
    def estimate(self) -> Tensor:
        """The slow mean, unless the fast one has clearly left it behind."""
        gap = self.fast - self.slow
        return self.slow + gap * (gap / nonzero(hypot(gap, CLEAR * self.error))).square_()


@dataclass(frozen=True)
class Expectations:
    """Each tensor has an entry for each row of the layout `slots`."""

    slots: Slots
    averages: Averages
    slopes: Slopes
    integral: Tensor
    multipliers: Tensor  # for the next batch
    reported: Tensor  # their running mean
    excess: Tensor  # the first violation of a budget on the weights alone

    @classmethod
    def starting(cls, like: Tensor) -> "Expectations":
        none = like.new_zeros(0)
        averages = Averages(like.new_zeros(3, 0), *[none] * 4)
        return cls((), averages, Slopes.unknown(none), *[none] * 4)

    def rearranged(self, slots: Slots) -> "Expectations":
        """Each row's memory follows its name."""
        if slots == self.slots:
            return self
        moved = partial(layout.moved, self.slots, slots)
        averages = Averages(*map(moved, vars(self.averages).values()))
        slopes = Slopes(*map(moved, vars(self.slopes).values()))
        rest = self.integral, self.multipliers, self.reported, self.excess
        return Expectations(slots, averages, slopes, *map(moved, rest))

    def continuing(self, multipliers: Tensor) -> "Expectations":
        """With the `multipliers` that another solver had found for rows that are new here."""
        known = self.integral.where(self.averages.counts[0] > 0, multipliers)
        return replace(self, integral=known, reported=self.reported + known - self.integral)

    def measured(self, new: Slopes) -> "Expectations":
        """A young multiplier falls with its natural size, or it would long stay far too large."""
        slopes, old = self.slopes.including(new), self.slopes.scale
        young = (self.averages.counts[0] <= YOUNG) & (old > 0)
        factor = (slopes.scale / old).clamp_(max=1).where(young, 1)
        return replace(self, slopes=slopes, integral=self.integral * factor)

    def including(self, batch: Relaxed, of_weights: Tensor | None) -> "Expectations":
        """`of_weights` marks the new rows that read no data."""
        averages, excess = self.averages.including(batch.strict, batch.present), self.excess
        if of_weights is not None:
            first = batch.strict.where(self._is_equality(), batch.strict.relu())
            excess = first.where(of_weights & (self.averages.counts[0] == 0), excess)
        return replace(self, averages=averages, excess=excess)

    def steered(self, present: Tensor, radius: float, leeway: float) -> "Expectations":
        """After a step of this `radius`. A share `leeway` of the `excess` is still allowed."""
        averages, integral, equality = self.averages, self.integral, self._is_equality()
        noise, error, scale = averages.variance.sqrt(), averages.error, self.slopes.scale
        # An inequality is tightened by the standard error of the batches that decide its end.
        margin = noise / (SETTLING * averages.counts[0] + FEWEST).sqrt_()
        offset = margin.masked_fill_(equality, 0).sub_(self.excess, alpha=leeway)
        last, fast, slow = averages.last + offset, averages.fast + offset, averages.slow + offset

        active = equality | (integral > 0) | (fast > 0)
        calm = error / nonzero(hypot(error, PERSISTENT * slow * active))
        reach = (self.slopes.share * self.slopes.own).sqrt_().mul_(radius)
        size = nonzero(hypot(hypot(fast, reach), noise * calm.mul_(QUIET).clamp_(min=KEEN)))

        # Where a multiplier already outweighs the loss and its row stays violated, more does not
        # help, so it grows ever more slowly. Where it has overshot, it falls fast.
        push = fast * integral.sign() / size
        pull = hypot(scale, integral * (1 - push)).mul_(last / size)
        windup = (integral * push.relu_() / nonzero(scale)).square_().add_(1)
        integral = integral.addcdiv(present * pull, windup, value=PACE)
        # It may sink under zero, so that noise alone gives an idle inequality no multiplier.
        integral = integral.where(equality, integral.maximum(-GAIN * scale * noise / size))
        multipliers = integral.add(pull, alpha=GAIN)
        multipliers = multipliers.where(equality, multipliers.relu())
        reported = self.reported.lerp(present * multipliers, 1 / averages.counts[1].clamp(1, SLOW))
        return replace(self, integral=integral, multipliers=multipliers, reported=reported)

    def estimate(self) -> Estimate:
        values = self.averages.estimate.masked_fill_(is_gone(self.averages.counts), 0)
        return Estimate(values, self.averages.error, self.integral.abs() >= self.slopes.scale)

    def _is_equality(self) -> Tensor:
        rows = torch.arange(len(self.integral), device=self.integral.device)
        return rows < layout.size(self.slots[0])
