"""Drawing a step's rows from the pool, and reading them with their Jacobian."""

from collections.abc import Callable, Iterator, Sequence
from enum import Enum
from typing import NamedTuple

import torch
from torch import Tensor

from .candidates import Draw, Pool
from .reader import Reader, Reading
from .terms import INEQUALITY, LOSS, Picks, Term

READINGS = 3  # the points may be others, and then others in number
MEASURED_POINTS = 1024  # constraints at no more points are measured whole at every step


class Obstacle(Enum):
    """Why a sample of the rows cannot serve for this step."""

    OTHER_TERMS = "the closure returns other terms than it did"
    NOT_POINTWISE = "the function given to per_point gives other rows on a part of its points"
    NO_MODEL = "the rows are not finite at these weights, or the loss has no gradient"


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
) -> Drawn | Obstacle:
    """Sweep first if that is due, or if the points prove to be new."""
    swept = None
    for _ in range(READINGS):
        if step >= pool.due:
            points = pool.points_to_sweep(rows, generator)
            reading = reader_of(pool.terms).read(list(map(Picks, points)), derive=False)
            if not all(table.isfinite().all() for table in reading.values):
                return Obstacle.NO_MODEL
            if reading.values:
                pool, swept = (
                    pool.swept(reading.terms, points, reading.values, step, rows),
                    reading.values,
                )
        if step < pool.due:
            always = [all_constraints and term.role != LOSS for term in pool.terms]
            draw, reader = pool.draw(rows, always, generator), reader_of(pool.terms)
            reading = reader.read(draw.picks, derive=True)
            if reading.values and reading.terms == pool.terms:
                return Drawn(pool, draw, reader, reading, swept)
        forms = [[term.form for term in terms] for terms in (reading.terms, pool.terms)]
        if reading.terms == pool.terms or forms[0] != forms[1]:
            return Obstacle.OTHER_TERMS
        pool = pool.with_terms(reading.terms)
    return Obstacle.NOT_POINTWISE


def repeats(drawn: Drawn, rounding: Tensor) -> bool:
    """Rows that were just swept among other points check the promise of `per_point` for free."""
    if drawn.swept is None:
        return True
    pairs = zip(drawn.swept, drawn.draw.places, strict=True)
    earlier = torch.cat([table.flatten()[places] for table, places in pairs])
    return not ((earlier - torch.cat(drawn.reading.values)).abs() > rounding).any()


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
