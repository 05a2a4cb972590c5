"""The loss's gradient over a batch's pieces and ranks, with one graph in memory at a time."""

from functools import partial
from typing import Any

import torch
from torch import Tensor

from ..autodiff.parameters import Parameters
from ..runtime import shards
from ..runtime.cleanup import Cleanup, exit_stack
from ..runtime.device import MIB
from ..runtime.ranks import Ranks
from .graph import Graph

# A bucket is this share of the gradient, within the bounds that DistributedDataParallel has.
BUCKET_SHARE, SMALLEST_BUCKET, LARGEST_BUCKET = 0.25, MIB, 25 * MIB


def over_ranks(gradient: Tensor, ranks: Ranks) -> Tensor:
    """The sum of each rank's, which may be overwritten. FSDP has already taken their mean."""
    return gradient.mul_(ranks.size) if shards.active() else ranks.total(gradient)


class GradientSum:
    """Each graph that it is given is spent."""

    def __init__(self, parameters: Parameters, ranks: Ranks) -> None:
        self._parameters, self._ranks = parameters, ranks
        self._total: Tensor | None = None

    def add(self, graph: Graph, weight: float, term: Tensor | None = None) -> None:
        """That of the loss, or of one `term` of it."""
        gradient = graph.flattened(graph.last_pass(term))
        if self._total is None:
            self._total = gradient if weight == 1 else gradient.mul_(weight)
        else:
            self._total.add_(gradient, alpha=weight)

    def pooled(self, defined: bool = True) -> Tensor:
        """NaN on all ranks, unless it is `defined` on each."""
        assert self._total is not None
        return over_ranks(self._total if defined else self._total.fill_(torch.nan), self._ranks)

    def pooled_with(self, graph: Graph, weight: float) -> Tensor:
        """With a last piece, whose backward pass hides the ranks' reduction. They have just met."""
        if self._ranks.size == 1 or shards.active():
            self.add(graph, weight)
            return self.pooled()
        total = torch.zeros_like(self._parameters.position) if self._total is None else self._total
        _Buckets(total, graph, weight, self._ranks).reduce_()
        return total


class _Buckets:
    """Runs of parameters, from the last on. Each is reduced as soon as its gradients are there."""

    def __init__(self, total: Tensor, graph: Graph, weight: float, ranks: Ranks) -> None:
        self._total, self._graph, self._weight, self._ranks = total, graph, weight, ranks
        spans = self._spans = graph.parameters.spans
        most = min(max(BUCKET_SHARE * total.nbytes, SMALLEST_BUCKET), LARGEST_BUCKET)
        self._waiting, stop = list[range](), len(spans)
        for number in reversed(range(len(spans))):
            if not number or (spans[stop - 1][1] - spans[number][0]) * total.itemsize >= most:
                self._waiting.append(range(number, stop))
                stop = number
        unused = set(range(len(spans))) - graph.loss_facts.reached
        self._arrived: dict[int, Tensor | None] = dict.fromkeys(unused)
        self._reductions: list[Any] = []

    def reduce_(self) -> None:
        graph = self._graph
        with Cleanup(self._finish), exit_stack() as stack:
            # A reentrant checkpoint brings a parameter's gradient in several parts.
            for number in () if graph.loss_facts.reentrant else graph.loss_facts.reached:
                hook = partial(self._receive, number)
                stack.enter_context(graph.parameters.tensors[number].register_hook(hook))
            for number, gradient in enumerate(graph.last_pass()):
                self._receive(number, gradient)

    def _receive(self, number: int, gradient: Tensor | None) -> None:
        self._arrived[number] = gradient
        while self._waiting and all(own in self._arrived for own in self._waiting[0]):
            numbers = self._waiting[0]
            own = self._graph.flattened([self._arrived[n] for n in numbers], numbers)
            self._next_bucket().add_(own, alpha=self._weight)
            self._send()

    def _next_bucket(self) -> Tensor:
        numbers = self._waiting[0]
        return self._total[self._spans[numbers[0]][0] : self._spans[numbers[-1]][1]]

    def _send(self) -> None:
        self._reductions.append(self._ranks.start_total_(self._next_bucket()))
        del self._waiting[0]

    def _finish(self) -> None:
        """If the backward pass has raised, the other ranks still expect every bucket."""
        while self._waiting:
            self._send()
        for reduction in self._reductions:
            reduction.wait()
