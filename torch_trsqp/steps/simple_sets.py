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
        self._weights = record.weights(point)
        self._normal = torch.zeros_like(self._weights) if record.normal is None else record.normal
        parameters = point.problem.parameters
        if parameters.units or parameters.rates:
            ones = torch.ones_like(point.position)
            moves = parameters.rates.times(ones) if parameters.rates else ones
            self._units = nonzero(self._support.take(parameters.unscaled(moves)))

    def add_normal_(self, gradient: Tensor, weight: float) -> None:
        """Make the loss's gradient the Lagrangian's. It has this `weight` in the averages."""
        own, units = self._support.take(gradient), self._units
        own = (own if units is None else own.div_(units)).add_(self._normal)
        exact = tuple(frames.tangent_(own, self._weights) for frames in self.intersection.frames)
        for multipliers, before in zip(exact, self.record.of_frames, strict=False):
            multipliers.lerp_(before, 1 - weight)
        self.record = replace(self.record, of_frames=exact) if exact else self.record
        self._put_(gradient, own if units is None else own.mul_(units))

    def normal_along(self, step: Tensor) -> Tensor:
        """What the estimate has added to the derivative along a step."""
        moves = self._support.take(step)
        return self._normal @ (moves if self._units is None else moves * self._units)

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
            size = nonzero(gradient_size.maximum(vector_norm(self._normal)))
            rate = nonzero(vector_norm(end).mul_(MEMORY).div_(size))
            target = torch.addcmul(end.add_(self._weights), self._normal, rate)
            self.intersection.project_(end.copy_(target), near=self._weights)
            self.record = replace(self.record, normal=(normal := target.sub_(end).div_(rate)))
            for frames in self.intersection.frames:  # which need no estimate
                frames.columns.take(normal).zero_()
        move = end.sub_(self._weights)
        self._put_(step, move if units is None else move.div_(units))

    def _put_(self, vector: Tensor, own: Tensor) -> None:
        for view, piece in self._support.pieces(vector, own):
            view.copy_(piece)
