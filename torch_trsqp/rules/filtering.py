"""Running estimates of constraints that are computed from the batch.

Meeting each batch's constraints would chase their noise. Instead a Kalman filter tracks their
mean. It is carried over the last step by the change that the new batch shows along it, which is
unbiased because that batch did not choose the step.
"""

import torch
from torch import Tensor

from ..linalg.host import nonzero
from ..linalg.operators import Dense, Operator
from ..problem.point import Point
from ..state import State

NOISE_MEMORY = 30  # steps
JACOBIAN_MEMORY = 10


def filter_constraints(point: Point, state: State, jacobian: Operator) -> tuple[Tensor, Operator]:
    """The values and the Jacobian, with estimates in the noisy rows.

    An inequality is raised by its estimate's standard error, so that it errs on the safe side.
    """
    noisy, values = state.noisy_rows, point.values.constraints
    assert noisy is not None
    if state.filtered is None:
        state.filtered = torch.stack([values, *[torch.zeros_like(values)] * 3])
        state.filtered_steps, state.mean_jacobian = 0, None
    count = state.filtered_steps = state.filtered_steps + 1
    mean, variance, batch_noise, step_noise = state.filtered
    if state.last_step is not None and count > 1:
        change = (values - point.values_at(-state.last_step).constraints).nan_to_num(0.0, 0.0, 0.0)
        mean = mean + change
        step_noise = step_noise.lerp(change.square(), 1 / min(count, NOISE_MEMORY))
        variance = variance + step_noise
    batch_noise = batch_noise.lerp((values - mean).square(), 1 / min(count, NOISE_MEMORY))
    gain = (variance / nonzero(variance + batch_noise)).clamp(min=1 / count)
    mean, variance = mean.lerp(values, gain), gain * batch_noise * (1 - gain)
    state.filtered = torch.stack([mean.where(noisy, values), variance, batch_noise, step_noise])

    if isinstance(jacobian, Dense):
        latest, earlier = jacobian.matrix, state.mean_jacobian
        if earlier is not None and earlier.shape == latest.shape:
            latest = earlier.lerp(latest, 1 / min(count, JACOBIAN_MEMORY)).where(
                noisy[:, None], latest
            )
        state.mean_jacobian, jacobian = latest, Dense(latest, jacobian.support)
    margin = variance.sqrt() * (jacobian.row_numbers() >= point.equalities)
    return (mean + margin).where(noisy, values), jacobian
