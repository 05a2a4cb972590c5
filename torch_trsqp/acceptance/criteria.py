"""Acceptance tests: the ratio of actual to predicted reduction, and its variants for noise.

A step nearly always looks good on the batch that chose it, so under noise other samples decide.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Protocol

from torch import Tensor

from ..curvature.averaging import GradientAverage
from ..linalg.rounding import FEW_ROUNDINGS, TINY, nonzero
from ..problem.batch import Batch, head
from ..problem.iterate import Iterate
from ..problem.pooling import Values
from ..problem.repeatability import Scatter
from ..problem.sweep import gradient_on
from ..runtime import shards
from ..runtime.device import to_host
from ..steps.composite import CompositeStep
from ..steps.correction import ACCEPT, HOPELESS, POOR, Measure, Trial, attempt
from ..steps.model import SLACK, Merit, Proposal
from ..steps.stabilized import StabilizedStep
from .batch_size import BatchSize, Limits
from .probe import ProbedRadius, Slope, StepLimit, probe_is_due, read_probe
from .radius import CLEAR_COSINE, NoiseRadius, TrustRadius

SIGNIFICANT = 2  # standard errors, the usual bar for a reduction that is not luck
READABLE = 1e-2  # of Pred: with more jitter, a difference of two values says too little
QUIET_COSINE = 0.8  # with the average, above which most of a gradient's square is signal
REVEALING_STEPS = 2  # after so many batches, constraints that come from them have shown it


class Controls(Protocol):
    """The parts of the state that acceptance tests steer."""

    trust_radius: TrustRadius
    noise_radius: NoiseRadius
    probed_radius: ProbedRadius
    batch: BatchSize
    scatter: Scatter


class RatioTest:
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
            actual = trial.loss - point.loss + merit.penalty * trial.constraint_change - slack
            return replace(trial, ratio=self.ratio(trial, actual / expected if expected else 0.0))

        return try_at

    def ratio(self, trial: Trial, merit_ratio: float) -> float:
        return merit_ratio

    def accepts(self, trial: Trial, merit: Merit) -> bool:
        self._controls.trust_radius = self._controls.trust_radius.after_ratio(trial)
        return trial.ratio >= ACCEPT


class FreshBatchTest(RatioTest):
    """For a batch that can still grow: a step must also be good on a fresh one, from `draw`.

    One that is good on its own batch only calls for more samples, not for a smaller radius.
    """

    expects_jitter = True

    def __init__(self, controls: Controls, draw: Callable[[int], Batch], estimated: bool) -> None:
        super().__init__(controls)
        self._draw, self._noisy_constraints = draw, estimated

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
        constraints = merit.penalty * trial.constraint_change
        if merit.jitter > READABLE * abs(merit.predicted):  # so use the midpoint rule
            gradient = gradient_on(point.problem, batch, trial.step / 2)
            return (gradient @ trial.step).item() + constraints, 0.0
        before, after = point.values_at(0 * trial.step, batch), point.values_at(trial.step, batch)
        if self._noisy_constraints:
            start, end = (proposal.constraint_change(proposal.values(v)) for v in (before, after))
            constraints = merit.penalty * (end - start).item()
        error = after.loss.new_zeros(())
        if before.samples is not None and after.samples is not None:
            error = (after.samples - before.samples).std() / len(after.samples) ** 0.5
        change, spread = to_host(after.loss - before.loss, error)
        return change + constraints, spread


class NextBatchTest(RatioTest):
    """For batches that cannot grow: the next one steers the radius."""

    expects_jitter = averages_constraints = True

    def review(self, gradient: Tensor, last_step: Tensor | None) -> None:
        controls, radius = self._controls, self._controls.noise_radius
        if radius.length is None:
            controls.noise_radius = NoiseRadius(controls.trust_radius.whole)
        elif last_step is not None:
            derivative, length = to_host(gradient @ last_step, last_step.norm())
            controls.noise_radius = radius.after_next_batch(derivative, length)

    def tangential_radius(self) -> float:
        return min(super().tangential_radius(), self._controls.noise_radius.length or math.inf)


def few_samples(point: Iterate, steps: int) -> Batch | None:
    """A small part of a sampler's batch, for constraints that have ignored `steps` batches."""
    enough = steps >= REVEALING_STEPS and point.batch.partial
    return head(point.batch, point.problem.ranks) if enough else None


