"""Natural-parameter continuation: from an easy problem to the real one, by strides that adapt."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from .optimizer import LOGGER, TRSQP
from .pacing import Descent
from .report import Status, StepReport

Ramp = Callable[[float], object]

# Of s. After a longer stride the steps may find another solution, and no residual would show it.
FIRST_STRIDE, LONGEST_STRIDE = 1 / 8, 1 / 4
# Squares that come to rest far above the last ones may be another minimum, unless it was so short.
FINE_STRIDE = 1 / 32
SHORTEST_STRIDE = 1 / 256  # if that fails too, the path turns back or ends here
# A problem is solved when its residual has fallen to a share of its peak, or nearly to the last
# problem's. Only the real one needs more. Tried on the cavity.
FIRST_FALL, FALL, SLACK = 1e-2, 0.1, 2.0
FEWEST_STEPS = 3  # since a report is of its step's start, and may be an estimate
FIRST_PATIENCE = 100  # steps, since a new network often begins on a plateau
QUICK = 8  # steps: a stride that took no more is doubled
FIRST_SHARE, PATH_SHARE = 0.2, 0.5  # the most of the budget for the easy problem, and for the path

_SHORT = "The continuation ended at s = {:.3g}, short of 1, so the real problem is not solved. {}"
_LOST = "No stride beyond that kept the solution. Check that there is one, and that ramp is smooth."
_UNFINISHED = "Give it a larger budget, or start nearer to the real problem."


def check_ramp(ramp: object) -> None:
    if not (ramp is None or callable(ramp)):
        raise TypeError(
            f"continuation must be a function that sets the problem for s in [0, 1], not {ramp!r}."
        )


class _Solved(NamedTuple):
    s: float
    residual: float
    weights: list[Tensor]


class Continuation:
    """Calls `ramp(s)` between the steps of `opt`, and at once with zero."""

    def __init__(self, opt: TRSQP, ramp: Ramp) -> None:
        check_ramp(ramp)
        self._opt, self._ramp, self._stride = opt, ramp, FIRST_STRIDE
        self._solved: _Solved | None = None
        self._lost, self._left = False, 1.0
        self._pose(0.0)

    @property
    def complaint(self) -> str | None:
        """What to warn of, if the run ends now."""
        advice = _LOST if self._lost else _UNFINISHED
        return _SHORT.format(self.s, advice) if self.s < 1 else None

    def after_step(self, report: StepReport, left: float) -> bool:
        """Go on or back, if it is time. `left` is of the budget. Returns whether to step again."""
        running = report.status is Status.RUNNING
        if not (self._lost or self._arrived):
            self._descent.add(report)
            if self._is_solved(report, left) and (
                self._descent.steps >= FEWEST_STEPS or not running
            ):
                self._advance(left)
            elif self._solved and self._descent.has_stalled():
                self._retreat(self._solved, left)
        return running if self._arrived else not self._lost

    @property
    def _arrived(self) -> bool:
        return self._solved is not None and self._solved.s == 1

    def _is_solved(self, report: StepReport, left: float) -> bool:
        descent = self._descent
        if self._solved is None:  # there is nothing to go back to
            done = descent.has_stalled(FIRST_PATIENCE) or left < 1 - FIRST_SHARE
            return done or descent.has_fallen(FIRST_FALL)
        rests = descent.at_rest and (report.rows is None or self._stride <= FINE_STRIDE)
        return rests or descent.has_fallen(FALL, SLACK * self._solved.residual)

    def _advance(self, left: float) -> None:
        LOGGER.info("The problem at s = %.4g took %d steps to solve.", self.s, self._descent.steps)
        # At this pace, the rest of the path would take more than its share of the budget.
        late = (self._left - left) * (1 - self.s) / self._stride > left - (1 - PATH_SHARE)
        if self._solved and (self._descent.steps <= QUICK or late):
            self._stride = min(LONGEST_STRIDE, 2 * self._stride)
        weights = [weight.detach().clone() for weight in self._weights()]
        self._solved, self._left = _Solved(self.s, self._descent.residual, weights), left
        if self.s < 1:
            self._pose(min(1.0, self.s + self._stride))

    def _retreat(self, last: _Solved, left: float) -> None:
        LOGGER.info("The solution was lost at s = %.4g, so the run goes back.", self.s)
        with torch.no_grad():
            for weight, kept in zip(self._weights(), last.weights, strict=False):
                weight.copy_(kept)
        self._stride, self._left = (self.s - last.s) / 2, left
        self._lost = self._stride < SHORTEST_STRIDE
        self._pose(last.s if self._lost else last.s + self._stride)

    def _pose(self, s: float) -> None:
        self._ramp(s)
        self._opt.announce_change()
        self.s, self._descent = s, Descent()

    def _weights(self) -> list[Tensor]:
        return [weight for group in self._opt.param_groups for weight in group["params"]]
