"""Composite steps: a normal step toward feasibility, and a tangential step for the loss."""

import torch
from torch import Tensor

from ..curvature.base import Shape
from ..curvature.gauss_newton import GaussNewton
from ..linalg.krylov import Product, Spectrum
from ..linalg.polyhedron import MOST_ACTIVE_SETS, WorkingSet
from ..linalg.trust_region import clip
from ..problem.pooling import Values
from ..runtime.transfer import to_host
from .active_set import pull_inside, tangential_within_bounds
from .model import Model, Proposal

EASING = 10  # of a damping that proves needless for its rows. At zero, the others would return.


class CompositeStep(Proposal):
    """`loss_change` is gᵀs + ½ sᵀHs, `violation` is ‖c‖, and `gain` is ‖c‖ − ‖c + G s‖."""

    method = "composite"

    def __init__(
        self,
        kind: str,
        model: Model,
        radius: float,
        normal: Tensor,
        step: Tensor,
        loss_change: Tensor,
        working_set: WorkingSet,
        refit: Product | None = None,
        linear: Tensor | None = None,
    ) -> None:
        constraints = model.constraints
        super().__init__(
            model, radius, step, constraints.linear(step) if linear is None else linear
        )
        self.kind, self.working_set, self.refit = kind, working_set, refit
        self._violation, remaining = map(constraints.violation, (constraints.offsets, self.linear))
        lengths = normal.norm(), (step - normal).norm()
        scalars = to_host(loss_change, self._violation, *lengths, remaining)
        self.loss_change, self.violation, self.normal_length, self.tangential_length, left = scalars
        self.gain = self.violation - left

    def constraint_change(self, offsets: Tensor) -> Tensor:
        return self.model.constraints.violation(offsets) - self._violation

    def correction(self, values: Values) -> Tensor | None:
        """d = −G⁺(c(x + s) − c − G s), and for a sum of squares the like for its residuals."""
        update = self._cancel(self.offsets(values), self.linear) if len(self.linear) else None
        if self.refit is None:
            return update
        curvature = self.model.curvature
        assert isinstance(curvature, GaussNewton) and values.residuals is not None
        update = torch.zeros_like(self.step) if update is None else update
        return update + self.refit(values.residuals - curvature.linear(self.step - update))

    def restoration(self, values: Values) -> Tensor:
        """A further step toward c = 0 itself, on the same factorisation."""
        return self._cancel(self.offsets(values), torch.zeros_like(self.linear))

    def _cancel(self, offsets: Tensor, aim: Tensor) -> Tensor:
        polyhedron, working_set = self.model.constraints.polyhedron, self.working_set
        error = offsets - polyhedron.excess(aim)
        if working_set.mask is None:
            return working_set.nearest(None, error).step
        # Rows of the working set stay on their bound, and any other may reach its own.
        target = working_set.nearest(None, offsets - aim).step
        return polyhedron.project(target, error, guess=working_set.mask).step


def normal_step(model: Model, radius: float, damped: bool = True) -> tuple[Tensor, float]:
    """Minimise the linearised violation within the radius. Returns the step and its length.

    Without `damped` the shortest step to feasibility is only cut short, as in the paper.
    """
    polyhedron, offsets = model.constraints.polyhedron, model.constraints.offsets
    found = polyhedron.project(None, offsets)
    length, damping = found.step.norm().item(), 0.0
    if damped and length > radius > 0:
        for _ in range(MOST_ACTIVE_SETS if polyhedron.has_inequalities else 1):
            rows, previous = found.working_set, damping
            damping = rows.face.damping_for(rows.take(offsets), radius) or previous / EASING
            if damping == previous:
                break
            found = polyhedron.project(None, offsets, damping=damping, guess=rows.mask)
    return clip(found.step, radius), min(length, radius)


def _after(model: Model, normal: Tensor, product: Product) -> tuple[Tensor, Tensor]:
    """The model's gradient and change after the normal step."""
    gradient = model.lagrangian_gradient if model.gradient is None else model.gradient
    bend = product(normal) if len(model.constraints.offsets) else torch.zeros_like(normal)
    bend = bend.nan_to_num(0.0, 0.0, 0.0)
    return gradient + bend, (gradient + bend / 2) @ normal


def gradient_step(
    model: Model, radius: float, normal: Tensor, room: float, negligible: bool = False
) -> CompositeStep:
    """Minimise the model over tangential steps no longer than `room`.

    A `negligible` normal step is not worth a Hessian product.
    """
    product = torch.zeros_like if negligible else model.curvature.product
    slope, change = _after(model, normal, product)
    if model.constraints.polyhedron.has_inequalities:
        tangential, working_set = tangential_within_bounds(model, normal, slope, room)
    else:
        working_set = model.constraints.polyhedron.working_set()
        tangential = model.curvature.minimize(slope, normal, working_set.face, room)
    step, change = normal + tangential.step, change + tangential.change
    return CompositeStep(
        "gradient", model, radius, normal, step, change, working_set, tangential.refit
    )


def eigen_step(
    model: Model, radius: float, normal: Tensor, room: float, spectrum: Spectrum, product: Product
) -> CompositeStep:
    """Follow the direction of negative curvature, downhill, for the length `room`."""
    assert model.working_set is not None
    slope, change = _after(model, normal, product)
    tangential = spectrum.direction * torch.where(slope @ spectrum.direction > 0, -room, room)
    bend = spectrum.smallest * room**2
    if model.constraints.polyhedron.has_inequalities:
        ways = [pull_inside(model, normal, way, room) for way in (tangential, -tangential)]
        tangential = min(ways, key=lambda way: ((slope + product(way) / 2) @ way).item())
        bend = (tangential @ product(tangential)).item()
    change = change + slope @ tangential + bend / 2
    return CompositeStep(
        "eigen", model, radius, normal, normal + tangential, change, model.working_set
    )


def scaled_gradient_step(
    model: Model, radius: float, normal: Tensor | None, room: float
) -> CompositeStep:
    """The shape's Newton step, projected on the linearised constraints.

    From a feasible point `normal` is None, and one projection does for both parts.
    """
    assert isinstance(model.curvature, Shape) and model.working_set is not None
    constraints, polyhedron = model.constraints, model.constraints.polyhedron
    target = clip(-model.curvature.solve(model.lagrangian_gradient), room)
    rows, offsets = model.working_set, constraints.offsets
    if normal is not None:
        offsets = constraints.linear(normal)
        offsets = offsets - polyhedron.excess(offsets)
    # Rows with a multiplier stay on their bound, or noise would release them at every other step.
    step = rows.nearest(target, offsets).step
    if rows.mask is not None:
        found = polyhedron.project(step, offsets)
        step, held = found.step, found.multipliers > 0
        rows = polyhedron.working_set(rows.mask | held)
    if constraints.noisy is not None:  # a faded row would send the step far to reach its bound
        step = clip(step, room)
    change = model.lagrangian_gradient @ step / 2
    if normal is not None:
        return CompositeStep(
            "gradient", model, radius, normal, clip(normal + step, radius), change, rows
        )
    linear = None if polyhedron.has_inequalities else torch.zeros_like(offsets)
    return CompositeStep(
        "gradient", model, radius, torch.zeros_like(step), step, change, rows, linear=linear
    )


def restoration_step(model: Model, radius: float, step: Tensor) -> CompositeStep:
    """A step that only tries to leave a stationary point of the violation."""
    working_set = model.constraints.polyhedron.working_set(model.constraints.offsets > 0)
    return CompositeStep("restoration", model, radius, step, step, step.new_zeros(()), working_set)
