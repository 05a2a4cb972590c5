"""The augmented Lagrangian of constraints that must hold for every sample.

A row h adds (λ + ρ (h + shift))₊² / 2ρ to its sample's loss. With an index, each sample keeps its
own λ. Without one no multiplier can follow a sample, so each column is shifted until a batch's
worst row is met. A batch is new to the weights, so that speaks for the data beyond it.

The constants were tuned on a quadratic program, limits on outputs and slopes, and a cap on losses.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from ..linalg.rounding import nonzero
from ..problem.relaxed import SampleRows
from ..runtime.device import to_host
from .monitor import Estimate
from .slopes import Slopes

# ρ is a firmness times a multiplier's natural size, over the row's own. The firmness starts soft,
# and rises while a batch's worst violation is over this share of the row's size.
SOFT, CLOSE, RATE, RELEASE = 10.0, 0.01, 0.1, 0.25
# A firmer penalty slows learning, so the limit rises only as the steps fade, to this share of them.
FIRM, FADED = 30.0, 0.1
EQUALITY = 30.0  # times closer and firmer, since no shift can make up for a soft equality
ASCENT = 0.5  # of the method of multipliers' update, since the weights are not at its minimum
MEMORY = 20  # batches, for the worst row's mean and spread, and for the shift
WIDEST_SHIFT = 0.1  # of the row's size. A larger one comes of an untrained network, and lingers.


@dataclass(frozen=True)
class Columns:
    """Each tensor has an entry for each row of a sample, or one for all."""

    slopes: Slopes
    size: Tensor  # the most that the row has changed for a change as large as the weights
    firmness: Tensor
    penalty: Tensor
    shift: Tensor
    worst: Tensor  # the running mean of a batch's largest
    spread: Tensor  # its mean deviation

    @classmethod
    def starting(cls, zeros: Tensor) -> "Columns":
        return cls(Slopes.unknown(zeros), zeros, zeros + SOFT, *[zeros] * 4)


@dataclass(frozen=True)
class SampleMultipliers:
    """`table` has a line for each index so far, and `latest` the last batch's, as they were used.

    The table is too large to copy, so a step only notes what is to be `written`.
    """

    columns: Columns
    steps: int = 0
    table: Tensor | None = None
    written: tuple[Tensor, Tensor] | None = None
    latest: Tensor | None = None

    @classmethod
    def starting(cls, rows: SampleRows) -> "SampleMultipliers":
        return cls(Columns.starting(torch.zeros_like(rows.table[0])))

    def shifts(self, rows: SampleRows, name: str) -> tuple[Tensor, Tensor]:
        """ρ, and λ / ρ + shift. They broadcast to the rows' table."""
        penalty, shift, width = self.columns.penalty, self.columns.shift, rows.table.shape[1]
        if len(penalty) not in (1, width):
            penalty, shift = penalty.mean(0, keepdim=True), shift.mean(0, keepdim=True)
        if rows.index is None or self.table is None:
            return penalty, shift
        if width != self.table.shape[1]:
            raise ValueError(
                f"{name} had {self.table.shape[1]} rows for each sample, and now has {width}. With "
                "an index they must keep their shape. Pad them with zeros, or leave the index out."
            )
        known = self.table[rows.index.clamp(0, len(self.table) - 1)]
        return penalty, known * (rows.index < len(self.table))[:, None] / nonzero(penalty)

    def fitted(self, rows: SampleRows) -> "SampleMultipliers":
        """Columns that come and go, like the places in a sequence, share one of everything."""
        if len(self.columns.size) in (1, rows.table.shape[1]):
            return self
        columns = Columns.starting(rows.values.new_zeros(1))
        return SampleMultipliers(replace(columns, penalty=self.columns.penalty.mean(0, True)))

    def measured(self, new: Slopes, typical: float) -> "SampleMultipliers":
        columns = self.columns
        if len(columns.size) < len(new.count):
            new = Slopes(*(own.mean(0, keepdim=True) for own in vars(new).values()))
        slopes = columns.slopes.including(new)
        size = columns.size.maximum(typical * slopes.own.sqrt())
        return replace(self, columns=replace(columns, slopes=slopes, size=size))

    def after_batch(
        self, rows: SampleRows, name: str, equality: bool, share: float
    ) -> "SampleMultipliers":
        """The steps have faded to this `share` of their length."""
        columns, values, (penalty, shift) = self.columns, rows.table, self.shifts(rows, name)
        used = penalty * (values + shift)
        used = used if equality else used.relu_()
        # A constant zero is a row that the sample does not have.
        sizes = values.abs() if equality else values.masked_fill(values == 0, -torch.inf)
        worst = sizes.amax(0) if len(columns.size) > 1 else sizes.amax()[None]
        worst = worst.where(worst > -torch.inf, -columns.shift)

        weight, strictness = 1 / min(self.steps + 1, MEMORY), EQUALITY if equality else 1.0
        mean = columns.worst.lerp(worst, weight)
        spread = columns.spread.lerp((worst - mean).abs_(), weight)
        size = nonzero(columns.size)
        drive = (
            ((worst + columns.shift) / size).mul_(strictness / CLOSE).sub_(1).clamp_(-RELEASE, 1)
        )
        firmness = columns.firmness * drive.mul_(RATE).exp_()
        firmness.clamp_(SOFT, strictness * FIRM / max(share, FADED))
        new_shift = columns.shift
        if rows.index is None and not equality:  # all the data holds worse samples than a batch
            new_shift = (new_shift + (worst + spread) / MEMORY).relu_()
            new_shift = new_shift.minimum(WIDEST_SHIFT * columns.size)
        new_penalty = firmness * columns.slopes.scale / size
        columns = Columns(
            columns.slopes, columns.size, firmness, new_penalty, new_shift, mean, spread
        )
        latest = rows.as_given(used / len(values))
        result = SampleMultipliers(columns, self.steps + 1, self.table, None, latest)
        if rows.index is None:
            return result
        ascended = penalty * (ASCENT * values + shift)
        return result._noting(rows.index, ascended if equality else ascended.relu_(), name)

    def _noting(self, index: Tensor, multipliers: Tensor, name: str) -> "SampleMultipliers":
        (least, most), table = to_host(*index.aminmax()), self.table
        if least < 0:
            raise ValueError(f"`index` of {name} has {least:.0f}. Number the samples from zero.")
        length = 0 if table is None else len(table)
        if most >= length:  # doubling makes the copies rare
            table = multipliers.new_zeros(max(int(most) + 1, 2 * length), multipliers.shape[1])
            table[:length] = 0 if self.table is None else self.table
        return replace(self, table=table, written=(index.clone(), multipliers))

    def write(self) -> None:
        """Once the step is committed. To do so again changes nothing."""
        if self.table is not None and self.written is not None:
            self.table[self.written[0]] = self.written[1]

    def estimate(self) -> Estimate:
        columns = self.columns
        error = columns.spread / MEMORY**0.5 + WIDEST_SHIFT * columns.size
        return Estimate(columns.worst, error, columns.firmness >= FIRM)
