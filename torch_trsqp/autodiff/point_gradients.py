"""Each point's own gradient, read off the graph of all the points.

It is kept as Σₖ leftₖ ⊗ rightₖ. For a matrix product the terms are its other factor and its
gradient, once for each pass through it, and take far less room than their product.
"""

import math
from collections import defaultdict
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..linalg.outer_rows import Layers, Outer
from ..runtime import internals
from ..runtime.device import BLOCK_BYTES
from ..runtime.memory import require_room
from .graph_facts import nodes_behind, result_bytes
from .ownership import OwnedGradient, Ownership, Results
from .parameters import Parameters

FEWER_POINTS = "Use fewer points, or call the function without per_point."
Edge = tuple[Any, int]  # a node, and one of its results


def point_gradients(ownership: Ownership, parameters: Parameters) -> Layers:
    """The Jacobian of the rows whose `ownership` it is, which has one for each point."""
    count, found = ownership.count, defaultdict[Edge, list[Outer]](list)
    for node, results in ownership.frontier.items():
        for place, edge in enumerate(node.next_functions):
            if edge[0] in ownership.shared and any(results):
                edge, gradients = _through_aliases(edge, _at_input(node, place, results, count))
                found[edge].append(gradients)
    by_number, computed = defaultdict[int, list[Outer]](list), dict[Edge, Tensor]()
    for edge, terms in found.items():
        if internals.is_plain_leaf(edge[0]):
            by_number[parameters.numbers[id(edge[0].variable)]] += terms
        else:
            computed[edge] = Outer.total(terms).formed()
    for number, rows in _pulled_back(computed, parameters):
        by_number[number].append(Outer.of(rows))
    layers = Layers()
    for number, terms in by_number.items():
        layer = Outer(*(factor.to(parameters.dtype) for factor in Outer.total(terms)))
        units = parameters.units.get(number)
        layers[number] = layer if units is None else Outer.of(layer.formed() * units)
    return layers


def _shape(edge: Edge) -> tuple[int, ...]:
    return tuple(internals.results_of(edge[0])[edge[1]].shape)


@torch.no_grad()
def _at_input(node: Any, place: int, results: Results, count: int) -> Outer:
    """The points' gradients for the shared tensor that `node` reads as its input `place`."""
    shape, first = _shape(node.next_functions[place]), results[0]
    if first is not None and (product := internals.product_at(node, place)):
        if outer := _of_product(first, *product, count):
            return outer
    elif first and (spread := internals.before_summing(node, place, first.gradient)) is not None:
        return Outer.of(_summed(OwnedGradient(spread, first.owners), shape, count))
    return _by_masks(node, place, results, shape, count)


def _of_product(result: OwnedGradient, other: Tensor, is_right: bool, count: int) -> Outer | None:
    """For a factor of a matrix product, unless a point owns only part of a row or column."""
    gradient = result.gradient
    if gradient.is_complex():
        return None
    if gradient.dim() == 1:  # a product with a vector
        gradient = gradient[:, None]
        result = OwnedGradient(gradient, None if result.owners is None else result.owners[:, None])
    if result.owners is None and is_right and gradient.dim() == 2:
        return Outer(other[:, None], gradient[:, None])
    entries = result.by_entry() if is_right else result.by_entry().mT
    owners = entries.amax(-1, keepdim=True)
    if ((entries != owners) & (entries >= 0)).any():
        return None
    left, right = (other, gradient) if is_right else (gradient.mT, other.mT)
    if left.dim() == 3:  # a batch of matrices is a taller one, of which each row meets one block
        left = torch.block_diag(*left)
    return Outer(*_by_point(owners.flatten(), count, left, right.flatten(0, -2)))


