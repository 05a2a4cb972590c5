"""Whether a result's rows descend from single samples, or from sums over them."""

import math
from typing import Any

from torch import Tensor

from ..internals import CONTRACTING, GROUPING, REARRANGING, summed_dimensions
from .survey import shape_of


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
        sources = [source for source in _sources(node) if source not in of_weights]
        if not sources:
            return True
        if 0 not in summed_dimensions(node):
            free = type(node).__name__.startswith(REARRANGING)
            rows = shape_of(node)[:1]
            pending += [s for s in sources if shape_of(s) and (free or shape_of(s)[:1] == rows)]
    return False


def batch_lengths(result: Tensor) -> set[tuple[int, ...]]:
    """The first dimensions of the data, wherever that enters."""
    kinds = {} if result.grad_fn is None else _of_the_weights_alone(result.grad_fn)
    entries = (
        node for node, alone in kinds.items() if not alone and all(map(kinds.get, _sources(node)))
    )
    return {shape_of(node)[:1] for node in entries}


def _sources(node: Any) -> list[Any]:
    return [source for source, _ in node.next_functions if source is not None]


def _of_the_weights_alone(root: Any) -> dict[Any, bool]:
    """For each node, whether no data has entered it, by a product or by broadcasting."""
    known: dict[Any, bool] = {}
    pending = [root]
    while pending:
        node = pending[-1]
        sources = _sources(node)
        if waiting := [source for source in sources if source not in known]:
            pending += waiting
            continue
        name = type(pending.pop()).__name__
        with_data = name.startswith(CONTRACTING) and len(sources) < max(2, len(node.next_functions))
        grown = math.prod(shape_of(node)) > sum(math.prod(shape_of(own)) for own in sources)
        known[node] = not sources or (all(known[own] for own in sources) and not with_data)
        known[node] &= not (sources and grown)
    return known
