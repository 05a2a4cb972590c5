"""Keeping a variable on its side of zero, where the equation divides by it.

The errors are finite on both sides, so a long step can cross the pole and be accepted. It never
comes back, since the way there is uphill.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..pointwise.weights import FEW_SHARED_WEIGHTS


@dataclass(frozen=True)
class Poles:
    """The variables, and the places in them, at whose zero the errors are not finite."""

    entries: tuple[tuple[Tensor, tuple[int, ...]], ...] = ()

    @classmethod
    def among(cls, variables: Sequence[Tensor], is_finite: Callable[[], bool]) -> "Poles":
        few = [variable for variable in variables if variable.numel() <= FEW_SHARED_WEIGHTS]
        if not (few and is_finite()):
            return cls()
        entries = [(variable, place) for variable in few for place in np.ndindex(variable.shape)]
        return cls(tuple(entry for entry in entries if not _finite_at_zero(*entry, is_finite)))

    def fence(self) -> Callable[[Tensor], Tensor]:
        """Makes errors NaN, which rejects a step, if an entry has changed its sign from now."""
        if not self.entries:
            return lambda errors: errors
        signs = self._values().sign()
        return lambda errors: errors.where((self._values() * signs > 0).all(), math.nan)

    def _values(self) -> Tensor:
        return torch.stack([variable.detach()[place] for variable, place in self.entries])


def _finite_at_zero(
    variable: Tensor, place: tuple[int, ...], is_finite: Callable[[], bool]
) -> bool:
    entry = variable.detach()[place]
    saved = entry.clone()
    try:
        entry.zero_()
        return is_finite()
    finally:
        entry.copy_(saved)
