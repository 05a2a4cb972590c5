"""One damped Gauss-Newton step on a sample of the rows, with momentum and corrections.

It minimises ‖e + A s‖² + shift ‖s − β p‖², for the last step p. Damping toward p rather than zero
carries over what earlier rows said (SPRING, arXiv:2505.12149).
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ..acceptance.radius import PART_OF_LR
from ..linalg.corrections import Anderson, corrections
from ..linalg.least_squares import FIRST_DAMPING, Factorisation, RowSystem
from ..linalg.outer_rows import OuterRows
from ..linalg.polyhedron import MOST_ACTIVE_SETS
from ..linalg.rounding import nonzero
from ..runtime.device import to_host
from .candidates import Draw

MOMENTUM = 0.85  # β. More would amplify the noise of the draws.
ATTEMPTS = 3  # shifts tried on one sample, since a new one costs a Jacobian
MOST_CORRECTIONS = 12  # each costs a call on the sample, which is a small part of a step
LEAST_RATIO = 0.25  # a step with less gains little on its own rows, and so loses on the others
GOOD_RATIO = 0.92  # needs no further correction
TARGET_RATIO = 0.8  # which the shift steers for
STEERING = 0.3  # what a model misses grows about as the third power of 1 / shift
MOST_CHANGE = 3.0  # of the shift, from one ratio
RETREAT = 100  # the factor on the shift after steps that led to NaN
REACH = 0.1  # of the weights' norm. A longer step saturates activations before it is tested.
WIDENING = 3.0  # of the radius, which is as fast as the shift can follow


@dataclass(frozen=True)
class StepMemory:
    """`damping` sets a step's length, which the `radius` only bounds."""

    damping: float | None = None
    momentum: Tensor | None = None
    radius: float | None = None

    def started(self, given: float | None, weights_norm: float, share: float) -> "StepMemory":
        return replace(
            self, radius=self.radius or share * (given or REACH * max(1.0, weights_norm))
        )

    def at_rest(self) -> "StepMemory":
        return replace(self, momentum=None)

    def retreated(self) -> "StepMemory":
        return StepMemory(self.damping and RETREAT * self.damping, None, self.radius)


def counted(values: Tensor, one_sided: Tensor | None) -> Tensor:
    return values if one_sided is None else values.where(~one_sided, values.relu())


@dataclass(frozen=True)
class Sample:
    """Rows of a Jacobian, their Gram matrix and their values, all before `weights` scale them.

    mobility: of each weight, which divides its damping. The Gram matrix includes it.
    one_sided: the inequalities, which count only while they are positive.
    firm: the rows that the step must bring to zero, if there are any.
    measure: the values after a step.
    """

    draw: Draw
    jacobian: OuterRows
    scaling: Tensor
    kernel: Tensor
    values: Tensor
    weights: Tensor
    one_sided: Tensor | None
    firm: Tensor | None
    measure: Callable[[Tensor], Tensor]

    def errors(self, values: Tensor) -> Tensor:
        return self.weights * counted(values, self.one_sided)

    def merit(self, values: Tensor) -> Tensor:
        return self.errors(values).square().sum()

    def active(self, values: Tensor) -> Tensor | None:
        return None if self.one_sided is None else ~self.one_sided | (values > 0)

    def on(self, active: Tensor | None) -> RowSystem:
        weights = self.weights if active is None else self.weights * active
        return RowSystem(self.jacobian, self.kernel, weights, self.scaling)

    @cached_property
    def system(self) -> RowSystem:
        """That of the rows which are active before any step."""
        return self.on(self.active(self.values))


class DampedStep(NamedTuple):
    """A step, which was `clipped` if it was too long, and the model's values after it.

    gain: the predicted reduction of the merit function.
    carried_over: the share of that which holds on rows outside the sample.
    dimensions: each term's effective dimension.
    """

    step: Tensor
    linear: Tensor
    factorisation: Factorisation
    clipped: bool
    reduction: float
    carried_over: float
    dimensions: list[float]


class SampleTrial(NamedTuple):
    step: Tensor
    values: Tensor
    ratio: float
    corrected: bool


class Outcome(NamedTuple):
    """The last attempt, which is taken if `accepted`."""

    proposal: DampedStep
    trial: SampleTrial
    radius: float
    accepted: bool


def descend(
    sample: Sample, memory: StepMemory, length: float, longest: float, most_dimensions: float
) -> tuple[Outcome, StepMemory]:
    """Try up to `ATTEMPTS` steps, no longer than `longest`, from weights of norm `length`."""
    damping, momentum, radius = memory.damping, memory.momentum, memory.radius or 0.0
    for _ in range(ATTEMPTS):
        bound = min(radius, PART_OF_LR * longest)
        proposal = _propose(sample, damping, momentum, bound)
        trial = _correct(sample, proposal, longest)
        factor = _steering(trial.ratio)
        factor = max(factor, min(MOST_CHANGE, sum(proposal.dimensions) / most_dimensions))
        # The radius grows if it cut short a good step. Beyond `REACH` that must be good unaided.
        safe = not trial.corrected or WIDENING * bound <= REACH * max(1.0, length)
        if proposal.clipped and trial.ratio > GOOD_RATIO and safe and bound == radius:
            radius = WIDENING * bound
        if proposal.clipped and min(radius, PART_OF_LR * longest) == bound:
            factor *= MOST_CHANGE
        damping = factor * proposal.factorisation.damping
        if accepted := trial.ratio > LEAST_RATIO:
            trial = _restore(sample, proposal, trial, longest)
            momentum = trial.step
            break
        damping, momentum = 2 * damping, None
    return Outcome(proposal, trial, bound, accepted), StepMemory(damping, momentum, radius)


