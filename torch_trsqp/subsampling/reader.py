"""Reading the values and the Jacobian of chosen rows, on all ranks together."""

import math
from collections.abc import Sequence
from functools import partial
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff.interception import Call, Calls
from ..linalg.outer_rows import Layers, Outer
from ..problem.batch import Piece
from ..problem.iterate import CHANGED_SHAPE
from ..problem.layout import Slots
from ..problem.outputs import MeanSquare, freed
from ..problem.problem import Problem
from ..runtime.internals import graph_clock, tree_map_only
from .terms import (
    INEQUALITY,
    LOSS,
    Block,
    LocalRows,
    Picks,
    Term,
    blocks_of,
    identified,
    joined,
    read_call,
    read_plain,
)


class Reading(NamedTuple):
    """It has no `parts` unless the terms were the expected ones."""

    terms: tuple[Term, ...]
    parts: Sequence[LocalRows] = ()
    slots: Slots = ()
    constant: float = 0.0  # the rest of the loss
    dtype: torch.dtype = torch.float64

    @property
    def values(self) -> list[Tensor]:
        return [part.values for part in self.parts]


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

        def call() -> Reading:
            calls = Calls(self._parameters, some_rows)
            with calls.intercepted():
                return self._call(calls, parts, local, derive, identify)

        def some_rows(call: Call) -> Tensor | None:
            if call.number not in wanted:
                return None
            rows, parts[call.number] = read_call(
                call, wanted[call.number], self._parameters, derive
            )
            return rows

        wanted = {term.call: own for term, own in zip(self.terms, local, strict=True)}
        parts: dict[int, LocalRows] = {}
        if step is None:
            own, inside = call(), True
        else:
            own, inside = self._problem.tried(call, self._parameters.moved(step))
        if not inside:
            own = own._replace(parts=[part.scaled(math.nan) for part in own.parts])
        if self._ranks.size == 1:
            return own
        shared = self._ranks.share(tree_map_only(Tensor, Tensor.cpu, own))
        everyone = tree_map_only(Tensor, lambda t: t.to(self._parameters.position.device), shared)
        terms = joined([reading.terms for reading in everyone])
        if not (terms and all(reading.parts for reading in everyone)):
            return Reading(terms)
        by_term = zip(*(reading.parts for reading in everyone), strict=True)
        pooled, constant = (
            list(map(self._pool, terms, picks, by_term)),
            fmean(r.constant for r in everyone),
        )
        return everyone[0]._replace(terms=terms, parts=pooled, constant=constant)

    def _call(
        self,
        calls: Calls,
        read: dict[int, LocalRows],
        local: list[Picks],
        derive: bool,
        identify: bool,
    ) -> Reading:
        """Call the closure, which fills `read`. What it returns does not outlive this method."""
        is_stale, rank = (
            partial(self._problem.is_stale, self._piece, graph_clock()),
            self._ranks.index,
        )
        returned = self._problem.call(self._piece)
        blocks, parts = blocks_of(returned, calls), []
        terms = tuple(identified(blocks) if identify else map(Block.term, blocks))
        expected = [(t.form, t.counts[rank if t.role == LOSS else 0]) for t in self.terms]
        if [(term.form, term.points) for term in terms] != expected:
            return Reading(terms)
        for block, picks in zip(blocks, local, strict=True):
            if block.call:
                part = read.get(block.call.number)
            else:
                part = read_plain(block, picks, self._parameters, is_stale, derive)
            if part is None:
                return Reading(())
            if block.role == INEQUALITY:
                part = part._replace(values=freed(part.values))
            # Ranks average the loss, which is a sum of squares, and the constraints themselves.
            share = self._ranks.size ** (-0.5 if block.role == LOSS else -1)
            parts.append(part.scaled(block.scale * share))
        assert isinstance(returned.loss, MeanSquare)
        dtype = blocks[0].tensor.dtype.to_real()
        return Reading(terms, parts, returned.slots, float(returned.loss.rest), dtype)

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
