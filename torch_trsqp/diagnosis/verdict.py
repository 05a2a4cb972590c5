"""What an equation's residuals show, and the likely cure."""

import math
from dataclasses import dataclass, replace

import torch

from ..problem.batch import FEW_SAMPLES, Piece
from ..problem.problem import Problem
from ..report import Status, StepReport
from .equation import Equation
from .gaps import POINTS

# A wrong function has each weight off by this share of its size, or of a small weight's. That
# leaves the equation's terms their size, and ends their balance.
DISTURBANCE, SMALL_WEIGHT = 0.1, 0.1
# Shares of its mean square residual. Among the benchmarks' equations, runs with an error near one
# stay above 1e-5, and those that succeed pass 1e-6 within 100 steps.
EXPECTED = {25: 1e-2, 50: 1e-4, 100: 1e-6}  # at the points, from each of these steps on
OVERFITTED = 1e-3  # between them
FAR_ABOVE = 100.0  # a factor between two mean squares that the choice of points does not explain
NEAR = 10.0  # the factor within which a mean square is much like the zero function's

_CONSTANT = (
    "The equation does not depend on the weights, so no step can solve it. A ReLU network's second "
    "derivatives are zero: use tanh or sine. Otherwise look for a detach() or a frozen layer."
)
_VANISHING = (
    "A derivative of the network is zero at every point, so the equation has lost a term. A ReLU "
    "network's second derivatives are: use tanh or sine."
)
_OVERFITTED = (
    "The equation's mean square residual is {0.between:.1e} between the points, far above the "
    "{0.residual:.1e} at them, so the solution may be wrong. Pass a sampler, or many more points. "
    "If that is not enough, use march for a long time span, or continuation from an easier problem."
)
_TRIVIAL = (
    "The equation's mean square residual, {0.residual:.1e}, has stayed near the zero function's, "
    "{0.trivial:.1e}, so the network has learnt little. Scale its inputs and outputs to about 1. "
    "For high frequencies, use a sine network or Fourier features that span them."
)
_UNSOLVED = (
    "The equation is not solved: its mean square residual is still {0.residual:.1e}, against "
    "{0.disturbed:.1e} for a wrong function. If more steps do not lower it, use march for a long "
    "time span, or continuation from an easier problem."
)


@dataclass(frozen=True)
class Diagnosis:
    """A fault, and the equation's mean square residuals. NaN is one that could not be measured.

    `between` is a fault above 100 times `residual` and 1e-3 of `disturbed`. `residual` is one above
    1e-2 of `disturbed` from step 25, 1e-4 from step 50, and 1e-6 from step 100 or a final status.
    With data in the loss, it must also be near `trivial`.

    Attributes:
        fault: What is wrong, with its likely cure, or None if nothing was found.
        residual: At the equation's own points.
        between: Between neighbouring points.
        trivial: At its own points, with all weights zero.
        disturbed: At its own points, with each weight off by about a tenth.
    """

    fault: str | None = None
    residual: float = math.nan
    between: float = math.nan
    trivial: float = math.nan
    disturbed: float = math.nan


def diagnose(problem: Problem, last: StepReport | None, chunk_size: int | None) -> Diagnosis:
    """That of the first rank that finds a fault. A batch is no larger than the `last` step's."""
    size = min(POINTS, (last and last.batch_size) or FEW_SAMPLES)
    piece = problem.batch(size, chunk_size).pieces[0]
    everyone: list[Diagnosis] = problem.ranks.share(_of_this_rank(problem, piece, _expected(last)))
    return next((diagnosis for diagnosis in everyone if diagnosis.fault), everyone[0])


def _expected(last: StepReport | None) -> float:
    """The share of a wrong function's mean square that a run should be under by now."""
    if last is not None and last.status is not Status.RUNNING:
        return min(EXPECTED.values())
    due = [share for step, share in EXPECTED.items() if last is not None and last.step >= step]
    return min(due, default=math.inf)


def _of_this_rank(problem: Problem, piece: Piece, expected: float) -> Diagnosis:
    position = problem.parameters.position
    generator = torch.Generator(position.device).manual_seed(0)
    equation = Equation(problem, piece, generator)
    if equation.places is None:
        return Diagnosis(_VANISHING if equation.vanishing else None)
    own, here = equation.places.own, torch.zeros_like(position)
    residual, mismatched, between = (equation.mean_square(at, here) for at in equation.places)
    noise = torch.empty_like(position).normal_(0, DISTURBANCE, generator=generator)
    steps = -position, noise * (position.abs() + SMALL_WEIGHT)
    trivial, disturbed = (equation.mean_square(own, step) for step in steps)
    faults = {
        _CONSTANT: residual == disturbed == trivial,
        _VANISHING: equation.vanishing,
        _OVERFITTED: between > max(FAR_ABOVE * max(residual, mismatched), OVERFITTED * disturbed),
        _TRIVIAL: residual > expected * disturbed and trivial / NEAR < residual < NEAR * trivial,
        _UNSOLVED: residual > expected * disturbed and not equation.with_data,
    }
    found = Diagnosis(None, residual, between, trivial, disturbed)
    fault = next((text.format(found) for text, holds in faults.items() if holds), None)
    return replace(found, fault=fault)
