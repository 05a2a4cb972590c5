"""The tensors that the closure returns, as terms of a least-squares problem."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff.graph_facts import GraphFacts, inspect_graph
from ..autodiff.interception import Call, Calls, ordinary
from ..autodiff.parameters import Parameters, as_real
from ..autodiff.per_point import CHUNK_POINTS, CPU_CHUNK, run
from ..autodiff.point_jacobian import PointWeights
from ..autodiff.products import AutogradJacobian
from ..linalg.outer_rows import Layers, Outer
from ..problem import layout
from ..problem.outputs import MeanSquare, Returned
from ..runtime.device import Readout, rows_of

LOSS, EQUALITY, INEQUALITY = "loss", "equality", "inequality"
Staleness = Callable[[GraphFacts], bool]


@dataclass(frozen=True)
class Term:
    """A tensor with `columns` rows at each of its points. In a plain one, each row is a point."""

    role: str
    call: int | None  # the number of the `per_point` call behind it
    columns: int
    counts: tuple[int, ...]  # its points on each rank. Ranks average a constraint, so that has one.
    fingerprint: tuple[float, ...] = ()  # changes when the points do

    @property
    def points(self) -> int:
        return sum(self.counts)

    @property
    def rows(self) -> int:
        return self.points * self.columns

    @property
    def form(self) -> tuple[str, int | None, int]:
        return self.role, self.call, self.columns


class Block(NamedTuple):
    """One rank's part of a term. The loss is the sum of the squares of `scale` × `tensor`."""

    role: str
    name: str
    tensor: Tensor
    scale: float
    call: Call | None

    def term(self) -> Term:
        rows = _rows(self.tensor)
        if self.call is None:
            return Term(self.role, None, 1, (rows,))
        return Term(self.role, self.call.number, rows // self.call.count, (self.call.count,))


def identified(blocks: Sequence[Block]) -> list[Term]:
    """Their terms, with fingerprints."""
    readouts = [b.call and Readout(*b.call.fingerprint().nan_to_num()) for b in blocks]
    marks = [tuple(readout.numbers) if readout else () for readout in readouts]
    return [replace(b.term(), fingerprint=mark) for b, mark in zip(blocks, marks, strict=True)]


def _rows(tensor: Tensor) -> int:
    return tensor.numel() * (2 if tensor.is_complex() else 1)


def blocks_of(returned: Returned, calls: Calls) -> list[Block]:
    """The loss's blocks and then the constraints', or none unless the loss is all squares."""
    loss = returned.loss
    if not isinstance(loss, MeanSquare) or getattr(loss.rest, "requires_grad", False):
        return []
    found = [(LOSS, "the loss", part, weight**0.5) for weight, part in loss.squares]
    equalities = layout.size(returned.slots[0]) if returned.slots else 0
    ends = accumulate(_rows(tensor) for _, tensor in returned.constraints)
    for (name, tensor), end in zip(returned.constraints, ends, strict=True):
        found.append((EQUALITY if end <= equalities else INEQUALITY, name, tensor, 1.0))
    blocks: list[Block] = []
    for role, name, tensor, scale in found:
        repeated = any(tensor is block.tensor for block in blocks)
        blocks.append(Block(role, name, tensor, scale, None if repeated else calls.behind(tensor)))
    return blocks


def joined(by_rank: Sequence[Sequence[Term]]) -> tuple[Term, ...]:
    """The terms of all ranks together, or none if the ranks disagree on their form."""
    shapes = [[(t.form, t.role == LOSS or t.counts) for t in terms] for terms in by_rank]
    if any(shape != shapes[0] for shape in shapes):
        return ()
    terms = []
    for parts in zip(*by_rank, strict=True):
        counts = tuple(part.points for part in (parts if parts[0].role == LOSS else parts[:1]))
        marks = tuple(mark for part in parts for mark in part.fingerprint)
        terms.append(replace(parts[0], counts=counts, fingerprint=marks))
    return tuple(terms)


class Picks(NamedTuple):
    """Rows of one term: a column at each of `points`, or all columns if that is None."""

    points: Tensor
    columns: Tensor | None = None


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


def read_call(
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
            weights = PointWeights(parameters, len(chunk))
            with weights.installed(call.model):
                rows = run(call.function, call.model, rows_of(call.tensors, chunk))
            picked = _picked(_table(rows), columns)
            values.append(picked.detach().to(parameters.dtype))
            layers = weights.factors(picked).items()
            factors.append((len(chunk), {number: layer.compressed() for number, layer in layers}))
        return rows, LocalRows(torch.cat(values), factors)
    chunks = _chunks(points if len(points) else points.new_zeros(1))  # one gives the shape
    pieces = (run(call.function, call.model, rows_of(call.tensors, chunk)) for chunk in chunks)
    rows = torch.cat([piece.detach() for piece in pieces])
    table = _table(rows).to(parameters.dtype)[: len(points)]
    return rows, LocalRows(table if picks.columns is None else _picked(table, picks.columns), [])


def _chunks(index: Tensor) -> tuple[Tensor, ...]:
    return index.tensor_split(-(-len(index) // (CPU_CHUNK if index.is_cpu else CHUNK_POINTS)))


def _table(rows: Tensor) -> Tensor:
    return as_real(rows).reshape(len(rows), -1)


def _picked(table: Tensor, columns: Tensor) -> Tensor:
    return table.gather(1, columns[:, None] % table.shape[1])[:, 0]


def read_plain(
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
        if parameter.dim() == 2:
            units = torch.eye(len(parameter), dtype=rows.dtype, device=rows.device)
            matrices = piece.unflatten(1, parameter.shape)
            factors[number] = Outer(units.expand(len(rows), -1, -1), matrices).compressed()
    return LocalRows(values, [(len(values), factors)])
