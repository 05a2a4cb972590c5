"""The averaged gradient, to which a preconditioner is applied while noise dominates.

Its memory grows with the run, and a small share of the latest batch is added to damp stiff
directions. Noise then fades without a schedule, much as in Defazio et al. (2024).
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Self

from torch import Tensor

from ..runtime import shards
from ..runtime.change import OTHER_UNKNOWNS, Part

MEMORY = 0.25  # of the steps so far


class AveragingRule(NamedTuple):
    latest_share: float = 0.03  # beside the mean: stiff directions stop swinging, with little noise
    short: float = math.inf  # a memory of more steps than this
    share_of_run: float = MEMORY  # is at most this share of the run,
    longest: float = math.inf  # and never more than this


@dataclass(frozen=True)
class GradientAverage(Part):
    reset_by = OTHER_UNKNOWNS
    steps: int = 0
    mean: Tensor | None = None

    def weight(self, rule: AveragingRule) -> float:
        """That of the next batch."""
        count = self.steps + 1
        limit = min(max(rule.short, rule.share_of_run * count), rule.longest)
        return 1.0 if self.mean is None else 1 / min(count, 2 + MEMORY * count, limit)

    def including(self, gradient: Tensor, rule: AveragingRule) -> tuple[Self, Tensor, Tensor]:
        """The average with a batch's gradient, its mean, and the batch's share beside that."""
        mean = gradient if self.mean is None else self.mean.lerp(gradient, self.weight(rule))
        return type(self)(self.steps + 1, mean), mean, rule.latest_share * (gradient - mean)

    def preview(self, gradient: Tensor, rule: AveragingRule) -> Tensor:
        """The sum of the mean and the share that `including` would give, as a new tensor."""
        weight = 1 - (1 - self.weight(rule)) * (1 - rule.latest_share)
        return gradient.clone() if self.mean is None else self.mean.lerp(gradient, weight)

    def absorbing(self, gradient: Tensor, rule: AveragingRule) -> "GradientAverage":
        """The average that `including` would give, in the memory of `gradient`."""
        if self.mean is not None:
            gradient.lerp_(self.mean, 1 - self.weight(rule))
        return GradientAverage(self.steps + 1, gradient)

    def within(self, longest: float) -> "GradientAverage":
        """No longer than the latest gradient, for a loss whose terms switch off.

        A longer one holds the pull of a constraint that has since been met, and would go on past
        its bound for dozens of steps.
        """
        if self.mean is None or not longest:
            return self
        factor = shards.norm(self.mean).div_(longest).clamp_(min=1)
        return GradientAverage(self.steps, self.mean / factor)

    def recentred(self, mean: Tensor | None) -> "GradientAverage":
        """For a Lagrangian with other multipliers. Without a `mean`, the next batch gives it."""
        return GradientAverage(self.steps, mean)


Averaging = Callable[[Tensor], tuple[GradientAverage, Tensor, Tensor]]  # a bound `including`
