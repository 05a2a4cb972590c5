"""The ratio test for an averaged gradient: now and then, a step is tried on its own batch.

Such a step need not minimise that batch's loss. The test asks how much of the gain that the
batch's slope predicts is lost to curvature, and the radius holds that share steady.
"""

from torch import Tensor

from ..linalg.rounding import nonzero
from ..problem.batch import Batch
from ..problem.iterate import Point
from ..problem.pooling import Values
from ..runtime.transfer import to_host
from ..steps.correction import ACCEPT, Trial
from ..steps.method import SLACK, Merit
from ..steps.model import Proposal
from .averaging import AveragingJudge
from .batch_size import BatchSize, Limits
from .radius import CLEAR_COSINE, WARM_UP, Probe, Radius, Reach

PROBE_EVERY = 8  # steps, at which the probes cost about a twentieth of the run
LONG_RUN = 256  # steps, after which the radius drifts so slowly that half as many probes will do


def probe_is_due(steps: int) -> bool:
    """For an average that has `steps` batches in it, before this one."""
    return steps < WARM_UP or steps % (PROBE_EVERY if steps < LONG_RUN else 2 * PROBE_EVERY) == 0


def still_downhill(gradient: Tensor, last_step: Tensor | None, steps: int) -> bool:
    """For a probe that is due: whether the last step is a descent direction for a new batch."""
    if last_step is None or not probe_is_due(steps):
        return False
    return to_host(gradient @ last_step.to(gradient))[0] < 0


def read_probe(
    point: Point, step: Tensor, gradient: Tensor, multipliers: Tensor, end: Values, reach: Reach
) -> Probe:
    """`gradient` is the Lagrangian's with these `multipliers`, and `end` is measured at `step`."""
    problem, start = point.problem, point.values

    def changes(values: Values) -> tuple[Tensor, Tensor]:
        return values.loss - start.loss, multipliers @ (values.constraints - start.constraints)

    descent, change, rest = to_host(gradient @ step, *changes(end))
    gain, rounding = -descent, point.precision * abs(point.loss)
    if change >= 0 and gain > 0:  # before blaming the step, see that the loss repeats at all
        again = problem.values(point.batch).loss.item()
        if abs(again - point.loss) > SLACK * rounding + ACCEPT * gain:
            return Probe(gain, change + gain, repeatable=False)

    def midpoint(way: Tensor) -> float:
        return (problem.gradient(point.batch, way / 2) @ way).item()

    readable = not 0 < ACCEPT * gain < rounding
    forward = (change if readable else midpoint(step)) + rest
    one_sided = Probe(gain, forward + gain)
    if gain <= 0 or one_sided.refutes or one_sided.factor(reach) >= 1:
        return one_sided
    # The kinks of a deep network also make a step fall short of its slope, but do so both ways.
    step.neg_()  # in place, because a copy of the weights would add to the step's peak memory
    change, rest = to_host(*changes(point.values_at(step)))
    backward = (change if readable else midpoint(step)) + rest
    step.neg_()
    central = Probe((backward - forward) / 2, (backward + forward) / 2)
    return central if central.factor(reach) > one_sided.factor(reach) else one_sided


def after_agreement(
    gradient: Tensor, mean: Tensor | None, batch: BatchSize, limits: Limits
) -> BatchSize:
    """A sampler's batch grows while its gradient does not clearly agree with the `mean`."""
    if mean is None or batch.size is None:
        return batch
    (cosine,) = to_host(gradient @ mean / nonzero(gradient.norm() * mean.norm()))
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
        self._downhill = still_downhill(gradient, last_step, self._steps)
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
        gradient = point.lagrangian_gradient(multipliers)
        probe = read_probe(point, trial.step, gradient, multipliers, trial.values, self._reach)
        self.repeatable = probe.repeatable
        return (
            not probe.refutes,
            radius.after_probe(probe, self._reach, self._steps, self._downhill),
            batch,
        )
