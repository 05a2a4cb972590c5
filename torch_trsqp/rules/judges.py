"""Acceptance, radius and batch size under the adaptive rules, for each kind of noise.

A step nearly always looks good on the batch that chose it, so under noise the verdict comes
from other samples.
"""

import math

from torch import Tensor

from ..linalg.host import to_host
from ..problem.batches import Batch, head
from ..state import Context
from ..steps.composite import CompositeStep
from ..steps.correction import Trial
from ..steps.model import Model
from . import batch_size
from .methods import Method

ACCEPT, POOR, GOOD = 0.1, 0.25, 0.75
FIRST_NOISE_RADIUS = 0.02  # of the weights' norm


class Judge:
    """For a problem without noise: the classical ratio test."""

    accuracy = 0.1  # to which a subproblem is worth solving
    corrects = True  # whether corrections are tried for the sake of the ratio

    def __init__(self, context: Context) -> None:
        self.context, self.state = context, context.state

    def review(self, gradient: Tensor, batch: Batch) -> None:
        """Learn from a new batch's Lagrangian gradient how good the last step was."""

    def tangential_radius(self) -> float:
        return self.state.tangential_radius

    def trial_batch(self, model: Model) -> Batch | None:
        """The batch for trial points, if not the model's own."""
        return None

    def noise(self, model: Model) -> float:
        """How far two evaluations of the loss may differ for no reason."""
        return 0.0

    def ratio(self, trial: Trial, merit_ratio: float) -> float:
        return merit_ratio

    def decide(self, trial: Trial, method: Method) -> bool:
        state, proposal = self.state, trial.proposal
        assert state.radius is not None
        length = min(proposal.radius, trial.length) if trial.length > 0 else proposal.radius
        growth, shrinkage = (1.5, 2.0) if state.stabilized else (3.0, 3.0)
        if trial.ratio >= (0.6 if state.stabilized else GOOD):
            state.radius = max(state.radius, growth * length)
            state.tangential_radius *= growth
        elif trial.ratio < ACCEPT and isinstance(proposal, CompositeStep) and method.explains(trial):
            state.tangential_radius = proposal.tangential_length / shrinkage
        elif trial.ratio < POOR:
            state.radius = length / shrinkage
        if state.tangential_radius >= state.radius:
            state.tangential_radius = math.inf
        return trial.ratio >= ACCEPT


class FreshBatchJudge(Judge):
    """For a batch that can still grow: a step must also be good on a fresh one.

    One that is good on its own batch only calls for more samples, not for a smaller radius.
    """

    def noise(self, model: Model) -> float:
        point, state = model.point, self.state
        size = point.sample_count or 1
        if point.problem.verify:  # a simulator may add noise that no replay can repeat
            again = point.values_at(0 * point.position).loss.item()
            state.jitter = max(state.jitter / 2, abs(again - point.loss) * size**0.5)
        return 10 * state.jitter / size**0.5

    def decide(self, trial: Trial, method: Method) -> bool:
        state, radius = self.state, self.state.radius
        assert state.batch_size is not None
        if not super().decide(trial, method):
            return False
        change, error = self._fresh_change(trial, method)
        ratio = (change - method.slack) / (method.predicted - method.slack)
        if not ratio >= POOR or -change < 2 * error:
            state.batch_size *= 1.25 if ratio > 0 else 1.6
            state.radius = min(filter(None, (radius, state.radius)))
        # Progress toward feasibility is certain, whatever the batch says of the loss.
        return ratio > 0

    def _fresh_change(self, trial: Trial, method: Method) -> tuple[float, float]:
        """The change in the merit on a fresh batch, and its standard error if that is known."""
        point, proposal = trial.proposal.model.point, trial.proposal
        batch = batch_size.draw(self.context, point.sample_count or 1)
        exact = method.constraint_change(proposal, trial.values, trial.violation)
        if self.state.jitter > 1e-2 * abs(method.predicted) * (point.sample_count or 1) ** 0.5:
            slope = point.problem.gradient(batch, point.position + trial.step / 2)
            return (slope @ trial.step).item() + exact, 0.0
        before = point.problem.values(batch, point.position)
        after = point.problem.values(batch, point.position + trial.step)
        error = after.loss.new_zeros(())
        if before.samples is not None and after.samples is not None:
            error = (after.samples - before.samples).std() / len(after.samples) ** 0.5
        change, spread = to_host(after.loss - before.loss, error)
        if self.state.noisy_rows is not None and before.slots == after.slots == point.values.slots:
            violation = proposal.model.constraints.violation
            ends = [(v, violation(proposal.offsets(v)).item()) for v in (before, after)]
            exact = method.constraint_change(proposal, *ends[1]) - method.constraint_change(proposal, *ends[0])
        return change + exact, spread


