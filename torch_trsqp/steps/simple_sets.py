"""A preconditioned step on simple sets, for one Euclidean projection.

Projecting a preconditioned gradient step would stop short of the optimum, so the gradient is that
of the Lagrangian, with an estimate ν of the sets' normal. A step s ends at Π(x + s + tν), and what
the projection takes away, over t, is the next ν. That is the multiplier update of an augmented
Lagrangian with the penalty 1 / t. Its fixed points are the KKT points, whatever the preconditioner,
and it needs no working set.
"""

from dataclasses import replace

import torch
from torch import Tensor
from torch.linalg import vector_norm

from ..linalg.rounding import nonzero
from ..problem.iterate import Iterate
from ..sets.record import SetRecord

# Steps that ν takes to grow to the gradient's size. At 10 it follows noise, and at 50 it lags.
MEMORY = 25
TIED_SHARE = 0.25  # of a step: tied weights move in concert, and would hold everyone's radius down


class SetStep:
    """At one point. The sets know only the user's weights, so units and rates are converted."""

    def __init__(self, record: SetRecord, point: Iterate) -> None:
        assert record.intersection is not None
        self.record, self.intersection = record, record.intersection
        self._support, self._units = self.intersection.support, None
        self._before, self._weights = record, record.weights(point)
        parameters = point.problem.parameters
        if parameters.units or parameters.rates:
            ones = torch.ones_like(point.position)
            moves = parameters.rates.times(ones) if parameters.rates else ones
            self._units = nonzero(self._support.take(parameters.unscaled(moves)))

    def _normal(self, units: Tensor | None) -> Tensor:
        """The last step's ν, as a new tensor. To keep it would take a copy of the weights."""
        target, rate = self._before.target, self._before.rate
        if target is None or rate is None:
            return torch.zeros_like(self._weights)
        normal = (target - self._weights).div_(rate)
        return normal if units is None else normal.mul_(units)

    def add_normal_(self, gradient: Tensor) -> None:
        """Make the loss's gradient the Lagrangian's."""
        for view, piece in self._support.pieces(gradient, self._normal(self._units)):
            view += piece

    def normal_along(self, step: Tensor) -> Tensor:
        """What that adds to the derivative along a step. In halves, since a step now holds most."""
        target, rate, moves = self._before.target, self._before.rate, self._support.take(step)
        if target is None or rate is None:
            return step.new_zeros(())
        vectors = target, self._weights, moves if self._units is None else moves * self._units
        halves = zip(*(vector.chunk(2) for vector in vectors), strict=True)
        return sum((aim - weights) @ move for aim, weights, move in halves) / rate

    def size_of(self, gradient: Tensor) -> Tensor:
        own = self._support.take(gradient)
        return vector_norm(own if self._units is None else own / self._units)

    def place_(self, step: Tensor, gradient_size: Tensor | None = None) -> None:
        """Make the step end on the sets. If it follows a gradient, this also updates ν."""
        end, units = self._support.take(step), self._units
        end = end if units is None else end.mul_(units)
        if gradient_size is None:
            self.intersection.project_(end.add_(self._weights))
        else:
            for own in self.intersection.chains:
                if own.equality:
                    own.columns.put_(end, own.columns.take(end).mul_(TIED_SHARE))
            size = nonzero(gradient_size.maximum(vector_norm(normal := self._normal(None))))
            rate = nonzero(vector_norm(end).mul_(MEMORY).div_(size))
            target = torch.addcmul(end.add_(self._weights), normal, rate, out=normal)
            self.intersection.project_(end.copy_(target), near=self._weights)
            self.record = replace(self.record, target=target, rate=rate)
        move = end.sub_(self._weights)
        for view, piece in self._support.pieces(step, move if units is None else move.div_(units)):
            view.copy_(piece)
