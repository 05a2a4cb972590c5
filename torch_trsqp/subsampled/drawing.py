"""Drawing a step's rows from the pool, and reading them with their Jacobian."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from .parts import Picks
from .pool import Draw, Pool
from .reader import OtherTermsError, Reader, Reading
from .terms import LOSS, Term

READINGS = 3  # the points may be others, and then others in number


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
