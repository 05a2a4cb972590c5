"""How the constraint Jacobian is held, and how its rows are scaled."""

import torch
from torch import Tensor

from ..linalg.gram_estimate import GramEstimate, factorised, orthogonal_rows, probed_norms
from ..linalg.memory import MATRIX_BYTES, rows_within
from ..linalg.operators import Dense, Operator
from ..linalg.polyhedron import SMALL_MATRIX, Polyhedron
from ..problem.point import Point
from ..state import Context
from ..steps.model import Constraints
from .filtering import filter_constraints

FEW_ROWS = 4  # storing these costs no more than the products of one projection
MOST_STORED_ROWS = 2048
MOST_STORED_INEQUALITIES = 256  # beyond this, rows are computed when they become active
GRAM_LIFETIME = 50  # steps


def linearize(
    point: Point, context: Context, *, rescale: bool, cheap: bool = False, filtered: bool = False
) -> Constraints:
    """The constraints at `point`.

    rescale: divide each row by its norm, so that its units do not matter.
    cheap: the step makes few solves, so an old factorisation may serve.
    filtered: use running estimates for the rows that come from the batch.
    """
    state, cache, values = context.state, context.cache, point.values.constraints
    noisy = state.noisy_rows if filtered else None
    jacobian, estimate = cache.get("constraints") or _hold(point, context, cheap and noisy is None)
    if isinstance(jacobian, Dense):
        cache["constraints"] = jacobian, estimate
    if noisy is not None:
        values, jacobian = filter_constraints(point, state, jacobian)

    scale = torch.ones_like(values)
    if rescale:
        # Scales only grow, as in MINPACK, so the merit function settles. The stabilized method's
        # multipliers need them to stay put.
        known = estimate.norms
        if state.row_scale is not None:
            frozen = (state.row_scale > 0) & state.stabilized
            known = state.row_scale.where(frozen, known.maximum(state.row_scale))
        state.row_scale, scale = known, known.where(known > 0, scale)

    faces = cache.setdefault("faces", {}) if isinstance(jacobian, Dense) else {}
    precision = torch.finfo(values.dtype).eps
    polyhedron = Polyhedron(jacobian, point.equalities, scale, estimate, precision, faces)
    goal, allowed = _feasibility_bounds(
        point, estimate.norms, state.row_scale, context.options.tolerance
    )
    return Constraints(polyhedron, values / scale, goal / scale, allowed / scale, noisy)


def _feasibility_bounds(
    point: Point, norms: Tensor, scale: Tensor | None, tolerance: float | None
) -> tuple[Tensor, Tensor]:
    """The violation to aim for and the violation to allow, in the user's units."""
    precision, scale = point.constraint_precision, norms if scale is None else scale
    # Absolute for a constraint in large units, and relative for one in small units.
    wanted = precision**0.75 * scale.where(scale > 0, 1).clamp(max=1)
    rounding = 2 * precision * point.position_norm * norms
    return wanted / 4, wanted.maximum(rounding).clamp(min=tolerance or 0)


def _hold(point: Point, context: Context, cheap: bool) -> tuple[Operator, GramEstimate]:
    """Store the Jacobian where that pays, and otherwise learn about it from products."""
    jacobian, state = point.constraint_jacobian, context.state
    height, width = jacobian.height, jacobian.support.width
    inequalities = height - point.equalities
    affordable = min(MOST_STORED_ROWS, rows_within(MATRIX_BYTES, width, point.position))
    storable = height <= affordable and inequalities <= MOST_STORED_INEQUALITIES
    small = height <= FEW_ROWS or (
        height * width <= (SMALL_MATRIX // 64 if cheap else SMALL_MATRIX)
    )
    if not (storable and small) and height:
        if cheap and state.gram is not None and state.step < state.gram[2]:
            return jacobian, GramEstimate(*state.gram[:2], trusted=True)
        estimate = orthogonal_rows(jacobian, context.generator)
        if estimate is None and cheap and storable and not inequalities:
            estimate = factorised(jacobian)
        if estimate is not None:
            state.gram = (
                (estimate.norms, estimate.inverse, state.step + GRAM_LIFETIME) if cheap else None
            )
            return jacobian, estimate
        if not storable:
            return jacobian, probed_norms(jacobian, context.generator)
    stored = jacobian.stored()
    return stored, GramEstimate(stored.matrix.norm(dim=1))
