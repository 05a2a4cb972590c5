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
BACKOFF = 4.0  # after an overflow, to the power of those in a row
RECOVERY = 2.0 ** (1 / 50)  # a step, by which an overflow's ceiling is lifted
MOST_PASSES = 10  # which go from the widest factor to the least


@dataclass(frozen=True)
class LossScale:
    factor: float = 1.0
    ceiling: float = WIDEST

    def after(self, largest: float, passes: int) -> tuple["LossScale", bool]:
        """Given the `largest` entry that this factor led to. Also says whether to go again."""
        if not math.isfinite(largest):
            lower = max(self.factor / BACKOFF**passes, 1 / WIDEST)
            return LossScale(lower, lower), passes < MOST_PASSES
        wanted = min(LEVEL / (largest or LEAST_ENTRY / self.factor), self.ceiling)
        factor = 2.0 ** math.floor(math.log2(wanted))
        repeat = factor >= TOO_LOW * self.factor and passes < MOST_PASSES
        return LossScale(factor, min(RECOVERY * self.ceiling, WIDEST)), repeat
