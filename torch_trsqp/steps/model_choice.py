"""The model that `hessian="auto"` stands for under the adaptive rules."""

from dataclasses import dataclass, replace

from ..autodiff.parameters import Parameters
from ..curvature.kronecker import weights_in_matrices
from ..linalg.rounding import SINGLE
from ..problem.iterate import Point
from .correction import Trial

SAMPLES_PER_WEIGHT = 4  # from here on a batch's Hessian is worth its cost
NETWORK = 1024  # weights in matrices. With fewer, a Newton step is cheap and factors gain little.
CREEPING = 1e-6  # of the loss. Gauss-Newton gains so little where residuals or λ stay large.
ROUGH_RADIUS = 1e-4  # of the weights' norm: below it, kinks decide the ratio
ROUGH_STEPS = 300  # and as many as have passed, so that Newton steps get ever fewer new tries


def is_network(parameters: Parameters) -> bool:
    return weights_in_matrices(parameters.shapes) >= NETWORK


@dataclass(frozen=True)
class ModelChoice:
    """Until the step `rough_until`, kinks make the problem as good as noisy.

    An `unrepeatable` closure has noise that no replay repeats, so no probe can set its radius.
    """

    prefer_exact: bool = False
    rough_until: int = 0
    unrepeatable: bool = False

    def name(self, point: Point, noisy: bool, step: int, one_sided: bool) -> str:
        """A Newton model of a `one_sided` penalty is blind to the rows that its step violates."""
        factors = noisy and not self.unrepeatable and is_network(point.problem.parameters)
        shape = "kronecker" if factors else "diagonal"
        if point.precision > SINGLE or step < self.rough_until or one_sided:
            return shape
        if point.values.residuals is not None:
            return "exact" if self.prefer_exact and not noisy else "gauss-newton"
        batch = point.batch
        large = batch.partial and (batch.size or 0) >= SAMPLES_PER_WEIGHT * len(point.position)
        return shape if noisy and not large else "exact"

    def after(self, trial: Trial, accepted: bool, predicted: float, step: int) -> "ModelChoice":
        """Note the signs, in a step judged by its ratio, that another model would do better."""
        proposal, point = trial.proposal, trial.proposal.model.point
        creeping = proposal.method == "composite" and -predicted < CREEPING * abs(point.loss)
        tiny = proposal.radius < ROUGH_RADIUS * point.position_norm
        rough = point.kinked and tiny and not accepted and trial.reached_boundary
        until = 2 * step + ROUGH_STEPS if rough else self.rough_until
        return replace(self, prefer_exact=creeping, rough_until=until)

    def after_probe(self, repeatable: bool) -> "ModelChoice":
        return self if repeatable else replace(self, unrepeatable=True)
