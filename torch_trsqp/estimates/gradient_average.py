"""The averaged gradient, for use while noise dominates.

Its memory grows with the run, and a small share of the latest batch is added to damp stiff
directions. Noise then fades without a schedule, much as in the schedule-free methods of Defazio
et al. (2024).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

MEMORY = 0.25  # of the steps so far


class Recipe(NamedTuple):
    """The share of the latest batch beside the mean, and limits on the memory.

    The default share is enough to stop stiff directions from swinging, and adds little noise.
    Beyond a `short` memory it is only this `share_of_run`, and it never passes the `longest`.
    """

    latest_share: float = 0.03
    short: float = math.inf
    share_of_run: float = MEMORY
    longest: float = math.inf


@dataclass(frozen=True)
class GradientAverage:
    steps: int = 0
    mean: Tensor | None = None

    def weight(self, recipe: Recipe) -> float:
        """That of the next batch."""
        count = self.steps + 1
        limit = min(max(recipe.short, recipe.share_of_run * count), recipe.longest)
        return 1.0 if self.mean is None else 1 / min(count, 2 + MEMORY * count, limit)

    def including(
        self, gradient: Tensor, recipe: Recipe
    ) -> tuple["GradientAverage", Tensor, Tensor]:
        """The average with a batch's gradient, its mean, and the batch's share beside that."""
        mean = gradient if self.mean is None else self.mean.lerp(gradient, self.weight(recipe))
        return GradientAverage(self.steps + 1, mean), mean, recipe.latest_share * (gradient - mean)

    def preview(self, gradient: Tensor, recipe: Recipe) -> Tensor:
        """The sum of the mean and the share that `including` would give, as a new tensor."""
        weight = 1 - (1 - self.weight(recipe)) * (1 - recipe.latest_share)
        return gradient.clone() if self.mean is None else self.mean.lerp(gradient, weight)

    def absorbing(self, gradient: Tensor, recipe: Recipe) -> "GradientAverage":
        """The average that `including` would give, in the memory of `gradient`."""
        if self.mean is not None:
            gradient.lerp_(self.mean, 1 - self.weight(recipe))
        return GradientAverage(self.steps + 1, gradient)

    def recentred(self, mean: Tensor | None) -> "GradientAverage":
        """For a Lagrangian with other multipliers. Without a `mean`, the next batch gives it."""
        return GradientAverage(self.steps, mean)
