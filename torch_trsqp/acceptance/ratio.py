"""The classical ratio test, for a problem without noise. The other judges build on it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from torch import Tensor

from ..linalg.rounding import FEW_ROUNDINGS, TINY
from ..problem.batch import Batch
from ..problem.iterate import Point
from ..runtime.transfer import to_host
from ..steps.composite import CompositeStep
from ..steps.correction import ACCEPT, POOR, Measure, Trial, attempt
from ..steps.method import SLACK, Merit
from ..steps.model import Proposal
from .batch_size import BatchSize
from .radius import Radius

NOTICEABLE = 0.4  # the power of ε by which an escape must lower the violation: well over rounding
SIGNIFICANT = 2  # standard errors, the usual bar for a gain that is not luck
READABLE = 1e-2  # of Pred: with more jitter, a difference of two values says too little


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


@dataclass(frozen=True)
class Jitter:
    """How far the loss of one sample differs between two equal calls.

    A simulator may add noise that no replay can repeat.
    """

    size: float = 0.0

    def measured(self, point: Point) -> tuple["Jitter", float]:
        """The next state, and the jitter of the loss on this point's batch."""
        size, root = self.size, (point.sample_count or 1) ** 0.5
        if point.problem.verify:
            again = point.values_at(0 * point.position).loss.item()
            size = max(size / 2, abs(again - point.loss) * root)
        return Jitter(size), size / root


class FreshBatchJudge(Judge):
    """For a batch that can still grow: a step must also be good on a fresh one, from `draw`.

    One that is good on its own batch only calls for more samples, not for a smaller radius.
    """

    expects_jitter = True

    def __init__(self, draw: Callable[[int], Batch], noisy_constraints: bool) -> None:
        self._draw, self._noisy_constraints = draw, noisy_constraints

    def decide(
        self, trial: Trial, merit: Merit, radius: Radius, batch: BatchSize
    ) -> tuple[bool, Radius, BatchSize]:
        if not trial.ratio >= ACCEPT:
            return False, radius.after_ratio(trial), batch
        change, error = self._fresh_change(trial, merit)
        ratio = (change - merit.slack) / min(merit.predicted - merit.slack, -TINY)
        confirmed = ratio >= POOR and not (error and -change < SIGNIFICANT * error)
        if not confirmed:
            batch = batch.after_doubt(not ratio > 0, dear=trial.proposal.method == "stabilized")
        return ratio > 0, radius.after_ratio(trial, may_grow=confirmed), batch

    def _fresh_change(self, trial: Trial, merit: Merit) -> tuple[float, float]:
        """The change in the merit on a fresh batch, and its standard error if that is known."""
        proposal, point = trial.proposal, trial.proposal.model.point
        batch = self._draw(point.sample_count or 1)
        constraints = merit.weight * trial.constraint_change
        if merit.jitter > READABLE * abs(merit.predicted):  # so use the midpoint rule on the slope
            slope = point.problem.gradient(batch, trial.step / 2)
            return (slope @ trial.step).item() + constraints, 0.0
        before, after = point.values_at(0 * trial.step, batch), point.values_at(trial.step, batch)
        if self._noisy_constraints:
            start, end = (proposal.constraint_change(proposal.offsets(v)) for v in (before, after))
            constraints = merit.weight * (end - start).item()
        error = after.loss.new_zeros(())
        if before.samples is not None and after.samples is not None:
            error = (after.samples - before.samples).std() / len(after.samples) ** 0.5
        change, spread = to_host(after.loss - before.loss, error)
        return change + constraints, spread


class NextBatchJudge(Judge):
    """For batches that cannot grow: the next one judges the radius."""

    expects_jitter = averages_constraints = True

    def review(
        self, gradient: Tensor, last_step: Tensor | None, radius: Radius, batch: BatchSize
    ) -> tuple[Radius, BatchSize]:
        if last_step is None:
            return radius.after_next_batch(0.0, None), batch
        return radius.after_next_batch(*to_host(gradient @ last_step, last_step.norm())), batch

    def tangential_radius(self, radius: Radius) -> float:
        return min(radius.tangential, radius.noise or math.inf)
