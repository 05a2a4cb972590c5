"""Finding the entries of a sparse matrix from products with its transpose.

Rows are coloured, and each colour is probed at once (Curtis, Powell and Reid, 1974). The pattern is
not known, so the colours are random. Where a column has one entry of a colour, probes that are
weighted by the digits of the rows' numbers spell out its row. What is found is subtracted from
later probes, which uncovers the rest.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor

from .operators import Operator
from .rounding import MANY_ROUNDINGS, epsilon, fixed_generator

BASE = 4096  # of the digits in which rows' numbers are read. float32 resolves them with room left.
DENSE = 32  # if so many pairs of a column and a colour show no entry alone, the columns are dense
BY_CHANCE = 1e-4  # the share of those pairs that may seem to show one, in float32
FEW_COLUMNS = 8  # are read whole, for about the products of one more round
MOST_ROUNDS = 64  # each resolves about half of the columns that are left


@dataclass(frozen=True)
class Entries:
    """A sparse matrix in coordinate form."""

    rows: Tensor
    columns: Tensor
    values: Tensor

    def where(self, kept: Tensor) -> "Entries":
        return self if kept.all() else self.at(kept.nonzero()[:, 0])

    def at(self, index: Tensor) -> "Entries":
        return Entries(*(own.index_select(0, index) for own in vars(self).values()))

    def magnitudes(self) -> "Entries":
        return replace(self, values=self.values.abs())

    def times(self, vector: Tensor, height: int) -> Tensor:
        terms = self.values * vector.index_select(0, self.columns)
        return vector.new_zeros(height).index_add_(0, self.rows, terms)

    def transposed(self) -> "Entries":
        return Entries(self.columns, self.rows, self.values)

    @classmethod
    def sum(cls, parts: list["Entries"], width: int) -> "Entries":
        """With one entry in each place, by rows and then by columns."""
        keys = torch.cat([part.rows * width + part.columns for part in parts])
        values, (keys, places) = torch.cat([p.values for p in parts]), keys.unique(True, True)
        totals = values.new_zeros(len(keys)).index_add_(0, places, values)
        return cls(keys // width, keys % width, totals)


class RandomProduct(NamedTuple):
    """Random `weights` for the rows, and the transpose's product with them."""

    weights: Tensor
    image: Tensor

    @classmethod
    def of(cls, matrix: Operator, generator: torch.Generator) -> "RandomProduct":
        weights = matrix.like.new_empty(matrix.height).uniform_(1, 2, generator=generator)
        return cls(weights, matrix.support.take(matrix.apply_transpose(weights)))

    def unexplained(self, entries: Entries, precision: float) -> Tensor:
        """Marks the columns in which the entries give another product."""
        transposed, width = entries.transposed(), len(self.image)
        rounding = MANY_ROUNDINGS * precision * transposed.magnitudes().times(self.weights, width)
        return ~((self.image - transposed.times(self.weights, width)).abs() <= rounding)


def find_entries(matrix: Operator, precision: float = 0.0) -> Entries | None:
    """In the columns of its support. None if more than a few columns have more than about ten."""
    like, width = matrix.like, matrix.support.width
    generator, precision = fixed_generator(like), precision or epsilon(like)
    # In one of a million columns, the entries cancel in a single probe.
    first, second = RandomProduct.of(matrix, generator), RandomProduct.of(matrix, generator)
    if not (sizes := first.image.abs() + second.image.abs()).isfinite().all():
        return None
    columns, count, digits = sizes.nonzero()[:, 0], 1, list(row_digits(matrix))
    known = Entries(columns[:0], columns[:0], like.new_zeros(0))  # in columns that are still open
    done = [known]
    for _ in range(MOST_ROUNDS):
        if len(columns) <= FEW_COLUMNS * (count > 1):
            entries = Entries.sum([*done, *(_column(matrix, j) for j in columns)], width)
            return entries.where(entries.values != 0)
        colours = torch.empty_like(first.weights).random_(count, generator=generator)
        probes = _Probes(matrix, first.weights, digits, known, columns)
        found = [probes.alone(colours == colour, precision) for colour in range(count)]
        new = sum(len(part.rows) for part in found)
        if count > 1 and (pairs := count * len(columns)) >= DENSE and new <= BY_CHANCE * pairs:
            return None
        count *= 2 if count == 1 or 2 * new < len(columns) else 1
        known = Entries.sum([known, *found], width)
        is_open = first.unexplained(known, precision) | second.unexplained(known, precision)
        done.append(known.where(~is_open[known.columns]))
        known, columns = known.where(is_open[known.columns]), columns[is_open[columns]]
    return None


