"""The weights of the constraints in the merit function f + Σ weight ‖c‖²."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from ..steps.capacity import NEARLY
from .terms import LOSS, Term

EMPHASIS = 3.0  # errors in the conditions spread over the whole domain, so they count for more
NEWS = 0.1  # the weight of one step's traces, which are noisy
# The penalty term is kept between these shares of the loss. Below, the constraints can be met
# more closely at no cost. Above, the fit is being traded for them.
LEAST_SHARE, MOST_SHARE = 0.01, 1.0
STALLED_SHARE = 0.2  # the least once the loss has stopped falling, short of the L-curve's corner
GROWTH = 1.2  # a step, so that the weights keep up with the merit function
# Powers of 1 / ε. With the first, firm rows give way so little that corrections can meet them. The
# second caps the boost, and keeps the loss well above the rounding of the constraints.
FIRM_BOOST, MOST_BOOST = 0.25, 0.4


@dataclass(frozen=True)
class Penalty:
    """A term's weight is `boost` times its `balance`, which gives it its share of the loss's trace.

    firm: the constraints are few and independent, so every step takes them all. Once the boost
        has risen to its limit, every step meets them too.
    """

    balance: tuple[float, ...]
    firm: bool
    boost: float = 1.0

    @classmethod
    def unbalanced(cls, terms: Sequence[Term], firm: bool) -> "Penalty":
        return cls((0.0,) * len(terms), firm)

    def weights(self, terms: Sequence[Term]) -> list[float]:
        boost, pairs = EMPHASIS * self.boost, zip(terms, self.balance, strict=True)
        return [1.0 if term.role == LOSS else boost * balance for term, balance in pairs]

    def is_binding(self, precision: float) -> bool:
        return self.firm and self.boost >= precision**-FIRM_BOOST

    def stiffened(
        self, terms: Sequence[Term], squares: Sequence[float], precision: float
    ) -> "Penalty":
        """Raise firm rows' boost as fast as they are met. `squares` are the terms' sums of them.

        A penalty that dwarfed the loss would accept any step towards the constraints, whatever it
        did to the loss, and such steps saturate the activations.
        """
        if not self.firm:
            return self
        parts = [weight * own for weight, own in zip(self.weights(terms), squares, strict=True)]
        loss = sum(part for part, term in zip(parts, terms, strict=True) if term.role == LOSS)
        penalty = sum(part for part, term in zip(parts, terms, strict=True) if term.role != LOSS)
        factor = max(GROWTH, MOST_SHARE * loss / penalty) if penalty else math.inf
        return replace(self, boost=min(factor * self.boost, precision**-FIRM_BOOST))

    def balanced(self, terms: Sequence[Term], traces: Sequence[float]) -> "Penalty":
        """`traces` are those of each term's Gauss-Newton matrix, before it is weighted."""
        losses = [trace for term, trace in zip(terms, traces, strict=True) if term.role == LOSS]
        share = sum(losses) / max(1, len(terms) - len(losses))
        balance = []
        for old, trace in zip(self.balance, traces, strict=True):
            new = share / trace if share and trace else old
            balance.append(old * (new / old) ** NEWS if old else new)
        return replace(self, balance=tuple(balance))

    def after_step(
        self, loss: float, penalty: float, distance: float, stalled: bool, precision: float
    ) -> "Penalty":
        """`loss` and `penalty` are the merit's two terms, and `distance` is as in `Capacity`.

        A run that has `stalled` far from feasibility has a loss that pulls against the constraints.
        """
        if self.firm or not penalty:
            return self
        pressing = stalled and (distance > NEARLY or penalty < STALLED_SHARE * loss)
        if pressing or penalty < LEAST_SHARE * loss:
            return replace(self, boost=min(GROWTH * self.boost, precision**-MOST_BOOST))
        if penalty > MOST_SHARE * loss:
            return replace(self, boost=max(self.boost / GROWTH, 1.0))
        return self
