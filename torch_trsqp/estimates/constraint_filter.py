"""Running estimates of constraints that are computed from the batch.

Meeting each batch's constraints would chase their noise. Instead a Kalman filter tracks their
mean. It is carried over the last step by the change that the new batch shows along it, which is
unbiased because that batch did not choose the step.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.host import nonzero
from ..linalg.operators import Dense
from ..problem.point import Point
from .linearization import Linearization

NOISE_MEMORY = 30  # steps, which give a variance to within about a fifth
JACOBIAN_MEMORY = 10  # steps. It is short because nothing carries the Jacobian over a step.


@dataclass(frozen=True)
class ConstraintFilter:
    """`rows` marks those that come from the batch.

    moments: the mean, its variance, and the noise of a batch and of a step.
    """

    rows: Tensor | None = None
    steps: int = 0
    moments: Tensor | None = None
    jacobian: Tensor | None = None

    def noticing(self, changed: Tensor | None, noisy: bool) -> "ConstraintFilter":
        """`changed` marks the rows that differ from the last step's at the same weights."""
        if not noisy:
            return ConstraintFilter()
        if changed is None:
            return self
        return replace(self, rows=changed if self.rows is None else changed | self.rows)

    def apply(
        self, linear: Linearization, point: Point, last_step: Tensor | None
    ) -> tuple["ConstraintFilter", Linearization]:
        """Take in a batch, and put the estimates in its noisy rows.

        An inequality is raised by its estimate's standard error, so that it errs on the safe side.
        """
        noisy, values, jacobian, count = self.rows, linear.values, linear.jacobian, self.steps + 1
        if noisy is None:
            return self, linear
        first = values, *[torch.zeros_like(values)] * 3
        mean, variance, batch_noise, step_noise = first if self.moments is None else self.moments
        if last_step is not None and count > 1:
            change = (values - point.values_at(-last_step).constraints).nan_to_num(0.0, 0.0, 0.0)
            mean = mean + change
            step_noise = step_noise.lerp(change.square(), 1 / min(count, NOISE_MEMORY))
            variance = variance + step_noise
        batch_noise = batch_noise.lerp((values - mean).square(), 1 / min(count, NOISE_MEMORY))
        gain = (variance / nonzero(variance + batch_noise)).clamp(min=1 / count)
        mean, variance = mean.lerp(values, gain), gain * batch_noise * (1 - gain)
        moments = torch.stack([mean.where(noisy, values), variance, batch_noise, step_noise])

        matrix = jacobian.matrix if isinstance(jacobian, Dense) else None
        if matrix is not None and self.jacobian is not None and self.jacobian.shape == matrix.shape:
            mixed = self.jacobian.lerp(matrix, 1 / min(count, JACOBIAN_MEMORY))
            matrix = mixed.where(noisy[:, None], matrix)
            jacobian = Dense(matrix, jacobian.support)
        margin = variance.sqrt() * (jacobian.row_numbers() >= point.equalities)
        values = (mean + margin).where(noisy, values)
        filtered = linear._replace(values=values, jacobian=jacobian, noisy=noisy)
        return ConstraintFilter(noisy, count, moments, matrix), filtered
