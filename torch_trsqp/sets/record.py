"""What is kept of the simple sets from step to step, and whether it still holds."""

from collections.abc import Collection
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from ..linalg.rounding import MANY_ROUNDINGS, SINGLE, SMALL_WEIGHTS, largest, nonzero
from ..problem import layout
from ..problem.history import PATIENCE
from ..problem.iterate import Iterate
from ..problem.pooling import Values
from ..runtime.change import Change, Part, Pause
from ..runtime.device import to_host
from .intersection import Intersection
from .survey import Signatures, have_changed, survey

FAR = 4  # times the weights' norm, from where it matters little if the user has since moved them


@dataclass(frozen=True)
class SetRecord(Part):
    """Of the blocks that were `surveyed`, those with `signatures` make up the `intersection`.

    `normal` estimates theirs. Sets that have changed are expected to again, until `watched_until`.
    """

    reset_by = Change.PARAMETERS | Change.PRECISION

    surveyed: tuple[tuple[str, int, int], ...] = ()
    signatures: Signatures = field(default_factory=dict)
    intersection: Intersection | None = None
    pause: Pause = Pause()
    watched_until: int = 0
    normal: Tensor | None = None
    of_frames: tuple[Tensor, ...] = ()  # their multipliers, which are averaged over the batches

    def reviewed(
        self,
        point: Iterate,
        exact: Collection[str],
        step: int,
        changed: Collection[str],
        verify: bool,
    ) -> "SetRecord":
        """For the blocks that are `exact`, of which some may have `changed` their values."""
        spans = layout.full_spans(point.values.slots)
        blocks = tuple((name, spans[name][0].start, spans[name][0].stop) for name in exact)
        if step < self.pause.until or point.constraint_precision > SINGLE:
            blocks = ()
        known = blocks == self.surveyed and self.signatures.keys().isdisjoint(changed)
        if known and not (verify and self.signatures and have_changed(point, self.signatures)):
            return self
        signatures, found = survey(point, exact if blocks else ())
        alike = found and self.intersection and found.support == self.intersection.support
        until = step + PATIENCE if step and self.signatures else 0
        normal = self.normal if alike else None
        return SetRecord(blocks, signatures, found, self.pause, until, normal)

    def weights(self, point: Iterate) -> Tensor:
        """Those that the sets restrict, in the user's units."""
        assert self.intersection is not None
        return self.intersection.support.take(point.problem.parameters.unscaled(point.position))

    def hold(self, point: Iterate, values: Values, roundings: int = MANY_ROUNDINGS) -> bool:
        """Whether the user's own constraints do."""
        return all(excess <= roundings for excess in self.excesses(point, values).values())

    def excesses(self, point: Iterate, values: Values) -> dict[str, float]:
        """Each block's worst row, in roundings of the weights at a point nearby."""
        spans, worst, slopes = layout.spans(values.slots), [], []
        for name, (_, size) in self.signatures.items():
            rows = values.constraints[spans[name][0]]
            worst.append(rows.amax() if layout.is_inequality(name) else largest(rows))
            count = layout.size(layout.full_spans(values.slots)[name][1])
            # A row's typical value at standard normal weights stands for its gradient's norm.
            slopes.append(size / count**0.5 or 1.0)
        weight, *found = to_host(largest(self.weights(point)), *worst)
        rounding = point.constraint_precision * max(weight, SMALL_WEIGHTS)
        blocks = zip(self.signatures, found, slopes, strict=True)
        return {name: value / (slope * rounding) for name, value, slope in blocks}

    def after(self, change: Change) -> "SetRecord":
        """In a new problem, other blocks may be simple."""
        record = SetRecord(pause=self.pause) if change & self.reset_by else self
        return replace(record, surveyed=()) if Change.PROBLEM in change else record

    def after_failure(self, step: int) -> "SetRecord":
        return SetRecord(pause=self.pause.after_failure(step + 1))

    def multipliers(self, like: Tensor, position: Tensor) -> Tensor:
        """For all the rows, of which `like` has the number. Few ask, so they are computed late.

        They are those of a projection back to the weights, from a point along the normal.
        """
        multipliers = torch.zeros_like(like, memory_format=torch.contiguous_format)
        if self.intersection is None:
            return multipliers
        if self.normal is not None:
            weights = self.intersection.support.take(position)
            rate = FAR * nonzero(weights.norm()) / nonzero(self.normal.norm())
            self.intersection.project_(weights.addcmul(self.normal, rate), multipliers)
            multipliers /= rate
        for frames, own in zip(self.intersection.frames, self.of_frames, strict=False):
            frames.owners.put_(multipliers, own)
        return multipliers
