"""Finding the weight matrices in the flat vector, and those that can be worked on together."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime import shards
from ..runtime.internals import copy_each_

# The sides that get a full factor add up to at most the first number, which bounds memory and the
# cubic cost. A side that is so many times the other gains too little rank from each gradient.
DENSE_SIDES, MOST_ASPECT = 512, 16
STACKED = 2**20  # entries. A stack is a copy, which for larger matrices costs more than it saves.
Sides = tuple[int, int]


class Stack(NamedTuple):
    """Matrices with the same `sides`, and the `shapes` of their parameters."""

    sides: Sides
    spans: list[slice]
    shapes: list[torch.Size]

    @property
    def dense(self) -> tuple[bool, bool]:
        """Which sides get a full factor."""
        (rows, columns), (short, long) = self.sides, sorted(self.sides)
        both = short + long <= DENSE_SIDES and long <= MOST_ASPECT * short
        one = short <= DENSE_SIDES
        return both or (one and rows <= columns), both or (one and rows > columns)

    def of(self, vector: Tensor) -> Tensor:
        """One matrix is a view. More are a copy, and so are sharded ones, which come whole."""
        pieces = [vector[span] for span in self.spans]
        if shards.active():
            return shards.joined(pieces, self.shapes).view(-1, *self.sides)
        return (torch.cat(pieces) if len(pieces) > 1 else pieces[0]).view(-1, *self.sides)

    def put_(self, vector: Tensor, matrices: Tensor) -> None:
        """Once those that `of` gave have been changed in place."""
        if len(self.spans) > 1 or shards.active():
            pairs = zip(matrices.flatten(1), self.shapes, strict=True)
            own = [whole[shards.span_of(shape, *shards.place())] for whole, shape in pairs]
            copy_each_([vector[span] for span in self.spans], own)


class Plan(NamedTuple):
    stacks: list[Stack]
    vectors: list[slice]
    in_matrices: int  # the number of such weights


def stacked(sides: Sequence[Sides]) -> list[list[int]]:
    """The numbers of each stack's matrices. A checkpoint has the factors in this order."""
    groups, latest = [], dict[Sides, list[int]]()
    for number, own in enumerate(sides):
        if own not in latest or (len(latest[own]) + 1) * math.prod(own) > STACKED:
            groups.append(group := list[int]())
            latest[own] = group
        latest[own].append(number)
    return groups


def is_matrix(shape: Sequence[int]) -> bool:
    return sum(length > 1 for length in shape) > 1 and all(shape)


def plan_of(shapes: Sequence[torch.Size]) -> Plan:
    """For the whole parameters' `shapes`. A convolution is a matrix with a row for each filter."""
    return _plan(tuple(shapes), shards.place())


@cache
def _plan(shapes: tuple[torch.Size, ...], place: tuple[int, int]) -> Plan:
    matrices: list[tuple[Sides, slice, torch.Size]] = []
    vectors, start = list[slice](), 0
    for shape in shapes:
        own = shards.span_of(shape, *place)
        span, start = slice(start, start + own.stop - own.start), start + own.stop - own.start
        if is_matrix(shape):
            rows = next(length for length in shape if length > 1)
            matrices.append(((rows, shape.numel() // rows), span, shape))
        elif vectors and vectors[-1].stop == span.start:
            vectors[-1] = slice(vectors[-1].start, span.stop)
        elif shape.numel():
            vectors.append(span)
    stacks = [
        Stack(
            matrices[group[0]][0], [matrices[n][1] for n in group], [matrices[n][2] for n in group]
        )
        for group in stacked([sides for sides, _, _ in matrices])
    ]
    return Plan(stacks, vectors, sum(shape.numel() for _, _, shape in matrices))
