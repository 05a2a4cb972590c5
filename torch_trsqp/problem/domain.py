"""Telling a closure that has left its domain from one that has a bug.

An exception at a trial point counts as a NaN there only if the weights cause it: it must come
again at that point, and not at the current one.
"""

from dataclasses import dataclass

from torch import Tensor

from ..linalg.rounding import MANY_ROUNDINGS, SMALL_WEIGHTS, epsilon
from ..report import StepReport
from ..runtime import shards
from ..runtime.change import Change, Part
from ..runtime.internals import blames_fusion, is_out_of_memory

# No value of the weights excuses these.
_FAULTS = (
    *(TypeError, NameError, AttributeError, LookupError, ImportError, SyntaxError, StopIteration),
    *(NotImplementedError, RecursionError, OSError),
)
MOST_REFUSALS = 16  # by then the radius has shrunk by a factor of 1e5 to 1e8


def may_be_the_weights(error: Exception, fused: bool) -> bool:
    """The driver has cures of its own for a lack of memory, and for a call that was `fused`."""
    curable = is_out_of_memory(error) or (fused and blames_fusion(error))
    return not (curable or isinstance(error, _FAULTS))


@dataclass(frozen=True)
class Refusals(Part):
    """By how many the steps that an exception stopped have lately outnumbered those that moved."""

    reset_by = Change.PROBLEM

    count: int = 0

    def after_step(self, error: Exception | None, report: StepReport, at: Tensor) -> "Refusals":
        """Raise the `error` that a trial point met, if shorter steps do not avoid it."""
        if report.accepted:
            return Refusals(self.count - 1) if self.count else self
        if error is None:
            return self
        rounding = MANY_ROUNDINGS * epsilon(at) * max(shards.norm(at).item(), SMALL_WEIGHTS)
        if self.count + 1 < MOST_REFUSALS and report.radius > rounding:
            return Refusals(self.count + 1)
        error.add_note(
            "TRSQP met this at trial points, and ever shorter steps did not avoid it. If the loss "
            "leads out of the closure's domain, add an inequality that keeps the weights inside."
        )
        raise error


class NotFiniteError(ValueError):
    def __str__(self) -> str:
        text = (
            f"NaN or Inf at the current weights: {self.args[0]} is not finite. Check the data and "
            "the starting weights, and operations like log, sqrt, norm and division at zero. "
            "If it has overflowed, scale the data down or use float64."
        )
        if "the loss" in self.args[0]:
            return text
        return (
            f"{text} If this batch cannot estimate a constraint, as with the mean of an empty "
            "group, leave the row out: omit its key from a dict, or return None or zero for it."
        )
