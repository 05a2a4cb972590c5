"""A diagonal model from the gradient's second moment, for use while noise dominates."""

from torch import Tensor

from ..linalg.host import nonzero
from ..state import State
from .base import Curvature, Site

GRADIENT_MEMORY = 10  # steps
SQUARE_MEMORY = 100


def average_gradient(state: State, gradient: Tensor) -> Tensor:
    """Add a batch's Lagrangian gradient to the running moments, and return the mean."""
    state.averaged_steps += 1
    if state.mean_gradient is None or state.mean_square is None:
        state.mean_gradient, state.mean_square = gradient, gradient.square()
    else:
        count = state.averaged_steps
        state.mean_gradient = state.mean_gradient.lerp(gradient, 1 / min(count, GRADIENT_MEMORY))
        state.mean_square = state.mean_square.lerp(gradient.square(), 1 / min(count, SQUARE_MEMORY))
    return state.mean_gradient


class Diagonal(Curvature):
    """H ∝ diag(root mean square of the gradient), as in Adam.

    The moments give H a shape but no size, so it is scaled to make its Newton step as long as
    the radius that later batches have approved.
    """

    def __init__(self, site: Site) -> None:
        super().__init__("diagonal", site, self._product)
        state, gradient = site.context.state, site.lagrangian_gradient
        if state.mean_square is None or site.context.options.rules == "storm":
            average_gradient(state, gradient)
        assert state.mean_square is not None
        root = state.mean_square.sqrt()
        self._shape = root.add_(nonzero(1e-4 * root.mean()))
        self._newton = gradient / self._shape
        self._size = nonzero(self._newton.norm()) / (state.noise_radius or 1.0)

    def newton_step(self) -> Tensor:
        return self._newton / -self._size

    def _product(self, vector: Tensor) -> Tensor:
        return self._size * self._shape * vector
