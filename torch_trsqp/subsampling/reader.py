"""Reading the values and the Jacobian of chosen rows, on all ranks together."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from statistics import fmean
from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff.fused_layers import ByRows
from ..autodiff.graph_facts import GraphFacts, inspect_graph
from ..autodiff.interception import Call, Calls, ordinary
from ..autodiff.ownership import Ownership
from ..autodiff.parameters import Parameters, as_real
from ..autodiff.per_point import CHUNK_POINTS, CPU_CHUNK
from ..autodiff.point_gradients import point_gradients
from ..autodiff.products import AutogradJacobian
from ..linalg.outer_rows import Layers, Outer
from ..problem.batch import Piece
from ..problem.iterate import CHANGED_SHAPE
from ..problem.layout import Slots
from ..problem.mean_square import MeanSquare
from ..problem.outputs import freed
from ..problem.problem import Problem
from ..runtime.device import MATRIX_BYTES, rows_within
from ..runtime.internals import graph_clock, tree_map_only
from .terms import INEQUALITY, LOSS, Block, Picks, Term, blocks_of, identified, joined

Staleness = Callable[[GraphFacts], bool]
PartOf = Callable[[Block, Picks], "LocalRows | None"]


class LocalRows(NamedTuple):
    """What one rank found of one term. The factors come in runs of rows."""

    values: Tensor
    factors: list[tuple[int, Layers]]

    def scaled(self, scale: float) -> "LocalRows":
        if scale == 1:
            return self
        factors = [
            (height, {n: Outer(scale * left, right) for n, (left, right) in layers.items()})
            for height, layers in self.factors
        ]
        return LocalRows(scale * self.values, factors)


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

    def at_zero(self, picks: Sequence[Picks]) -> list[Tensor]:
        """With all weights zero. No step leads there, so an error is not held against the step."""
        values = self._read(picks, False, False, -self._parameters.position, probe=True).values
        return values or [self._parameters.position.new_zeros(len(own.points)) for own in picks]

    def read(self, picks: Sequence[Picks], derive: bool) -> Reading:
        """With the fingerprints of the terms."""
        return self._read(picks, derive, True, None)

    def _read(
        self,
        picks: Sequence[Picks],
        derive: bool,
        identify: bool,
        step: Tensor | None,
        probe: bool = False,
    ) -> Reading:
        local = list(map(self._local, self.terms, picks))
        read = partial(self._read_locally, local, derive, identify)
        tried = self._problem.probed if probe else self._problem.tried
        own, inside = (read(), True) if step is None else tried(read, self._parameters.moved(step))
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
        pooled = list(map(self._pool, terms, picks, by_term))
        constant = fmean(reading.constant for reading in everyone)
        return everyone[0]._replace(terms=terms, parts=pooled, constant=constant)

    def _read_locally(self, local: list[Picks], derive: bool, identify: bool) -> Reading:
        wanted = {term.call: picks for term, picks in zip(self.terms, local, strict=True)}
        read: dict[int, LocalRows] = {}

        def some_rows(call: Call) -> Tensor | None:
            if (picks := wanted.get(call.number)) is None:
                return None
            rows, read[call.number] = _read_call(call, picks, self._parameters, derive)
            return rows

        def part_of(block: Block, picks: Picks) -> LocalRows | None:
            if block.call:
                return read.get(block.call.number)
            return _read_plain(block, picks, self._parameters, is_stale, derive)

        is_stale = partial(self._problem.is_stale, self._piece, graph_clock())
        with (calls := Calls(self._parameters, some_rows)).intercepted():
            return self._call(calls, local, part_of, identify)

    def _call(self, calls: Calls, local: list[Picks], part_of: PartOf, identify: bool) -> Reading:
        """What the closure returns does not outlive this method."""
        returned, rank = self._problem.call(self._piece), self._ranks.index
        blocks, parts = blocks_of(returned, calls), []
        terms = tuple(identified(blocks) if identify else map(Block.term, blocks))
        expected = [(t.form, t.counts[rank if t.role == LOSS else 0]) for t in self.terms]
        if [(term.form, term.points) for term in terms] != expected:
            return Reading(terms)
        for block, part in zip(blocks, map(part_of, blocks, local), strict=True):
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

    def _local(self, term: Term, picks: Picks) -> Picks:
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
                    both = [factors[number], spread] if number in factors else [spread]
                    factors[number] = Outer.total(both).compressed()
                places = places[length:]
        return LocalRows(torch.stack(values).sum(0), [(height, factors)] if height else [])


def _read_call(
    call: Call, picks: Picks, parameters: Parameters, derive: bool
) -> tuple[Tensor, LocalRows]:
    """Some rows as the function returned them, and the part.

    Picks out of range wrap around: only the closure's result can show that a term has changed.
    """
    points = picks.points % call.count
    if derive and len(points):  # a point comes once for each of its rows, to get its own gradient
        assert picks.columns is not None
        values, factors = [], []
        for chunk, columns in zip(_chunks(points), _chunks(picks.columns), strict=True):
            with ByRows():
                rows = call.at(chunk)
            picked = _picked(_table(rows), columns)
            values.append(picked.detach().to(parameters.dtype))
            layers = point_gradients(Ownership(picked, parameters), parameters).items()
            factors.append((len(chunk), {number: layer.compressed() for number, layer in layers}))
        return rows, LocalRows(torch.cat(values), factors)
    chunks = _chunks(points if len(points) else points.new_zeros(1))  # one gives the shape
    rows = torch.cat([call.at(chunk).detach() for chunk in chunks])
    table = _table(rows).to(parameters.dtype)[: len(points)]
    return rows, LocalRows(table if picks.columns is None else _picked(table, picks.columns), [])


def _chunks(index: Tensor) -> tuple[Tensor, ...]:
    return index.tensor_split(-(-len(index) // (CPU_CHUNK if index.is_cpu else CHUNK_POINTS)))


def _table(rows: Tensor) -> Tensor:
    return as_real(rows).reshape(len(rows), -1)


def _picked(table: Tensor, columns: Tensor) -> Tensor:
    return table.gather(1, columns[:, None] % table.shape[1])[:, 0]


def _read_plain(
    block: Block, picks: Picks, parameters: Parameters, is_stale: Staleness, derive: bool
) -> LocalRows | None:
    """None if the tensor cannot follow the weights, which a step on all rows will explain."""
    tensor = ordinary(block.tensor)
    values = as_real(tensor.detach()).reshape(-1)[picks.points].to(parameters.dtype)
    if not (derive and len(values)):
        return LocalRows(values[:, None] if picks.columns is None else values, [])
    facts = inspect_graph([tensor], parameters)
    if not tensor.requires_grad or is_stale(facts):
        return None
    subset, factors = parameters.subset(facts.reached), {}
    rows = AutogradJacobian([tensor], subset, reentrant=facts.reentrant).rows(picks.points)
    pieces = rows.split([parameter.numel() for parameter in subset.tensors] or [0], 1)
    for number, piece in zip(sorted(facts.reached), pieces, strict=False):
        parameter, factors[number] = parameters.tensors[number], Outer.of(piece)
        if parameter.dim() == 2 and len(parameter) <= rows_within(
            MATRIX_BYTES, len(parameter), rows
        ):
            units = torch.eye(len(parameter), dtype=rows.dtype, device=rows.device)
            matrices = piece.unflatten(1, parameter.shape)
            factors[number] = Outer(units.expand(len(rows), -1, -1), matrices).compressed()
    return LocalRows(values, [(len(values), factors)])
