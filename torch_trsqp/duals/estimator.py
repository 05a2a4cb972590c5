"""Running estimates of constraints from the batch, for the SQP step of a small model.

Meeting each batch's constraints would chase their noise. Instead a Kalman filter tracks their
mean. It is carried over the last step by the change that the new batch shows along it, which is
unbiased because that batch did not choose the step. A row that is a constant zero is absent: the
batch says nothing of it, and its mean gradient carries it.
"""

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np
import torch
from torch import Tensor

from ..linalg.operators import Dense, Support
from ..linalg.projectors import GramEstimate
from ..linalg.rounding import nonzero
from ..problem import layout
from ..problem.iterate import Iterate
from ..problem.layout import Slots
from ..runtime.change import OTHER_CONSTRAINTS, Part
from ..runtime.device import to_array
from ..steps.linearization import Linearization
from .monitor import Estimate

NOISE_MEMORY = 30  # steps, which give a variance to within about a fifth
JACOBIAN_MEMORY = 10  # steps. It is short because nothing carries the Jacobian over a step.
MATURE = 25  # batches with a row, after which luck counts for half as much
GONE = 20  # times its usual gap: a row that is absent for so long was removed, not missed

Rows = TypeVar("Rows", Tensor, np.ndarray)


@dataclass(frozen=True)
class KalmanEstimator(Part):
    reset_by = OTHER_CONSTRAINTS

    rows: Tensor | None = None  # marks those that come from the batch
    moments: Tensor | None = None  # the mean, its variance, and the noise of a batch and of a step
    counts: Tensor | None = None  # the batches with the row, and the steps since the first and last
    jacobian: Tensor | None = None  # the mean one, on these `columns`
    columns: tuple[tuple[int, int], ...] | None = None

    def marking(self, changed: Tensor, from_batch: Tensor) -> "KalmanEstimator":
        """The rows that have `changed` join, and those that are no longer `from_batch` leave."""
        rows = (changed if self.rows is None else self.rows | changed) & from_batch
        return replace(self, rows=rows)

    def rearranged(self, old: Slots, new: Slots) -> "KalmanEstimator":
        """Each row's memory follows its name."""

        def moved(own: Tensor | None, dim: int = -1) -> Tensor | None:
            return None if own is None else layout.moved(old, new, own, dim)

        rows = moved(self.rows)
        if rows is None or not rows.any():
            return KalmanEstimator()
        memory = moved(self.moments), moved(self.counts), moved(self.jacobian, 0)
        return KalmanEstimator(rows, *memory, self.columns)

    def holding_open(
        self, old: Slots, new: Slots, pieces: list[Slots], like: Tensor
    ) -> "KalmanEstimator":
        """For a `new` layout, of which some `pieces` of the batch lack some rows."""
        known = self.rearranged(old, new)
        lacking = torch.stack([layout.added(piece, new, like) for piece in pieces]).any(0)
        counts = None if known.counts is None else known.counts * ~is_gone(*known.counts)
        rows = lacking if known.rows is None else known.rows | lacking
        return replace(known, rows=rows, counts=counts)

    def kept(self, slots: Slots) -> set[str]:
        """The names of the blocks that a batch may leave out."""
        if self.rows is None or not layout.spans(slots):
            return set()
        live = self.rows if self.counts is None else self.rows & ~is_gone(*self.counts)
        return set(layout.marked(slots, live))

    def apply(
        self, linear: Linearization, point: Iterate, last_step: Tensor | None
    ) -> tuple["KalmanEstimator", Linearization]:
        """Take in a batch, and put the estimates in its noisy rows."""
        noisy, values = self.rows, linear.values
        if noisy is None:
            return self, linear
        present = (values != 0) | (linear.estimate.norms != 0)
        never = values.new_zeros(3, len(values))
        count, age, absence = never if self.counts is None else self.counts
        count = count + present
        counts = torch.stack([count, age + (count > 0), (absence + 1) * ~present])

        moments = self._moments(present, count, point, last_step)
        mean, margin = moments[0], _margin(moments, count, noisy, point)
        estimated, matrix, columns = noisy & ~is_gone(*counts), None, None
        if isinstance(linear.jacobian, Dense):
            weights = torch.where(estimated, present / count.clamp(1, JACOBIAN_MEMORY), 1)
            jacobian = self._mean_jacobian(linear.jacobian, weights)
            matrix, columns = jacobian.matrix, jacobian.support.spans
            estimate = GramEstimate(matrix.norm(dim=1))
            linear = linear._replace(jacobian=jacobian, estimate=estimate)
        else:  # without a gradient, no step could answer an absent row
            estimated &= present
        filtered = linear._replace(values=(mean + margin).where(estimated, values), noisy=noisy)
        return KalmanEstimator(noisy, moments, counts, matrix, columns), filtered

    def estimate(self) -> Estimate | None:
        if self.moments is None or self.counts is None or self.rows is None:
            return None
        mean, variance, batch_noise, _ = self.moments
        live = self.rows & ~is_gone(*self.counts)
        rows = torch.stack([mean * live, variance.minimum(batch_noise).sqrt(), live])
        return Estimate(*to_array(rows))

    def _moments(
        self, present: Tensor, count: Tensor, point: Iterate, step: Tensor | None
    ) -> Tensor:
        values = point.values.constraints
        first = values, *[torch.zeros_like(values)] * 3
        mean, variance, batch_noise, step_noise = first if self.moments is None else self.moments
        mean, weights = mean.where(count > present, values), present / count.clamp(1, NOISE_MEMORY)
        if step is not None and self.moments is not None:
            change = (values - point.values_at(-step).constraints).nan_to_num(0.0, 0.0, 0.0)
            if (stored := self._stored(len(step))) is not None:
                change = change.where(present, stored.apply(step))
            change = change * (count > present)
            mean, step_noise = mean + change, step_noise.lerp(change.square(), weights)
            variance = variance + step_noise
        batch_noise = batch_noise.lerp((values - mean).square(), weights)
        gain = (variance / nonzero(variance + batch_noise)).maximum(1 / nonzero(count)) * present
        variance = (gain * batch_noise * (1 - gain)).where(present, variance)
        assert self.rows is not None
        mean = mean.lerp(values, gain).where(self.rows, values)
        return torch.stack([mean, variance, batch_noise, step_noise])

    def _stored(self, size: int) -> Dense | None:
        if self.jacobian is None or self.columns is None:
            return None
        return Dense(self.jacobian, Support(self.columns, size))

    def _mean_jacobian(self, new: Dense, weights: Tensor) -> Dense:
        """Absent rows may have been the only ones to reach some parameters."""
        support, matrix = new.support, new.matrix
        old = self._stored(support.size)
        if old is None and self.jacobian is not None and self.jacobian.shape == matrix.shape:
            old = Dense(self.jacobian, support)  # format 1 did not record the columns
        if old is None:
            return new
        if old.support == support:
            return Dense(old.matrix.lerp(matrix, weights[:, None]), support)
        both = Support.of(support.spans + old.support.spans, support.size)
        before, now = (both.take(own.support.spread(own.matrix)) for own in (old, new))
        return Dense(before.lerp(now, weights[:, None]), both)


def _margin(moments: Tensor, count: Tensor, noisy: Tensor, point: Iterate) -> Tensor:
    """An inequality is raised by its estimate's standard error, to err on the safe side."""
    _, variance, batch_noise, _ = moments
    error = variance.minimum(batch_noise).sqrt()
    # Among many rough estimates, some look violated by luck: by this many errors at most.
    luck = (2 * (noisy.sum() / 2).clamp(min=1).log()).sqrt()
    typical = batch_noise.where(noisy & (count > 1), torch.nan).nanmean().nan_to_num()
    doubt = luck * error.maximum((typical / nonzero(count)).sqrt()) / (1 + count / MATURE)
    return (error - doubt) * ~point.is_equality


def is_gone(count: Rows, age: Rows, absence: Rows) -> Rows:
    return absence * count > GONE * age
