"""An iterate with only some of its constraints, for a solver that meets the others itself."""

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from ..linalg.operators import Operator, Selected, Support
from . import layout
from .batch import Batch
from .iterate import Iterate
from .pooling import Values
from .sweep import values_on


@dataclass(frozen=True)
class SomeValues(Values):
    """The `slots` are still those of the `whole`."""

    whole: Values | None = None


def whole_of(values: Values) -> Values:
    return values.whole if isinstance(values, SomeValues) and values.whole else values


class SomeRows(Iterate):
    """The `whole` iterate, without the blocks that are `left_out`.

    Unless those are `checked`, a point nearby gets only its loss where nothing else is left.
    """

    def __init__(self, whole: Iterate, left_out: Collection[str], checked: bool) -> None:
        vars(self).update(vars(whole))
        for name in "is_equality", "constraint_jacobian":
            vars(self).pop(name, None)
        self._whole, self._left_out, self._checked = whole, left_out, checked
        gaps = (own for n, (own, _) in layout.spans(whole.values.slots).items() if n in left_out)
        ends = [0, *(end for gap in gaps for end in (gap.start, gap.stop))]
        ends.append(len(whole.values.constraints))
        spans = [(at, stop) for at, stop in zip(ends[::2], ends[1::2], strict=True) if at < stop]
        self._rows = Support.of(spans or [(0, 0)], ends[-1])
        self.equalities = sum(max(0, min(stop, whole.equalities) - at) for at, stop in spans)
        self.values = self._taken(whole.values)

    def _taken(self, values: Values) -> SomeValues:
        whole = SomeValues(**vars(values), whole=values)
        return replace(whole, constraints=self.taken(values.constraints))

    @property
    def whole(self) -> Iterate:
        return self._whole

    def taken(self, rows: Tensor) -> Tensor:
        return self._rows.take(rows)

    @cached_property
    def index(self) -> Tensor:
        """Its rows' numbers in the whole."""
        device = self.position.device
        return torch.cat([torch.arange(*span, device=device) for span in self._rows.spans])

    def spread(self, rows: Tensor) -> Tensor:
        """With zeros for the rows that are left out."""
        zeros = rows.new_zeros(()).expand_as(self.whole.values.constraints)
        return zeros.index_copy(0, self.index, rows) if len(rows) else zeros

    @cached_property
    def constraint_jacobian(self) -> Operator:
        return Selected(self.whole.constraint_jacobian, self.index)

    def values_at(self, step: Tensor, batch: Batch | None = None) -> SomeValues:
        if self._checked or len(self.values.constraints) or self.relaxed is not None:
            return self._taken(self.whole.values_at(step, batch))
        nearby = values_on(self.problem, self.batch.for_loss(), self.problem.parameters.moved(step))
        return replace(self._taken(self.whole.values), loss=nearby.loss)

    def anew(self, batch: Batch) -> "SomeRows":
        return SomeRows(self.whole.anew(batch), self._left_out, self._checked)

    def release(self) -> None:
        super().release()
        self.whole.release()