class NextBatchJudge(FreshBatchJudge):
    """For batches that cannot grow: the next one judges the radius.

    If its gradient still points along the last step, that step was too short, and otherwise too
    long (Pflug, 1983). The longer the verdicts agree, the faster the radius moves.
    """

    def review(self, gradient: Tensor, batch: Batch) -> None:
        state = self.state
        if state.last_step is None or state.noise_radius is None:
            return
        overlap, length = to_host(gradient @ state.last_step, state.last_step.norm())
        verdict = -math.copysign(1.0, overlap) if overlap else 0.0
        factor = math.exp(verdict * self._rate())
        state.trend += (verdict - state.trend) / 20
        self._resize(factor, length)

    def _rate(self) -> float:
        return 0.05 + 0.5 * self.state.trend**2

    def _resize(self, factor: float, length: float) -> None:
        assert self.state.noise_radius is not None
        self.state.noise_radius = factor * min(self.state.noise_radius, 2 * length or math.inf)

    def tangential_radius(self) -> float:
        self.state.noise_radius = self.state.noise_radius or self.state.radius
        return min(self.state.tangential_radius, self.state.noise_radius or math.inf)

    def noise(self, model: Model) -> float:
        return super().noise(model)

    def decide(self, trial: Trial, method: Method) -> bool:
        return Judge.decide(self, trial, method)


class AveragingJudge(NextBatchJudge):
    """For the averaged gradient, whose step no single batch can judge.

    Only the constraints can reject it. With a sampler, the batch grows as the radius falls.
    """

    accuracy, corrects = 0.3, False

    def _rate(self) -> float:
        return 0.02 + 0.2 * self.state.trend**2

    def _resize(self, factor: float, length: float) -> None:
        state = self.state
        assert state.noise_radius is not None
        state.noise_radius = min(factor * state.noise_radius, self.context.longest_step or math.inf)
        if length and factor > 1:
            state.noise_radius = min(state.noise_radius, max(state.noise_radius / factor, 10 * length))
        state.peak_radius = max(state.peak_radius, state.noise_radius)
        if state.batch_size is not None and state.noise_radius < state.peak_radius / 2:
            state.batch_size *= (state.peak_radius / 2 / state.noise_radius) ** 1.0
            state.peak_radius = 2 * state.noise_radius

    def tangential_radius(self) -> float:
        state, position = self.state, self.context.problem.parameters.position
        if state.noise_radius is None:
            scale = position.norm().item() or 1.0
            state.noise_radius = min(FIRST_NOISE_RADIUS * scale, self.context.options.radius or math.inf)
        return state.noise_radius

    def trial_batch(self, model: Model) -> Batch | None:
        point, state = model.point, self.state
        independent = state.noisy_rows is None and state.averaged_steps > 2 and not state.stabilized
        partial = point.batch.size is not None and not point.batch.whole
        return head(point.batch, point.problem.ranks) if partial and independent else None

    def noise(self, model: Model) -> float:
        return 0.0

    def ratio(self, trial: Trial, merit_ratio: float) -> float:
        proposal = trial.proposal
        if proposal.kind == "eigen":
            return merit_ratio
        if not isinstance(proposal, CompositeStep) or not proposal.normal_length or trial.infeasibility <= 1:
            return 1.0
        if proposal.gain >= 0.999 * proposal.violation:  # it is for the restoration to finish
            return max(0.0, (proposal.violation - trial.violation) / (proposal.gain or math.inf))
        return (proposal.violation - trial.violation) / proposal.gain if proposal.gain > 0 else 1.0

    def decide(self, trial: Trial, method: Method) -> bool:
        state, proposal = self.state, trial.proposal
        assert state.noise_radius is not None and state.radius is not None
        normal = proposal.normal_length if isinstance(proposal, CompositeStep) else 0.0
        accepted = trial.ratio >= ACCEPT
        if proposal.kind == "eigen" or normal > state.noise_radius:
            Judge.decide(self, trial, method)
        elif not accepted:
            state.noise_radius /= 2
        state.radius = max(state.radius, 2 * state.noise_radius) if proposal.kind != "eigen" else state.radius
        if not accepted or normal > state.noise_radius:
            state.gram = None
        return accepted
