"""What earlier steps have shown about the model and the method that "auto" should stand for."""

from dataclasses import dataclass, replace

from ..linalg.projectors import MatrixFreeProjector
from ..runtime.change import OTHER_PROBLEM, Change, Part
from .correction import Trial
from .model import Constraints, Merit

CREEPING = 1e-6  # of the loss. Gauss-Newton gains so little where residuals or λ stay large.
ROUGH_RADIUS = 1e-4  # of the weights' norm: below it, kinks decide the ratio
ROUGH_STEPS = 300  # and as many as have passed, so that Newton steps get ever fewer new tries
DEGENERATE_STEPS = 15  # after so many, the composite step is not going to reach feasibility
# Small singular values that mark conditions at many points. After the first step it takes more,
# because a few then more likely mean a degenerate solution.
DEFICIENCY_AT_FIRST, DEFICIENCY_LATER = 3, 8


@dataclass(frozen=True)
class ModelChoice(Part):
    """Until the step `rough_until`, kinks make the problem as good as noisy."""

    reset_by = Change.FORMULATION | OTHER_PROBLEM

    prefer_exact: bool = False
    rough_until: int = 0

    def after_trial(self, trial: Trial, accepted: bool, merit: Merit, step: int) -> "ModelChoice":
        """Note the signs, in a step under the ratio test, that another model would do better."""
        proposal, point = trial.proposal, trial.proposal.model.point
        creeping = proposal.method == "composite" and -merit.predicted < CREEPING * abs(point.loss)
        tiny = proposal.radius < ROUGH_RADIUS * point.position_norm
        rough = point.kinked and tiny and not accepted and trial.reached_boundary
        until = 2 * step + ROUGH_STEPS if rough else self.rough_until
        return replace(self, prefer_exact=creeping, rough_until=until)


@dataclass(frozen=True)
class MethodChoice(Part):
    reset_by = Change.FORMULATION

    stabilized: bool = False
    ill_conditioned: bool = False
    degenerate_steps: int = 0  # infeasible ones, on a Jacobian that was not well conditioned

    def given(self, constraints: Constraints, asked: str, step: int, probe: bool) -> "MethodChoice":
        """If `probe`, spend a solve on a Jacobian whose conditioning only that reveals."""
        if asked == "composite" or self.stabilized:
            return self
        rows = constraints.polyhedron.working_set()
        if isinstance(rows.projector, MatrixFreeProjector) and probe:
            rows.nearest(None, constraints.values)
        ill = rows.projector.deficiency >= (DEFICIENCY_LATER if step else DEFICIENCY_AT_FIRST)
        steps = 0 if rows.projector.well_conditioned else self.degenerate_steps + 1
        return MethodChoice(asked == "stabilized" or ill or steps > DEGENERATE_STEPS, ill, steps)

    def after_feasible(self) -> "MethodChoice":
        return replace(self, degenerate_steps=0)

    def after(self, change: Change) -> "MethodChoice":
        """Other constraints deserve another choice, unless they only come with another batch.

        So does any other problem, if the choice came of steps that failed on the last one.
        """
        other = change & OTHER_PROBLEM and (Change.LAYOUT in change or not self.ill_conditioned)
        return MethodChoice() if other else super().after(change)
