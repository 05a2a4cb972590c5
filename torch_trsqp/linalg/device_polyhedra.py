"""The projections of `Polyhedron` for a device, where each round of its search would be a wait."""

from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from .faces import Decomposition, DenseFace, Face, MatrixFreeFace, WholeSpace
from .fixed_rounds import multipliers_of
from .forecast import holds, hope
from .gram_estimate import GramEstimate
from .host import nonzero
from .operators import Dense, Operator, gram
from .polyhedron import Polyhedron, Projection, Request, WorkingSet
from .reduction import Reduction
from .transfer import Readout


def kind_for(jacobian: Operator, equalities: int, estimate: GramEstimate) -> type[Polyhedron]:
    if jacobian.like.is_cpu or equalities == jacobian.height:
        return Polyhedron
    if isinstance(jacobian, Dense):
        return ByTheHost
    return Orthogonal if estimate.trusted else Polyhedron


class ByTheHost(Polyhedron):
    """Stored rows, whose working sets a small twin on the host searches and factorises."""

    @cached_property
    def _reduction(self) -> Reduction:
        return Reduction(self.rows.rows())

    @cached_property
    def _twin(self) -> Polyhedron:
        rows = self._reduction.rows
        ones, estimate = rows.new_ones(len(rows)), GramEstimate(rows.norm(dim=1))
        return Polyhedron(Dense(rows), self.equalities, ones, estimate, self.precision, {})

    @cached_property
    def _kernel(self) -> Tensor:
        return gram(self.rows.rows())

    def holding(self, held: Tensor | None) -> Callable[[], WorkingSet]:
        if held is None:
            return lambda: self._listed(self._twin.is_equality)
        return super().holding(held)

    def _factorise(self, index: Tensor | None) -> Face:
        assert index is not None
        if not len(index):
            return WholeSpace(self.rows.support.size, self.scale)
        decomposition = Decomposition.by_the_host(self._reduction, index, self.scale.device)
        return DenseFace(decomposition, self.rows.support, self.precision)

    def projecting(self, request: Request) -> Callable[[], Projection]:
        target, offsets, damping, candidates, guess = request
        reduction, take = self._reduction, self.rows.support.take
        sent = [None if target is None else reduction.reduced(take(target), target.norm())]
        sent += [None if own is None else Readout(own) for own in (offsets, candidates, guess)]

        def answer() -> Projection:
            aim, levels, near, held = (None if own is None else own.tensor for own in sent)
            found = self._twin.project(aim, levels, damping=damping, candidates=near, guess=held)
            assert found.working_set.mask is not None
            return self._listed(found.working_set.mask).nearest(target, offsets, damping)

        return answer

    def nearest(self, request: Request) -> Tensor:
        projected, (target, offsets, damping, candidates, guess) = self.projecting(request), request
        if target is None or guess is None or damping:
            return projected().step
        levels = self.rows.apply(target) + (0 if offsets is None else offsets)
        kinds = self.is_equality, self._open(candidates)
        multipliers, found = multipliers_of(self._kernel, levels, *kinds, guess)
        verdict = Readout(found)
        if hope("projection", lambda: bool(verdict.tensor)):
            return target - self.rows.apply_transpose(multipliers)
        return projected().step


class Orthogonal(Polyhedron):
    """Rows such as bounds, which need neither a list nor a search, as none moves another."""

    def holding(self, held: Tensor | None) -> Callable[[], WorkingSet]:
        mask = self.is_equality if held is None else self.is_equality | held

        def masked() -> WorkingSet:
            if not holds("held rows", mask.any()):
                return WorkingSet(
                    mask, WholeSpace(self.rows.support.size, self.scale), mask[:0].long()
                )
            return self._masked(mask)

        return masked

    def _masked(self, mask: Tensor) -> WorkingSet:
        norms = self.estimate.norms / self.scale
        weights = (mask & (norms > 0)) / nonzero(norms).square()
        return WorkingSet(mask, MatrixFreeFace(self.rows, weights.mul, trusted=True))

    def _search(self, request: Request) -> Projection:
        target, offsets, _, candidates, guess = request
        open_rows = self._open(candidates)
        held = torch.zeros_like(open_rows) if guess is None else guess & open_rows
        found = self._masked(self.is_equality | held).nearest(target, offsets)
        violated = open_rows & self._violated(found.step, target, offsets)
        held = held & (found.multipliers >= 0) | ~held & violated
        return self.working_set(held).nearest(target, offsets)
