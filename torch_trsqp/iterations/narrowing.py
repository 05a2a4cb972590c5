"""When bounds on a spectrum are smoothed, and by how much."""

from ..formulation.smoothing import SOLVED, Smoothing
from ..problem.history import Comparison
from ..problem.iterate import Point
from ..report import Status
from ..state import State
from ..steps.model import Model
from ..steps.termination import Assessment
from .penalising import Penalising
from .restart import RestartError


class Narrowing(Penalising):
    def observe(self, point: Point) -> Comparison:
        found, smoothing = super().observe(point), self.state.adaptive.smoothing
        if point.spectral and point.has_inequalities and (found.changed or not smoothing.width):
            self._change_to(smoothing.widest())
        return found

    def assess(self, model: Model) -> Assessment:
        found, smoothing = super().assess(model), self.state.adaptive.smoothing
        residuals = found.residuals
        solved = residuals.feasible and residuals.stationarity <= SOLVED * residuals.gradient
        if (solved or found.status is not Status.RUNNING) and not self.expects_noise(model.point):
            self._change_to(smoothing.narrowed(model.point.constraint_precision))
        return found

    def _change_to(self, smoothing: Smoothing) -> None:
        def amend(start: State) -> None:
            start.adaptive.smoothing = smoothing
            start.forget_values()

        if smoothing != self.state.adaptive.smoothing:
            raise RestartError(amend)
