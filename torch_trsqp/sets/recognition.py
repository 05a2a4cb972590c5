"""Finding the simple sets, if any, that a constraint describes.

The closure is called with all its kinks split: once with the weights at zero, where its Jacobians
are probed, and once at random weights, which shows whether what they say is the whole truth.
"""

from bisect import bisect_right
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff.graph_facts import inspect_graph
from ..autodiff.kinks import ABS, EIGEN, MAX, NORM, SINGULAR, Kink
from ..autodiff.parameters import Parameters, Subset
from ..autodiff.products import AutogradJacobian
from ..linalg.entries import Entries, numbered
from ..linalg.rounding import MANY_ROUNDINGS, largest
from ..linalg.sparsity import find_entries
from .base import Rows, SimpleSet
from .bounds import Bounds
from .chains import Chains
from .frames import Frames, as_frames
from .groups import GroupNorms
from .index import Index, are_distinct, compact
from .spectra import Side, Spectra
from .sums import MARGIN, Sums

Twins = tuple[Tensor, Tensor]  # a flat tensor in the call at zero, and in the one at random weights
Found = Sequence[SimpleSet] | None


class Split(NamedTuple):
    """A kink of the call at zero, its `argument` in both calls, and its slack's `first` column."""

    kink: Kink
    argument: Twins
    first: int

    def pieces(self, results: Tensor, count: int) -> Iterator[Tensor]:
        """In each call, the first `count` pieces behind these `results`, with a row for each."""
        width = self.kink.argument.shape[-1]
        return (own.view(-1, width)[results, :count].T for own in self.argument)


