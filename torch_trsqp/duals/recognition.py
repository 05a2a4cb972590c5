"""Telling what an undeclared constraint is.

A changed target leaves a constraint's response to a nudge of the weights as it was, and a new batch
seldom does. Rows of samples are told from rows that keep their meaning by three signs, since each
can mislead: the graph, the responses, and the length of the batch.
"""

import math
from typing import Any, NamedTuple

from torch import Tensor

from ..autodiff.graph_facts import inspect_graph, shape_of, sources_of
from ..autodiff.per_point import recipe_of
from ..linalg.rounding import FEW_ROUNDINGS, nonzero
from ..problem.graph import Graph
from ..runtime.device import to_host
from ..runtime.internals import CONTRACTING, GROUPING, REARRANGING, summed_dimensions

FEWEST = 8  # rows, below which two batches cannot show whether rows keep their meaning
RELATED = 0.5  # a correlation: that of samples' rows is about 0, and that of means about 0.9


class Verdict(NamedTuple):
    samples: bool
    axis: int
    doubtful: bool


def classify(block: Tensor, graph: Graph, unrelated: list[int] | None = None) -> Verdict:
    """Whether it has a row for each sample. Its `unrelated_axes` count, if they are known."""
    lengths = _batch_lengths(graph)
    as_long = [axis for axis, length in enumerate(block.shape) if length in lengths]
    by_graph = None if _is_compiled(block, graph) else is_by_sample(block)
    by_response = None if unrelated is None else bool(unrelated)
    votes = [vote for vote in (by_response, by_graph, bool(as_long)) if vote is not None]
    samples = 2 * sum(votes) > len(votes) or (by_graph is None and bool(by_response))
    longest = sorted(range(block.dim()), key=lambda axis: -block.shape[axis])
    axes = [axis for axis in unrelated or () if axis in as_long] or unrelated or as_long or longest
    return Verdict(samples, axes[0] if axes else 0, unrelated is not None and votes[0] != votes[1])


def unrelated_axes(first: Tensor, second: Tensor, precision: float) -> list[int] | None:
    """Those along which two stacks of responses do not vary alike. None if all are too short."""
    axes = [axis for axis, length in enumerate(first.shape[1:]) if length >= FEWEST]
    floor, correlations = precision * first.square().sum(), []
    for axis in axes:
        one, other = (own - own.mean(axis + 1, keepdim=True) for own in (first, second))
        size = nonzero((one.norm() * other.norm()).maximum(floor))
        correlations.append((one * other).sum() / size)
    if not axes:
        return None
    return [axis for axis, own in zip(axes, to_host(*correlations), strict=True) if own < RELATED]


def responses(values: Tensor) -> Tensor:
    """From a block's values before any nudge, and after each."""
    return (values[1:] - values[0]).nan_to_num(0.0, 0.0, 0.0)


def has_same_jacobian(before: Tensor, now: Tensor, precision: float) -> bool:
    """Up to one factor, as a target that divides the constraint gives."""
    one, other = responses(before), responses(now)
    factor = (one * other).sum() / nonzero(one.square().sum())
    rounding = FEW_ROUNDINGS * precision * now.nan_to_num(0.0, 0.0, 0.0).norm()
    return bool((other - factor * one).norm() <= 3 * precision**0.5 * other.norm() + rounding)


def reads_data(block: Tensor, graph: Graph) -> bool:
    """Whether it seems to run a model, which multiplies inputs into more than one parameter."""
    facts = inspect_graph([block], graph.parameters)
    return facts.compiled or (len(facts.reached) > 1 and any(map(_takes_data, facts.nodes)))


def shares_with_the_loss(block: Tensor, graph: Graph) -> bool:
    return not graph.loss_facts.nodes.isdisjoint(inspect_graph([block], graph.parameters).nodes)


def is_by_sample(block: Tensor) -> bool:
    return recipe_of(block) is not None or follows_samples(block)


def _is_compiled(block: Tensor, graph: Graph) -> bool:
    return inspect_graph([block], graph.parameters).compiled


def _batch_lengths(graph: Graph) -> set[int]:
    """The first dimensions of the loss's intermediate results, but for copies of parameters."""
    own = graph.outputs.loss if graph.outputs.own_loss is None else graph.outputs.own_loss
    weights = {tuple(sorted(shape)) for shape in graph.parameters.shapes}
    shapes = map(shape_of, inspect_graph([own], graph.parameters).nodes)
    return {s[0] for s in shapes if s and s[0] > 1 and tuple(sorted(s)) not in weights}


def _takes_data(node: Any) -> bool:
    constant_operand = len(sources_of(node)) < max(2, len(node.next_functions))
    return constant_operand and type(node).__name__.startswith(CONTRACTING)


def follows_samples(result: Tensor) -> bool:
    """Whether its first dimension survives on some path down to where the data enters."""
    if result.grad_fn is None or result.numel() == 1:
        return False
    of_weights = {node for node, alone in _of_the_weights_alone(result.grad_fn).items() if alone}
    pending, seen = [result.grad_fn], set(of_weights)
    while pending:
        node = pending.pop()
        if node in seen or type(node).__name__.startswith(GROUPING):
            continue
        seen.add(node)
        sources = [source for source in sources_of(node) if source not in of_weights]
        if not sources:
            return True
        if 0 not in summed_dimensions(node):
            free = type(node).__name__.startswith(REARRANGING)
            rows = shape_of(node)[:1]
            pending += [s for s in sources if shape_of(s) and (free or shape_of(s)[:1] == rows)]
    return False


def _of_the_weights_alone(root: Any) -> dict[Any, bool]:
    """For each node, whether no data has entered it, by a product or by broadcasting."""
    known: dict[Any, bool] = {}
    pending = [root]
    while pending:
        node = pending[-1]
        sources = sources_of(node)
        if waiting := [source for source in sources if source not in known]:
            pending += waiting
            continue
        with_data = _takes_data(pending.pop())
        grown = math.prod(shape_of(node)) > sum(math.prod(shape_of(own)) for own in sources)
        known[node] = not sources or (all(known[own] for own in sources) and not with_data)
        known[node] &= not (sources and grown)
    return known
