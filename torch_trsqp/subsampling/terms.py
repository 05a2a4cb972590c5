"""The tensors that the closure returns, as terms of a least-squares problem."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import NamedTuple

from torch import Tensor

from ..autodiff.interception import Call, Calls
from ..problem import layout
from ..problem.mean_square import MeanSquare
from ..problem.outputs import Returned
from ..runtime.device import Readout

LOSS, EQUALITY, INEQUALITY = "loss", "equality", "inequality"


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
