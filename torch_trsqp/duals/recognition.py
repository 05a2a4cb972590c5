"""What the graph of one call suggests of an undeclared constraint.

Each sign can mislead. So rows of samples are told from rows that keep their meaning by a majority
of three: the graph, the length of the batch, and the responses that a `Witness` has shown.
"""

import math
from collections.abc import Callable, Collection
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autodiff.graph_facts import GraphFacts, inspect_graph, shape_of, sources_of
from ..autodiff.parameters import as_real
from ..autodiff.per_point import recipe_of
from ..problem.graph import Graph
from ..runtime.internals import (
    COMPILED,
    CONTRACTING,
    GROUPING,
    REARRANGING,
    TRANSPOSING,
    summed_dimensions,
)
from ..runtime.ranks import Ranks
from .roles import SAMPLES, Role
from .witness import FEWEST, fits, unrelated_axes


class Verdict(NamedTuple):
    samples: bool
    axis: int = 0
    doubtful: bool = False


class Signs:
    """By a block's name. One that the call lacks shows nothing. `graph` is made when first used."""

    def __init__(self, graph: Callable[[], Graph]) -> None:
        self._make = graph

    @cached_property
    def _graph(self) -> Graph:
        return self._make()

    @cached_property
    def _blocks(self) -> dict[str, Tensor]:
        return {n: own for n, own in self._graph.outputs.contents.blocks if own.requires_grad}

    @cached_property
    def _own_loss(self) -> Tensor:
        outputs = self._graph.outputs
        return outputs.loss if outputs.own_loss is None else outputs.own_loss

    @cached_property
    def _loss(self) -> GraphFacts:
        return inspect_graph([self._own_loss], self._graph.parameters)

    def _facts(self, name: str) -> GraphFacts:
        blocks = [self._blocks[name]] if name in self._blocks else []
        return inspect_graph(blocks, self._graph.parameters)

    def reads_data(self, name: str) -> bool:
        """Whether it seems to run a model, which multiplies inputs into more than one parameter."""
        facts = self._facts(name)
        return facts.compiled or (len(facts.reached) > 1 and any(map(_takes_data, facts.nodes)))

    def is_of_weights(self, name: str) -> bool:
        return name in self._blocks and not self.reads_data(name)

    def shares(self, name: str) -> bool:
        """Whether it uses an intermediate result of the loss."""
        return not self._loss.nodes.isdisjoint(self._facts(name).nodes)

    def shows_data(self, name: str) -> bool:
        return self.shares(name) or self.reads_data(name) or bool(self.by_graph(name))

    def by_graph(self, name: str) -> bool | None:
        """Whether it has a row for each sample. Compiled code hides that."""
        if name not in self._blocks or self._facts(name).compiled:
            return None
        return recipe_of(self._blocks[name]) is not None or follows_samples(self._blocks[name])

    def classify(self, name: str, unrelated: list[int] | None = None) -> Verdict:
        """The same by majority. Its `unrelated_axes` count, if they are known, and break a tie."""
        shape = list(self._blocks[name].shape) if name in self._blocks else []
        by_graph = self.by_graph(name)
        as_long = [axis for axis, length in enumerate(shape) if length in self._batch_lengths]
        if len(shape) == 1 and any(shape[0] % n == 0 for n in self._batch_lengths if n >= FEWEST):
            as_long = [0]  # as flattened rows are
        by_response = None if unrelated is None else bool(unrelated)
        votes = [vote for vote in (by_response, by_graph, bool(as_long)) if vote is not None]
        samples = 2 * sum(votes) > len(votes) or (by_graph is None and bool(by_response))
        axes = [axis for axis in unrelated or () if axis in as_long] or unrelated or as_long or [0]
        return Verdict(samples, axes[0], unrelated is not None and votes[0] != votes[1])

    def of_samples(self, names: Collection[str]) -> dict[str, Role]:
        """Among undeclared blocks whose shape follows the batch, for which one sign is enough."""
        names = [name for name in names if name not in self._graph.outputs.contents.declared]
        verdicts = {name: self.classify(name) for name in names}
        return {
            n: Role(SAMPLES, axis=v.axis)
            for n, v in verdicts.items()
            if v.samples or self.by_graph(n)
        }

    def split_over(self, ranks: Ranks, names: list[str], precision: float) -> dict[str, Role]:
        """The blocks in which each rank has rows for its own samples, whose mean is no use."""
        candidates = self.of_samples(names)
        local = {name: as_real(self._blocks[name].detach()).cpu()[None] for name in candidates}
        first, second, *_ = ranks.share(local)
        both = [name for name in local if fits(first.get(name), second.get(name))]
        differ = [name for name in both if not torch.equal(first[name], second[name])]
        return {n: candidates[n] for n in differ if unrelated_axes(first[n], second[n], precision)}

    @cached_property
    def _batch_lengths(self) -> set[int]:
        """The first dimensions of the loss's intermediate results, but for copies of parameters."""
        weights = {tuple(sorted(shape)) for shape in self._graph.parameters.shapes}
        root = self._own_loss.grad_fn
        alone = {} if root is None else _of_the_weights_alone(root)
        shapes = ((shape_of(node), alone[node]) for node in self._loss.nodes)
        return {
            s[0]
            for s, own in shapes
            if s and s[0] > 1 and not (own and tuple(sorted(s)) in weights)
        }


def _takes_data(node: Any) -> bool:
    """Compiled code is presumed to."""
    constant_operand = len(sources_of(node)) < max(2, len(node.next_functions))
    name = type(node).__name__
    return name.startswith(COMPILED) or constant_operand and name.startswith(CONTRACTING)


def _is_moment(node: Any, with_data: list[Any]) -> bool:
    """Whether it is aᵀb, which sums over the samples."""
    product, first = type(node).__name__.startswith("Mm"), type(with_data[0]).__name__
    return product and len(with_data) == 2 and first.startswith(TRANSPOSING)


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
        if 0 not in summed_dimensions(node) and not _is_moment(node, sources):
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
