"""Finding, in an autograd graph, where the weights meet the points.

Scale each row's seed by a power of two. That is exact, so a gradient that comes from one point
alone is scaled by just that point's factor, which names its owner. A gradient that is not comes
from several, and its tensor is shared. The shapes and the order of the points do not matter.
"""

import math
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.autograd.graph import GradientEdge

from ..linalg.rounding import epsilon
from ..runtime import internals
from ..runtime.device import to_host
from .graph_facts import sources_of, walk
from .parameters import Parameters

# How many powers of two serve as factors. They take a quarter of the exponent's range or less.
DOUBLE_FACTORS, SINGLE_FACTORS = 512, 32


class OwnedGradient(NamedTuple):
    """The gradient at one result of a node, and the point that each of its entries comes from.

    `owners` is None if the first dimension is that of the points, in their order.
    """

    gradient: Tensor
    owners: Tensor | None

    def by_entry(self) -> Tensor:
        """The owners, which are -1 where the gradient is zero."""
        if self.owners is not None:
            return self.owners
        gradient = self.gradient
        points = torch.arange(len(gradient), device=gradient.device)
        return points.view(-1, *[1] * (gradient.dim() - 1)).expand_as(gradient)


Results = list[OwnedGradient | None]  # None where no gradient arrives


class Ownership:
    """`frontier` has the nodes that read a `shared` one, while their own results have owners.

    `suspect` says that something as long as the points was shared, or had them in another order.
    """

    def __init__(self, rows: Tensor, parameters: Parameters) -> None:
        self._rows, self.count = rows, len(rows)
        self._readers: dict[Any, list[Any]] = defaultdict(list)
        for node, sources in walk([rows]):
            for source in sources:
                self._readers[source].append(node)
        kinds = {type(node).__name__ for node in self._readers}
        narrow = parameters.dtype != torch.float64 or rows.dtype != torch.float64
        narrow |= any(kind.startswith(internals.CASTING) for kind in kinds)
        self._base = SINGLE_FACTORS if narrow else DOUBLE_FACTORS
        self._passes: dict[int | None, dict[Any, list[Tensor | None]]] = {}
        self.shared: set[Any] = set()
        self.frontier: dict[Any, Results] = {}
        self.suspect = False
        leaves = [node for node in self._readers if type(node).__name__ == internals.LEAF]
        self._leaves = [leaf for leaf in leaves if id(leaf.variable) in parameters.numbers]
        self._search()

    def _search(self) -> None:
        """Go from the weights towards the rows, until every path has met a node with owners."""
        self._watched = nodes = first = self._share(list(self._leaves))
        while nodes:
            found = dict(zip(nodes, self._examine(nodes), strict=True))
            self.frontier |= {node: own for node, own in found.items() if own is not None}
            nodes = self._share([node for node, own in found.items() if own is None])
            if nodes and self._watched is first:  # rare, so the first passes keep little
                self._watched, self._passes = [self._rows.grad_fn, *self._readers], {}

    def _share(self, nodes: list[Any]) -> list[Any]:
        """Mark them, their aliases and their sources. Return the new nodes that read those."""
        readers: dict[Any, None] = {}  # a set in a repeatable order
        while nodes:
            self.shared.add(node := nodes.pop())
            self.frontier.pop(node, None)
            nodes += [n for n in sources_of(node) if n not in self.shared and n in self._trained]
            for reader in self._readers.get(node, ()):
                if reader in self.shared or reader in self.frontier:
                    continue
                if internals.is_alias(reader) and reader is not self._rows.grad_fn:
                    nodes.append(reader)
                else:
                    readers[reader] = None
        return [reader for reader in readers if reader not in self.shared]

    @cached_property
    def _trained(self) -> set[Any]:
        """The nodes that depend on the weights."""
        found, pending = set(), list(self._leaves)
        while pending:
            if (node := pending.pop()) not in found:
                found.add(node)
                pending += self._readers.get(node, ())
        return found

    def _factors(self, digit: int) -> Tensor:
        """For each point, two to the power of a digit of its number."""
        points = torch.arange(self.count, device=self._rows.device)
        return self._power(points // self._base**digit % self._base, self._rows)

    def _power(self, digits: Tensor, like: Tensor) -> Tensor:
        return (digits - self._base // 2).to(like.real.dtype).exp2()

    def _gradients(self, digit: int | None) -> dict[Any, list[Tensor | None]]:
        """At the watched nodes, from the factors of that digit, or from ones."""
        if digit not in self._passes:
            slots = {node: range(len(internals.results_of(node))) for node in self._watched}
            edges = [GradientEdge(node, slot) for node, own in slots.items() for slot in own]
            seeds = torch.ones_like(self._rows) if digit is None else self._factors(digit)
            found = iter(torch.autograd.grad(self._rows, edges, seeds, True, allow_unused=True))
            self._passes[digit] = {node: [next(found) for _ in own] for node, own in slots.items()}
        return self._passes[digit]

    def _examine(self, nodes: Sequence[Any]) -> Iterable[Results | None]:
        """Each node's results, or None if one of them is shared."""
        plain, scaled, factors = self._gradients(None), self._gradients(0), self._factors(0)
        # The usual order is tried for all of them at once, which waits for the device only once.
        checks = {
            (node, slot): _agree(gradient, scaled[node][slot], factors)
            for node in nodes
            for slot, gradient in enumerate(plain[node])
            if gradient is not None and gradient.shape[:1] == factors.shape
        }
        in_order = dict(zip(checks, to_host(*checks.values()) if checks else (), strict=True))
        for node in nodes:
            results: Results = []
            for slot, gradient in enumerate(plain[node]):
                owners = None
                if gradient is not None and not in_order.get((node, slot)):
                    self.suspect |= self.count in gradient.shape
                    if (owners := self._owners(node, slot, gradient)) is None:
                        break
                results.append(None if gradient is None else OwnedGradient(gradient, owners))
            yield results if len(results) == len(plain[node]) else None

    def _owners(self, node: Any, slot: int, gradient: Tensor) -> Tensor | None:
        sizes, owners = gradient.abs(), torch.zeros_like(gradient, dtype=torch.long)
        live = sizes > torch.finfo(sizes.dtype).tiny ** 0.5  # the others may underflow
        for digit in range(max(1, math.ceil(math.log2(self.count) / math.log2(self._base)))):
            scaled = self._gradients(digit)[node][slot]
            assert scaled is not None
            powers = (scaled.abs() / sizes).log2().nan_to_num(0.0).round()
            digits = (powers.where(live, 0) + self._base // 2).clamp(0, self._base - 1)
            if not _agree(gradient, scaled, self._power(digits, gradient), live | (sizes == 0)):
                return None
            owners += digits.long() * self._base**digit
        return owners.clamp(max=self.count - 1).where(live, -1)


def _agree(plain: Tensor, scaled: Any, factors: Tensor, among: Tensor | None = None) -> Tensor:
    """Whether `scaled` is `plain` times the factors, which may be by the first dimension alone.

    Sums whose order varies, as on a GPU, leave rounding. A gradient that is not finite agrees, so
    that it reaches the Jacobian as it is.
    """
    factors = factors.view(factors.shape + (1,) * (plain.dim() - factors.dim()))
    gaps = torch.addcdiv(plain, scaled, factors.to(plain.dtype), value=-1)
    gap, size = map(torch.linalg.vector_norm, (gaps if among is None else gaps[among], plain))
    return (gap <= epsilon(gap) ** 0.5 * size) | ~size.isfinite()
