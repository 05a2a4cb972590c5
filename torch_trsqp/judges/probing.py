"""The ratio test for an averaged gradient: now and then, a step is tried on its own batch.

Such a step need not minimise that batch's loss. The test asks how much of the gain that the
batch's slope predicts is lost to curvature, and the radius holds that share steady.
"""

from torch import Tensor

from ..batches.batch import Batch
from ..control.batch_size import BatchSize, Limits
from ..control.radius import CLEAR_COSINE, WARM_UP, Probe, Radius, Reach
from ..linalg.host import nonzero, to_host
from ..methods.base import SLACK, Merit
from ..problem.point import Point
from ..steps.correction import ACCEPT, Trial
from ..steps.model import Proposal
from .averaging import AveragingJudge

PROBE_EVERY = 8  # steps, at which the probes cost about a twentieth of the run


def probe_is_due(steps: int) -> bool:
    """For an average that has `steps` batches in it, before this one."""
    return steps < WARM_UP or steps % PROBE_EVERY == 0


def read_probe(point: Point, step: Tensor, gain: float, change: float, rest: float = 0.0) -> Probe:
    """`change` is that of the loss along `step`, and `rest` that of λᵀc."""
    problem = point.problem
    if change >= 0 and gain > 0:  # before blaming the step, see that the loss repeats at all
        again = problem.values(point.batch).loss.item()
        if abs(again - point.loss) > SLACK * point.precision * abs(point.loss) + ACCEPT * gain:
            return Probe(gain, change + rest, repeatable=False)
    if 0 < ACCEPT * gain < point.precision * abs(point.loss):
        # Rounding hides the change, so use the midpoint rule on the slope.
        change = (problem.gradient(point.batch, step / 2) @ step).item()
    return Probe(gain, change + rest)


def after_agreement(
    gradient: Tensor, mean: Tensor | None, batch: BatchSize, limits: Limits
) -> BatchSize:
    """A sampler's batch grows while its gradient does not clearly agree with the `mean`."""
    if mean is None or batch.size is None:
        return batch
    cosine = (gradient @ mean / nonzero(gradient.norm() * mean.norm())).item()
    return batch.after_noise(limits)[0] if cosine < CLEAR_COSINE else batch


class ProbingJudge(AveragingJudge):
    """`repeatable` is what the last probe found of the closure."""

    repeatable = True

    def __init__(self, steps: int, mean: Tensor | None, limits: Limits, reach: Reach) -> None:
        super().__init__(steps, limits, reach.longest, 1.0)
        self._mean, self._reach = mean, reach

    def review(
        self, gradient: Tensor, last_step: Tensor | None, radius: Radius, batch: BatchSize
    ) -> tuple[Radius, BatchSize]:
        return radius, after_agreement(gradient, self._mean, batch, self._limits)

    def tangential_radius(self, radius: Radius) -> float:
        return radius.for_probing(self._reach)

    def trial_batch(self, proposal: Proposal) -> Batch | None:
        return None if probe_is_due(self._steps) else super().trial_batch(proposal)

    def decide(
        self, trial: Trial, merit: Merit, radius: Radius, batch: BatchSize
    ) -> tuple[bool, Radius, BatchSize]:
        proposal, model = trial.proposal, trial.proposal.model
        if proposal.kind == "eigen" or proposal.mostly_normal:
            return super().decide(trial, merit, radius, batch)
        if not trial.ratio >= ACCEPT:
            return False, radius.after_failed_step(self._reach), batch
        radius = radius.after_averaged_step(trial, accepted=True)
        if not probe_is_due(self._steps):
            return True, radius, batch
        point, multipliers = model.point, model.user_multipliers
        slope, rest = to_host(
            point.lagrangian_gradient(multipliers) @ trial.step,
            multipliers @ (trial.values.constraints - point.values.constraints),
        )
        probe = read_probe(point, trial.step, -slope, trial.loss - point.loss, rest)
        self.repeatable = probe.repeatable
        return not probe.refutes, radius.after_probe(probe, self._reach, self._steps), batch
