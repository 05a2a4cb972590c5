"""Finding the entries of a sparse matrix from products with its transpose.

Rows are coloured, and each colour is probed at once (Curtis, Powell and Reid, 1974). The pattern is
not known, so the colours are random. Where a column has one entry of a colour, probes that are
weighted by the digits of the rows' numbers spell out its row. What is found is subtracted from
later probes, which uncovers the rest.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from .entries import Entries, index_type, numbered
from .operators import Operator
from .rounding import MANY_ROUNDINGS, epsilon, fixed_generator

BASE = 2**12  # of the digits in which rows' numbers are read. float32 resolves them with room left.
DENSE = 32  # if so many pairs of a column and a colour show no entry alone, the columns are dense
BY_CHANCE = 1e-4  # the share of those pairs that may seem to show one, in float32
FEW_COLUMNS = 8  # are read whole, for about the products of one more round
MOST_ROUNDS = 64  # each resolves about half of the columns that are left
CHECKS = 2  # random products. In a single one, the entries of one in a million columns cancel.


class RandomProduct(NamedTuple):
    """Random `weights` for the rows, and the transpose's product with them."""

    weights: Tensor
    image: Tensor

    @classmethod
    def of(cls, matrix: Operator, generator: torch.Generator) -> "RandomProduct":
        weights = _random_weights(matrix, generator)
        return cls(weights, matrix.combined_rows(weights))

    def unexplained(self, parts: Sequence[Entries], precision: float) -> Tensor:
        """Marks the columns in which the sum of the `parts` gives another product."""
        error, size = self.image.clone(), torch.zeros_like(self.image)
        for part in parts:
            terms = part.transposed().terms(self.weights)
            error.index_add_(0, part.columns, terms, alpha=-1)
            size.index_add_(0, part.columns, terms.abs_())
        return ~(error.abs_() <= size.mul_(MANY_ROUNDINGS * precision))


def find_entries(matrix: Operator, precision: float = 0.0) -> Entries | None:
    """In the columns of its support. None if more than a few columns have more than about ten."""
    probing, count = _Probing(matrix, precision or epsilon(matrix.like)), 1
    for _ in range(MOST_ROUNDS):
        if (left := len(probing.columns)) <= FEW_COLUMNS * (count > 1):
            return probing.entries()
        new = probing.probe(count)
        if count > 1 and (pairs := count * left) >= DENSE and new <= BY_CHANCE * pairs:
            return None
        count *= 2 if count == 1 or 2 * new < left else 1
        if not probing.close_columns():
            return None
    return None


def row_digits(matrix: Operator) -> Iterator[tuple[int, Tensor]]:
    """Each place's value, and one more than each row number's digit there, so that none is zero."""
    like, last = matrix.like, max(matrix.height - 1, 1)
    for shift in range(0, last.bit_length(), (BASE - 1).bit_length()):
        yield 2**shift, ((numbered(0, matrix.height, like) >> shift) & (BASE - 1)).to(like).add_(1)


def from_digits(place: int, digits: Tensor, dtype: torch.dtype = torch.long) -> Tensor:
    """The part of a row's number that one of those stands for. It overwrites the `digits`."""
    return digits.nan_to_num_(0.0).round_().clamp_(1, BASE).to(dtype).sub_(1).mul_(place)


def _random_weights(matrix: Operator, generator: torch.Generator) -> Tensor:
    return matrix.like.new_empty(matrix.height).uniform_(1, 2, generator=generator)


class _Probing:
    """Some entries are `known` of the `columns` that are open, and all are `done` of the others."""

    def __init__(self, matrix: Operator, precision: float) -> None:
        self._matrix, self._precision = matrix, precision
        self._generator, self._row_type = fixed_generator(matrix.like), index_type(matrix.height)
        self.columns = numbered(0, matrix.support.width if matrix.height else 0, matrix.like)
        none = self.columns.new_zeros(0)
        self._known: list[Entries] = []
        self._done = [Entries(none.to(self._row_type), none, none.to(matrix.like))]

    def probe(self, count: int) -> int:
        """With so many colours. Returns how many entries that finds."""
        weights = _random_weights(self._matrix, self._generator)
        colours = torch.empty_like(weights, dtype=torch.int16)
        colours.random_(count, generator=self._generator)
        found = [self._alone(colours == colour, weights) for colour in range(count)]
        self._known += found
        return sum(len(part.rows) for part in found)

    def close_columns(self) -> bool:
        """Those that the known entries explain. Says whether the matrix is finite."""
        is_open = self.columns.new_zeros(self._matrix.support.width, dtype=torch.bool)
        for _ in range(CHECKS):
            check = RandomProduct.of(self._matrix, self._generator)
            if not check.image.sum().isfinite():
                return False
            is_open |= check.unexplained(self._known, self._precision)
        self._done += [part.in_columns(~is_open) for part in self._known]
        still_open = (part.in_columns(is_open) for part in self._known)
        self._known = [part for part in still_open if len(part.rows)]
        self.columns = self.columns[is_open.index_select(0, self.columns)]
        return True

    def entries(self) -> Entries:
        """The columns that are still open are read whole."""
        self._done += map(self._column, self.columns.long())
        entries = Entries.sum(self._done, self._matrix.height, self._matrix.support.width)
        self._done.clear()
        return entries.where(entries.values != 0)

    def _column(self, column: Tensor) -> Entries:
        matrix = self._matrix
        unit = matrix.like.new_zeros(matrix.support.width).index_fill_(0, column, 1)
        values = matrix.apply(matrix.support.spread(unit))
        rows = numbered(0, matrix.height, values)
        return Entries(rows, column.to(self.columns).expand_as(rows), values).where(values != 0)

    def _product(self, seeds: Tensor) -> Tensor:
        """With what is not known of the open columns."""
        image = self._matrix.combined_rows(seeds)
        for part in self._known:
            image.index_add_(0, part.columns, part.transposed().terms(seeds), alpha=-1)
        return image.index_select(0, self.columns)

    def _alone(self, rows: Tensor, weights: Tensor) -> Entries:
        """The entries that are the only one of their column among the marked `rows`.

        The digits spell a row, and the random `weights` check it.
        """
        values = self._product(rows.to(weights))
        owners = torch.zeros_like(values, dtype=self._row_type)
        for place, seeds in row_digits(self._matrix):
            owners += from_digits(place, self._product(seeds.mul_(rows)).div_(values), owners.dtype)
        owners.clamp_(0, len(rows) - 1)
        error = self._product(torch.mul(weights, rows, out=seeds))
        error.addcmul_(values, weights.index_select(0, owners), value=-1).div_(values).abs_()
        alone = rows.index_select(0, owners) & (error < MANY_ROUNDINGS * self._precision)
        del error, seeds
        return Entries(owners, self.columns, values).where(alone)


def colour_rows(pattern: Entries, height: int, width: int) -> Tensor:
    """Jones and Plassmann's rounds: rows that come first in all their columns get the colour."""
    rows, columns = pattern.rows.long(), pattern.columns.long()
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
        image = matrix.combined_rows((colours == colour).to(values))
        values = image[pattern.columns].where(colours[pattern.rows] == colour, values)
    return replace(pattern, values=values)
