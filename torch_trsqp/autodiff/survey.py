"""What a walk over the autograd graph reveals about a closure."""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from ..closure.parameters import Parameters

_KINKED = (
    *("Relu", "LeakyRelu", "Prelu", "Threshold", "Hardtanh", "Hardswish", "Hardsigmoid"),
    *("Abs", "Clamp", "Max", "Min", "Amax", "Amin", "AdaptiveMax", "MultiMargin"),
)
_FUSED = "ScaledDotProduct", "CompiledFunction"
_SPECTRA = {"LinalgEighBackward0": "_saved_eigenvalues", "LinalgSvdBackward0": "_saved_S"}
_CASTING = "ToCopyBackward0", "CompiledFunctionBackward"


@dataclass
class Survey:
    """Facts about the graph behind some tensors.

    reached: the numbers of the parameters that it depends on.
    oldest: the earliest `graph_clock` at which it read a parameter.
    precision: the epsilon of the coarsest dtype that it passes through.
    kinked: it has operations like ReLU, whose slope jumps.
    spectral: it has eigenvalues or singular values, whose slopes jump where they meet.
    custom: it has a user's `autograd.Function`, whose second derivative may be silently wrong.
    reentrant: it has a reentrant checkpoint, which hides parameters and refuses `autograd.grad`.
    fused: it has fused attention or `compiled` code, neither of which has a second derivative.
    nodes: its operations.
    """

    reached: set[int] = field(default_factory=set)
    oldest: float = math.inf
    precision: float = 0.0
    kinked: bool = False
    spectral: bool = False
    custom: bool = False
    reentrant: bool = False
    fused: bool = False
    compiled: bool = False
    nodes: set[Any] = field(default_factory=set)


def graph_clock() -> int:
    """The sequence number that this thread's next graph node will get."""
    return torch.autograd._get_sequence_nr()


def _nodes(tensors: Iterable[Tensor]) -> Iterator[tuple[Any, list[Any]]]:
    """Each node once, with the nodes that feed it."""
    pending: list[Any] = [tensor.grad_fn for tensor in tensors if tensor.grad_fn is not None]
    seen = set(pending)
    while pending:
        node = pending.pop()
        sources = [source for source, _ in node.next_functions if source is not None]
        yield node, sources
        for source in sources:
            if source not in seen:
                seen.add(source)
                pending.append(source)


def survey(tensors: list[Tensor], parameters: Parameters) -> Survey:
    facts, numbers = Survey(), parameters.numbers
    dtypes = {tensor.dtype for tensor in tensors}
    facts.reached = {numbers[id(tensor)] for tensor in tensors if id(tensor) in numbers}
    for node, sources in _nodes(tensors):
        if sources:
            facts.nodes.add(node)
        if type(node).__name__ in _CASTING:
            dtypes.update(r.dtype for r in node._input_metadata if r.dtype.is_floating_point)
        for source in sources:
            if type(source).__name__ == "AccumulateGrad" and id(source.variable) in numbers:
                facts.reached.add(numbers[id(source.variable)])
                facts.oldest = min(facts.oldest, node._sequence_nr())
    for kind in set(map(type, facts.nodes)):
        name = kind.__name__
        facts.kinked |= name.startswith(_KINKED)
        facts.spectral |= name in _SPECTRA
        facts.custom |= issubclass(kind, torch.autograd.function.BackwardCFunction)
        facts.reentrant |= name == "CheckpointFunctionBackward"
        facts.fused |= name.startswith(_FUSED)
        facts.compiled |= name.startswith("CompiledFunction")
    if facts.reentrant:
        facts.reached = set(numbers.values())
    dtypes.update(parameters.tensors[number].dtype for number in facts.reached)
    facts.precision = max(torch.finfo(dtype).eps for dtype in (parameters.dtype, *dtypes))
    return facts


def spectra(tensor: Tensor) -> list[Tensor]:
    """The eigenvalues and singular values that it depends on, with their graphs."""
    named = ((node, type(node).__name__) for node, _ in _nodes([tensor]))
    return [getattr(node, _SPECTRA[name]) for node, name in named if name in _SPECTRA]


def shape_of(node: Any) -> tuple[int, ...]:
    """That of its first result."""
    return tuple(node._input_metadata[0].shape)


def summed_dimensions(node: Any) -> tuple[int, ...]:
    """Those that it reduces, if it is a sum or a mean over some."""
    reduces = type(node).__name__ in ("SumBackward1", "MeanBackward1")
    return tuple(node._saved_dim) if reduces else ()


def activation_bytes(tensors: list[Tensor]) -> int:
    """The size of all intermediate results: an estimate of the memory that the graph holds."""
    return sum(
        math.prod(result.shape) * result.dtype.itemsize
        for node, sources in _nodes(tensors)
        if sources and type(node).__name__ not in ("TBackward0", "ViewBackward0")
        for result in node._input_metadata
    )
