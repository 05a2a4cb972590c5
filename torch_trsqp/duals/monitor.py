"""Noticing a budget that is not being met."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ..problem import layout

FIRST_CHECK = 100  # steps, by which a network has begun to learn. Each later one is twice as late.
PROGRESS = 0.8  # of the violation at the last check: a row that is under this is on its way
CLEAR = 3.0  # standard errors, beyond which a violation is no luck
NEGLIGIBLE = 0.02  # of the largest violation so far, for a row that has no noise to go by


class Estimate(NamedTuple):
    """Rows' running `values`, their standard `error`, and whether each is being `pressed` hard."""

    values: np.ndarray
    error: np.ndarray
    pressed: np.ndarray


@dataclass(frozen=True)
class BudgetMonitor:
    """By name: the violation at the `last` check, the `largest` at any, and those `warned` of."""

    steps: int = 0
    last: dict[str, float] = field(default_factory=dict)
    largest: dict[str, float] = field(default_factory=dict)
    warned: tuple[str, ...] = ()
    ended: bool = False

    def is_due(self, ending: bool) -> bool:
        rounds, rest = divmod(self.steps, FIRST_CHECK)
        return (not rest and rounds.bit_count() <= 1) or (ending and not self.ended)

    def after_check(
        self, estimates: Mapping[str, Estimate], ending: bool
    ) -> tuple["BudgetMonitor", dict[str, float]]:
        """With the violations that are newly found to last. `ending` says that the run is over."""
        last, largest, warned, unmet = {}, {}, [], dict[str, float]()
        for name, (values, error, pressed) in estimates.items():
            violations = values.clip(0) if layout.is_inequality(name) else abs(values)
            clear = violations * (violations > CLEAR * error)
            last[name], worst = float(violations.max()), float(clear.max())
            stuck = (clear * pressed).max()
            largest[name] = max(last[name], self.largest.get(name, 0.0))
            lasting = self.steps > FIRST_CHECK and stuck > PROGRESS * self.last.get(name, worst)
            if worst > NEGLIGIBLE * largest[name] and (ending or lasting or name in self.warned):
                warned.append(name)
                unmet |= {} if name in self.warned else {name: worst}
        return BudgetMonitor(self.steps, last, largest, tuple(warned), ending), unmet
