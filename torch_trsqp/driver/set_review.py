"""Keeping the record of simple sets up to date, and deciding how many of their rows to keep."""

from ..curvature.kronecker import is_network
from ..duals.roles import FIXED, TARGET
from ..linalg.rounding import MANY_ROUNDINGS
from ..problem import layout
from ..runtime import shards
from ..solvers.base import Iteration

FEW_LINEAR_ROWS = 64  # With more, or with kinks, a small model's SQP step is dearer and no better.
CLIPPED_SLACK = MANY_ROUNDINGS**2  # roundings: a large spectrum is clipped to well inside its bound
MANY_ROWS = 256  # of a tensor. Fewer take no memory to speak of, and show a change a step sooner.


def exact_blocks(iteration: Iteration) -> list[str]:
    """The names of the solver's blocks that do not come from the batch."""
    roles, slots = iteration.state.formulation.roles.by_name, iteration.start.values.slots
    return [n for n in layout.spans(slots) if n not in roles or roles[n].kind in (TARGET, FIXED)]


def review_sets(iteration: Iteration) -> bool:
    """Renew the record of simple sets. Says if all constraints are such, with an inequality."""
    state, point = iteration.state, iteration.start
    names, slots = exact_blocks(iteration) if _may_project(iteration) else [], point.values.slots
    if not (names or state.sets.surveyed or state.sets.signatures):
        return False
    changed, doubted = _changed_sets(iteration)
    verify = doubted or point.problem.verify
    state.sets = state.sets.reviewed(point, names, state.clock.step, changed, verify)
    return point.has_inequalities and state.sets.signatures.keys() == layout.spans(slots).keys()


def _changed_sets(iteration: Iteration) -> tuple[list[str], bool]:
    """The blocks that have, and whether others may have.

    Without earlier values to compare with, a set counts as unchanged while it binds to rounding.
    """
    state, point, comparison = iteration.state, iteration.start, iteration.comparison
    end, slots = iteration.before.endpoint, point.values.slots
    compared = end.comparable and not (comparison.moved and end.position is None)
    if compared and state.constraints.values is not None or not state.sets.signatures:
        return [] if comparison.rows is None else layout.marked(slots, comparison.rows), False
    if layout.full_spans(slots) != layout.full_spans(iteration.before.constraints.slots):
        return list(state.sets.signatures), False
    excesses = state.sets.excesses(point, point.values)
    violated = [name for name, excess in excesses.items() if excess > MANY_ROUNDINGS]
    iteration.comparison = comparison._replace(on_sets=not violated)
    spectral = state.sets.intersection is not None and state.sets.intersection.spectra
    return violated, -min(excesses.values()) > (CLIPPED_SLACK if spectral else MANY_ROUNDINGS)


def _may_project(iteration: Iteration) -> bool:
    point, options = iteration.start, iteration.options
    if options.solver != "auto" or options.rules == "storm":  # a set's projection needs it whole
        return options.solver == "projected" and not shards.active()
    network = is_network(point.problem.parameters)
    if options.hessian == "kronecker" or (options.hessian == "auto" and network):
        return iteration.noisy or not iteration.state.clock.step
    many = len(point.values.constraints) > FEW_LINEAR_ROWS or layout.summaries(point.values.slots)
    posed = iteration.state.formulation  # in which the graph may no longer show the kinks
    kinked = (
        point.spectral or point.kinked_constraints or posed.values_only or bool(posed.splits.sizes)
    )
    awkward = point.has_inequalities and bool(many or kinked)
    return options.hessian == "auto" and iteration.noisy and (awkward or point.is_first_order)


def to_summarise(iteration: Iteration) -> list[str]:
    """A projection needs no rows, so of a large set that stays put the worst one is enough."""
    state, spans = iteration.state, layout.full_spans(iteration.start.values.slots)
    names = () if state.sets_may_move else state.formulation.simple
    return [n for n, (_, leaf) in spans.items() if n in names and layout.size(leaf) > MANY_ROWS]
