"""Calling the closure on each piece of a batch, and what all pieces and ranks show together."""

from contextlib import nullcontext
from dataclasses import replace
from typing import NamedTuple

from torch import Tensor

from ..autodiff.parameters import Parameters
from ..linalg.rounding import irregular
from ..runtime import shards
from .accumulation import GradientSum
from .batch import Batch
from .graph import Graph
from .layout import Slots
from .pooling import Values, pool, values_of
from .problem import Place, Problem
from .relaxed import Relaxed, pool_relaxed, portion_of


class Properties(NamedTuple):
    """Of a graph. For a batch, the largest of each counts."""

    precision: float
    constraint_precision: float
    has_rest: bool
    kinked: bool
    kinked_constraints: bool
    spectral: bool
    float16: bool


class Remarks(NamedTuple):
    """What a piece's graph shows, beside its values."""

    properties: Properties
    short: tuple[str, ...]
    declared: dict[str, type]
    computed: set[str]
    signature: float  # of the constraints' Jacobian, if that is checked


class Sweep(NamedTuple):
    """The constraints are `common` if they are the same on every piece and rank."""

    values: Values
    relaxed: Relaxed | None
    remarks: list[Remarks]
    common: bool
    last: Graph  # this rank's last piece's, whose loss is spent if there is a `gradient`
    gradient: Tensor | None


def sweep(problem: Problem, batch: Batch, made: list[Graph], derive: bool) -> Sweep:
    """Hold one graph at a time. The first is taken from `made`, if that call has been made."""
    ranks, weights = problem.ranks_for(batch), [piece.weight for piece in batch.pieces]
    like, total = problem.parameters.position, GradientSum(problem.parameters, ranks)
    # Equal values can hide that the Jacobians differ, as at weights of zero.
    signed = derive and problem.verify and not shards.active()
    parts, relaxed, remarks = [], [], list[Remarks]()
    for piece in batch.pieces:
        graph = made.pop() if made else problem.graph(piece)
        parts.append(values_of(graph.outputs, like))
        relaxed += [] if graph.outputs.relaxed is None else [graph.outputs.relaxed]
        if (own := _remarks(graph, signed)) not in remarks:
            remarks.append(own)
        if piece is not batch.pieces[-1]:
            if derive:
                total.add(graph, piece.weight)
            del graph
    if len(parts) == ranks.size == 1:
        return Sweep(parts[0], relaxed[0] if relaxed else None, remarks, True, graph, None)
    note = remarks, portion_of(relaxed, weights, ranks)
    values, agree, notes = pool(parts, weights, ranks, note)
    gradient = total.pooled_with(graph, weights[-1]) if derive else None
    remarks, portions = [own for theirs, _ in notes for own in theirs], [own for _, own in notes]
    pooled = pool_relaxed(portions, ranks.index, like.device) if relaxed else None
    checked = (derive or shards.active()) and len({own.signature for own in remarks}) == 1
    return Sweep(values, pooled, remarks, agree and checked, graph, gradient)


def _remarks(graph: Graph, signed: bool) -> Remarks:
    outputs, loss, constraints = graph.outputs, graph.loss_facts, graph.constraint_facts
    has_rest = outputs.rest is not None or graph.parameters.decays is not None
    kinks = loss.kinked, constraints.kinked, constraints.spectral
    properties = Properties(loss.precision, constraints.precision, has_rest, *kinks, loss.float16)
    declared, signature = {name: type(own) for name, own in outputs.contents.declared.items()}, 0.0
    if signed and outputs.constraints:
        jacobian = graph.constraint_jacobian(verify=False)
        seeds = irregular(jacobian.like, jacobian.height)
        signature = jacobian.apply_transpose(seeds).norm().item()
    return Remarks(properties, outputs.short, declared, outputs.contents.computed, signature)


def values_on(
    problem: Problem, batch: Batch, place: Place | None = None, slots: Slots | None = None
) -> Values:
    """Where `place` holds the weights, in the layout `slots`. Outside the domain, NaN."""
    parameters = problem.parameters

    def local() -> tuple[list[Values], Tensor | None]:
        parts = [values_of(problem.outputs(piece), parameters.position) for piece in batch.pieces]
        return parts, parameters.read() if parameters.decays else None

    (parts, position), inside = problem.tried(local, place or nullcontext())
    parts = parts if inside else [part.undefined() for part in parts]
    parts = parts if slots is None else [part.laid_out(slots) for part in parts]
    pooled = pool(parts, [piece.weight for piece in batch.pieces], problem.ranks_for(batch)).values
    return pooled if position is None else with_decay(pooled, parameters, position)


def gradient_on(problem: Problem, batch: Batch, step: Tensor) -> Tensor:
    """The loss's, `step` away. Outside the domain, NaN."""
    parameters = problem.parameters

    def local() -> GradientSum:
        total = GradientSum(parameters, problem.ranks)
        for piece in batch.pieces:
            total.add(problem.graph(piece), piece.weight)
        return total

    total, inside = problem.tried(local, parameters.moved(step))
    return parameters.for_steps(total.pooled(defined=inside), parameters.after(step))


def with_decay(values: Values, parameters: Parameters, position: Tensor) -> Values:
    if parameters.decays is None:
        return values
    squares = shards.total(parameters.decays.quadratic(parameters.unscaled(position)))
    return replace(values, loss=values.loss + squares / 2)