class AveragingTest(RatioTest):
    """Only the constraints or a NaN can reject a step. Later gradients steer the radius."""

    uses_merit, averages_constraints = False, True

    def __init__(
        self, controls: Controls, average: GradientAverage, limits: Limits, reach: StepLimit
    ) -> None:
        super().__init__(controls)
        self._steps, self._mean = average.steps, average.mean
        self._limits, self._reach = limits, reach

    def review(self, gradient: Tensor, last_step: Tensor | None) -> None:
        if last_step is None:
            return
        controls, growth, longest = self._controls, 1.0, self._reach.longest
        if (cosine := -_cosine(gradient, last_step)) < CLEAR_COSINE:
            controls.batch, growth = controls.batch.after_noise(self._limits)
        radius = controls.noise_radius
        controls.noise_radius = radius.after_cosine(cosine, self._steps, longest, growth)

    def tangential_radius(self) -> float:
        return self._reach.share * (self._controls.noise_radius.length or math.inf)

    def trial_batch(self, proposal: Proposal) -> Batch | None:
        # Only the constraints are needed at trial points, and they may not need the batch.
        short = proposal.kind == "gradient" and proposal.model.constraints.noisy is None
        return few_samples(proposal.model.point, self._steps) if short else None

    def ratio(self, trial: Trial, merit_ratio: float) -> float:
        proposal = trial.proposal
        if proposal.kind == "eigen":
            return merit_ratio
        if isinstance(proposal, StabilizedStep):  # as if the loss had done what was predicted
            error = trial.constraint_change - proposal.constraint_change(proposal.linear).item()
            return 1 + error / proposal.predicted if proposal.predicted < 0 else 1.0
        assert isinstance(proposal, CompositeStep)
        restores = trial.infeasibility > 1 and proposal.normal_length and proposal.reduction > 0
        ratio = -trial.constraint_change / proposal.reduction if restores else 1.0
        # A tangential step may add far more to a small violation, which corrections then remove.
        correctable = not proposal.mostly_normal and proposal.model.constraints.noisy is None
        return max(ratio, HOPELESS) if correctable else ratio

    def accepts(self, trial: Trial, merit: Merit) -> bool:
        if trial.proposal.kind == "eigen" or trial.proposal.mostly_normal:
            return super().accepts(trial, merit)
        if not trial.ratio >= ACCEPT:
            self.shrink()
            return False
        self._controls.trust_radius = self._controls.trust_radius.after_averaged_step(trial.length)
        return self._confirms(trial)

    def shrink(self) -> None:
        self._controls.noise_radius = self._controls.noise_radius.after_rejection()

    def _confirms(self, trial: Trial) -> bool:
        return True


class ProbeTest(AveragingTest):
    """A probe can reject a step too, and steers the radius. Constraints may be `relaxed`."""

    def __init__(
        self,
        controls: Controls,
        average: GradientAverage,
        limits: Limits,
        reach: StepLimit,
        relaxed: bool,
    ) -> None:
        super().__init__(controls, average, limits, reach)
        self.is_due = probe_is_due(self._steps, rare=relaxed)
        self._relaxed, self._quiet = relaxed, False

    def review(self, gradient: Tensor, last_step: Tensor | None) -> None:
        """A sampler's batch grows while its gradient does not clearly agree with the average."""
        controls, mean, self._downhill = self._controls, self._mean, False
        if last_step is not None and self.is_due:
            self._downhill = to_host(shards.dot(gradient, last_step.to(gradient)))[0] < 0
        if mean is not None and self.is_due and self._relaxed:
            self._quiet = _cosine(gradient, mean) > QUIET_COSINE
        if mean is not None and controls.batch.size and _cosine(gradient, mean) < CLEAR_COSINE:
            controls.batch, _ = controls.batch.after_noise(self._limits)

    def tangential_radius(self) -> float:
        return self._controls.probed_radius.within(self._reach)

    def trial_batch(self, proposal: Proposal) -> Batch | None:
        return None if self.is_due else super().trial_batch(proposal)

    def shrink(self) -> None:
        self._controls.probed_radius = self._controls.probed_radius.after_failure(self._reach)

    def _confirms(self, trial: Trial) -> bool:
        if not self.is_due:
            return True
        point, multipliers = trial.proposal.model.point, trial.proposal.model.user_multipliers
        slope = Slope(multipliers, point.lagrangian_gradient(multipliers) @ trial.step)
        return self.probe(point, trial.step, slope, trial.values)

    def probe(self, point: Iterate, step: Tensor, slope: Slope, end: Values) -> bool:
        """Steer the radius by the values at the step's `end`, and say whether they accept it."""
        controls, reach = self._controls, self._reach
        probe, controls.scatter = read_probe(point, step, slope, end, reach, controls.scatter)
        if probe is not None:
            signs = self._steps, self._downhill, self._quiet
            controls.probed_radius = controls.probed_radius.after_probe(probe, reach, *signs)
        return probe is None or not probe.refutes


def _cosine(one: Tensor, other: Tensor) -> float:
    return to_host(shards.dot(one, other) / nonzero(shards.norm(one) * shards.norm(other)))[0]
