"""The parts' states, under their names. Only the optimizer and its iterations hold this.

Each is frozen, and its own file makes its next value. So a step can work on a copy of the holders,
and one that fails leaves no trace. A change to any of them is a change of the checkpoint format.
"""

from dataclasses import dataclass, field, replace
from typing import Any

from .acceptance.batch_size import BatchSize
from .acceptance.radius import Radius
from .acceptance.ratio import Jitter
from .autodiff.differences import Trust
from .curvature.base import GradientAverage
from .duals.estimator import ConstraintFilter
from .duals.penalty import SamplePenalty
from .formulation.scaling import Scaling
from .formulation.smoothing import Smoothing
from .problem.domain import Refusals
from .problem.history import Clock, Endpoint, Rows
from .runtime.modes import Fusion
from .steps.composite_method import Composite
from .steps.divergence import Watch
from .steps.linearization import JacobianMemory
from .steps.method import Method, MethodChoice
from .steps.model_choice import ModelChoice
from .steps.optimality import Units
from .steps.restoration import Stream
from .steps.stabilized_method import Stabilized
from .steps.storm import StormMerit
from .steps.termination import Progress
from .subsampling.record import AllRows, Subsampling


@dataclass
class AdaptiveState:
    """The parts that only the adaptive rules have."""

    model_choice: ModelChoice = ModelChoice()
    method_choice: MethodChoice = MethodChoice()
    composite: Composite = Composite()
    stabilized: Stabilized = Stabilized()
    average: GradientAverage = GradientAverage()
    filter: ConstraintFilter = ConstraintFilter()
    penalty: SamplePenalty = SamplePenalty()
    smoothing: Smoothing = Smoothing()
    jitter: Jitter = Jitter()
    stream: Stream = Stream()
    subsampling: Subsampling | AllRows | None = None

    @property
    def method(self) -> Method:
        return self.stabilized if self.method_choice.stabilized else self.composite

    @method.setter
    def method(self, method: Method) -> None:
        setattr(self, method.name, method)


@dataclass
class State:
    """`trainable` numbers the parameters that were. `hessian` has the last model's state."""

    seed: int
    trainable: list[int] | None = None
    clock: Clock = Clock()
    endpoint: Endpoint = Endpoint()
    rows: Rows = Rows()
    trust: Trust = Trust()
    fusion: Fusion = Fusion()
    refusals: Refusals = Refusals()
    radius: Radius = Radius()
    batch: BatchSize = BatchSize()
    jacobian: JacobianMemory = JacobianMemory()
    hessian: dict[str, Any] = field(default_factory=dict)
    units: Units = Units()
    scaling: Scaling = Scaling()
    watch: Watch = Watch()
    progress: Progress = Progress()
    storm: StormMerit = StormMerit()
    adaptive: AdaptiveState = field(default_factory=AdaptiveState)

    def copy(self) -> "State":
        return replace(self, adaptive=replace(self.adaptive))

    def forget_constraints(self) -> None:
        """Start afresh the parts that have an entry a constraint."""
        own, self.rows, self.jacobian = self.adaptive, Rows(), JacobianMemory()
        own.composite, own.stabilized, own.filter = Composite(), Stabilized(), ConstraintFilter()
        own.stream = Stream()

    def forget_weights(self) -> None:
        """The same for those that have an entry a weight."""
        self.endpoint, self.hessian, self.radius = Endpoint(), {}, self.radius.for_new_weights()
        self.adaptive.average, self.adaptive.subsampling = GradientAverage(), None

    def forget_formulation(self) -> None:
        """The same for all, once the problem is posed in other units or with other rows."""
        self.forget_weights()
        self.forget_constraints()
        self.radius, self.progress = self.radius.for_new_problem(had_ended=True), Progress()
        self.adaptive.method_choice, self.adaptive.model_choice = MethodChoice(), ModelChoice()

    def forget_values(self) -> None:
        """The same for what the next step would compare, once the functions are slightly others."""
        self.endpoint, self.progress = Endpoint(), Progress()

    def forget_problem(self) -> None:
        """The same for those that were fitted to a problem that has now changed."""
        self.radius = self.radius.for_new_problem(self.progress.ended)
        self.adaptive.stabilized = self.adaptive.stabilized.for_new_problem()

    def forget_progress(self) -> None:
        """The same for the signs that the run is at its end."""
        self.progress = self.progress.restarted()
        self.adaptive.stabilized = self.adaptive.stabilized.hopeful()
