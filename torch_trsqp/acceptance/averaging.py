"""Acceptance tests for a step along an averaged gradient, which no single batch can test."""

import math

from torch import Tensor

from ..curvature.base import GradientAverage
from ..linalg.rounding import nonzero
from ..problem.batch import Batch, head
from ..problem.iterate import Point
from ..problem.pooling import Values
from ..runtime.transfer import to_host
from ..steps.composite import CompositeStep
from ..steps.correction import ACCEPT, Trial
from ..steps.model import Dual, Merit, Proposal
from ..steps.stabilized import StabilizedStep
from .batch_size import Limits
from .probe import Reach, probe_is_due, read_probe
from .radius import CLEAR_COSINE
from .ratio import Controls, Judge

REVEALING_STEPS = 2  # after so many batches, constraints that come from them have shown it


def few_samples(point: Point, steps: int) -> Batch | None:
    """A small part of a sampler's batch, for constraints that have ignored `steps` batches."""
    enough = steps >= REVEALING_STEPS and point.batch.partial
    return head(point.batch, point.problem.ranks) if enough else None


class AveragingJudge(Judge):
    """Only the constraints or a NaN can reject a step. Later gradients steer the radius."""

    uses_merit, averages_constraints = False, True

    def __init__(
        self, controls: Controls, average: GradientAverage, limits: Limits, reach: Reach
    ) -> None:
        super().__init__(controls)
        self._steps, self._mean, self._limits, self._reach = (
            average.steps,
            average.mean,
            limits,
            reach,
        )

    def review(self, gradient: Tensor, last_step: Tensor | None) -> None:
        if last_step is None:
            return
        controls, growth, longest = self._controls, 1.0, self._reach.longest
        if (cosine := -_cosine(gradient, last_step)) < CLEAR_COSINE:
            controls.batch, growth = controls.batch.after_noise(self._limits)
        controls.noise_radius = controls.noise_radius.after_cosine(
            cosine, self._steps, longest, growth
        )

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
            missed = trial.constraint_change - proposal.constraint_change(proposal.linear).item()
            return 1 + missed / proposal.predicted if proposal.predicted < 0 else 1.0
        assert isinstance(proposal, CompositeStep)
        seeks_feasibility = trial.infeasibility > 1 and proposal.normal_length and proposal.gain > 0
        return -trial.constraint_change / proposal.gain if seeks_feasibility else 1.0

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


class ProbingJudge(AveragingJudge):
    """A probe can reject a step too, and steers the radius."""

    def review(self, gradient: Tensor, last_step: Tensor | None) -> None:
        """A sampler's batch grows while its gradient does not clearly agree with the average."""
        controls, mean, self._downhill = self._controls, self._mean, False
        if last_step is not None and probe_is_due(self._steps):
            self._downhill = to_host(gradient @ last_step.to(gradient))[0] < 0
        if (
            mean is not None
            and controls.batch.size is not None
            and _cosine(gradient, mean) < CLEAR_COSINE
        ):
            controls.batch, _ = controls.batch.after_noise(self._limits)

    def tangential_radius(self) -> float:
        return self._controls.probed_radius.within(self._reach)

    def trial_batch(self, proposal: Proposal) -> Batch | None:
        return None if probe_is_due(self._steps) else super().trial_batch(proposal)

    def shrink(self) -> None:
        self._controls.probed_radius = self._controls.probed_radius.after_failure(self._reach)

    def _confirms(self, trial: Trial) -> bool:
        if not probe_is_due(self._steps):
            return True
        point, multipliers = trial.proposal.model.point, trial.proposal.model.user_multipliers
        dual = Dual(multipliers, point.lagrangian_gradient(multipliers), None)
        return self.probe(point, trial.step, dual, trial.values)

    def probe(self, point: Point, step: Tensor, dual: Dual, end: Values) -> bool:
        """Steer the radius by the values at the step's `end`, and say whether they accept it."""
        controls, reach = self._controls, self._reach
        probe, controls.scatter = read_probe(point, step, dual, end, reach, controls.scatter)
        if probe is not None:
            radius = controls.probed_radius.after_probe(probe, reach, self._steps, self._downhill)
            controls.probed_radius = radius
        return probe is None or not probe.refutes


def _cosine(one: Tensor, other: Tensor) -> float:
    return to_host(one @ other / nonzero(one.norm() * other.norm()))[0]
