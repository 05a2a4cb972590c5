"""Noticing constraints that the model can meet only nearly, such as an equation at many points.

As ρ grows, the penalty term of constraints that can hold fades like 1 / ρ. Where they cannot, it
grows like ρ, until the loss no longer counts and is given up for next to nothing. That term's share
of the loss is the price: each 1% off the violation adds twice the share, in per cent, to the loss.
"""

import math
from dataclasses import dataclass

NEARLY = 1e-4  # a typical row is met by a step of this share of the weights' norm
COSTLY_SHARE = 0.05  # the share from which a larger ρ starts to move the loss
SETTLED = 0.02  # a relative fall in loss × violation that counts as none
PATIENCE = 3  # stalls with no such fall, after which there is nothing more to gain


@dataclass(frozen=True)
class Capacity:
    """The share at the last raise of ρ, loss × violation at its last fall, and the stalls since."""

    share: float = math.inf
    product: float = math.inf
    stalls: int = 0

    @property
    def reached(self) -> bool:
        """Whether the constraints should be pressed no further."""
        return self.stalls > 0

    @property
    def exhausted(self) -> bool:
        return self.stalls > PATIENCE

    def after_stall(self, loss: float, violation: float, rho: float, distance: float) -> "Capacity":
        """`distance` is the step that would meet a typical row, as a share of the weights' norm."""
        share = rho * violation**2 / 2 / abs(loss) if loss else math.inf
        if distance > NEARLY or share <= max(COSTLY_SHARE, self.share):
            return Capacity(share)
        if abs(loss) * violation > (1 - SETTLED) * self.product:
            return Capacity(self.share, self.product, self.stalls + 1)
        return Capacity(self.share, abs(loss) * violation, 1)
