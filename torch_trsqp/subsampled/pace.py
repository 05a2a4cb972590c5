"""How many rows a step takes: the paper's adaptive batch, applied to points."""

import math
from dataclasses import dataclass

from ..linalg.memory import MATRIX_BYTES

FEWEST_ROWS = 200  # below this a step's time is Python's, not the rows'
FEWEST_AFFORDABLE = 50  # allowed whatever the memory budget says
MOST_ROWS = 3072  # a step holds several square matrices of this order
OVERSAMPLING = 2.2  # rows for each effective dimension. At one, a step fits only its own rows.
CARRY_OVER = 0.1  # the least share of a step's gain that should hold on other rows too
SHORT_DRAW = 0.9  # a draw with a smaller share of the rows asked for has run out of points
STALL = 2.5  # noise that calls for so many times the rows is no passing matter
RESPONSE = 0.3  # how fast the rows follow either rule


@dataclass(frozen=True)
class Pace:
    """The rows that the effective dimension calls for, and those that noise does.

    Where the residuals cannot vanish, a sample has a minimum of its own. A step's gain then stops
    carrying over, and `against_noise` grows until it reaches all the rows.
    """

    for_dimension: float = FEWEST_ROWS
    against_noise: float = FEWEST_ROWS
    affordable: int = MOST_ROWS

    @property
    def rows(self) -> float:
        return min(self.affordable, max(self.for_dimension, self.against_noise))

    @property
    def stalled(self) -> bool:
        return self.against_noise > STALL * self.for_dimension

    def wants_all(self, total: float) -> bool:
        return max(self.rows, self.against_noise) >= total

    def most_dimensions(self, drawn: int) -> float:
        """The effective dimension that `drawn` rows can speak for, if no more are to be had."""
        if drawn > SHORT_DRAW * self.rows and self.rows < self.affordable:
            return math.inf
        return drawn / OVERSAMPLING * min(1.0, self.affordable / self.against_noise)

    def after(self, dimension: float, carried_over: float, row_bytes: float, hold: bool) -> "Pace":
        """`hold` puts off more rows against noise, while something cheaper is being tried."""
        wanted = max(FEWEST_ROWS, OVERSAMPLING * dimension)
        shortfall = max(-1.0, min(0.0 if hold else 1.0, CARRY_OVER - carried_over))
        start = max(self.against_noise, self.rows) if shortfall > 0 else self.against_noise
        return Pace(
            self.for_dimension + RESPONSE * (wanted - self.for_dimension),
            max(FEWEST_ROWS, start * math.exp(RESPONSE * shortfall)),
            max(FEWEST_AFFORDABLE, min(MOST_ROWS, int(MATRIX_BYTES / row_bytes))),
        )
