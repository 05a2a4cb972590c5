"""Drawing a step's rows from the pool, and reading them with their Jacobian."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .candidates import Draw, Pool
from .reader import OtherTermsError, Reader, Reading
from .terms import INEQUALITY, LOSS, Picks, Term

READINGS = 3  # the points may be others, and then others in number
MEASURED_POINTS = 1024  # constraints at no more points are measured whole at every step


class UnsuitableError(Exception):
    """Rows that were evaluated twice, among different points, did not agree."""


class NoModelError(Exception):
    """The rows are not finite at these weights, or the loss has no slope."""


class Drawn(NamedTuple):
    """`swept` has the values of all the pool's candidates, if this step measured them."""

    pool: Pool
    draw: Draw
    reader: Reader
    reading: Reading
    swept: list[Tensor] | None


def draw_rows(
    reader_of: Callable[[Sequence[Term]], Reader],
    pool: Pool,
    rows: float,
    all_constraints: bool,
    step: int,
    generator: torch.Generator,
) -> Drawn:
    """Sweep first if that is due, or if the points prove to be new."""
    swept = None
    for _ in range(READINGS):
        try:
            if step >= pool.due:
                points = pool.points_to_sweep(rows, generator)
                reading = reader_of(pool.terms).read(list(map(Picks, points)), derive=False)
                values = torch.cat([table.flatten() for table in reading.values])
                if not values.isfinite().all():
                    raise NoModelError
                pool, swept = (
                    pool.swept(reading.terms, points, reading.values, step, rows),
                    reading.values,
                )
            always = [all_constraints and term.role != LOSS for term in pool.terms]
            draw, reader = pool.draw(rows, always, generator), reader_of(pool.terms)
            reading = reader.read(draw.picks, derive=True)
            if reading.terms == pool.terms:
                return Drawn(pool, draw, reader, reading, swept)
            pool = pool.with_terms(reading.terms)
        except OtherTermsError as other:
            same_form = [term.form for term in other.terms] == [term.form for term in pool.terms]
            if other.terms == pool.terms or not same_form:
                raise
            pool = pool.with_terms(other.terms)
    raise UnsuitableError


def verify(drawn: Drawn, rounding: Tensor) -> None:
    """Rows that were just swept among other points check the promise of `per_point` for free."""
    if drawn.swept is not None:
        pairs = zip(drawn.swept, drawn.draw.places, strict=True)
        earlier = torch.cat([table.flatten()[places] for table, places in pairs])
        differs = (earlier - torch.cat(drawn.reading.values)).abs() > rounding
        if differs.any():
            raise UnsuitableError


def latest(drawn: Drawn, earlier: Tensor | None) -> Tensor:
    """Each violation as it was last seen since the last sweep, and zero if it was not."""
    terms, values = drawn.pool.terms, drawn.reading.values
    tables, points = drawn.swept, [part.points for part in drawn.pool.candidates]
    if tables is not None or earlier is None:
        earlier = values[0].new_zeros(sum(_sizes(terms)))
    if tables is None:
        points = [
            chosen if term.role != LOSS and term.points <= MEASURED_POINTS else chosen[:0]
            for term, chosen in zip(terms, points, strict=True)
        ]
        if any(map(len, points)):
            tables = drawn.reader.values(list(map(Picks, points)))
    known = earlier.clone()
    if tables is not None:
        for number, table in _tables(terms, known):
            table[points[number]] = tables[number]
    return with_drawn(drawn, known, values)


def with_drawn(drawn: Drawn, violations: Tensor, values: Sequence[Tensor]) -> Tensor:
    """`violations`, with each term's `values` in the drawn rows."""
    terms, violations = drawn.pool.terms, violations.clone()
    for number, table in _tables(terms, violations):
        table[tuple(drawn.draw.picks[number])] = values[number]
        if terms[number].role == INEQUALITY:
            table.relu_()
    return violations


def multipliers(terms: Sequence[Term], weights: Sequence[float], violations: Tensor) -> Tensor:
    """The λ with which f + λᵀc has the gradient of f + Σ weight ‖c‖²."""
    found = violations.clone()
    for number, table in _tables(terms, found):
        table *= 2 * weights[number]
    return found


def _sizes(terms: Sequence[Term]) -> list[int]:
    return [0 if term.role == LOSS else term.rows for term in terms]


def _tables(terms: Sequence[Term], rows: Tensor) -> Iterator[tuple[int, Tensor]]:
    """Each constraint's number among the terms, and a view of its rows by point and column."""
    for number, (term, part) in enumerate(zip(terms, rows.split(_sizes(terms)), strict=True)):
        if term.role != LOSS:
            yield number, part.view(-1, term.columns)
