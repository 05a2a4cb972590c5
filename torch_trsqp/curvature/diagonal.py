"""A diagonal model, for use while noise dominates."""

from dataclasses import dataclass

from torch import Tensor

from ..linalg.rounding import nonzero
from .base import Preconditioner, Site

MEMORY = 100  # steps, which give a root mean square to within about 5%
WARM_UP = 30  # steps in which the averages are too young to trust with the whole radius
FLOOR = 0.01  # of the mean entry, so that a weight with no gradient yet is not thrown far


@dataclass(frozen=True)
class SecondMoment:
    steps: int = 0
    mean_square: Tensor | None = None


class Diagonal(Preconditioner):
    """H ∝ diag(root mean square of the gradient), as in Adam.

    The moments give H a shape but no size. It is scaled so that a gradient without noise would
    step as far as the radius, and a noisy one less far.
    """

    name, state = "diagonal", SecondMoment()

    def __init__(self, site: Site, state: SecondMoment) -> None:
        count, square = state.steps + 1, site.gradient.square()
        if state.mean_square is not None:
            square = state.mean_square.lerp(square, 1 / min(count, MEMORY))
        super().__init__(site, SecondMoment(count, square))
        root, reach = square.sqrt(), site.reach * min(1, count / WARM_UP)
        self._diagonal = root.add_(nonzero(FLOOR * root.mean())).mul_(len(root) ** 0.5 / reach)

    def product(self, vector: Tensor) -> Tensor:
        return self._diagonal * vector

    def solve(self, vector: Tensor) -> Tensor:
        return vector / self._diagonal
