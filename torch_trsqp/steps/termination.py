"""Deciding whether the weights are a solution, and if not, whether there is hope of one."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..linalg.krylov import Product, Spectrum, extreme_eigenvalues, identity
from ..linalg.rounding import SINGLE, SMALL_WEIGHTS, epsilon, random_normal
from ..report import Status
from ..runtime.change import Change, Part
from ..runtime.device import to_host
from .capacity import Capacity
from .model import QuadraticModel
from .optimality import PLAIN, Residuals, Stationarity

STATIONARY_STEPS = 10  # stationary batches in a row that are no longer luck
IDLE_STEPS = 12  # in a row whose predicted reduction is rounding, and that bring no `PROGRESS`
PROGRESS = 0.9  # a residual under this share of the best so far is not rounding's doing
ESCAPES = 8  # tries to leave a stationary violation, at radii that span four orders of magnitude
SIGN_ACCURACY = 0.01  # of the smallest eigenvalue, whose sign is what matters
FLAT, FLAT_IF_STUCK = 0.4, 0.2  # powers of ε. A gradient under √ε is lost in the values' rounding.
ESCAPE_ACCURACY = 0.1  # of the eigenvalue: any direction that curves down will do
# These statuses rest on steps that failed. The others are read off the weights.
STAGNANT = Status.INFEASIBLE, Status.NEARLY_FEASIBLE, Status.STALLED, Status.PRECISION_LIMIT


@dataclass(frozen=True)
class Progress(Part):
    """The last status, the counts that lead to the next, and the curvature to report.

    The counts prove nothing if a rate has `held_back` a step. A `STAGNANT` status comes with the
    `signature` of the derivatives at which it was found.
    """

    reset_by = Change.FORMULATION | Change.SMOOTHING

    status: str = Status.RUNNING.value
    best_residual: float = math.inf
    idle_steps: int = 0
    stationary_steps: int = 0
    failed_escapes: int = 0
    curvature: float | None = None
    held_back: bool = False
    signature: tuple[float, ...] = ()

    @property
    def ended(self) -> bool:
        return self.status != Status.RUNNING

    def after(self, change: Change) -> "Progress":
        """Any change withdraws the status. Stationary steps are counted over changing batches."""
        return Progress(stationary_steps=super().after(change).stationary_steps) if change else self

    def after_prediction(self, idle: bool) -> "Progress":
        return replace(self, idle_steps=self.idle_steps + 1 if idle else 0)

    def after_holding_back(self) -> "Progress":
        return replace(self, held_back=True)

    def after_failed_escape(self) -> "Progress":
        return replace(self, failed_escapes=self.failed_escapes + 1)


class Repetition(NamedTuple):
    """The values are those that the last step left. That may be luck if there was noise of late."""

    settled: bool
    lately_noisy: bool = False


class Stagnation(NamedTuple):
    """Of a run that is stuck: the radius that limits it, and whether a larger ρ is `futile`."""

    radius: float | None
    futile: bool = False
    capacity: Capacity = Capacity()


class Saddle(NamedTuple):
    spectrum: Spectrum
    product: Product


class Termination(NamedTuple):
    """`escape` is a unit direction to try at a stationary point of the violation."""

    status: Status
    residuals: Residuals
    curvature: float | None = None
    saddle: Saddle | None = None
    escape: Tensor | None = None


def termination_test(
    test: Stationarity,
    progress: Progress,
    repetition: Repetition,
    stagnation: Stagnation,
    order: int,
    generator: torch.Generator,
) -> tuple[Progress, Termination]:
    point, residuals, settled = test.model.point, test.residuals, repetition.settled
    best, idle_steps = progress.best_residual, progress.idle_steps
    if test.distance < PROGRESS * best:
        best, idle_steps = test.distance, 0
    resolution = epsilon(point.position) * max(point.position_norm, SMALL_WEIGHTS)
    collapsed = stagnation.radius is not None and stagnation.radius < resolution
    stuck = settled and (collapsed or idle_steps >= IDLE_STEPS or stagnation.futile)
    stationary = test.within(test.tolerance)

    result = Termination(Status.RUNNING, residuals, progress.curvature)
    at_capacity = stagnation.capacity.exhausted or (stuck and stagnation.capacity.reached)
    if residuals.feasible and test.scales.unbounded(point):
        result = result._replace(status=Status.UNBOUNDED)
    elif at_capacity and settled and not residuals.feasible:
        result = result._replace(status=Status.NEARLY_FEASIBLE)
    elif _violation_is_stationary(test, stuck):
        if progress.failed_escapes < ESCAPES:
            result = result._replace(escape=escape_direction(test.model, generator))
        else:
            result = result._replace(status=Status.INFEASIBLE)
    elif stationary or stuck:
        size, result = _with_curvature(test, result, order, stuck, generator)
        stationary = test.within(test.tolerance) or (stuck and test.within_rounding(size))
        # Where the loss is flat, as a hinge is, two batches look like one problem.
        alike = settled and not repetition.lately_noisy and bool(residuals.gradient or size)
        if stationary and not result.saddle:
            sure = alike or progress.stationary_steps + 1 >= STATIONARY_STEPS
            result = result._replace(status=Status.CONVERGED if sure else Status.RUNNING)
        elif stuck:
            status = Status.PRECISION_LIMIT if test.precision == SINGLE else Status.STALLED
            result = result._replace(status=status, saddle=None)
    counts = idle_steps, progress.stationary_steps + 1 if stationary else 0, progress.failed_escapes
    signature = progress.signature if result.status == progress.status else ()
    findings = result.curvature, progress.held_back, signature
    return Progress(result.status.value, best, *counts, *findings), result


def _with_curvature(
    test: Stationarity, result: Termination, order: int, stuck: bool, generator: torch.Generator
) -> tuple[float, Termination]:
    """The norm of the exact reduced Hessian if it is needed, and what that Hessian shows."""
    if order == 1 and not (stuck or test.rests_on_the_past or not test.residuals.gradient):
        return math.inf, result
    product = test.model.point.hessian(test.model.user_multipliers)
    if (spectrum := reduced_spectrum(test.model, product, SIGN_ACCURACY, generator)) is None:
        return math.inf, result
    test.review_scales(spectrum.norm)
    if order == 1:
        return spectrum.norm, result
    saddle = Saddle(spectrum, product) if test.curves_down(spectrum) else None
    return spectrum.norm, result._replace(curvature=spectrum.smallest, saddle=saddle)


def _violation_is_stationary(test: Stationarity, stuck: bool) -> bool:
    """Whether it is plain, and no step as long as the weights could lower it noticeably."""
    if test.residuals.exact_infeasibility <= PLAIN:
        return False
    constraints, length = test.model.constraints, max(1.0, test.model.point.position_norm)
    violations = constraints.polyhedron.violations(constraints.values)
    descent = constraints.polyhedron.rows.apply_transpose(violations)
    gradient, size = to_host(descent.norm(), violations.norm())
    flatness = test.precision ** (FLAT_IF_STUCK if stuck else FLAT)

    return gradient <= flatness * size * min(1.0, size / length)


def reduced_spectrum(
    model: QuadraticModel, product: Product, accuracy: float, generator: torch.Generator
) -> Spectrum | None:
    """The ends of the spectrum along the binding constraints, unless those leave no direction."""
    rows = model.working_set or model.constraints.polyhedron.working_set(model.multipliers > 0)
    if not (dimension := rows.projector.dimension):
        return None
    start = random_normal(model.point.position, generator)
    return extreme_eigenvalues(product, rows.projector.project, start, dimension, accuracy)


def escape_direction(model: QuadraticModel, generator: torch.Generator) -> Tensor:
    """A unit vector along which ½‖c‖² curves downward, or a random one if there is none."""
    product, start = model.violation_hessian(), random_normal(model.point.position, generator)
    spectrum = extreme_eigenvalues(product, identity, start, len(start), ESCAPE_ACCURACY)
    if spectrum.smallest >= 0:
        return start / start.norm()
    uphill = model.lagrangian_gradient @ spectrum.direction > 0
    return spectrum.direction * torch.where(uphill, -1, 1)
