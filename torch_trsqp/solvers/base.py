"""What the driver and a solver know of each other."""

from typing import NamedTuple, Protocol

from torch import Tensor

from ..problem.iterate import Point
from ..problem.layout import Layout
from ..report import Status
from ..steps.correction import Trial
from ..steps.model import Model
from ..steps.termination import Termination


class Choice(NamedTuple):
    solver: str
    hessian: str
    acceptance: str
    reason: str

    def __str__(self) -> str:
        return f"Solver {self.solver!r} with hessian {self.hessian!r}, because {self.reason}."


class Comparison(NamedTuple):
    """Whether all is the `same` as at the last step's end.

    If not, the user may have `moved` the weights, or the loss or these `rows` have `changed`.
    """

    same: bool
    moved: bool = False
    changed: bool = False
    rows: Tensor | None = None


class Assessment(NamedTuple):
    """The weights at the start of a step. `test` is the termination test, if the solver has one."""

    loss: Tensor
    reported_loss: float
    slots: tuple[Layout, ...]
    violations: Tensor
    violation: float
    kkt: float
    batch_size: int | None
    rows: int | None
    test: tuple[Model, Termination] | None = None

    @classmethod
    def at(cls, point: Point, violation: float, kkt: float) -> "Assessment":
        slots, violations = point.values.slots, point.excess(point.values.constraints)
        sizes = violation, kkt, point.sample_count, point.rows
        return cls(point.closure_loss, point.reported_loss, slots, violations, *sizes)

    @property
    def status(self) -> Status:
        return self.test[1].status if self.test else Status.RUNNING


class Switch(NamedTuple):
    """A solver declines the step. The next may start from its step length, batch size and ρ."""

    reason: str
    length: float | None = None
    batch_size: int | None = None
    penalty: float | None = None


class Move(NamedTuple):
    """The `step` to take, if any, with the `loss` and `constraints` at its end, where known.

    If it is `frugal`, the driver may overwrite the step, and keeps no copy of the weights.
    """

    step: Tensor | None
    loss: float | None
    constraints: Tensor | None
    multipliers: Tensor
    accepted: bool
    kind: str
    radius: float
    corrected: bool
    method: str = "composite"
    curvature: float | None = None
    frugal: bool = False

    @classmethod
    def of(cls, model: Model, trial: Trial | None, accepted: bool, radius: float) -> "Move":
        """After a `trial` on all rows. `radius` is reported if there was none."""
        end = trial if trial and accepted else model.point
        return cls(
            trial.step if trial and accepted else None,
            end.loss,
            end.values.constraints,
            model.user_multipliers,
            accepted,
            trial.proposal.kind if trial else "none",
            trial.proposal.radius if trial else radius,
            trial is not None and trial.corrected,
        )


class Solver(Protocol):
    """It lasts one attempt at a step, and leaves the parts' next values in the iteration's state."""

    def assess(self, choice: Choice) -> Assessment | Switch:
        """Estimate the derivatives and the multipliers where the weights stand."""

    def advance(self, assessment: Assessment) -> Move:
        """Compute a trial step, and accept or reject it."""

    def retreat(self, error: Exception) -> bool:
        """Take back the last step, which was this solver's, if its end explains the `error`."""
