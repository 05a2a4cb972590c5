"""Acceptance, radius and batch size under the adaptive rules, for each kind of noise.

A step nearly always looks good on the batch that chose it, so under noise the verdict comes
from other samples.
"""

import math

from torch import Tensor

from ..batches.batch import Batch, head
from ..linalg.host import nonzero, to_host
from ..problem.point import Point
from ..state import Context
from ..steps.composite import CompositeStep
from ..steps.correction import Trial
from ..steps.stabilized import StabilizedStep
from . import batch_size
from .methods import Method

ACCEPT, POOR = 0.1, 0.25  # ratios of Ared to Pred
TREND_MEMORY = 20  # steps


class Judge:
    """For a problem without noise: the classical ratio test."""

    uses_merit = True  # whether the ratio is that of the merit function
    averages_constraints = False  # whether those from the batch are replaced by running estimates

    def __init__(self, context: Context, point: Point) -> None:
        self.context, self.state, self.point = context, context.state, point

    def review(self, gradient: Tensor) -> None:
        """Learn from a new batch's Lagrangian gradient how good the last step was."""

    def tangential_radius(self) -> float:
        return self.state.tangential_radius

    def trial_batch(self) -> Batch | None:
        """The batch for trial points, if not the point's own."""
        return None

    def jitter(self) -> float:
        """How far two evaluations of the loss may differ for no reason."""
        return 0.0

    def ratio(self, trial: Trial, merit_ratio: float) -> float:
        return merit_ratio

    def decide(self, trial: Trial, method: Method) -> bool:
        """Update the radii, and say whether to accept."""
        state, proposal = self.state, trial.proposal
        assert state.radius is not None
        length = min(proposal.radius, trial.length) if trial.length > 0 else proposal.radius
        if trial.ratio >= method.good_ratio:
            state.radius = max(state.radius, method.growth * length)
            state.tangential_radius = max(
                state.tangential_radius, method.growth * proposal.tangential_length
            )
        elif trial.ratio < ACCEPT and method.blames_tangential(trial):
            state.tangential_radius = proposal.tangential_length / method.shrinkage
        elif trial.ratio < POOR:
            state.radius = length / method.shrinkage
        return trial.ratio >= ACCEPT


class NoisyJudge(Judge):
    """The ratio test on a noisy batch."""

    def jitter(self) -> float:
        point, state = self.point, self.state
        root = (point.sample_count or 1) ** 0.5
        if point.problem.verify:  # a simulator may add noise that no replay can repeat
            again = point.values_at(0 * point.position).loss.item()
            state.jitter = max(state.jitter / 2, abs(again - point.loss) * root)
        return 10 * state.jitter / root


class FreshBatchJudge(NoisyJudge):
    """For a batch that can still grow: a step must also be good on a fresh one.

    One that is good on its own batch only calls for more samples, not for a smaller radius.
    """

    def decide(self, trial: Trial, method: Method) -> bool:
        state, radius = self.state, self.state.radius
        assert state.batch_size is not None and radius is not None
        if not super().decide(trial, method):
            return False
        change, error = self._fresh_change(trial, method)
        ratio = (change - method.slack) / (min(method.predicted - method.slack, -1e-300))
        if not ratio >= POOR or (error and -change < 2 * error):
            state.batch_size *= (1.25 if ratio > 0 else 1.6) ** method.batch_appetite
            state.radius = min(radius, state.radius or radius)
        return ratio > 0

    def _fresh_change(self, trial: Trial, method: Method) -> tuple[float, float]:
        """The change in the merit on a fresh batch, and its standard error if that is known."""
        point, proposal, size = self.point, trial.proposal, self.point.sample_count or 1
        batch = batch_size.draw(self.context, size)
        constraints = method.weight * trial.constraint_change
        if self.state.jitter / size**0.5 > 1e-2 * abs(method.predicted):
            # The values are lost in their jitter, so integrate the slope by the midpoint rule.
            slope = point.problem.gradient(batch, point.position + trial.step / 2)
            return (slope @ trial.step).item() + constraints, 0.0
        before, after = point.values_at(0 * trial.step, batch), point.values_at(trial.step, batch)
        if self.state.noisy_rows is not None:
            start, end = (proposal.constraint_change(proposal.offsets(v)) for v in (before, after))
            constraints = method.weight * (end - start).item()
        error = after.loss.new_zeros(())
        if before.samples is not None and after.samples is not None:
            error = (after.samples - before.samples).std() / len(after.samples) ** 0.5
        change, spread = to_host(after.loss - before.loss, error)
        return change + constraints, spread


