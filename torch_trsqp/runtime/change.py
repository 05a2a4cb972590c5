"""The one way in which the parts of the state learn that something is no longer as it was."""

from dataclasses import dataclass
from enum import Flag, auto
from typing import ClassVar, Self


class Change(Flag):
    """How a step differs from the last one."""

    WEIGHTS = auto()  # the user has moved them
    BATCH = auto()  # other values at the same weights, or other constraints drawn
    PROBLEM = auto()  # a change that no noise explains
    RESUMED = auto()  # the same, after a final status
    SETTLED = auto()  # noise has ended, and may have hidden any such change
    PARAMETERS = auto()  # others are trainable
    LAYOUT = auto()  # the constraints have other names or shapes
    PRECISION = auto()  # the weights have another dtype
    SMOOTHING = auto()  # that of spectral bounds has another width
    FORMULATION = auto()  # the unknowns have other units, or other constraints are a penalty


# The changes that void whatever has an entry for each weight, or for each constraint.
OTHER_UNKNOWNS = Change.PARAMETERS | Change.FORMULATION
OTHER_CONSTRAINTS = Change.LAYOUT | Change.FORMULATION
# Those that put in doubt what was inferred of the closure.
OTHER_PROBLEM = Change.PROBLEM | Change.SETTLED


class Part:
    """A frozen dataclass in the optimizer's state. Its defaults are those of a new run."""

    reset_by: ClassVar[Change] = Change(0)

    def after(self, change: Change) -> Self:
        return type(self)() if change & self.reset_by else self

    def rescheduled(self, factor: float) -> Self:
        """For a radius, once a scheduler has multiplied the step length by `factor`."""
        return self


@dataclass(frozen=True)
class Pause:
    """Something has had so many `failures`, and is not tried again before the step `until`."""

    failures: int = 0
    until: int = 0

    def after_failure(self, step: int) -> "Pause":
        """The pause doubles, so that wasted tries become rare."""
        return Pause(self.failures + 1, step + 2**self.failures)
