"""How the constraint Jacobian is stored, and how its rows are scaled."""

import warnings
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import torch
from torch import Tensor

from ..linalg import projectors
from ..linalg.operators import Composed, Dense, Operator
from ..linalg.polyhedron import SMALL_MATRIX, Polyhedron
from ..linalg.projectors import GramEstimate, probed_norms
from ..linalg.rounding import SINGLE, fixed_generator, nonzero
from ..linalg.sparse import Sparse, SparseMatrix
from ..problem.iterate import Iterate
from ..runtime import shards
from ..runtime.change import OTHER_CONSTRAINTS, OTHER_PROBLEM, Change, Part
from ..runtime.device import MATRIX_BYTES, rows_within
from ..runtime.optional import scipy
from .model import Constraints

FEW_ROWS = 4  # storing these costs no more than the products of one projection
TINY_MATRIX = SMALL_MATRIX // 64  # entries that are worth storing for a few solves
MOST_STORED_ROWS = 2048  # beyond this, the SVD's cubic cost outweighs conjugate gradients
MOST_STORED_INEQUALITIES = 256  # beyond this, rows are computed when they become active
GRAM_LIFETIME = 50  # steps. Corrections make up for its age, and a rejection ends it early.
OTHER_UNITS = 100  # a changed problem's row whose norm is so many times off gets a new scale
FEASIBLE = 0.75  # the power of ε that counts as zero: a quarter of the digits may be rounding
GOAL_SHARE = 0.25  # of that is aimed for, so that the next evaluation is within it too
_WITHOUT_SCIPY = (
    "The constraints have a large sparse Jacobian, which needs SciPy 1.12 or later to be met "
    "exactly and quickly. Install it, as the extra torch_trsqp[sparse] does."
)


class Tolerances(NamedTuple):
    """The violation that corrections aim for, and the most that counts as feasible."""

    goal: Tensor
    allowed: Tensor

    @classmethod
    def of(
        cls, point: Iterate, norms: Tensor, chosen: float | None, length: Tensor, unit: Tensor
    ) -> Self:
        """For rows of these `norms` on weights of this `length`, unless the user's is looser."""
        # Absolute for a constraint in large units, and relative for one in small units.
        wanted = point.constraint_precision**FEASIBLE * nonzero(unit).clamp(max=1)
        rounding = 2 * point.constraint_precision * length * norms
        return cls(GOAL_SHARE * wanted, wanted.maximum(rounding).clamp(min=chosen or 0))


def own_norms(point: Iterate) -> Tensor:
    """Roughly the rows' norms, as they would be if no group had a shorter step."""
    jacobian, rates = point.constraint_jacobian, point.problem.parameters.rates
    generator = fixed_generator(point.position)
    jacobian = Composed(jacobian, rates.inverse().times) if rates else jacobian
    return probed_norms(jacobian, generator).norms


class Linearization(NamedTuple):
    """The constraints in the user's units."""

    values: Tensor
    jacobian: Operator
    estimate: GramEstimate
    noisy: Tensor | None = None

    def scaled(self, point: Iterate, known: Tensor | None, tolerance: float | None) -> Constraints:
        """Divide each row by its `known` scale, if it has one."""
        norms = self.estimate.norms
        scale = torch.ones_like(norms) if known is None else nonzero(known)
        unit = norms if known is None else scale
        if point.problem.parameters.rates and len(norms):
            unit = norms = own_norms(point)
        goal, allowed = Tolerances.of(point, norms, tolerance, point.length, unit)
        rows = Polyhedron(self.jacobian, point.equalities, scale, self.estimate)
        return Constraints(rows, self.values / scale, goal / scale, allowed / scale, self.noisy)


@dataclass(frozen=True)
class JacobianMemory(Part):
    """The largest norm that each row has had, and a Gram estimate with its `uses` left.

    The norms are `doubted` from a change of the problem until they are next measured. A Jacobian
    that is too large to store at once is either found to be `sparse`, or else is `dense`.
    """

    reset_by = OTHER_CONSTRAINTS

    scale: Tensor | None = None
    gram: GramEstimate | None = None
    uses: int = 0
    doubted: bool = False
    sparse: SparseMatrix | None = None
    dense: bool = False

    def after(self, change: Change) -> "JacobianMemory":
        memory = super().after(change)
        if not change & OTHER_PROBLEM:
            return memory
        return JacobianMemory(memory.scale, doubted=True, sparse=memory.sparse)

    def linearize(
        self, point: Iterate, cheap: bool, generator: torch.Generator
    ) -> tuple[Self, Linearization]:
        """If `cheap`, the step makes few solves, so an old factorisation may serve."""
        values, jacobian = point.values.constraints, point.constraint_jacobian
        if cheap and self.gram and self.uses:
            return replace(self, uses=self.uses - 1), Linearization(values, jacobian, self.gram)
        storable, small = _storage(jacobian, point.equalities, cheap)
        only_equalities, memory, estimate = cheap and not point.has_inequalities, self, None
        if not (small or self.sparse):
            estimate = projectors.orthogonal_rows(jacobian, generator)
            if estimate is None and only_equalities:
                estimate = projectors.repeated_rows(jacobian, generator)
        unreadable = point.constraint_precision > SINGLE or shards.active()
        if not (small or estimate or self.dense or unreadable):
            sparse = SparseMatrix.of(jacobian, self.sparse, point.constraint_precision)
            if sparse and not scipy():
                sparse = None
                if not storable:
                    warnings.warn(_WITHOUT_SCIPY, stacklevel=2)
            memory = replace(self, gram=None, uses=0, sparse=sparse, dense=sparse is None)
            if sparse:
                estimate = GramEstimate(sparse.norms)
                return memory, Linearization(values, Sparse(sparse, jacobian.support), estimate)
        if not (small or estimate or storable):
            estimate = probed_norms(jacobian, generator)
        elif not (small or estimate) and only_equalities:
            estimate = projectors.factorised(jacobian)
        if estimate is None:
            jacobian = jacobian.stored()
            estimate = GramEstimate(jacobian.matrix.norm(dim=1))
        gram = estimate if cheap and not isinstance(jacobian, Dense) else None
        memory = replace(memory, gram=gram, uses=GRAM_LIFETIME - 1 if gram else 0)
        return memory, Linearization(values, jacobian, estimate)

    def without_gram(self) -> "JacobianMemory":
        return replace(self, gram=None, uses=0, doubted=False)

    def rescaled(self, norms: Tensor, frozen: bool) -> "JacobianMemory":
        """Scales only grow, as in MINPACK, so the merit function settles.

        The stabilized method's multipliers need them `frozen`.
        """
        if (old := self.scale) is not None:
            if self.doubted:
                old = old.where((norms < OTHER_UNITS * old) & (old < OTHER_UNITS * norms), norms)
            norms = old.where(old > 0, norms) if frozen else norms.maximum(old)
        return replace(self, scale=norms, doubted=False)


def _storage(jacobian: Operator, equalities: int, cheap: bool) -> tuple[bool, bool]:
    """Whether it can be stored as a dense matrix, and whether nothing else is worth trying."""
    if shards.active():
        return False, False
    height, width = jacobian.height, jacobian.support.width
    affordable = min(MOST_STORED_ROWS, rows_within(MATRIX_BYTES, width, jacobian.like))
    storable = height <= affordable and height - equalities <= MOST_STORED_INEQUALITIES
    small = height <= FEW_ROWS or height * width <= (TINY_MATRIX if cheap else SMALL_MATRIX)
    return storable, storable and small