def _by_point(owners: Tensor, count: int, *tables: Tensor) -> Iterator[Tensor]:
    """Each table's rows by their owner, with zeros for a point that has fewer than others."""
    owners, order = owners.sort()
    order, owners = order[owners >= 0], owners[owners >= 0]
    ranks = torch.arange(len(owners), device=owners.device) - torch.searchsorted(owners, owners)
    most = int(ranks.max()) + 1 if len(ranks) else 1
    for table in tables:
        yield table.new_zeros(count, most, table.shape[1]).index_put_((owners, ranks), table[order])


def _summed(result: OwnedGradient, shape: tuple[int, ...], count: int) -> Tensor:
    """For a tensor of `shape` that was broadcast to the result's: each point's part of the sum."""
    gradient, size = result.gradient, math.prod(shape)
    padded = (1,) * (gradient.dim() - len(shape)) + shape
    if result.owners is None and padded[0] == 1:
        return gradient.sum_to_size(count, *padded[1:]).reshape(count, size)
    require_room(count, size * gradient.itemsize, gradient.device, "gradients", FEWER_POINTS)
    places = torch.arange(size, device=gradient.device).view(padded)
    index = (result.by_entry() + 1) * size + places  # the first row collects what has no owner
    sums = gradient.new_zeros((count + 1) * size).index_add_(0, index.flatten(), gradient.flatten())
    return sums.view(-1, size)[1:]


def _by_masks(node: Any, place: int, results: Results, shape: tuple[int, ...], count: int) -> Outer:
    """For any other operation: its backward, on each point's part of the gradient in turn."""
    owned = [result and (result.gradient, result.by_entry()) for result in results]
    like = next(own[0] for own in owned if own)

    def of_point(point: Tensor) -> Tensor:
        parts = [own and own[0] * (own[1] == point) for own in owned]
        gradient = internals.backward_of(node, parts)[place]
        return like.new_zeros(shape) if gradient is None else gradient.sum_to_size(shape)

    size = math.prod(shape) * like.itemsize
    require_room(count, size, like.device, "gradients", FEWER_POINTS)
    block = max(1, BLOCK_BYTES // (size + sum(own[0].nbytes for own in owned if own) + 1))
    rows = torch.vmap(of_point, chunk_size=block)(torch.arange(count, device=like.device))
    return Outer.of(rows.reshape(count, -1))


def _through_aliases(edge: Edge, gradients: Outer) -> tuple[Edge, Outer]:
    """Go on towards the weights for as long as that keeps the factors."""
    while internals.is_alias(edge[0]):
        if internals.long_dimensions(edge[0]) == [1, 0]:
            if gradients.sides != tuple(size for size in _shape(edge) if size != 1):
                break
            gradients = Outer(gradients.right, gradients.left)
        edge = edge[0].next_functions[0]
    return edge, gradients


def _pulled_back(found: dict[Edge, Tensor], parameters: Parameters) -> Iterator[tuple[int, Tensor]]:
    """From tensors that were computed from the weights, by one batched backward pass."""
    if not found:
        return
    nodes = nodes_behind(node for node, _ in found)
    leaves = [node.variable for node in nodes if type(node).__name__ == internals.LEAF]
    leaves = [leaf for leaf in leaves if id(leaf) in parameters.numbers]
    edges = [GradientEdge(*edge) for edge in found]
    seeds = [rows.reshape(len(rows), *_shape(edge)) for edge, rows in found.items()]
    count, size = len(seeds[0]), sum(leaf.nbytes for leaf in leaves)
    require_room(count, size, seeds[0].device, "gradients", FEWER_POINTS)

    def of_point(*own: Tensor) -> list[Tensor]:
        rows = torch.autograd.grad(edges, leaves, own, retain_graph=True, materialize_grads=True)
        return [row.flatten() for row in rows]

    block = max(1, BLOCK_BYTES // (size + result_bytes(nodes)))
    for leaf, rows in zip(leaves, torch.vmap(of_point, chunk_size=block)(*seeds), strict=True):
        yield parameters.numbers[id(leaf)], rows
