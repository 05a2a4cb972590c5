"""One damped Gauss-Newton step on a sample of the rows, with momentum and corrections.

It minimises ‖e + A s‖² + damping ‖s − β p‖², for the last step p. Damping toward p rather than zero
carries over what earlier rows said (SPRING, arXiv:2505.12149).
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from ..acceptance.radius import PART_OF_LR
from ..linalg.corrections import Anderson, corrections
from ..linalg.least_squares import FIRST_DAMPING
from ..linalg.outer_rows import OuterRows
from ..linalg.polyhedron import MOST_ACTIVE_SETS
from ..linalg.rounding import epsilon
from ..linalg.row_system import Factorisation, RowSystem
from ..runtime.device import to_host
from .candidates import Draw
from .reader import RowSource

MOMENTUM = 0.85  # β. More would amplify the draws' noise. Less prolongs a sine network's plateau.
ATTEMPTS = 3  # dampings tried on one sample, since a new one costs a Jacobian
MOST_CORRECTIONS = 7  # each costs a call on the sample and a Cholesky factorisation
# A correction misses if it leaves this share of the ratio's shortfall. After a long step the first
# two may, for want of damping.
MISS, MOST_MISSES = 0.9, 3
MOST_RESTORATIONS = 24  # corrections of the firm rows alone, which need no new factorisation
ROUNDED = 100  # times ε and the step: after so short a correction, the next would be rounding
LEAST_RATIO = 0.25  # a step with less does little on its own rows, and harm on the others
GOOD_RATIO = 0.92  # needs no further correction
TARGET_RATIO = 0.8  # which the damping steers for
STEERING = 0.3  # the model error grows about as the third power of 1 / damping
MOST_CHANGE = 3.0  # of the damping, from one ratio
RETREAT = 100  # the factor on the damping after steps that led to NaN
REACH = 0.1  # of the weights' norm. A longer step saturates activations before it is tested.
WIDENING = 3.0  # of the radius, which is as fast as the damping can follow
ENDING = 0.1  # the last share of a budget, in which shorter steps average the draws' noise away


@dataclass(frozen=True)
class StepMemory:
    """`damping` sets a step's length, which the `radius` only bounds."""

    damping: float | None = None
    momentum: Tensor | None = None
    radius: float | None = None

    def started(self, given: float | None, weights_norm: float, share: float) -> "StepMemory":
        first = share * (given or REACH * max(1.0, weights_norm))
        return replace(self, radius=self.radius or first)

    def retreated(self) -> "StepMemory":
        return StepMemory(self.damping and RETREAT * self.damping, None, self.radius)


def counted(values: Tensor, one_sided: Tensor | None) -> Tensor:
    return values if one_sided is None else values.where(~one_sided, values.relu())


class Sample(NamedTuple):
    """The drawn rows: their `values`, before the system's weights scale them."""

    draw: Draw
    source: RowSource
    jacobian: OuterRows
    system: RowSystem
    values: Tensor
    one_sided: Tensor | None  # the inequalities, which count only while they are positive
    firm: Tensor | None  # the rows that the step must bring to zero, if there are any
    stiffness: float = 1.0  # the factor by which their weights have been raised for that

    def measure(self, step: Tensor) -> Tensor:
        return torch.cat(self.source.values(self.draw.picks, step))

    def errors(self, values: Tensor) -> Tensor:
        return self.system.weights * counted(values, self.one_sided)

    def fall(self, values: Tensor, linear: Tensor) -> Tensor:
        """That of the merit function, on a step whose model ends at `linear`.

        Firm rows count as in an augmented Lagrangian, with the step's multipliers and their first
        weights. Under the raised ones their slight curvature would keep every step short.
        """
        before, after = self.errors(self.values), self.errors(values)
        falls = before.square() - after.square()
        if self.firm is not None:
            pull = 2 * self.errors(linear) * (before - after)
            falls = falls.where(~self.firm, pull + falls / self.stiffness)
        return falls.sum()

    def active(self, values: Tensor) -> Tensor | None:
        return None if self.one_sided is None else ~self.one_sided | (values > 0)


class DampedStep(NamedTuple):
    step: Tensor
    linear: Tensor  # the model's values after it
    factorisation: Factorisation
    radius: float
    clipped: bool
    reduction: float  # the predicted one, of the merit function
    carried_over: float  # the share of that which holds on rows outside the sample
    unexplained: Tensor  # one minus each row's leverage within the sample
    dimensions: list[float]  # each term's effective dimension


class SampleTrial(NamedTuple):
    proposal: DampedStep
    step: Tensor
    values: Tensor
    ratio: float

    @property
    def accepted(self) -> bool:
        return self.ratio > LEAST_RATIO

    @property
    def corrected(self) -> bool:
        return self.step is not self.proposal.step


def descend(
    sample: Sample,
    memory: StepMemory,
    length: float,
    longest: float,
    most_dimensions: float,
    remaining: float,
) -> tuple[SampleTrial, StepMemory]:
    """Try up to `ATTEMPTS` steps, no longer than `longest`, from weights of norm `length`.

    `remaining` is the share of the budget that is left.
    """
    damping, momentum, radius = memory.damping, memory.momentum, memory.radius or 0.0
    share = remaining / ENDING
    for _ in range(ATTEMPTS):
        bound = min(radius, PART_OF_LR * longest)
        proposal = _propose(sample, damping, momentum, bound)
        trial = _correct(sample, _shortened(sample, proposal, share), longest)
        steering = (max(0.0, 1 - trial.ratio) / (1 - TARGET_RATIO)) ** STEERING
        steering = steering if share >= 1 else max(1.0, steering)  # a short step proves little
        crowding = sum(proposal.dimensions) / most_dimensions
        factor = min(MOST_CHANGE, max(1 / MOST_CHANGE, steering, crowding))
        # The radius grows if it cut short a good step. Beyond `REACH` that must be good unaided.
        safe = not trial.corrected or WIDENING * bound <= REACH * max(1.0, length)
        if proposal.clipped and trial.ratio > GOOD_RATIO and safe and bound == radius:
            radius = WIDENING * bound
        if proposal.clipped and min(radius, PART_OF_LR * longest) == bound:
            factor *= MOST_CHANGE
        damping = factor * proposal.factorisation.damping
        if trial.accepted:
            trial = _restore(sample, trial, longest)
            return trial, StepMemory(damping, trial.step, radius)
        damping, momentum = 2 * damping, None
    return trial, StepMemory(damping, momentum, radius)


