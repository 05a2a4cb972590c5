"""What the training loops steer by: the budget that is left, and how a solve is going."""

import math
import time

from .options import integer, number
from .report import Status, StepReport
from .runtime.ranks import Ranks

PATIENCE = 25  # steps in which the residual should halve, or else the solve has stalled
AT_REST = Status.CONVERGED, Status.PRECISION_LIMIT, Status.NEARLY_FEASIBLE  # and near a solution


class Budget:
    """So many steps and so many seconds from now. None is no limit."""

    def __init__(self, steps: int | None, seconds: float | None) -> None:
        self._steps = math.inf if steps is None else integer("steps", steps, least=0)
        self._seconds = math.inf if seconds is None else seconds and number("seconds", seconds)
        self._began = time.monotonic()
        self.limited = min(self._steps, self._seconds) < math.inf

    def left(self, ranks: Ranks, steps: int = 0, stop: bool = False) -> float:
        """The share after `steps`, on the rank that has least. One that must `stop` has none."""
        if stop or not (self._steps and self._seconds):
            return min(ranks.share(0.0))
        used = max(steps / self._steps, (time.monotonic() - self._began) / self._seconds)
        return min(ranks.share(1 - used))


class Descent:
    """The residual of one problem over its steps.

    That is the norm of the squares and the violation, or for another kind of loss `report.kkt`.
    """

    def __init__(self) -> None:
        self.steps, self.peak, self.residual = 0, 0.0, math.inf
        self._status, self._level, self._halved_at = Status.RUNNING, math.inf, 0

    def add(self, report: StepReport) -> None:
        squares = math.hypot(abs(report.loss) ** 0.5, report.violation)
        self.residual = report.kkt if report.rows is None else squares
        self.steps, self._status = self.steps + 1, report.status
        rising = self.residual > self.peak and self.steps < PATIENCE  # as the conditions take hold
        self.peak = max(self.peak, self.residual)
        if rising or self.residual <= self._level / 2:
            self._level, self._halved_at = self.residual, self.steps

    def has_fallen(self, factor: float, level: float = 0.0) -> bool:
        """To `factor` times its peak, or to `level`."""
        return self.residual <= max(factor * self.peak, level)

    @property
    def at_rest(self) -> bool:
        return self._status in AT_REST

    def has_stalled(self, patience: int = PATIENCE) -> bool:
        return self._status is not Status.RUNNING or self.steps - self._halved_at >= patience