def row_digits(matrix: Operator) -> Iterator[tuple[int, Tensor]]:
    """Each place's value, and one more than each row number's digit there, so that none is zero."""
    place = 1
    while place == 1 or place < matrix.height:
        yield place, (matrix.row_numbers() // place % BASE + 1).to(matrix.like)
        place *= BASE


def from_digits(place: int, digits: Tensor) -> Tensor:
    """The part of a row's number that one of those stands for."""
    return digits.nan_to_num(0.0).round_().clamp_(1, BASE).long().sub_(1).mul_(place)


def _column(matrix: Operator, column: Tensor) -> Entries:
    unit = matrix.like.new_zeros(matrix.support.width).index_fill_(0, column, 1)
    values = matrix.apply(matrix.support.spread(unit))
    return Entries(matrix.row_numbers(), column.expand(len(values)), values).where(values != 0)


class _Probes(NamedTuple):
    """Of what is not `known` of the `columns`. Random `weights` check what the `digits` spell."""

    matrix: Operator
    weights: Tensor
    digits: list[tuple[int, Tensor]]
    known: Entries
    columns: Tensor

    def product(self, seeds: Tensor) -> Tensor:
        image = self.matrix.support.take(self.matrix.apply_transpose(seeds))
        image = image - self.known.transposed().times(seeds, len(image))
        return image.index_select(0, self.columns)

    def alone(self, rows: Tensor, precision: float) -> Entries:
        """The entries that are the only one of their column among the marked `rows`."""
        marks, owners = rows.to(self.weights), torch.zeros_like(self.columns)
        values = self.product(marks)
        for place, seeds in self.digits:
            owners += from_digits(place, self.product(marks * seeds).div_(values))
        owners.clamp_(max=len(rows) - 1)
        error = (self.product(marks * self.weights) - values * self.weights[owners]).abs()
        alone = rows[owners] & (error < MANY_ROUNDINGS * precision * values.abs())
        return Entries(owners, self.columns, values).where(alone)


def colour_rows(pattern: Entries, height: int, width: int) -> Tensor:
    """Jones and Plassmann's rounds: rows that come first in all their columns get the colour."""
    rows, columns = pattern.rows, pattern.columns
    generator = fixed_generator(rows)
    shuffled = torch.randperm(height, generator=generator, device=rows.device)
    ranks = rows.bincount(minlength=height) * height + shuffled  # a long row would wait long
    colours = torch.zeros_like(ranks)
    while len(rows):
        first = ranks.new_zeros(width).scatter_reduce_(0, columns, ranks[rows], "amax")
        waits = torch.zeros_like(ranks).index_fill_(0, rows[ranks[rows] < first[columns]], 1)
        waiting = waits[rows] > 0
        rows, columns, colours = rows[waiting], columns[waiting], colours + waits
    return colours


def read_entries(matrix: Operator, pattern: Entries, colours: Tensor) -> Entries:
    """Those in the places of the `pattern`, by one product a colour."""
    values = torch.zeros_like(pattern.values)
    for colour in range(int(colours.max()) + 1):
        image = matrix.support.take(matrix.apply_transpose((colours == colour).to(values)))
        values = image[pattern.columns].where(colours[pattern.rows] == colour, values)
    return replace(pattern, values=values)
