"""Kronecker factors of the gradient's second moment, for networks under noise.

A weight matrix's gradient G is whitened as L^(−½) G R^(−½), with L = E[G Gᵀ] and R = E[Gᵀ G].
That is Shampoo (Gupta et al., 2018) with the exponent of Morwani et al. (2024). Vectors are scaled
entry by entry, as in Adam. No second moment is kept for each weight of a matrix.
Matrices of one shape are worked on as a stack, since hundreds of adapters would each cost dozens of
kernels. Sharded ones are gathered a stack at a time, and each rank keeps its rows of the factors.

A projection on simple sets or coupled constraints undoes much of the whitening. There a long side
gets a factor for each half, which costs half as much and learns as well. Quarters learn less.
"""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..autodiff.parameters import Parameters
from ..linalg.operators import Span
from ..runtime import shards
from ..runtime.device import from_array
from ..runtime.internals import clone_each
from .averaging import AveragingRule
from .base import Preconditioner, Site
from .stacks import plan_of

MEMORY, VECTOR_MEMORY = 20, 100  # steps. A matrix has many rows to average over in each.
REFRESH = 10  # steps between eigendecompositions. At 40 a transformer learns clearly less.
# A settled factor takes in only one gradient of so many, and is decomposed half as often.
STRIDE = 4
# It settles after the first number of steps, or after the second if it is over this size.
SETTLED, DEAR_SETTLED, DEAR_SIDE = 100, 20, 128
LONG_RUN = 400  # steps, after which the gradients change so slowly that both intervals double
USUAL_SIZE = 0.3  # of the whitened average of gradients that are mostly noise
FADING = 0.03  # under this size an average is dying away, and is no longer scaled up
VECTOR_FLOOR = 1e-3  # of the mean entry, so that a gradient of rounding errors moves nothing
NETWORK = 1024  # weights in matrices. With fewer, a Newton step is cheap and factors gain little.
DAMPING = 3e-3  # of the mean eigenvalue: what no gradient has shown yet is magnified 18 times
# A clamp on one side turns a step's large parts into a drift of all the weights, which is stiff.
CLAMPED_DAMPING = 1e-2
LEAST_SQUARE = 1e-30  # stands in for a moment of zero, and its roots are far from overflow


def is_network(parameters: Parameters) -> bool:
    return plan_of(parameters.whole_shapes).in_matrices >= NETWORK


