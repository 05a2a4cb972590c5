"""Warning of a constraint that binds at a kink which no projection or split has dealt with.

Such a run stays feasible, but zigzags and ends short of the optimum. The sign of it is the second
difference along a step, which grows with the square of the length only where all is smooth.
"""

import warnings
from dataclasses import replace

from torch import Tensor

from ..autodiff.graph_facts import inspect_graph
from ..linalg.rounding import MANY_ROUNDINGS
from ..problem import layout
from ..problem.iterate import Iterate
from ..runtime import shards
from ..runtime.device import to_host
from ..solvers.base import Iteration, Move
from .set_review import exact_blocks

FIRST_CHECK = 16  # steps. Then the interval doubles, as each check takes four calls.
STRETCH, KINKED_GROWTH = 8, 32  # at a kink the difference grows 8-fold, and otherwise 64-fold
COSTLY_MARGIN = 1e-3  # of a row: smoothing adds so much only where several values have met
_AT_A_KINK = (
    "{} binds at a kink that TRSQP cannot resolve, so the run will end short of the "
    "optimum. Kinks of abs, relu, clamp, max, min and the 1- and ∞-norms are resolved in an "
    "inequality that they raise, and under noise so are bounds on svdvals(w) or eigvalsh(w) of a "
    "weight itself. Otherwise round the kink off, as (x.square() + 1e-4).sqrt() does that of abs."
)


def watch_kinks(iteration: Iteration, move: Move) -> None:
    """Before the `move` is made."""
    state, point, count = iteration.state, iteration.point, iteration.state.clock.step + 1
    due = count >= FIRST_CHECK and count.bit_count() == 1
    if not due or point is None or move.step is None or not len(point.values.constraints):
        return
    posed, known = state.formulation, state.feasibility.kinked
    handled = (*known, *state.feasibility.stuck, *posed.simple, *posed.splits.resolved)
    names = [name for name in exact_blocks(iteration) if name not in handled]
    # Without noise, smoothing narrows until its kinks are resolved. A penalty binds at none.
    if not names or (posed.smoothing and not iteration.noisy) or move.method == "stabilized":
        return
    if point.position is iteration.problem.parameters.position:
        for name in _at_kinks(point, names, move.step, move.multipliers):
            tag = layout.tags(point.values.slots)[name]
            iteration.events.append(f"At a kink that is not resolved: {tag}.")
            warnings.warn(_AT_A_KINK.format(tag), stacklevel=2)
            state.feasibility = replace(state.feasibility, kinked=(*state.feasibility.kinked, name))


def _at_kinks(point: Iterate, names: list[str], step: Tensor, multipliers: Tensor) -> list[str]:
    parameters, blocks = point.problem.parameters, dict(point.graph().outputs.constraints)
    facts = {name: inspect_graph([blocks[name]], parameters) for name in names}
    if not any(point.problem.ranks.share(any(own.may_be_kinked for own in facts.values()))):
        return []
    batch, values, found = point.for_constraints(), point.values.constraints, []

    def second_difference(length: float) -> Tensor:
        ends = (point.values_at(way * step, batch).constraints for way in (length, -length))
        return (multipliers * (sum(ends) - 2 * values)).abs()

    near, far = second_difference(1), second_difference(STRETCH)
    for name, own in facts.items():
        rows = layout.selected(point.values.slots, [name], values)
        support, jacobian = parameters.subset(own.reached).support, point.constraint_jacobian
        terms = jacobian.apply_transpose(multipliers * rows) * point.position
        sums = near @ rows.to(near), far @ rows.to(far), shards.total(terms.abs().sum())
        lengths = shards.norm(support.take(step)), shards.norm(support.take(point.position))
        margin = (multipliers[rows] * point.smoothing.get(name, 0.0)).sum()
        short, long, size, length, weights, lost = to_host(*sums, *lengths, margin)
        # From afar, even a sphere looks like a cone.
        readable = short > MANY_ROUNDINGS * point.constraint_precision * size
        sharp = readable and STRETCH * length < weights and long < KINKED_GROWTH * short
        if own.may_be_kinked and (sharp or lost > COSTLY_MARGIN * size):
            found.append(name)
    return found
