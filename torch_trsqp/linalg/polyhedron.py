"""Linearised constraints, and the projection on the set that they describe."""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime import shards
from .operators import Dense, Operator, Selected, Vector, Weighted
from .projectors import DenseProjector, GramEstimate, MatrixFreeProjector, Projector, WholeSpace
from .rounding import FEW_ROUNDINGS, epsilon, nonzero
from .sparse import Sparse, SparseProjector

SMALL_MATRIX = 2**20  # entries that are always worth storing
FEW_BINDING = 256  # rows whose SVD is quicker than conjugate gradients
KEPT_PROJECTORS = 8  # a step comes back only to its latest working sets
BULK_ROUNDS = 6  # they settle in so many if they do at all
MOST_ACTIVE_SETS = 4  # that a damped solve tries in turn, since each costs a factorisation
# Then rows leave singly: three rounds a row as in Lawson and Hanson's code, within these bounds.
ROUNDS_A_ROW, FEWEST_ROUNDS, MOST_ROUNDS = 3, 24, 224


@dataclass(frozen=True)
class WorkingSet:
    """The rows taken as equalities (`mask` and `index`, or None for all), and their projector."""

    mask: Tensor | None
    projector: Projector
    index: Tensor | None = None

    def take(self, per_row: Tensor) -> Tensor:
        return per_row if self.index is None else per_row[self.index]

    def nearest(self, target: Vector, values: Vector, damping: float = 0.0) -> "Projection":
        values = None if values is None else self.take(values)
        step, multipliers = self.projector.nearest(target, values, damping)
        if self.mask is not None and self.index is not None:
            multipliers = step.new_zeros(len(self.mask)).index_copy_(0, self.index, multipliers)
        return Projection(step, multipliers, self)


class Projection(NamedTuple):
    step: Tensor
    multipliers: Tensor
    working_set: WorkingSet


class Polyhedron:
    """The steps s for which c + G s is zero in the first rows and at most zero in the rest.

    G is `jacobian` with each row divided by its `scale`. Values and multipliers are in those units.
    """

    def __init__(
        self, jacobian: Operator, equalities: int, scale: Tensor, estimate: GramEstimate
    ) -> None:
        self.rows: Operator = Weighted(jacobian, 1 / scale)
        self.equalities, self.scale, self.estimate = equalities, scale, estimate
        self.precision, self.has_inequalities = epsilon(scale), equalities < jacobian.height
        self._stored, self._projectors = isinstance(jacobian, Dense), dict[bytes, Projector]()
        self._sparse = jacobian if isinstance(jacobian, Sparse) else None

    @cached_property
    def is_equality(self) -> Tensor:
        return self.rows.row_numbers() < self.equalities

    def violations(self, values: Tensor) -> Tensor:
        """What is violated of `values`: all of an equality, the positive part of an inequality."""
        return values.where(self.is_equality, values.relu()) if self.has_inequalities else values

    def working_set(self, active: Tensor | None = None) -> WorkingSet:
        """The equalities, and the inequalities marked in `active`."""
        mask = index = None
        if self.has_inequalities:
            mask = self.is_equality if active is None else self.is_equality | active
            index = mask.nonzero()[:, 0]
            if not self._stored:
                return WorkingSet(mask, self._factorise(index), index)
        key = b"" if mask is None else bytes(mask.tolist())
        if key not in self._projectors:
            if len(self._projectors) >= KEPT_PROJECTORS:
                del self._projectors[next(iter(self._projectors))]
            self._projectors[key] = self._factorise(index)
        return WorkingSet(mask, self._projectors[key], index)

    def _factorise(self, index: Tensor | None) -> Projector:
        rows, norms = self.rows, self.estimate.norms / self.scale
        if index is not None:
            rows, norms = Selected(rows, index), norms[index]
        if not rows.height:
            return WholeSpace(rows.support.size, rows.like)
        if self._sparse and self._sparse.matrix.factorised(index)[1]:
            return SparseProjector(self._sparse, index, self.scale)
        small = rows.height * rows.support.width <= SMALL_MATRIX and rows.height <= FEW_BINDING
        if self._stored or (small and not (self.estimate.trusted or shards.active())):
            return DenseProjector(rows.rows(), rows.support, self.precision)
        weights, inverse = (norms > 0) / nonzero(norms), self.estimate.inverse

        def precondition(vector: Tensor) -> Tensor:
            return weights * (weights * vector if inverse is None else inverse @ (weights * vector))

        return MatrixFreeProjector(rows, precondition, self.estimate.trusted)

    def project(
        self,
        target: Vector,
        values: Vector,
        damping: float = 0.0,
        candidates: Vector = None,
        guess: Vector = None,
    ) -> Projection:
        """The point of the polyhedron nearest to `target`, with its multipliers.

        Only inequalities among `candidates` count, and `guess` marks those expected to bind.
        This is Lawson and Hanson's method on the dual, except that all violated rows enter at
        once. At first all wrongly signed rows also leave at once, which is fast but could cycle.
        """
        if not self.has_inequalities:
            return self.working_set().nearest(target, values, damping)
        open_rows = ~self.is_equality if candidates is None else candidates & ~self.is_equality
        active = torch.zeros_like(open_rows) if guess is None else guess & open_rows
        dual, settled = torch.zeros_like(self.scale), None
        for count in range(min(FEWEST_ROUNDS + ROUNDS_A_ROW * self.rows.height, MOST_ROUNDS)):
            nearest = self.working_set(active).nearest(target, values, damping)
            step, multipliers, _ = nearest
            if (wrong := active & (multipliers < 0)).any():
                if count < BULK_ROUNDS:
                    dual = multipliers.clamp(min=0)
                else:
                    fractions = (dual / nonzero(dual - multipliers)).masked_fill(~wrong, 2)
                    least = self._least_in_each_block(fractions)
                    dual = dual.lerp(multipliers, least.clamp(max=1)).clamp(min=0)
                    wrong &= fractions == least
                active = active & ~wrong
                continue
            if count > BULK_ROUNDS and settled and torch.equal(dual, multipliers):
                break  # rounding has made a row enter and leave again
            settled, dual = nearest, multipliers
            size = shards.norm(step) + (0 if target is None else shards.norm(target))
            levels = self.rows.apply(step) if values is None else values + self.rows.apply(step)
            violated = open_rows & ~active & (levels > FEW_ROUNDINGS * self.precision * size)
            if not violated.any():
                break
            active = active | violated
        return settled or self.working_set().nearest(target, values, damping)

    def _least_in_each_block(self, per_row: Tensor) -> Tensor:
        """Blocks that share no weight are separate problems, and each loses a row in one round."""
        if self._sparse is None:
            return per_row.min()
        blocks = self._sparse.matrix.blocks
        return per_row.scatter_reduce(0, blocks, per_row, "amin", include_self=False)[blocks]
