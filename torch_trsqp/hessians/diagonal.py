"""A diagonal model and an averaged gradient, for use while noise dominates.

The gradient is averaged over a memory that grows with the run, and a small share of the latest
batch is added to damp stiff directions. Noise then fades without a schedule, much as in the
schedule-free methods of Defazio et al. (2024).
"""

from torch import Tensor

from ..linalg.host import nonzero
from ..state import State
from .base import Curvature, Site

GRADIENT_MEMORY = 0.25  # of the steps so far
SQUARE_MEMORY = 100  # steps
LATEST_SHARE = 0.03
WARM_UP = 30  # steps in which the averages are too young to trust with the whole radius


def average_gradient(state: State, gradient: Tensor) -> tuple[Tensor, Tensor]:
    """Add a batch's Lagrangian gradient to the moments. Returns the mean, and the batch's share."""
    count = state.averaged_steps = state.averaged_steps + 1
    if state.mean_gradient is None or state.mean_square is None:
        state.mean_gradient, state.mean_square = gradient, gradient.square()
    else:
        state.mean_gradient = state.mean_gradient.lerp(
            gradient, 1 / min(count, 2 + GRADIENT_MEMORY * count)
        )
        state.mean_square = state.mean_square.lerp(gradient.square(), 1 / min(count, SQUARE_MEMORY))
    return state.mean_gradient, LATEST_SHARE * (gradient - state.mean_gradient)


class Diagonal(Curvature):
    """H ∝ diag(root mean square of the gradient), as in Adam.

    The moments give H a shape but no size. It is scaled so that a gradient without noise would
    step as far as the radius, and a noisy one less far.
    """

    def __init__(self, site: Site) -> None:
        state, gradient = site.context.state, site.lagrangian_gradient
        if site.context.options.rules == "storm":  # which steps along each batch's own gradient
            average_gradient(state, gradient)
        assert state.mean_square is not None
        reach = (state.noise_radius or 1.0) * min(1, state.averaged_steps / WARM_UP)
        root = state.mean_square.sqrt()
        self.diagonal = root.add_(nonzero(0.01 * root.mean())).mul_(len(root) ** 0.5 / reach)
        super().__init__("diagonal", site, self.diagonal.mul)