def _propose(
    sample: Sample, damping: float | None, momentum: Tensor | None, radius: float
) -> DampedStep:
    """Solve on the active rows, and again if the step changes which those are."""
    weights, jacobian, values = sample.system.weights, sample.jacobian, sample.values
    coasting = values if momentum is None else values + MOMENTUM * jacobian.apply(momentum)
    active = sample.active(values)
    for _ in range(MOST_ACTIVE_SETS):
        system = sample.system if active is None else sample.system.weighted(active)
        if damping is None:
            traces = system.kernel.diagonal()
            traces = traces if sample.firm is None else traces * ~sample.firm
            damping = FIRST_DAMPING * traces.sum().item()
        factorisation = system.factorised(damping)
        step = factorisation.solve(weights * coasting)
        step = step if momentum is None else step.add_(momentum, alpha=MOMENTUM)
        step *= (radius / (length := step.norm())).clamp(max=1)
        linear = values + jacobian.apply(step)
        before, active = active, sample.active(linear)
        if before is None or active is None or torch.equal(before, active):
            break
    # Had a row been left out, its error would be larger by 1 / unexplained. It is left out with
    # one minus its probability, so this is cross-validation on a fresh sample at no cost.
    fitted, unexplained = sample.errors(linear), factorisation.unexplained()
    optimism = (1 - sample.draw.probabilities) @ ((fitted / unexplained).square() - fitted.square())
    leverages = map(torch.sum, (1 - unexplained).split(sample.draw.heights))
    fall = sample.fall(linear, linear)
    reduction, lost, norm, *dimensions = to_host(fall, optimism.nan_to_num(0.0), length, *leverages)
    carried_over = 1 - lost / reduction if reduction > 0 else 0.0
    predictions = reduction, carried_over, unexplained, dimensions
    return DampedStep(step, linear, factorisation, radius, norm > radius, *predictions)


def _shortened(sample: Sample, proposal: DampedStep, share: float) -> DampedStep:
    if share >= 1:
        return proposal
    linear = sample.values.lerp(proposal.linear, share)
    reduction = sample.fall(linear, linear).item()
    return proposal._replace(step=share * proposal.step, linear=linear, reduction=reduction)


def _correct(sample: Sample, proposal: DampedStep, longest: float) -> SampleTrial:
    """Second-order corrections of the best step so far, each with more damping than the last.

    The residuals are tiny beside what a long step's curvature adds to them, so it is the
    corrections that let a step be long. But one along the small singular values is long too, and
    leaves new errors along the large ones. More damping removes those without making more.
    """
    step, factorisations = proposal.step, _ever_more_damped(proposal.factorisation)
    best, misses = SampleTrial(proposal, step, sample.values, -math.inf), 0
    while True:
        values = sample.measure(step)
        fall = sample.fall(values, proposal.linear)
        actual, length, finite = to_host(fall, step.norm(), values.isfinite().all())
        if not (proposal.reduction > 0 and finite and math.isfinite(actual) and length <= longest):
            return best
        ratio = actual / proposal.reduction
        misses += 1 - ratio > MISS * (1 - best.ratio)
        if ratio > best.ratio:
            best = SampleTrial(proposal, step, values, ratio)
        done = best.ratio > GOOD_RATIO or misses == MOST_MISSES
        if done or (factorisation := next(factorisations, None)) is None:
            return best
        model_error = sample.system.weights * (best.values - proposal.linear)
        step = best.step + factorisation.solve(model_error)


def _ever_more_damped(first: Factorisation) -> Iterator[Factorisation]:
    """In equal ratios, up to the geometric mean of the `first` damping and the trace."""
    yield first
    last_over_first = max(1.0, first.trace / (first.damping or math.inf)) ** 0.5
    for number in range(1, MOST_CORRECTIONS):
        yield first.more_damped(last_over_first ** (number / (MOST_CORRECTIONS - 1)))


def _restore(sample: Sample, trial: SampleTrial, longest: float) -> SampleTrial:
    """Go on to meet the firm rows, by the chord method, for as long as that converges."""
    mixer, firm, proposal = Anderson(MOST_RESTORATIONS // 2), sample.firm, trial.proposal
    if firm is None or proposal.clipped:
        return trial

    def corrected(step: Tensor, values: Tensor) -> Tensor:
        return mixer.advance(step, proposal.factorisation.solve(sample.errors(values) * firm))

    trials = corrections(trial.step, trial.values, sample.measure, corrected, MOST_RESTORATIONS)
    for step, values in islice(trials, 1, None):
        violations = ((sample.errors(rows) * firm).norm() for rows in (trial.values, values))
        lengths = step.norm(), step.dist(trial.step)
        old, new, length, change, total = to_host(*violations, *lengths, values.sum())
        if not (new < old and length <= longest and math.isfinite(total)):
            break
        trial = SampleTrial(proposal, step, values, trial.ratio)
        if change <= ROUNDED * epsilon(step) * length:
            break
    return trial
