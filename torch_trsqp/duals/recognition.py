"""Telling a row for each sample from rows that keep their meaning, such as one for each group."""

import math
from typing import Any

import torch
from torch import Tensor

from ..autodiff.graph_facts import shape_of, sources_of
from ..autodiff.per_point import recipe_of
from ..linalg.rounding import random_normal
from ..problem import layout
from ..problem.history import ConstraintRecord
from ..problem.iterate import Iterate
from ..problem.outputs import Outputs, constraint_blocks, freed, join
from ..runtime.device import to_host
from ..runtime.internals import CONTRACTING, GROUPING, REARRANGING, summed_dimensions

FEWEST = 8  # rows, below which two batches cannot show whether rows keep their order
PROBES = 4  # of a size, since with few weights one may be near zero
IN_ORDER = 0.8  # the share of neighbours that do so, where chance gives a half


def _blocks(outputs: Outputs) -> dict[str, Tensor]:
    return dict(zip(layout.spans(outputs.slots), constraint_blocks(outputs), strict=True))


def by_sample(outputs: Outputs, names: list[str]) -> dict[str, bool]:
    blocks = _blocks(outputs)
    return {
        name: recipe_of(blocks[name]) is not None or follows_samples(blocks[name])
        for name in names
        if name in blocks and blocks[name].requires_grad  # an absent one shows nothing
    }


def resized_blocks(layouts: list[layout.Slots]) -> list[str]:
    shapes: dict[str, set[layout.Layout]] = {}
    for slots in layouts:
        for name, (_, shape) in layout.spans(slots).items():
            shapes.setdefault(name, set()).add(shape)
    return [name for name, seen in shapes.items() if len(seen) > 1]


def sizes(names: list[str], point: Iterate, generator: torch.Generator) -> dict[str, float]:
    """For each block, the mean square of its rows and of what their terms add up to."""
    spans, weights = layout.spans(point.values.slots), point.position
    values, jacobian = point.values.constraints, point.constraint_jacobian
    terms = [jacobian.apply(weights * random_normal(weights, generator)) for _ in range(PROBES)]
    bounded = values.where(values > freed(values - torch.inf), 0)
    squares = torch.stack(terms).nan_to_num(0.0, 0.0, 0.0).square().mean(0) + bounded.square()
    return {name: squares[spans[name][0]].mean().item() if name in spans else 0.0 for name in names}


def is_shuffled(
    point: Iterate, before: ConstraintRecord, last_step: Tensor | None, name: str
) -> bool:
    """Whether a block's rows bear no relation to the last batch's, at the same weights."""
    old, _ = layout.spans(before.slots)[name]
    new, (_, shape) = layout.spans(point.values.slots)[name]
    if max(shape) < FEWEST:  # then it counts that the loss has as many samples
        outputs = point.outputs()
        alike = batch_lengths(_blocks(outputs)[name]) & batch_lengths(outputs.loss)
        return any(point.problem.ranks.share(bool(alike)))
    assert before.values is not None and before.violations is not None
    if not _unrelated(before.values[old], point.values.constraints[new], shape):
        return False
    if last_step is None or not before.violations[old].all():
        return True
    # Rows that the last step has met are all noise, but before it they were not.
    earlier = point.values_at(-last_step).constraints
    return _unrelated(before.violations[old], earlier[new], shape)


def split_over_ranks(point: Iterate) -> list[str]:
    """The blocks in which each rank has rows for samples of its own. Their mean means nothing."""
    outputs, spans = point.outputs(), layout.spans(point.values.slots)
    local = by_sample(outputs, list(spans)), join(constraint_blocks(outputs), point.position).cpu()
    (kinds, first), (_, second), *_ = point.problem.ranks.share(local)
    blocks = [(name, span, leaf[1]) for name, (span, leaf) in spans.items() if kinds.get(name)]
    return [name for name, span, shape in blocks if _unrelated(first[span], second[span], shape)]


def _unrelated(first: Tensor, second: Tensor, shape: tuple[int, ...]) -> bool:
    length = max(shape, default=1)
    if length < FEWEST or torch.equal(first, second):
        return False
    orders = [own.view(*shape, -1).diff(dim=shape.index(length)).sign() for own in (first, second)]
    agreement = orders[0] * orders[1]
    kept, compared = to_host((agreement > 0).sum(), (agreement != 0).sum())
    return kept <= IN_ORDER * compared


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


def batch_lengths(result: Tensor) -> set[tuple[int, ...]]:
    """The first dimensions of the data, wherever that enters."""
    kinds = {} if result.grad_fn is None else _of_the_weights_alone(result.grad_fn)
    with_data = [node for node, alone in kinds.items() if not alone]
    return {shape_of(node)[:1] for node in with_data if all(map(kinds.get, sources_of(node)))}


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
        name = type(pending.pop()).__name__
        with_data = name.startswith(CONTRACTING) and len(sources) < max(2, len(node.next_functions))
        grown = math.prod(shape_of(node)) > sum(math.prod(shape_of(own)) for own in sources)
        known[node] = not sources or (all(known[own] for own in sources) and not with_data)
        known[node] &= not (sources and grown)
    return known