@dataclass(frozen=True)
class Factors:
    """Two `moments` and their `roots` for each stack, and the vectors' mean `squares`.

    Their first dimension counts the stack's matrices, or the halves of those.
    """

    steps: int = 0
    moments: tuple[Tensor, ...] = ()
    roots: tuple[Tensor, ...] = ()
    squares: Tensor | None = None

    def including(
        self,
        gradient: Tensor,
        shapes: Sequence[torch.Size],
        halving: bool = False,
        clamped: Sequence[Span] = (),
    ) -> "Factors":
        """Some spans of weights may be `clamped` on one side. Only the first `halving` counts."""
        plan, count = plan_of(shapes), self.steps + 1
        moments, due = list[Tensor](), list[_Due]()
        for stack in plan.stacks:
            matrices = stack.of(gradient)
            marks = (any(a <= span.start < b for a, b in clamped) for span in stack.spans)
            dampings = [CLAMPED_DAMPING if mark else DAMPING for mark in marks]
            for side, dense in zip((matrices, matrices.mT), stack.dense, strict=True):
                moment, is_due = self._moment(number := len(moments), side, dense, halving)
                due += [_Due(number, moment, dampings)] * is_due
                moments.append(moment if shards.is_sharded(moment) else shards.scattered(moment))
        roots = dict(enumerate(self.roots)) | _roots(due)
        squares = torch.cat([gradient[s] for s in plan.vectors]).square_() if plan.vectors else None
        if squares is not None and self.squares is not None:
            squares = self.squares.lerp(squares, 1 / min(count, VECTOR_MEMORY))
        return Factors(count, tuple(moments), tuple(roots[n] for n in range(len(roots))), squares)

    def _moment(self, number: int, side: Tensor, dense: bool, halving: bool) -> tuple[Tensor, bool]:
        """With this gradient if it counts, and whether its root is due."""
        count, (stacked, length, _) = self.steps + 1, side.shape
        settled = dense and count > (DEAR_SETTLED if length > DEAR_SIDE else SETTLED)
        slowness = 2 if count > LONG_RUN else 1
        if settled and count % (slowness * STRIDE):
            return self.moments[number], False
        before = shards.whole(self.moments[number]) if self.steps else None
        halved = halving and dense and length > DEAR_SIDE and length % 2 == 0
        if halved if before is None else len(before) > stacked:
            side = side.reshape(2 * stacked, length // 2, -1)
        weight = (2 if settled else 1) / min(count, MEMORY)
        doubled = count < REFRESH and count.bit_count() == 1
        due = not dense or doubled or count % (2 * slowness * REFRESH if settled else REFRESH) == 0
        return moment_with(before, side, dense, weight), due

    def direction_(self, average: Tensor, shapes: Sequence[torch.Size]) -> Tensor:
        """Whiten an `average` of gradients in place, to entries of about unit size."""
        self.whiten_(average, shapes)
        return average

    def whiten_(
        self, vector: Tensor, shapes: Sequence[torch.Size], sizes: Sequence[Tensor] = ()
    ) -> list[Tensor]:
        """Apply the roots in place, and divide each matrix by its size. Returns those `sizes`.

        Unless they are given, they are those of the whitened matrices.
        """
        plan, found = plan_of(shapes), []
        if self.squares is not None:
            pieces = [vector[span] for span in plan.vectors]
            divisors = self.vector_sizes().split([len(piece) for piece in pieces])
            for piece, divisor in zip(pieces, divisors, strict=True):
                piece.div_(divisor)
        for number, stack in enumerate(plan.stacks):
            left, right = map(shards.whole, self.roots[2 * number : 2 * number + 2])
            matrices = multiply_(left, stack.of(vector), right)
            found.append(sizes[number] if sizes else _sizes(matrices))
            stack.put_(vector, matrices.div_(found[-1]))
        return found

    def vector_sizes(self) -> Tensor:
        assert self.squares is not None
        roots = self.squares.sqrt()
        return roots.add_(VECTOR_FLOOR * shards.mean(roots) + LEAST_SQUARE).mul_(USUAL_SIZE)


class _Due(NamedTuple):
    """A side whose root is to be taken, with a damping for each matrix of its stack."""

    number: int
    moment: Tensor
    dampings: list[float]


def _roots(sides: list[_Due]) -> dict[int, Tensor]:
    """By their numbers. Small ones of one shape are taken at once, whatever their stacks."""
    groups, roots = defaultdict(list), dict[int, Tensor]()
    for side in sides:
        apart = side.number if side.moment.dim() > 2 and side.moment.shape[1] > DEAR_SIDE else None
        groups[side.moment.shape[1:], len(side.moment) // len(side.dampings), apart].append(side)
    for group in groups.values():
        numbers, moments, lists = zip(*group, strict=True)
        dampings = from_array(np.concatenate(lists), moments[0])[:, None]
        found = inverse_root(torch.cat(moments), dampings).split(list(map(len, moments)))
        found = found if len(found) == 1 else clone_each(found)  # a view is saved with all its base
        roots |= zip(numbers, map(shards.scattered, found), strict=True)
    return roots


def _sizes(matrices: Tensor) -> Tensor:
    norms = torch.linalg.vector_norm(matrices, dim=(1, 2), keepdim=True)
    return norms.div_(matrices.shape[1:].numel() ** 0.5).clamp_(min=FADING)


class Kronecker(Preconditioner):
    """The factors give H its shape. Its size makes each matrix take its share of the radius."""

    name, state = "kronecker", Factors()
    # Nesterov's momentum over ten batches, and over more once a long run has slowed down.
    averaging = AveragingRule(latest_share=0.1, short=10, share_of_run=0.05, longest=50)

    def __init__(self, site: Site, state: Factors) -> None:
        self._shapes = site.point.problem.parameters.shapes
        super().__init__(site, state.including(site.gradient, self._shapes))
        self._sizes = self.state.whiten_(site.average.clone(), self._shapes)
        self._rate = site.reach / len(site.gradient) ** 0.5

    def solve(self, vector: Tensor) -> Tensor:
        result = vector * self._rate
        self.state.whiten_(result, self._shapes, self._sizes)
        return result

    @cached_property
    def _inverse(self) -> Factors:
        """These undo the whitening of the matrices, and leave out the vectors."""
        return Factors(roots=tuple(map(inverse, self.state.roots)))

    def product(self, vector: Tensor) -> Tensor:
        result, spans = vector / self._rate, plan_of(self._shapes).vectors
        self._inverse.whiten_(result, self._shapes, list(map(torch.reciprocal, self._sizes)))
        if spans:
            sizes = self.state.vector_sizes().split([span.stop - span.start for span in spans])
            for span, size in zip(spans, sizes, strict=True):
                result[span] *= size
        return result


def moment_with(moments: Tensor | None, matrices: Tensor, dense: bool, weight: float) -> Tensor:
    """The running left moments, with the `matrices` given this `weight`."""
    if not dense:
        squares = matrices.square().mean(2)
        return squares if moments is None else moments.lerp(squares, weight)
    columns = matrices.shape[2]
    if moments is None:
        return matrices.bmm(matrices.mT).div_(columns)
    return moments.baddbmm(matrices, matrices.mT, beta=1 - weight, alpha=weight / columns)


def inverse_root(moments: Tensor, damping: Tensor) -> Tensor:
    """A multiple of each damped moment to the power −½. `damping` has a row for each matrix.

    If the second moment is the Kronecker product of the two sides', then applying both roots
    leaves entries with a mean square of one.
    """
    dense, count = moments.dim() > 2, len(damping)
    diagonals = (moments.diagonal(0, 1, 2) if dense else moments).reshape(count, -1)
    level, vectors = diagonals.mean(1, keepdim=True).add_(LEAST_SQUARE), None
    scaled = moments.reshape(count, -1) / level
    if dense:
        scaled = scaled.view(count, -1, *moments.shape[1:])
        scaled.diagonal(0, 2, 3).add_(damping[:, None])
        values, vectors = torch.linalg.eigh(scaled.flatten(0, 1))
    values = values.view(count, -1) if dense else scaled.add_(damping)
    inverse = values.clamp(min=damping).reciprocal_()
    kept = (1 - damping * inverse.mean(1, keepdim=True)).clamp_(min=1 / inverse.shape[1])
    roots = inverse.div_(kept * level.sqrt()).sqrt_()
    return roots if vectors is None else (vectors * roots.view(len(vectors), 1, -1)) @ vectors.mT


def multiply_(left: Tensor, matrices: Tensor, right: Tensor) -> Tensor:
    """Overwrite the `matrices` with the products of the three."""
    if left.dim() == 2:
        half = left[:, :, None] * matrices
    else:
        half = left.bmm(matrices.view(*left.shape[:2], -1)).view_as(matrices)
    if right.dim() == 2:
        return torch.mul(half, right[:, None], out=matrices)
    if len(right) == len(matrices):
        return torch.bmm(half, right, out=matrices)
    return torch.cat(
        [own.bmm(right[n::2]) for n, own in enumerate(half.chunk(2, 2))], 2, out=matrices
    )


def inverse(roots: Tensor) -> Tensor:
    return torch.linalg.inv_ex(roots).inverse if roots.dim() > 2 else roots.reciprocal()
