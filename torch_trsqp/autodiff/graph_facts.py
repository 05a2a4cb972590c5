"""What a walk over the autograd graph reveals about a closure."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor, nn

from ..runtime import internals, shards
from .parameters import Parameters


@dataclass
class GraphFacts:
    """Of the graph behind some tensors."""

    nodes: set[Any] = field(default_factory=set)  # its operations
    readers: list[Any] = field(default_factory=list)  # those that read a parameter
    reached: set[int] = field(default_factory=set)  # the numbers of those parameters
    precision: float = 0.0  # the ε of the coarsest dtype that it passes through
    kinked: bool = False  # it has operations like ReLU, whose derivative jumps
    spectral: bool = False  # it has eigenvalues or singular values, which do so where they meet
    may_be_kinked: bool = False  # it has either, or a norm, a root, a sort or a choice
    custom: bool = False  # it has a user's `Function`, whose second derivative may be wrong
    reentrant: bool = False  # it has such a checkpoint, which hides parameters from `grad`
    gathered: bool = False  # it reads FSDP's gathered copies of them, which does so too
    float16: bool = False
    fused: bool = False  # it has fused attention or compiled code, without a second derivative
    compiled: bool = False

    def readers_before(self, clock: int) -> list[Any]:
        return [node for node in self.readers if internals.made_at(node) < clock]


def sources_of(node: Any) -> list[Any]:
    return [source for source, _ in node.next_functions if source is not None]


def walk(tensors: Iterable[Tensor]) -> Iterator[tuple[Any, list[Any]]]:
    """Each node once, with the nodes that feed it."""
    return _walk([tensor.grad_fn for tensor in tensors if tensor.grad_fn is not None])


def nodes_behind(nodes: Iterable[Any]) -> list[Any]:
    """With those themselves."""
    return [node for node, _ in _walk(list(dict.fromkeys(nodes)))]


def _walk(pending: list[Any]) -> Iterator[tuple[Any, list[Any]]]:
    seen = set(pending)
    while pending:
        node = pending.pop()
        yield node, (sources := sources_of(node))
        for source in sources:
            if source not in seen:
                seen.add(source)
                pending.append(source)


def inspect_graph(tensors: list[Tensor], parameters: Parameters) -> GraphFacts:
    facts, numbers = GraphFacts(), parameters.numbers
    dtypes = {tensor.dtype for tensor in tensors}
    facts.reached = {numbers[id(tensor)] for tensor in tensors if id(tensor) in numbers}
    for node, sources in walk(tensors):
        if sources:
            facts.nodes.add(node)
        if type(node).__name__.startswith(internals.CASTING):
            dtypes.update(r.dtype for r in internals.results_of(node) if r.dtype.is_floating_point)
        for source in sources:
            if type(source).__name__ != internals.LEAF:
                continue
            if id(leaf := source.variable) in numbers:
                facts.reached.add(numbers[id(leaf)])
                facts.readers.append(node)
            elif shards.active() and isinstance(leaf, nn.Parameter) and not shards.is_sharded(leaf):
                facts.gathered = facts.reentrant = True
                dtypes.add(leaf.dtype)
    facts.kinked = any(internals.order_of_norm(node) in (1, math.inf) for node in facts.nodes)
    for kind in set(map(type, facts.nodes)):
        name = kind.__name__
        facts.kinked |= name.startswith(internals.KINKED)
        facts.spectral |= name in internals.SPECTRAL
        facts.may_be_kinked |= name.startswith(internals.KINKED_IN_PLACES)
        facts.custom |= issubclass(kind, torch.autograd.function.BackwardCFunction)
        facts.reentrant |= name == internals.REENTRANT
        facts.fused |= name.startswith(internals.FUSED)
        facts.compiled |= name.startswith(internals.COMPILED)
    facts.may_be_kinked |= facts.kinked or facts.spectral
    if facts.reentrant:
        facts.reached = set(numbers.values())
    dtypes.update(parameters.tensors[number].dtype for number in facts.reached)
    facts.precision = max(torch.finfo(dtype).eps for dtype in (parameters.dtype, *dtypes))
    facts.float16 = torch.float16 in dtypes
    return facts


def is_curved(tensor: Tensor, parameters: Parameters, unless_kinked: bool) -> bool:
    """Whether its gradient is seen to depend on the weights. Compiled code cannot show that."""
    facts = inspect_graph([tensor], parameters)
    if facts.fused or facts.reentrant or not facts.reached:
        return not facts.fused
    if facts.may_be_kinked:
        return not (unless_kinked or facts.kinked)
    inputs = [parameters.tensors[number] for number in facts.reached]
    seeds = torch.ones_like(tensor)
    gradients = torch.autograd.grad(tensor, inputs, seeds, create_graph=True, allow_unused=True)
    return any(gradient is not None and gradient.requires_grad for gradient in gradients)


def spectra(tensor: Tensor) -> list[Tensor]:
    """The eigenvalues and singular values that it depends on, with their graphs."""
    nodes = (node for node, _ in walk([tensor]) if type(node).__name__ in internals.SPECTRAL)
    return list(map(internals.spectrum_of, nodes))


def shape_of(node: Any) -> tuple[int, ...]:
    """That of its first result."""
    return tuple(internals.results_of(node)[0].shape)


def activation_bytes(tensors: list[Tensor]) -> int:
    """The size of all intermediate results: an estimate of the memory that the graph holds."""
    return result_bytes(node for node, sources in walk(tensors) if sources)


def result_bytes(nodes: Iterable[Any]) -> int:
    return sum(
        math.prod(result.shape) * result.dtype.itemsize
        for node in nodes
        if not type(node).__name__.startswith(internals.ALIASING)
        for result in internals.results_of(node)
    )