def _steering(ratio: float) -> float:
    missed = max(0.0, 1 - ratio) / (1 - TARGET_RATIO)
    return max(1 / MOST_CHANGE, min(MOST_CHANGE, missed**STEERING))


def _propose(
    sample: Sample, damping: float | None, momentum: Tensor | None, radius: float
) -> DampedStep:
    """Solve on the active rows, and again if the step changes which those are."""
    jacobian, values = sample.jacobian, sample.values
    coasting = values if momentum is None else values + MOMENTUM * jacobian.apply(momentum)
    active, system = sample.active(values), sample.system
    if damping is None:
        traces = sample.kernel.diagonal() * system.weights.square()
        traces = traces if sample.firm is None else traces * ~sample.firm
        damping = FIRST_DAMPING * traces.sum().item()
    for _ in range(MOST_ACTIVE_SETS):
        factorisation = system.factorised(damping)
        step = factorisation.solve(sample.weights * coasting)
        step = step if momentum is None else step.add_(momentum, alpha=MOMENTUM)
        length = step.norm()
        step *= (radius / length).clamp(max=1)
        linear = values + jacobian.apply(step)
        following = sample.active(linear)
        if active is None or following is None or torch.equal(active, following):
            break
        active, system = following, sample.on(following)
    reduction, unclipped, optimism, *dimensions = to_host(
        sample.merit(values) - sample.merit(linear),
        length,
        _optimism(sample, linear, factorisation.unexplained),
        *map(torch.sum, (1 - factorisation.unexplained).split(sample.draw.heights)),
    )
    carried_over = 1 - optimism / reduction if reduction > 0 else 0.0
    return DampedStep(
        step, linear, factorisation, unclipped > radius, reduction, carried_over, dimensions
    )


def _correct(sample: Sample, proposal: DampedStep, longest: float) -> SampleTrial:
    """Refit what the linear model missed, on the same factorisation, while that helps.

    The residuals are tiny beside what a long step's curvature adds to them, so it is the
    corrections that let a step be long.
    """

    mixer, first, measure = Anderson(MOST_CORRECTIONS), proposal.step, sample.measure

    def corrected(step: Tensor, values: Tensor) -> Tensor:
        model_error = sample.weights * (values - proposal.linear)
        return mixer.advance(step, proposal.factorisation.solve(model_error))

    best, misses = SampleTrial(first, sample.values, -math.inf, False), 0
    for step, values in corrections(first, measure(first), measure, corrected, MOST_CORRECTIONS):
        fall = sample.merit(sample.values) - sample.merit(values)
        reduction, length, finite = to_host(fall, step.norm(), values.isfinite().all())
        if not (
            proposal.reduction > 0 and finite and math.isfinite(reduction) and length <= longest
        ):
            break
        if reduction / proposal.reduction > best.ratio:
            best = SampleTrial(
                step, values, reduction / proposal.reduction, step is not proposal.step
            )
        else:
            misses += 1  # a refit can get worse before it gets better
        if best.ratio > GOOD_RATIO or misses > 1:
            break
    return best


def _restore(
    sample: Sample, proposal: DampedStep, trial: SampleTrial, longest: float
) -> SampleTrial:
    """Go on to meet the firm rows, by the chord method, for as long as that converges fast."""
    if (firm := sample.firm) is None or proposal.clipped:
        return trial

    mixer = Anderson(MOST_CORRECTIONS)

    def corrected(step: Tensor, values: Tensor) -> Tensor:
        return mixer.advance(step, proposal.factorisation.solve(sample.errors(values) * firm))

    trials = corrections(trial.step, trial.values, sample.measure, corrected, 2 * MOST_CORRECTIONS)
    for step, values in islice(trials, 1, None):
        violations = ((sample.errors(rows) * firm).norm() for rows in (trial.values, values))
        old, new, length, total = to_host(*violations, step.norm(), values.sum())
        if not (new < old / 2 and length <= longest and math.isfinite(total)):
            break
        trial = SampleTrial(step, values, trial.ratio, True)
    return trial


def _optimism(sample: Sample, linear: Tensor, unexplained: Tensor) -> Tensor:
    """The part of the model's gain that does not hold on rows outside the sample.

    Had a row been left out, its error after the step would be larger by 1 / unexplained. It is
    left out with one minus its chance, so this is a fresh sample's verdict at no cost.
    """
    fitted = sample.errors(linear)
    missed = (fitted / unexplained).square() - fitted.square()
    return ((1 - sample.draw.probabilities) @ missed).nan_to_num(0.0)


def marquardt_scaling(jacobian: OuterRows, shapes: Sequence[torch.Size]) -> dict[int, Tensor]:
    """Those that may be over one, by the parameter's number.

    A layer with a k-th of the largest layers' weights gets k, but no more than brings its part in
    the Gauss-Newton matrix's trace up to the greatest of theirs. This is Marquardt's scaling by
    layers. Without the second bound, a first layer with large inputs would take the whole step.
    """
    traces = {n: layer.trace() for n, layer in jacobian.layers.items() if len(shapes[n]) > 1}
    if not traces:
        return {}
    sizes = {number: shapes[number].numel() for number in traces}
    largest = max(sizes.values())
    level = torch.stack([traces[n] for n in traces if sizes[n] == largest]).max()
    return {
        number: (level / nonzero(trace)).clamp(1, largest / sizes[number])
        for number, trace in traces.items()
        if 0 < sizes[number] < largest
    }
