"""Reading the values and the Jacobian of chosen rows, on all ranks together."""

import math
from collections.abc import Sequence
from functools import partial
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..autodiff.interception import Call, Calls
from ..linalg.outer_rows import Layers, Outer, OuterRows
from ..problem.batch import Piece
from ..problem.iterate import CHANGED_SHAPE
from ..problem.layout import Layout
from ..problem.outputs import MeanSquare, freed
from ..problem.problem import Problem
from ..runtime.internals import graph_clock, tree_map_only
from .terms import (
    INEQUALITY,
    LOSS,
    LocalRows,
    Picks,
    Term,
    blocks_of,
    identified,
    joined,
    read_call,
    read_plain,
    scaled,
)


class Reading(NamedTuple):
    """`values` has a tensor for each term, or none if the terms were not the expected ones.

    `constant` is the rest of the loss.
    """

    terms: tuple[Term, ...]
    values: list[Tensor]
    slots: tuple[Layout, ...] = ()
    constant: float = 0.0
    dtype: torch.dtype = torch.float64
    jacobian: OuterRows | None = None


class _Local(NamedTuple):
    """What one rank found. It has no `parts` unless the terms were the expected ones."""

    terms: list[Term]
    slots: tuple[Layout, ...] = ()
    constant: float = 0.0
    dtype: torch.dtype = torch.float64
    parts: Sequence[LocalRows] = ()


class RowSource:
    """Calls the closure on one piece of data, from which it expects `terms`."""

    def __init__(self, problem: Problem, piece: Piece, terms: Sequence[Term]) -> None:
        self.terms, self._problem, self._piece = terms, problem, piece
        self._parameters, self._ranks = problem.parameters, problem.ranks

    def values(self, picks: Sequence[Picks], step: Tensor | None = None) -> list[Tensor]:
        """Where the weights stand, or `step` away. They may be NaN."""
        if not (values := self._read(picks, False, False, step).values):
            raise ValueError(CHANGED_SHAPE)
        return values

    def read(self, picks: Sequence[Picks], derive: bool) -> Reading:
        """With the fingerprints of the terms."""
        return self._read(picks, derive, True, None)

    def _read(
        self, picks: Sequence[Picks], derive: bool, identify: bool, step: Tensor | None
    ) -> Reading:
        local = [self._own(*pair) for pair in zip(self.terms, picks, strict=True)]
        wanted = {term.call: own for term, own in zip(self.terms, local, strict=True)}
        parts: dict[int, LocalRows] = {}

        def some_rows(call: Call) -> Tensor | None:
            if call.number not in wanted:
                return None
            rows, parts[call.number] = read_call(
                call, wanted[call.number], self._parameters, derive
            )
            return rows

        def call() -> _Local:
            calls = Calls(self._parameters, some_rows)
            with calls.intercepted():
                return self._call(calls, parts, local, derive, identify)

        if step is None:
            own, inside = call(), True
        else:
            own, inside = self._problem.tried(call, self._parameters.moved(step))
        if not inside:
            own = own._replace(parts=[scaled(part, math.nan) for part in own.parts])
        everyone = [own]
        spans, position = self._parameters.spans, self._parameters.position
        if self._ranks.size > 1:
            everyone = _moved(self._ranks.share(_moved(everyone[0], "cpu")), position.device)
        terms = joined([found.terms for found in everyone])
        if not (terms and all(found.parts for found in everyone)):
            return Reading(terms, [])
        by_term = zip(*(found.parts for found in everyone), strict=True)
        pooled = list(map(self._pool, terms, picks, by_term))
        runs = [rows for part in pooled for rows in part.factors]
        return Reading(
            terms,
            [part.values for part in pooled],
            everyone[0].slots,
            fmean(found.constant for found in everyone),
            everyone[0].dtype,
            OuterRows(runs, spans, position) if derive else None,
        )

    def _call(
        self,
        calls: Calls,
        read: dict[int, LocalRows],
        local: list[Picks],
        derive: bool,
        identify: bool,
    ) -> _Local:
        """Call the closure, which fills `read`. What it returns does not outlive this method."""
        is_stale = partial(self._problem.is_stale, self._piece, graph_clock())
        rank = self._ranks.index
        returned = self._problem.call(self._piece)
        blocks = blocks_of(returned, calls)
        terms = identified(blocks) if identify else [block.term() for block in blocks]
        expected = [(t.form, t.counts[rank if t.role == LOSS else 0]) for t in self.terms]
        if [(term.form, term.points) for term in terms] != expected:
            return _Local(terms)
        parts = []
        for block, picks in zip(blocks, local, strict=True):
            if block.call:
                part = read.get(block.call.number)
            else:
                part = read_plain(block, picks, self._parameters, is_stale, derive)
            if part is None:
                return _Local([])
            if block.role == INEQUALITY:
                part = part._replace(values=freed(part.values))
            # Ranks average the loss, which is a sum of squares, and the constraints themselves.
            parts.append(
                scaled(part, block.scale * self._ranks.size ** (-0.5 if block.role == LOSS else -1))
            )
        assert isinstance(returned.loss, MeanSquare)
        dtype = blocks[0].tensor.dtype.to_real()
        return _Local(terms, returned.slots, float(returned.loss.rest), dtype, parts)

    def _places(self, term: Term, picks: Picks, rank: int) -> Tensor:
        """Which of `picks` are on `rank`."""
        if len(term.counts) == 1:
            return torch.arange(len(picks.points), device=picks.points.device)
        points = picks.points - sum(term.counts[:rank])
        return ((points >= 0) & (points < term.counts[rank])).nonzero()[:, 0]

    def _own(self, term: Term, picks: Picks) -> Picks:
        if len(term.counts) == 1:
            return picks
        rank = self._ranks.index
        places = self._places(term, picks, rank)
        columns = None if picks.columns is None else picks.columns[places]
        return Picks(picks.points[places] - sum(term.counts[:rank]), columns)

    def _pool(self, term: Term, picks: Picks, parts: Sequence[LocalRows]) -> LocalRows:
        """The sum over the ranks, each with zeros in the rows that it does not have."""
        if len(parts) == 1:
            return parts[0]
        height = len(picks.points)

        def placed(rows: Tensor, places: Tensor) -> Tensor:
            return rows.new_zeros(height, *rows.shape[1:]).index_copy_(0, places, rows)

        values: list[Tensor] = []
        factors: Layers = {}
        for rank, part in enumerate(parts):
            places = self._places(term, picks, rank)
            values.append(placed(part.values, places))
            for length, block in part.factors:
                for number, outer in block.items():
                    spread = Outer(*(placed(factor, places[:length]) for factor in outer))
                    factors[number] = factors[number].plus(spread) if number in factors else spread
                places = places[length:]
        return LocalRows(torch.stack(values).sum(0), [(height, factors)] if height else [])


def _moved(tree: Any, device: Any) -> Any:
    return tree_map_only(Tensor, lambda tensor: tensor.to(device), tree)
