"""What earlier steps have shown about the curvature model that `hessian="auto"` should pick."""

from dataclasses import dataclass, replace

from ..runtime.change import Change, Part
from .correction import Trial

CREEPING = 1e-6  # of the loss. Gauss-Newton gains so little where residuals or λ stay large.
ROUGH_RADIUS = 1e-4  # of the weights' norm: below it, kinks decide the ratio
ROUGH_STEPS = 300  # and as many as have passed, so that Newton steps get ever fewer new tries


@dataclass(frozen=True)
class ModelChoice(Part):
    """Until the step `rough_until`, kinks make the problem as good as noisy.

    An `unrepeatable` closure has noise that no replay repeats, so no probe can set its radius.
    """

    reset_by = Change.FORMULATION

    prefer_exact: bool = False
    rough_until: int = 0
    unrepeatable: bool = False

    def after_trial(
        self, trial: Trial, accepted: bool, predicted: float, step: int
    ) -> "ModelChoice":
        """Note the signs, in a step judged by its ratio, that another model would do better."""
        proposal, point = trial.proposal, trial.proposal.model.point
        creeping = proposal.method == "composite" and -predicted < CREEPING * abs(point.loss)
        tiny = proposal.radius < ROUGH_RADIUS * point.position_norm
        rough = point.kinked and tiny and not accepted and trial.reached_boundary
        until = 2 * step + ROUGH_STEPS if rough else self.rough_until
        return replace(self, prefer_exact=creeping, rough_until=until)

    def after_probe(self, repeatable: bool) -> "ModelChoice":
        return self if repeatable else replace(self, unrepeatable=True)
