"""The ratio test on a noisy batch.

A step nearly always looks good on the batch that chose it, so the verdict comes from other samples.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from ..batches.batch import Batch
from ..control.batch_size import BatchSize
from ..control.radius import Radius
from ..linalg.host import TINY
from ..linalg.transfer import to_host
from ..methods.base import Merit
from ..problem.point import Point
from ..steps.correction import ACCEPT, POOR, Trial
from .ratio import Judge

SIGNIFICANT = 2  # standard errors, the usual bar for a gain that is not luck
READABLE = 1e-2  # of Pred: with more jitter, a difference of two values says too little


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
