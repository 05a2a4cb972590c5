"""Deciding whether the weights are a solution, and if not, whether there is hope of one."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.host import epsilon, largest, random_normal, to_host
from ..linalg.lanczos import Product, Spectrum, extreme_eigenvalues, identity
from ..linalg.polyhedron import Projection
from ..report import Status
from ..state import Context
from ..steps.model import Constraints, Model

CALM_STEPS = 10  # stationary batches in a row that are no longer luck
IDLE_STEPS = 12
VAIN_STALLS = 5
ESCAPES = 8
SINGLE = torch.finfo(torch.float32).eps


@dataclass(frozen=True)
class NegativeCurvature:
    spectrum: Spectrum
    product: Product


@dataclass(frozen=True)
class Assessment:
    """`optimality` and `forces` are the norms of the Lagrangian's gradient and the multipliers.

    `escape` is a unit direction to try at a stationary point of the violation.
    """

    status: Status
    violation: float
    kkt: float
    optimality: float
    forces: float
    feasible: bool
    curvature: float | None = None
    saddle: NegativeCurvature | None = None
    escape: Tensor | None = None


def least_squares_multipliers(
    constraints: Constraints, gradient: Tensor, held: Tensor | None
) -> Projection:
    """Minimise ‖g + Gᵀλ‖, with λ ≥ 0 on inequalities near their bound and zero on the others.

    The projection's step is minus the Lagrangian's gradient.
    """
    polyhedron, near = constraints.polyhedron, None
    if polyhedron.has_inequalities:
        near = constraints.offsets >= -100 * constraints.allowed
        near = near if held is None else near | held
    return polyhedron.project(-gradient, None, candidates=near, guess=held)


def reduced_spectrum(
    model: Model, context: Context, product: Product, accuracy: float
) -> Spectrum | None:
    """The ends of the spectrum along the binding constraints, unless those leave no direction."""
    rows = model.working_set or model.constraints.polyhedron.working_set(model.multipliers > 0)
    if not rows.face.dimension:
        return None
    start = random_normal(model.point.position, context.generator)
    return extreme_eigenvalues(product, rows.face.project, start, rows.face.dimension, accuracy)


class Examination:
    """The residuals of one model, and the status that follows from them.

    `settled` says that this is the same problem as in the last step, with no noise.
    """

    def __init__(self, model: Model, context: Context, settled: bool) -> None:
        self.model, self.context, self.state, self.settled = model, context, context.state, settled
        point, constraints, state = model.point, model.constraints, context.state
        excess = constraints.polyhedron.excess(point.values.constraints)
        scaled = excess / constraints.polyhedron.scale
        exact = scaled if constraints.noisy is None else scaled * ~constraints.noisy
        gaps = model.multipliers * (
            constraints.offsets - constraints.polyhedron.excess(constraints.offsets)
        )
        residual = model.lagrangian_gradient.norm()
        self.violation, spread, overall, infeasibility, optimality, gap, gradient, forces = to_host(
            largest(excess),
            excess.norm(),
            largest(scaled / constraints.allowed),
            largest(exact / constraints.allowed),
            residual,
            gaps.norm(),
            residual if model.gradient is None else model.gradient.norm(),
            model.multipliers.norm(),
        )
        self.optimality, self.forces = optimality, forces
        self.kkt = math.hypot(optimality, gap, spread)
        self.feasible, self.exact_rows_hold = overall <= 1, infeasibility <= 1
        self.length = max(1.0, point.position_norm)
        self.residual = math.hypot(optimality, gap)

        state.start = state.start or (abs(point.loss), self.length)
        state.peak_gradient = max(state.peak_gradient, gradient)
        self.precision = min(point.precision, SINGLE)
        self.relative = self.precision**0.6
        # Absolute for a loss in large units, unless it balances large multipliers; else relative.
        self.unit = max(gradient, min(1.0, state.peak_gradient))
        if state.ill_conditioned and self.precision == SINGLE:
            self.unit = gradient  # a small gradient is far from a small error there
        self.loosest = self.relative**0.6 * self.unit  # the most that rounding may excuse
        cancellation = min(self.precision * forces, self.loosest)
        self.tolerance = context.options.tolerance or max(self.relative * self.unit, cancellation)

        distance = self.residual / (self.unit or 1.0) + overall * self.relative
        if distance < 0.9 * state.best_residual:
            state.best_residual, state.idle_steps = distance, 0
        radius = state.radius if model.gradient is not None else state.noise_radius
        resolution = epsilon(point.position) * max(point.position_norm, 1e-3)
        collapsed = radius is not None and radius < resolution
        self.stuck = settled and (
            collapsed or state.idle_steps >= IDLE_STEPS or state.vain_stalls >= VAIN_STALLS
        )

    def assessment(self) -> Assessment:
        state, saddle, escape = self.state, None, None
        status, stationary = Status.RUNNING, self._stationary()
        state.calm_steps = state.calm_steps + 1 if stationary else 0
        confirmed = self.settled or state.calm_steps >= CALM_STEPS
        if (
            self.settled
            and state.status != Status.RUNNING
            and (stationary or state.status != Status.CONVERGED)
        ):
            status = Status(state.status)
        elif self._unbounded():
            status = Status.UNBOUNDED
        elif not self.exact_rows_hold and self._violation_is_stationary():
            escape = self._escape()
            status = Status.INFEASIBLE if escape is None else status
        elif stationary or self.stuck or self._nearly_stationary():
            saddle, rounding = self._seek_saddle()
            # A stuck run has converged if no float nearby could have a smaller gradient.
            limit = min(rounding, self.loosest)
            stationary |= (
                self.stuck and self.feasible and self.residual <= limit and self._own_tolerance
            )
            if stationary and confirmed and not saddle:
                status = Status.CONVERGED
            elif self.stuck:
                status = Status.PRECISION_LIMIT if self.precision >= SINGLE else Status.STALLED
        state.status = status.value
        return Assessment(
            status,
            self.violation,
            self.kkt,
            self.optimality,
            self.forces,
            self.exact_rows_hold,
            state.curvature,
            saddle,
            escape,
        )

    @property
    def _own_tolerance(self) -> bool:
        return self.context.options.tolerance is None

    def _stationary(self) -> bool:
        residual = self.residual if self._own_tolerance else self.kkt
        if (
            self.model.gradient is None
            and residual <= self.tolerance
            and self.state.mean_square is not None
        ):
            # An average can vanish by luck, so the batches behind it must be stationary too.
            latest = self.model.point.lagrangian_gradient(
                self.model.multipliers / self.model.constraints.polyhedron.scale
            )
            residual = max(residual, latest.norm().item())
        return self.feasible and residual <= self.tolerance

    def _nearly_stationary(self) -> bool:
        return (
            self.settled
            and self.feasible
            and self.residual <= 30 * self.tolerance
            and not self.state.stabilized
        )

    def _unbounded(self) -> bool:
        assert self.state.start is not None
        (first_loss, first_length), loss = self.state.start, self.model.point.loss
        scale = first_loss + min(1.0, self.state.peak_gradient) * first_length
        far = self.length > 1e10 * first_length and loss < -1e3 * scale
        return self.exact_rows_hold and (far or loss < -1e18 * scale)

    def _seek_saddle(self) -> tuple[NegativeCurvature | None, float]:
        """Any negative curvature, and the gradient that rounding the weights alone can cause."""
        model, second_order = self.model, self.context.options.order == 2
        if not (second_order or self.stuck):
            return None, 0.0
        product = model.point.hessian(model.multipliers / model.constraints.polyhedron.scale)
        spectrum = reduced_spectrum(model, self.context, product, accuracy=0.01)
        if spectrum is None:
            return None, math.inf
        rounding = 4 * self.precision * spectrum.norm * self.length
        if not second_order:
            return None, rounding
        self.state.curvature = spectrum.smallest
        unit = min(1.0, max(self.state.peak_gradient, spectrum.norm))
        allowed = self.context.options.tolerance or self.relative**0.5 * unit
        negative = spectrum.smallest < -allowed - 64 * model.point.precision * spectrum.norm
        return NegativeCurvature(spectrum, product) if negative else None, rounding

    def _violation_is_stationary(self) -> bool:
        """Whether no step as long as the weights could lower the violation noticeably."""
        constraints = self.model.constraints
        excess = constraints.polyhedron.excess(constraints.offsets)
        slope, size, far = to_host(
            constraints.polyhedron.rows.apply_transpose(excess).norm(),
            excess.norm(),
            largest(excess / constraints.allowed),
        )
        flatness = self.precision ** (0.2 if self.stuck else 0.4)
        reach = size / self.length
        return far > 100 and slope <= flatness * size * min(1.0, reach)

    def _escape(self) -> Tensor | None:
        """A direction in which the violation may curve downward, until several have failed."""
        if self.state.failed_escapes >= ESCAPES:
            return None
        point, constraints = self.model.point, self.model.constraints
        polyhedron = constraints.polyhedron
        excess = polyhedron.excess(constraints.offsets)
        bend, loss_bend = point.hessian(excess / polyhedron.scale), point.hessian(None)
        counted = polyhedron.is_equality | (excess > 0)

        def product(vector: Tensor) -> Tensor:
            square = polyhedron.rows.apply_transpose(counted * polyhedron.rows.apply(vector))
            return square + bend(vector) - loss_bend(vector)

        start = random_normal(point.position, self.context.generator)
        spectrum = extreme_eigenvalues(product, identity, start, len(start), accuracy=0.1)
        direction = spectrum.direction if spectrum.smallest < 0 else start / start.norm()
        uphill = self.model.lagrangian_gradient @ direction > 0
        return direction * (torch.where(uphill, -1, 1) if spectrum.smallest < 0 else 1)
