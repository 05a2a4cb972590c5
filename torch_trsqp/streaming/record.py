"""What one streamed step leaves to the next."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from .separate import Separation


@dataclass(frozen=True)
class Stream:
    """`held` marks the rows on their bounds, and `last_step` is kept to three digits.

    So many `failures` to reach the constraints leave that to other steps, until `off_until`.
    """

    separation: Separation = Separation()
    held: Tensor | None = None
    last_step: Tensor | None = None
    failures: int = 0
    off_until: int = 0

    def after_step(
        self, separation: Separation, held: Tensor | None, step: Tensor | None
    ) -> "Stream":
        return Stream(separation, held, None if step is None else step.to(torch.bfloat16))

    def after_failure(self, step: int) -> "Stream":
        """The pause doubles, so that wasted tries become rare."""
        return Stream(failures=self.failures + 1, off_until=step + 2**self.failures)

    def interrupted(self) -> "Stream":
        """A step of another kind has come between."""
        return self if self.last_step is None else replace(self, last_step=None)