class NextBatchJudge(NoisyJudge):
    """For batches that cannot grow: the next one judges the radius.

    If its gradient still leads along the last step, that step was too short, and otherwise too
    long (Pflug, 1983). The longer the verdicts agree, the faster the radius moves.
    """

    averages_constraints = True

    def review(self, gradient: Tensor) -> None:
        state = self.state
        if state.last_step is not None and state.noise_radius is not None:
            overlap, length = to_host(gradient @ state.last_step, state.last_step.norm())
            verdict = -math.copysign(1.0, overlap) if overlap else 0.0
            factor = math.exp(verdict * (0.05 + 0.5 * state.trend**2))
            state.noise_radius = factor * min(state.noise_radius, 4 * length or math.inf)
            state.trend += (verdict - state.trend) / TREND_MEMORY

    def tangential_radius(self) -> float:
        self.state.noise_radius = self.state.noise_radius or self.state.radius
        return min(self.state.tangential_radius, self.state.noise_radius or math.inf)


class AveragingJudge(Judge):
    """For the averaged gradient, whose step no single batch can judge.

    Only the constraints or a NaN can reject it. The radius moves when new gradients keep agreeing
    or disagreeing with the last step by a clear angle. A test of the sign alone would be greedy,
    and shrink the radius long before that pays.
    """

    uses_merit, averages_constraints = False, True
    FIRST_RADIUS = 0.3  # a weight, relative to the typical weight
    CLEAR_COSINE = 0.2
    PATIENCE = 1000  # steps, after which the radius falls as the inverse root of their number

    def __init__(self, context: Context, point: Point) -> None:
        super().__init__(context, point)
        if self.state.noise_radius is None or not self.state.averaged_steps:
            typical = context.problem.parameters.typical_size() * len(point.position) ** 0.5
            # Above 256 samples, a quieter gradient can take up to twice the radius.
            typical *= min(2, max(1, (point.batch.size or 0) / 256))
            self.state.noise_radius = context.options.radius or self.FIRST_RADIUS * typical or 1.0
            self.state.trend = 0.0

    def review(self, gradient: Tensor) -> None:
        state, step = self.state, self.state.last_step
        assert state.noise_radius is not None
        if step is None:
            return
        cosine = (-(gradient @ step) / nonzero(gradient.norm() * step.norm())).item()
        state.trend += (cosine - state.trend) / TREND_MEMORY
        clear = math.copysign(max(0.0, abs(state.trend) - self.CLEAR_COSINE), state.trend)
        drift = 0.2 * clear - 0.5 / (self.PATIENCE + state.averaged_steps)
        if drift < 0 or state.noise_radius < self.context.longest_step:
            state.noise_radius = max(state.noise_radius * math.exp(drift), 1e-20)
        if state.batch_size is not None and cosine < self.CLEAR_COSINE:
            growth = 1 + max(4 / state.batch_size, 0.005)
            state.batch_size *= growth
            if self.point.batch.size != batch_size.largest_batch(self.context):
                state.noise_radius *= growth**0.5  # which keeps the noise in the step the same

    def tangential_radius(self) -> float:
        return self.state.noise_radius or math.inf

    def trial_batch(self) -> Batch | None:
        # Only the constraints are needed at trial points, and they may not need the batch.
        batch, state = self.point.batch, self.state
        independent = state.noisy_rows is None and state.averaged_steps > 2 and not state.stabilized
        partial = batch.size is not None and not batch.whole
        return head(batch, self.point.problem.ranks) if partial and independent else None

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

    def decide(self, trial: Trial, method: Method) -> bool:
        state, proposal, accepted = self.state, trial.proposal, trial.ratio >= ACCEPT
        assert state.noise_radius is not None and state.radius is not None
        mostly_normal = (
            isinstance(proposal, CompositeStep)
            and proposal.normal_length > proposal.tangential_length
        )
        if proposal.kind == "eigen" or mostly_normal:
            super().decide(trial, method)
        elif accepted:
            state.radius = max(state.radius, 2 * trial.length)
            state.tangential_radius = (
                3 * trial.length or math.inf
            )  # where a Newton model would start
        else:
            state.noise_radius = max(state.noise_radius / 2, 1e-20)
        if mostly_normal or not accepted:
            state.gram = None
        return accepted
