"""The constraints and their multipliers in their full shape, from the rows that were seen."""

from collections.abc import Iterator, Sequence

from torch import Tensor

from .drawing import Drawn
from .parts import Picks
from .terms import INEQUALITY, LOSS, Term

MEASURED_POINTS = 1024  # constraints at no more points are measured whole at every step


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
