"""What the adaptive rules need of a method: its multipliers, its steps and its merit function."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from torch import Tensor

from ..curvature.base import GradientAverage, Recipe
from ..linalg.polyhedron import WorkingSet
from ..linalg.projectors import MatrixFreeFace
from ..problem.iterate import Point
from ..runtime.change import OTHER_CONSTRAINTS, Change, Part
from .correction import Measure, Trial
from .model import Constraints, Model, Proposal
from .optimality import Residuals, Units
from .termination import Termination

SLACK = 10  # roundings of the merit that Ared and Pred are allowed (Conn, Gould and Toint, 17.4.2)
DEGENERATE_STEPS = 15  # after so many, the composite step is not going to reach feasibility
# Small singular values that mark conditions at many points. After the first step it takes more,
# because a few then more likely mean a degenerate solution.
DEFICIENCY_AT_FIRST, DEFICIENCY_LATER = 3, 8


class Dual(NamedTuple):
    """Multipliers, the Lagrangian's gradient with them, and the binding rows if those are known."""

    multipliers: Tensor
    gradient: Tensor
    working_set: WorkingSet | None


class Averaged(NamedTuple):
    """`latest` is what this batch added to the `average`, and `own` its Lagrangian gradient."""

    average: GradientAverage
    dual: Dual
    latest: Tensor
    own: Tensor


class Circumstances(NamedTuple):
    """What the other parts know of the run. `moved` says that the last step was accepted."""

    noisy: bool
    moved: bool
    radius: float
    idle_steps: int
    ill_conditioned: bool
    units: Units


class Prepared(NamedTuple):
    """The `model` for the step, and the one with the best multipliers, by which it is `judged`."""

    method: "Method"
    model: Model
    judged: Model
    new_merit: bool = False


class Merit(NamedTuple):
    """The weight of the constraints' term, Pred, and the merit's rounding error and jitter."""

    weight: float
    predicted: float
    slack: float
    jitter: float = 0.0


class Method(Part, ABC):
    """A method is its own frozen state."""

    name: ClassVar[str]
    reset_by = OTHER_CONSTRAINTS

    @abstractmethod
    def dual(self, constraints: Constraints, gradient: Tensor) -> Dual:
        """The multipliers for the loss's `gradient`."""

    @abstractmethod
    def averaged(
        self,
        point: Point,
        constraints: Constraints,
        average: GradientAverage,
        recipe: Recipe,
        last: Tensor | None,
    ) -> Averaged:
        """The same for the averaged gradient, given the `last` step's multipliers."""

    def prepare(self, model: Model, circumstances: Circumstances) -> Prepared:
        """Adjust the merit function before a step, and the model to it."""
        return Prepared(self, model, model)

    @abstractmethod
    def propose(
        self, model: Model, termination: Termination, radius: float, tangential: float
    ) -> Proposal:
        """A step within `radius`, of which at most `tangential` is spent on the loss."""

    @abstractmethod
    def merit(self, proposal: Proposal, residuals: Residuals) -> Merit: ...

    def finish(self, trial: Trial, measure: Measure, feasible: bool) -> Trial:
        """Any last correction. A trial that must not be accepted gets a ratio of zero."""
        return trial

    @abstractmethod
    def after_trial(self, trial: Trial, merit: Merit, accepted: bool) -> "Method": ...


@dataclass(frozen=True)
class MethodChoice(Part):
    """`degenerate_steps` were infeasible, with a Jacobian that was not well conditioned."""

    reset_by = Change.FORMULATION

    stabilized: bool = False
    ill_conditioned: bool = False
    degenerate_steps: int = 0

    def given(self, constraints: Constraints, asked: str, step: int, probe: bool) -> "MethodChoice":
        """If `probe`, spend a solve on a Jacobian whose conditioning only that reveals."""
        if asked == "composite" or self.stabilized:
            return self
        rows = constraints.polyhedron.working_set()
        if isinstance(rows.face, MatrixFreeFace) and probe:
            rows.nearest(None, constraints.offsets)
        ill = rows.face.deficiency >= (DEFICIENCY_LATER if step else DEFICIENCY_AT_FIRST)
        steps = 0 if rows.face.well_conditioned else self.degenerate_steps + 1
        return MethodChoice(asked == "stabilized" or ill or steps > DEGENERATE_STEPS, ill, steps)

    def reason(self, asked: str) -> str:
        """Why the stabilized method has just been chosen."""
        if asked == "stabilized":
            return "it was asked for"
        if self.ill_conditioned:
            return "the constraints' Jacobian is ill-conditioned"
        return (
            f"{DEGENERATE_STEPS} steps on a nearly singular Jacobian have not reached feasibility"
        )

    def after_feasible(self) -> "MethodChoice":
        return MethodChoice(self.stabilized, self.ill_conditioned)
