"""The augmented Lagrangian of constraints that must hold for every sample.

A row h adds (λ + ρ (h + shift))₊² / 2ρ to its sample's loss. With an index, each sample keeps its
own λ. Without one no multiplier can follow a sample, so each column is shifted until a batch's
worst row is met. A batch is new to the weights, so that speaks for the data beyond it.

The constants were tuned on a quadratic program, limits on outputs and slopes, and a cap on losses.
"""

from dataclasses import astuple, dataclass, replace

import numpy as np
import torch
from torch import Tensor

from ..autodiff.per_point import recipe_of
from ..linalg.rounding import quotient
from ..problem import layout
from ..problem.relaxed import SampleRows
from ..runtime.device import from_array, to_array, to_host
from ..runtime.memory import require_room
from .monitor import CLEAR, Estimate
from .slopes import Slopes, toward

# ρ is a firmness times a multiplier's natural size, over the row's own. The firmness starts soft,
# and rises while a batch's worst violation is over this share of the row's size.
SOFT, CLOSE, RATE, RELEASE = 10.0, 0.01, 0.1, 0.25
# A firmer penalty slows learning, so the limit rises only as the steps fade, to this share of them.
FIRM, FADED = 60.0, 0.1
EQUALITY = 30.0  # times closer and firmer, since no shift can make up for a soft equality
ASCENT = 0.5  # of the method of multipliers' update, since the weights are not at its minimum
YOUNG = 100  # steps in which that share is reached, since an untrained network's λ would mislead
MEMORY = 20  # batches, for the worst row's mean and spread, and for the shift
WIDEST_SHIFT = 0.1  # of the row's size. A larger one comes of an untrained network, and lingers.
LEAST_ROOT = 1e-18  # of ρ while it is unknown, since zero times an infinite bound is no number


@dataclass(frozen=True)
class Columns:
    """Each array has an entry for each row of a sample, or one for all."""

    slopes: Slopes
    size: np.ndarray  # the most that the row has changed for a change as large as the weights
    firmness: np.ndarray
    penalty: np.ndarray
    shift: np.ndarray
    worst: np.ndarray  # the running mean of a batch's largest
    spread: np.ndarray  # its mean deviation

    @classmethod
    def starting(cls, count: int, penalty: float = 0.0) -> "Columns":
        zeros = np.zeros(count)
        return cls(Slopes.unknown(count), zeros, zeros + SOFT, zeros + penalty, *[zeros] * 3)

    def measured(self, new: Slopes, typical: float) -> "Columns":
        if len(self.size) < len(new.count):
            new = Slopes(*(own.mean(keepdims=True) for own in astuple(new)))
        slopes = self.slopes.including(new)
        return replace(self, slopes=slopes, size=np.maximum(self.size, typical * slopes.own**0.5))

    def after_batch(
        self, worst: np.ndarray, weight: float, strictness: float, faded: float, shifts: bool
    ) -> "Columns":
        worst = np.where(worst > -np.inf, worst, -self.shift)
        mean = toward(self.worst, worst, weight)
        spread = toward(self.spread, abs(worst - mean), weight)
        excess = quotient(worst + self.shift, self.size) * (strictness / CLOSE) - 1
        firmness = self.firmness * np.exp(RATE * np.minimum(np.maximum(excess, -RELEASE), 1))
        firmness = np.minimum(np.maximum(firmness, SOFT), strictness * FIRM / max(faded, FADED))
        shift = self.shift
        if shifts:  # by the spread too, since all the data holds worse samples than a batch does
            shift = (shift + (worst + spread) / MEMORY).clip(0, WIDEST_SHIFT * self.size)
        penalty = firmness * quotient(self.slopes.scale, self.size)
        return Columns(self.slopes, self.size, firmness, penalty, shift, mean, spread)


