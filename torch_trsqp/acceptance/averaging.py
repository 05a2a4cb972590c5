"""The judge of an averaged gradient, whose step no single batch can judge."""

import math

from torch import Tensor

from ..linalg.rounding import nonzero
from ..problem.batch import Batch, head
from ..problem.iterate import Point
from ..runtime.transfer import to_host
from ..steps.composite import CompositeStep
from ..steps.correction import ACCEPT, Trial
from ..steps.method import Merit
from ..steps.model import Proposal
from ..steps.stabilized import StabilizedStep
from .batch_size import BatchSize, Limits
from .radius import CLEAR_COSINE, Radius
from .ratio import Judge

REVEALING_STEPS = 2  # after so many batches, constraints that come from them have shown it


def few_samples(point: Point, steps: int) -> Batch | None:
    """A small part of a sampler's batch, for constraints that have ignored `steps` batches."""
    enough = steps >= REVEALING_STEPS and point.batch.partial
    return head(point.batch, point.problem.ranks) if enough else None


class AveragingJudge(Judge):
    """Only the constraints or a NaN can reject a step. The average has `steps` batches in it.

    A step gets this `share` of the radius.
    """

    uses_merit, averages_constraints = False, True

    def __init__(self, steps: int, limits: Limits, longest_step: float, share: float) -> None:
        self._steps, self._limits, self._longest, self._share = steps, limits, longest_step, share

    def review(
        self, gradient: Tensor, last_step: Tensor | None, radius: Radius, batch: BatchSize
    ) -> tuple[Radius, BatchSize]:
        if last_step is None:
            return radius, batch
        (cosine,) = to_host(-(gradient @ last_step) / nonzero(gradient.norm() * last_step.norm()))
        batch, growth = batch.after_noise(self._limits) if cosine < CLEAR_COSINE else (batch, 1.0)
        return radius.after_cosine(cosine, self._steps, self._longest, growth), batch

    def tangential_radius(self, radius: Radius) -> float:
        return self._share * (radius.noise or math.inf)

    def trial_batch(self, proposal: Proposal) -> Batch | None:
        # Only the constraints are needed at trial points, and they may not need the batch.
        short = proposal.kind == "gradient" and proposal.model.constraints.noisy is None
        return few_samples(proposal.model.point, self._steps) if short else None

    def ratio(self, trial: Trial, merit_ratio: float) -> float:
        proposal = trial.proposal
        if proposal.kind == "eigen":
            return merit_ratio
        if isinstance(proposal, StabilizedStep):  # as if the loss had done what was predicted
            missed = trial.constraint_change - proposal.constraint_change(proposal.linear).item()
            return 1 + missed / proposal.predicted if proposal.predicted < 0 else 1.0
        assert isinstance(proposal, CompositeStep)
        seeks_feasibility = trial.infeasibility > 1 and proposal.normal_length and proposal.gain > 0
        return -trial.constraint_change / proposal.gain if seeks_feasibility else 1.0

    def decide(
        self, trial: Trial, merit: Merit, radius: Radius, batch: BatchSize
    ) -> tuple[bool, Radius, BatchSize]:
        proposal, accepted = trial.proposal, trial.ratio >= ACCEPT
        if proposal.kind == "eigen" or proposal.mostly_normal:
            return super().decide(trial, merit, radius, batch)
        return accepted, radius.after_averaged_step(trial, accepted), batch