class Recogniser:
    """For sets on the `subset`, whose weights were `drawn` for the call with the second `kinks`."""

    def __init__(
        self, subset: Subset, drawn: Tensor, kinks: Sequence[tuple[Kink, Kink]], precision: float
    ) -> None:
        self._drawn, self._precision = drawn, precision
        kinks = sorted(kinks, key=lambda pair: pair[0].kind != ABS)
        slacks = [kink.slack for kink, _ in kinks]
        self._unknowns = Parameters([*subset.tensors, *slacks])
        spans = self._unknowns.spans[len(subset.tensors) :]
        self._splits = [
            Split(kink, (kink.argument.flatten(), twin.argument.flatten()), first)
            for (kink, twin), (first, _) in zip(kinks, spans, strict=True)
        ]
        self._values: list[tuple[Tensor | None, Tensor]] = [  # each unknown's, in the two calls
            *((None, drawn[slice(*span)]) for span in self._unknowns.spans[: len(subset.tensors)]),
            *((kink.result.detach(), twin.result.detach()) for kink, twin in kinks),
        ]

    def sets(self, values: Twins, owners: Tensor, equality: bool) -> Found:
        """Those that hold the `values` at zero, or at most that, for the user's rows `owners`."""
        if (rows := self._affine(values, owners, equality)) is None:
            return None
        filled = rows.counts() > 0
        if ((rows.offsets != 0 if equality else rows.offsets > 0) & ~filled).any():
            return None
        if (kinds := self._kinds(rows := rows.where(filled))) is None:
            return None
        return _all(
            self._of_one_kind(rows.where(kinds == kind), single=kind % 2 == 0)
            for kind in kinds.bincount().nonzero()[:, 0].tolist()
        )

    def frames(self, values: Twins, owners: Tensor, parameter: Tensor) -> Found:
        """The same for curved equalities of one `parameter`."""
        span = self._unknowns.spans[self._unknowns.numbers[id(parameter)]]
        columns = numbered(*span, owners).view(parameter.shape)
        at_zero, at_random = (own.detach().to(self._drawn) for own in values)
        given = owners, self._drawn, at_zero, at_random, self._precision
        found = (Frames.of(view, *given) for view in as_frames(columns, len(owners)))
        return _one(next(filter(None, found), None))

    def _affine(self, values: Twins, owners: Tensor, equality: bool) -> Rows | None:
        """The values as a function of the weights and of the kinks' results, if that is affine."""
        reached = sorted(inspect_graph([values[0]], self._unknowns).reached)
        subset = self._unknowns.subset(reached)
        entries = find_entries(AutogradJacobian([values[0]], subset), self._precision)
        if entries is None:
            return None
        at_zero, at_random = (own.detach().to(self._drawn) for own in values)
        entries = entries.in_rows(at_zero.isfinite())  # an infinite bound is none
        start, end = (subset.flatten([self._values[n][call] for n in reached]) for call in (0, 1))
        rows = Rows(entries, self._offsets(entries, at_zero, start, equality), owners, equality)
        if not self._fit(rows, at_random, start, end):
            return None
        places = torch.cat([numbered(*span, end) for span in subset.support.spans or [(0, 0)]])
        entries = replace(entries, columns=places.index_select(0, entries.columns))
        return rows._replace(entries=entries)

    def _fit(self, rows: Rows, values: Tensor, start: Tensor, end: Tensor) -> bool:
        """Whether they give the `values` at the `end`, to rounding. It overwrites both points."""
        expected = rows.entries.times(end, len(values)).add_(rows.offsets)
        size = rows.entries.magnitudes(end.abs_().add_(start.abs_()), len(values))
        # Long sums are added in another order here, and in sequence.
        size.add_(rows.offsets.abs()).mul_(rows.counts().sqrt().add_(MANY_ROUNDINGS))
        same = expected == values
        return bool((same | (expected.sub_(values).abs_() <= size.mul_(self._precision))).all())

    def _offsets(self, entries: Entries, at_zero: Tensor, start: Tensor, equality: bool) -> Tensor:
        """The values less the kinks' part. Rounding in that is decided for zero, or for safety."""
        if not start.any():
            return at_zero
        # In float32, a sum in sequence would lose half its digits.
        terms = (entries.values * start[entries.columns]).cpu().double()
        part, size = (
            terms.new_zeros(len(at_zero)).index_add_(0, entries.rows.cpu(), own).to(at_zero)
            for own in (terms, terms.abs())
        )
        offsets, doubt = at_zero - part, MARGIN * self._precision * size
        return (offsets if equality else offsets + doubt).masked_fill(offsets.abs() <= doubt, 0)

    def _kinds(self, rows: Rows) -> Tensor | None:
        """Twice each row's source, plus one if it has several entries. None if it mixes sources.

        The sources are the weights and the kinks. One budget may add up the magnitudes of several
        tensors, so those count as one.
        """
        entries, counts = rows.entries, rows.counts()
        apart = [own.first for n, own in enumerate(self._splits) if not n or own.kink.kind != ABS]
        firsts = entries.columns.new_tensor(apart)
        sources = torch.bucketize(entries.columns, firsts, out_int32=True, right=True)
        source = sources.new_zeros(len(counts)).index_add_(0, entries.rows, sources) // counts
        mixed = not source.index_select(0, entries.rows).equal(sources.to(source))
        return None if mixed else source.mul_(2).add_(counts > 1)

    def _split_behind(self, columns: Tensor) -> Split | None:
        """The kinks that have these columns, as one. None for the weights."""
        firsts = [split.first for split in self._splits]
        low, high = (bisect_right(firsts, int(end)) for end in columns.aminmax())
        if low == high:
            return self._splits[low - 1] if low else None
        first, second = zip(*(own.argument for own in self._splits[low - 1 : high]), strict=True)
        return self._splits[low - 1]._replace(argument=(torch.cat(first), torch.cat(second)))

    def _of_one_kind(self, rows: Rows, single: bool) -> Found:
        split = self._split_behind(rows.entries.columns)
        if split is None and single:
            return Bounds.of(rows)
        if split is None:
            chains = Chains.of(rows) if rows.counts().eq(2).all() else None
            return _one(chains or Sums.of(rows))
        entries = replace(rows.entries, columns=rows.entries.columns - split.first)
        rows, kind = rows._replace(entries=entries), split.kink.kind
        if kind in (SINGULAR, EIGEN):
            return self._spectra(rows, split) if single and not rows.equality else None
        if (entries.values < 0).any():
            return None
        count = split.kink.argument.shape[-1]
        if not rows.offsets.any():
            first, second = split.pieces(entries.columns, taken := 1 if kind == ABS else count)
            if kind != MAX or ((first == 0) & (second == 0)).any(0).all():
                # As in a penalty, no term is negative, so each must vanish.
                owners = rows.owners[entries.rows].repeat(taken)
                return self.sets((first.flatten(), second.flatten()), owners, equality=kind != MAX)
        if rows.equality or kind == (NORM if single else MAX):
            return None
        if kind == NORM:
            return self._group_norms(rows, split)
        if not single:
            first, second = split.pieces(entries.columns, 1)
            return self._magnitudes(rows, (first[0], second[0]))
        # A bound on the largest piece is one on each.
        first, second = (
            rows.offsets.addcmul(own, entries.values).flatten()
            for own in split.pieces(entries.columns, count)
        )
        return self.sets((first, second), rows.owners.repeat(count), equality=False)

    def _magnitudes(self, rows: Rows, arguments: Twins) -> Found:
        """Sums of |z|, where each z is an affine function of one weight or a constant."""
        inner = self._affine(arguments, rows.entries.rows, equality=False)
        if inner is None or not self._reads_weights(inner, most=1):
            return None
        own, slopes, constant = inner.entries, rows.entries.values, inner.counts() == 0
        offsets = rows.offsets.index_add(0, inner.owners, slopes * inner.offsets.abs() * constant)
        entries = Entries(inner.owners[own.rows], own.columns, slopes[own.rows] * own.values.abs())
        centres = 0 - inner.offsets[own.rows] / own.values
        rows = rows._replace(entries=entries, offsets=offsets)
        return _one(Sums.of(rows, centres))

    def _group_norms(self, rows: Rows, split: Split) -> Found:
        """Each entry of a group must be one weight, less a constant."""
        groups, size = split.kink.slack.numel(), split.kink.argument.shape[-1]
        inner = self._affine(split.argument, rows.owners.new_zeros(groups * size), equality=True)
        if inner is None or not (self._reads_weights(inner, most=1) and inner.counts().all()):
            return None
        columns, values = inner.entries.columns, inner.entries.values
        budget = Sums.of(rows, torch.zeros_like(rows.entries.values))
        if budget is None or not (are_distinct(columns) and values.abs().eq(1).all()):
            return None
        centres = compact((0 - inner.offsets * values).view(groups, size))
        return [GroupNorms(Index.of(columns.view(groups, size)), centres, budget)]

    def _spectra(self, rows: Rows, split: Split) -> Found:
        """Each entry of the matrices must be one weight, or the sum of two that are mirrored."""
        shape, singular = split.kink.argument.shape, split.kink.kind == SINGULAR
        numbers = numbered(0, shape.numel(), rows.owners)
        real = not split.kink.argument.is_complex()
        inner = self._affine(split.argument, numbers, equality=True) if real else None
        if inner is None or not (self._reads_weights(inner, most=2) and inner.counts().all()):
            return None
        entries, counts = inner.entries, inner.counts()
        below = torch.ones_like(numbers).view(shape).tril().flatten()
        places = counts.cumsum(0, dtype=counts.dtype) - counts + below * (counts - 1)
        columns = entries.columns.index_select(0, places).view(shape)
        scale = entries.times(torch.ones_like(self._drawn), len(numbers))[0]
        symmetrised, sides = bool(counts.max() > 1), dict[str, Side | None]()
        if not are_distinct(columns) or (symmetrised and shape[-1] != shape[-2]):
            return None
        for name, sign in ("lower", -1), ("upper", 1):
            if (chosen := sign * rows.entries.values > 0).any():
                sides[name] = Side.of(
                    rows.where(chosen), split.kink.slack.shape, not singular, sign
                )
        shift = compact(inner.offsets.view(shape))
        found = Spectra(Index.of(columns), scale, shift, symmetrised, singular, **sides)
        matrices = split.argument[1].detach().view(shape)
        error = largest(found.matrices(self._drawn) - matrices) / largest(matrices)
        mirrored = not symmetrised or torch.equal(shift, shift.mT)
        fits = mirrored and error <= MANY_ROUNDINGS * self._precision
        return [found] if fits and None not in sides.values() else None

    def _reads_weights(self, rows: Rows, most: int) -> bool:
        columns = rows.entries.columns
        return bool(
            len(columns) and columns.max() < len(self._drawn) and rows.counts().max() <= most
        )


def _one(found: SimpleSet | None) -> Found:
    return None if found is None else [found]


def _all(parts: Iterable[Found]) -> Found:
    sets: list[SimpleSet] = []
    for part in parts:
        if part is None:
            return None
        sets += part
    return sets