@dataclass(frozen=True)
class SampleMultipliers:
    """`latest` are the last batch's, as they were used.

    `table` has a line for each index so far, and one of zeros for all beyond. It is too large to
    copy, so a step only notes what is to be `written`.
    """

    columns: Columns
    steps: int = 0
    table: Tensor | None = None
    written: tuple[Tensor, Tensor] | None = None
    latest: Tensor | None = None
    violation: float = 0.0  # the last batch's largest

    @classmethod
    def starting(cls, rows: SampleRows) -> "SampleMultipliers":
        return cls(Columns.starting(rows.table.shape[1]))

    def fitted(self, rows: SampleRows, name: str) -> "SampleMultipliers":
        """Columns that come and go, like the places in a sequence, share one of everything."""
        width = rows.table.shape[1]
        if rows.places is not None and self.table is not None and width != self.table.shape[1]:
            raise ValueError(
                f"{name} had {self.table.shape[1]} rows for each sample, and now has {width}. With "
                "an index they must keep their shape. Pad them with zeros, or leave the index out."
            )
        if len(self.columns.size) in (1, width):
            return self
        return SampleMultipliers(Columns.starting(1, self.columns.penalty.mean()))

    def residuals(self, rows: SampleRows, name: str, like: Tensor) -> tuple[float, Tensor]:
        """The term in the loss is half the sum of their squares, times the number's square."""
        columns, count = self.fitted(rows, name).columns, len(rows.values)
        if rows.places is None and not layout.is_inequality(name) and recipe_of(rows.values):
            # Only an untouched result of `per_point` has its fast Jacobian.
            return float(columns.penalty.mean() / count) ** 0.5, rows.values
        root = np.maximum(columns.penalty**0.5, LEAST_ROOT)
        roots, shifts = from_array(np.stack([root, root * columns.shift]), like)
        if rows.places is not None and self.table is not None:
            shifts = self._known(rows.places) / roots
        return count**-0.5, layout.violations(name, shifts.addcmul(rows.table.to(like), roots))

    def _known(self, places: Tensor) -> Tensor:
        assert self.table is not None
        return self.table.index_select(0, places.clamp(0, len(self.table) - 1))

    def after_batch(self, rows: SampleRows, name: str, faded: float) -> "SampleMultipliers":
        """The steps have `faded` to this share of their length."""
        columns, values, equality = self.columns, rows.table, not layout.is_inequality(name)
        # A constant zero is a row that the sample does not have.
        sizes = values.abs() if equality else values.masked_fill(values == 0, -torch.inf)
        worst = to_array(sizes.amax(0))
        worst = worst if len(columns.size) > 1 else worst.max(keepdims=True)
        weight, strictness = 1 / min(self.steps + 1, MEMORY), EQUALITY if equality else 1.0
        shifts = rows.places is None and not equality
        following = columns.after_batch(worst, weight, strictness, faded, shifts)

        penalty, known = from_array(
            columns.penalty * np.stack([np.ones_like(worst), columns.shift]), values
        )
        table, written = self.table, None
        if rows.places is not None:
            ascent = ASCENT * min(self.steps / YOUNG, 1)
            known = known if table is None else self._known(rows.places)
            ascended = layout.violations(name, known.addcmul(values, penalty, value=ascent))
            table, written = (
                self._grown(rows.places, ascended, name),
                (rows.places.clone(), ascended),
            )
        latest = rows.as_given(
            layout.violations(name, known.addcmul(values, penalty)) / len(values)
        )
        return SampleMultipliers(
            following, self.steps + 1, table, written, latest, max(float(worst.max()), 0.0)
        )

    def _grown(self, places: Tensor, like: Tensor, name: str) -> Tensor:
        (least, most), old = map(int, to_host(*places.aminmax())), self.table
        if least < 0:
            raise ValueError(f"`index` of {name} has {least}. Number the samples from zero.")
        if old is not None and most < len(old) - 1:
            return old
        length = 0 if old is None else len(old)
        things, each = f"samples' multipliers, up to the `index` of {name},", like[:1].nbytes
        require_room(
            most + 1, each, like.device, things, "Number the samples from zero, with no gaps."
        )
        table = like.new_zeros(max(most + 2, 2 * length), like.shape[1])  # so that copies are rare
        table[:length] = 0 if old is None else old
        return table

    def write(self) -> None:
        """Once the step is committed."""
        if self.table is not None and self.written is not None:
            self.table.index_copy_(0, *self.written)

    def estimate(self) -> Estimate:
        columns = self.columns
        error = columns.spread / MEMORY**0.5 + WIDEST_SHIFT / CLEAR * columns.size
        return Estimate(columns.worst, error, columns.firmness >= FIRM)
