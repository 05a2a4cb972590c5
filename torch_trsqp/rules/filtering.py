"""Running estimates of constraints that are computed from the batch.

Meeting each batch's constraints would chase their noise. Instead a filter tracks their mean: it
predicts the effect of each step from an averaged Jacobian, and takes a small part of each
batch's surprise. A second state learns the steady error of those predictions, so the surprises
average to zero and the constraints hold on average (an alpha-beta filter).
"""

from torch import Tensor

from ..linalg.operators import Dense, Operator
from ..state import State

JACOBIAN_MEMORY = 20  # steps


def filter_constraints(state: State, values: Tensor, jacobian: Operator) -> tuple[Tensor, Operator]:
    noisy = state.noisy_rows
    assert noisy is not None
    if state.filtered is None or state.drift is None:
        state.filtered, state.drift = values, 0 * values
        state.filtered_steps, state.mean_jacobian = 0, None
    state.filtered_steps += 1
    count = state.filtered_steps
    gain = 0.5 / count**0.5
    surprise = values - state.filtered - state.drift
    state.filtered = (state.filtered + state.drift + max(gain, 1 / count) * surprise).where(noisy, values)
    state.drift = (state.drift + gain**2 / 4 * surprise) * noisy

    if isinstance(jacobian, Dense):
        latest, mean = jacobian.matrix, state.mean_jacobian
        if mean is not None and mean.shape == latest.shape:
            latest = mean.lerp(latest, 1 / min(count, JACOBIAN_MEMORY)).where(noisy[:, None], latest)
        state.mean_jacobian, jacobian = latest, Dense(latest, jacobian.support)
    return state.filtered, jacobian
