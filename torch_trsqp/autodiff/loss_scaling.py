"""A power of two on each backward pass through float16, whose range is too narrow without.

A GradScaler skips the step after an overflow, and takes thousands of steps to notice an underflow.
Here the factor follows the gradient's size, and a pass that fell outside the range is repeated.
"""

import math
from dataclasses import dataclass

# For the gradient's largest entry. It leaves a factor of 256 for growth and for the intermediate
# results, and 22 binades for the smaller entries before they lose digits.
LEVEL = 2.0**8
TOO_LOW = 2.0**8  # times under that: the small entries are lost, so the pass is repeated
LEAST_ENTRY = 2.0**-24  # of float16. A gradient of zeros may be one of smaller entries.
WIDEST = 2.0**60  # the factor and its inverse, so that a product with either stays within float32
BACKOFF = 16.0  # after an overflow
RECOVERY = 2.0 ** (1 / 50)  # a step, by which a level that an overflow has lowered rises again


@dataclass(frozen=True)
class LossScale:
    """The `factor` is chosen to bring the gradient's largest entry to the `level`."""

    factor: float = 1.0
    level: float = LEVEL

    def after(self, largest: float, overflowed: bool) -> tuple["LossScale", bool]:
        """The next, and whether to repeat the pass that gave this `largest` entry.

        If an earlier one has `overflowed`, this factor is as high as the graph allows.
        """
        if not math.isfinite(largest):
            return LossScale(self.factor / BACKOFF, self.level), self.factor > 1 / WIDEST
        level = min(RECOVERY * self.level, LEVEL)
        level = min(level, self.factor * largest or level) if overflowed else level
        wanted = min(level / (largest or LEAST_ENTRY / self.factor), WIDEST)
        factor = 2.0 ** math.floor(math.log2(wanted))
        return LossScale(factor, level), factor >= TOO_LOW * self.factor and not overflowed
