"""The classical ratio test, for a problem without noise. The other judges build on it."""

import math
from dataclasses import replace

from torch import Tensor

from ..batches.batch import Batch
from ..control.batch_size import BatchSize
from ..control.radius import Radius
from ..linalg.host import FEW_ROUNDINGS
from ..methods.base import SLACK, Merit
from ..steps.composite import CompositeStep
from ..steps.correction import ACCEPT, Measure, Trial, attempt
from ..steps.model import Proposal

NOTICEABLE = 0.4  # the power of ε by which an escape must lower the violation: well over rounding


class Judge:
    """It lasts one step, accepts or rejects, and tells the radius and batch size what it saw."""

    uses_merit = True  # whether the ratio is that of the merit function
    expects_jitter = False  # whether two equal calls may give different losses
    averages_constraints = False  # whether those from the batch are replaced by running estimates

    def review(
        self, gradient: Tensor, last_step: Tensor | None, radius: Radius, batch: BatchSize
    ) -> tuple[Radius, BatchSize]:
        """Learn from a new batch's Lagrangian gradient how good the last step was."""
        return radius, batch

    def tangential_radius(self, radius: Radius) -> float:
        return radius.tangential

    def trial_batch(self, proposal: Proposal) -> Batch | None:
        """The batch for trial points, if not the point's own."""
        return None

    def measure(self, proposal: Proposal, merit: Merit, longest: float) -> Measure:
        """The function that tries a step no longer than `longest`, and gives it its ratio."""
        point, batch = proposal.model.point, self.trial_batch(proposal)
        longest *= 1 + FEW_ROUNDINGS * point.precision
        slack = merit.slack + SLACK * merit.jitter
        expected = min(merit.predicted, 0.0) - slack

        def try_at(step: Tensor) -> Trial:
            trial = attempt(proposal, step, point.values_at(step, batch))
            if not trial.finite or trial.length > longest:
                return replace(trial, ratio=-math.inf)
            actual = trial.loss - point.loss + merit.weight * trial.constraint_change - slack
            return replace(trial, ratio=self.ratio(trial, actual / expected if expected else 0.0))

        return try_at

    def ratio(self, trial: Trial, merit_ratio: float) -> float:
        return merit_ratio

    def decide(
        self, trial: Trial, merit: Merit, radius: Radius, batch: BatchSize
    ) -> tuple[bool, Radius, BatchSize]:
        return trial.ratio >= ACCEPT, radius.after_ratio(trial), batch


def judge_escape(proposal: Proposal) -> Trial:
    """A step off a stationary point of the violation has only to lower that."""
    assert isinstance(proposal, CompositeStep)
    point = proposal.model.point
    trial = attempt(proposal, proposal.step, point.values_at(proposal.step))
    enough = (1 - point.precision**NOTICEABLE) * proposal.violation
    return replace(trial, ratio=1.0) if trial.finite and trial.violation < enough else trial
