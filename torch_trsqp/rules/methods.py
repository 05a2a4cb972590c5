"""What the adaptive rules need of a method: its multipliers, its steps and its merit function."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import NamedTuple

from torch import Tensor

from ..linalg.polyhedron import WorkingSet
from ..problem.point import Point
from ..state import Context
from ..steps.correction import Measure, Trial
from ..steps.model import Constraints, Model, Proposal
from .status import Assessment


class Dual(NamedTuple):
    """Multipliers, the Lagrangian's gradient with them, and the binding rows if those are known."""

    multipliers: Tensor
    gradient: Tensor
    working_set: WorkingSet | None


class Method(ABC):
    """Once `propose` has run, `predicted` is Pred and `slack` the merit's rounding error."""

    predicted: float
    slack: float
    batch_appetite = 1.0  # an exponent on the batch's growth
    weight = 1.0  # of the constraints' term in the merit function
    # The radius grows from this ratio on, and the factors by which it grows and shrinks.
    good_ratio, growth, shrinkage = 0.75, 3.0, 3.0

    def __init__(self, context: Context) -> None:
        self.context, self.state = context, context.state

    @abstractmethod
    def dual(self, constraints: Constraints, gradient: Tensor) -> Dual:
        """The multipliers for the loss's `gradient`."""

    @abstractmethod
    def averaged_dual(
        self, point: Point, constraints: Constraints, review: Callable[[Tensor], None]
    ) -> Dual:
        """The same for the averaged gradient. `review` is shown the batch's own Lagrangian one."""

    def prepare(self, model: Model, noisy: bool) -> Model:
        """Adjust the merit function before a step, and the model to it."""
        return model

    def for_assessment(self, model: Model) -> Model:
        """The model with the best multipliers at hand, by which convergence is judged."""
        return model

    @abstractmethod
    def propose(
        self, model: Model, assessment: Assessment, radius: float, tangential: float
    ) -> Proposal:
        """A step within `radius`, of which at most `tangential` is spent on the loss."""

    @abstractmethod
    def finish(self, trial: Trial, measure: Measure) -> Trial:
        """Any last correction. A trial that must not be accepted gets a ratio of zero."""

    def blames_tangential(self, trial: Trial) -> bool:
        """Whether a poor trial can be blamed on the tangential step alone."""
        return False
