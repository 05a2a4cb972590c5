"""The averaged gradient, for use while noise dominates.

Its memory grows with the run, and a small share of the latest batch is added to damp stiff
directions. Noise then fades without a schedule, much as in the schedule-free methods of Defazio
et al. (2024).
"""

from dataclasses import dataclass

from torch import Tensor

MEMORY = 0.25  # of the steps so far
LATEST_SHARE = 0.03  # enough to stop stiff directions from swinging, and adds little noise


@dataclass(frozen=True)
class GradientAverage:
    steps: int = 0
    mean: Tensor | None = None

    def including(self, gradient: Tensor) -> tuple["GradientAverage", Tensor, Tensor]:
        """The average with a batch's gradient, its mean, and the batch's share beside that."""
        count = self.steps + 1
        weight = 1 / min(count, 2 + MEMORY * count)
        mean = gradient if self.mean is None else self.mean.lerp(gradient, weight)
        return GradientAverage(count, mean), mean, LATEST_SHARE * (gradient - mean)

    def recentred(self, mean: Tensor | None) -> "GradientAverage":
        """For a Lagrangian with other multipliers. Without a `mean`, the next batch gives it."""
        return GradientAverage(self.steps, mean)
