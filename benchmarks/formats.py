"""How the benchmarks write numbers and tables."""

import re
from collections.abc import Sequence
from statistics import median
from typing import NamedTuple


class Table(NamedTuple):
    """The `note` is a sentence with figures that belongs under it."""

    header: Sequence[str]
    rows: Sequence[Sequence[object]]
    note: str = ""

    def as_text(self) -> "Table":
        return self._replace(rows=[list(map(str, row)) for row in self.rows])


HEADLINE = "problem", "figure", "TRSQP", "best peer"  # the header of the README's table


def markdown(table: Table) -> str:
    rows = table.header, ["---"] * len(table.header), *table.as_text().rows
    lines = "\n".join(f"| {' | '.join(row)} |" for row in rows)
    return f"{lines}\n\n{table.note}".strip()


def scientific(value: float, decimals: int = 1) -> str:
    """As in 1.5e-7."""
    return re.sub(r"e\+?(-?)0?", r"e\1", f"{value:.{decimals}e}") if value else "0"


def median_and_worst(values: Sequence[float]) -> str:
    """As in 1.5e-7 (2.0e-7), or a lone value alone."""
    return scientific(median(values)) + f" ({scientific(max(values))})" * (len(values) > 1)


def rounded(value: float) -> str:
    """To two significant digits, as in 4,200."""
    return f"{float(f'{value:.2g}'):,.12g}"
