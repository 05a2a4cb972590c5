"""The ratio of actual to predicted reduction, on a problem without noise and on a noisy batch.

A step nearly always looks good on the batch that chose it, so under noise other samples decide.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from torch import Tensor

from ..linalg.rounding import FEW_ROUNDINGS, TINY
from ..problem.batch import Batch
from ..problem.repeatability import Scatter
from ..runtime.transfer import to_host
from ..steps.correction import ACCEPT, POOR, Measure, Trial, attempt
from ..steps.model import SLACK, Merit, Proposal
from .batch_size import BatchSize
from .probe import ProbedRadius
from .radius import NoiseRadius, TrustRadius

SIGNIFICANT = 2  # standard errors, the usual bar for a gain that is not luck
READABLE = 1e-2  # of Pred: with more jitter, a difference of two values says too little


class Controls(Protocol):
    """The parts of the state that acceptance tests steer."""

    trust_radius: TrustRadius
    noise_radius: NoiseRadius
    probed_radius: ProbedRadius
    batch: BatchSize
    scatter: Scatter


class Judge:
    """The classical test, on which the others build. Each lasts one step."""

    uses_merit = True  # whether the ratio is that of the merit function
    expects_jitter = False  # whether two equal calls may give different losses
    averages_constraints = False  # whether those from the batch are replaced by running estimates

    def __init__(self, controls: Controls) -> None:
        self._controls = controls

    def review(self, gradient: Tensor, last_step: Tensor | None) -> None:
        """Learn from a new batch's Lagrangian gradient how good the last step was."""

    def tangential_radius(self) -> float:
        return self._controls.trust_radius.tangential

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

    def accepts(self, trial: Trial, merit: Merit) -> bool:
        self._controls.trust_radius = self._controls.trust_radius.after_ratio(trial)
        return trial.ratio >= ACCEPT


class FreshBatchJudge(Judge):
    """For a batch that can still grow: a step must also be good on a fresh one, from `draw`.

    One that is good on its own batch only calls for more samples, not for a smaller radius.
    """

    expects_jitter = True

    def __init__(
        self, controls: Controls, draw: Callable[[int], Batch], noisy_constraints: bool
    ) -> None:
        super().__init__(controls)
        self._draw, self._noisy_constraints = draw, noisy_constraints

    def accepts(self, trial: Trial, merit: Merit) -> bool:
        if not trial.ratio >= ACCEPT:
            return super().accepts(trial, merit)
        controls, (change, error) = self._controls, self._fresh_change(trial, merit)
        ratio = (change - merit.slack) / min(merit.predicted - merit.slack, -TINY)
        confirmed = ratio >= POOR and not (error and -change < SIGNIFICANT * error)
        if not confirmed:
            dear = trial.proposal.method == "stabilized"
            controls.batch = controls.batch.after_doubt(not ratio > 0, dear)
        controls.trust_radius = controls.trust_radius.after_ratio(trial, may_grow=confirmed)
        return ratio > 0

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

    def review(self, gradient: Tensor, last_step: Tensor | None) -> None:
        controls, radius = self._controls, self._controls.noise_radius
        if radius.length is None:
            controls.noise_radius = NoiseRadius(controls.trust_radius.whole)
        elif last_step is not None:
            controls.noise_radius = radius.after_next_batch(
                *to_host(gradient @ last_step, last_step.norm())
            )

    def tangential_radius(self) -> float:
        return min(super().tangential_radius(), self._controls.noise_radius.length or math.inf)
