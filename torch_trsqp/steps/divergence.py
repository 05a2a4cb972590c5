"""Noticing that the loss or the violation has exploded, from the reports alone."""

import math
from dataclasses import dataclass

from ..report import StepReport
from ..runtime.change import OTHER_PROBLEM, Change, Part

EXPLODED = 1e4  # times what the first step led one to expect. No batch is so much worse by luck.
LASTING = 5  # steps in a row, so that an outlier or a rejected step does not count
CLOSER = 0.9  # of the least violation so far: a step that gets there may cost any loss


@dataclass(frozen=True)
class DivergenceMonitor(Part):
    reset_by = OTHER_PROBLEM | Change.LAYOUT

    loss: float = 0.0  # the one to expect
    violation: float = 0.0  # the same
    least: float = math.inf  # violation so far
    steps: int = 0  # for so many, one of the two has been
    onset: float = 0.0  # at least so many times its bound

    @property
    def started(self) -> bool:
        return self.loss > 0

    @property
    def diverged(self) -> bool:
        return self.steps >= LASTING

    def starting(self, report: StepReport, length: float, steepest: float) -> "DivergenceMonitor":
        """Allow what a step of the weights' `length` could do, along the `steepest` constraint."""
        loss = abs(report.loss) + report.kkt * length
        return DivergenceMonitor(loss, report.violation + steepest * length)

    def after_step(self, report: StepReport) -> "DivergenceMonitor":
        loss, least = self.loss, self.least
        if report.violation < CLOSER * least:
            loss, least = max(loss, report.loss), report.violation
        # A run that starts at a solution expects next to nothing, so values under 1 never count.
        bounds = max(1.0, EXPLODED * loss), max(1.0, EXPLODED * self.violation)
        size = max(report.loss / bounds[0], report.violation / bounds[1])
        if size <= 1:
            return DivergenceMonitor(loss, self.violation, least)
        recovering = size < self.onset / 2
        steps, onset = (1, size) if recovering or not self.steps else (self.steps + 1, self.onset)
        return DivergenceMonitor(loss, self.violation, least, steps, onset)
