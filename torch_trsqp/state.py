"""The parts of the optimizer's state, under their names in a checkpoint.

Each part is frozen, and its own file makes its next value. So a step works on a shallow copy, and
one that fails leaves no trace. A part or field may be added with a default. To rename or remove
one is to change the checkpoint format.
"""

from collections.abc import Callable, Sequence
from dataclasses import asdict, dataclass, field, fields, is_dataclass
from typing import Any, get_args, get_origin, get_type_hints

import numpy as np
from torch import Tensor

from .acceptance.batch_size import BatchSize
from .acceptance.probe import ProbedRadius
from .acceptance.radius import NoiseRadius, TrustRadius
from .autodiff.loss_scaling import LossScale
from .autodiff.products import DerivativeChecks
from .curvature.averaging import GradientAverage
from .curvature.base import MODELS
from .duals.estimator import KalmanEstimator
from .duals.monitor import BudgetMonitor
from .duals.relaxation import Relaxation
from .formulation.review import Formulation
from .problem.domain import Refusals
from .problem.history import Clock, ConstraintRecord, Endpoint
from .problem.layout import in_full, moved
from .problem.outputs import join
from .problem.repeatability import Scatter
from .runtime.change import OTHER_UNKNOWNS, Change, Part, Pause
from .runtime.internals import tree_map_only
from .sets.record import SetRecord
from .steps.choices import MethodChoice, ModelChoice
from .steps.composite import Composite
from .steps.divergence import DivergenceMonitor
from .steps.feasibility import FeasibilityMonitor
from .steps.linearization import JacobianMemory
from .steps.optimality import Scales
from .steps.restoration import ProjectedState
from .steps.stabilized import Stabilized
from .steps.storm import StormState
from .steps.termination import Progress
from .subsampling.record import AllRows, Subsampling


@dataclass
class State:
    """`trainable` numbers the parameters that were, and `share` is the scheduler's last factor.

    `peak_share` is the most of its radius that a step has had, and `faded_for` counts the steps
    before a scheduler took over. `lr_meanings` says what each group's `lr` means.
    `hessian` has the state of the last curvature model, under its name.
    """

    seed: int
    trainable: list[int] | None = None
    share: float = 1.0
    peak_share: float = 0.0
    faded_for: int = 0
    lr_meanings: tuple[str, ...] = ()
    # What the last step left
    clock: Clock = Clock()
    endpoint: Endpoint = Endpoint()
    constraints: ConstraintRecord = ConstraintRecord()
    # What is known of the closure
    derivatives: DerivativeChecks = DerivativeChecks()
    loss_scaling: LossScale = LossScale()
    fusion: Pause = Pause()
    refusals: Refusals = Refusals()
    scatter: Scatter = Scatter()
    formulation: Formulation = Formulation()
    sets: SetRecord = SetRecord()
    model_choice: ModelChoice = ModelChoice()
    method_choice: MethodChoice = MethodChoice()
    # Estimates
    jacobian: JacobianMemory = JacobianMemory()
    hessian: dict[str, Any] = field(default_factory=dict)
    average: GradientAverage = GradientAverage()
    estimator: KalmanEstimator = KalmanEstimator()
    relaxation: Relaxation = Relaxation()
    # What the acceptance tests steer
    trust_radius: TrustRadius = TrustRadius()
    noise_radius: NoiseRadius = NoiseRadius()
    probed_radius: ProbedRadius = ProbedRadius()
    batch: BatchSize = BatchSize()
    # Termination
    scales: Scales = Scales()
    progress: Progress = Progress()
    divergence: DivergenceMonitor = DivergenceMonitor()
    feasibility: FeasibilityMonitor = FeasibilityMonitor()
    budgets: BudgetMonitor = BudgetMonitor()
    # Each solver's own
    storm: StormState = StormState()
    composite: Composite = Composite()
    stabilized: Stabilized = Stabilized()
    projection: ProjectedState = ProjectedState()
    subsampling: Subsampling | AllRows | None = None

    @property
    def method(self) -> Composite | Stabilized:
        return self.stabilized if self.method_choice.stabilized else self.composite

    @method.setter
    def method(self, method: Composite | Stabilized) -> None:
        setattr(self, method.name, method)

    @property
    def row_norms(self) -> Tensor | None:
        """The largest that each constraint's gradient has had, if that is known of them all."""
        return None if self.formulation.simple else self.jacobian.scale

    @property
    def sets_may_move(self) -> bool:
        """Whether simple sets have lately changed, or are known to."""
        known = self.formulation.roles.by_name.keys() & self.sets.signatures.keys()
        return bool(known) or self.clock.step < self.sets.watched_until

    def copy(self) -> "State":
        """A shallow one, which takes `replace` ten times as long."""
        other = object.__new__(State)
        vars(other).update(vars(self))
        return other

    def as_plain(self) -> dict[str, Any]:
        """A copy in the types that `torch.load` accepts."""
        return tree_map_only(np.ndarray, np.ndarray.tolist, asdict(self))

    def reported_multipliers(
        self, parameters: Sequence[Tensor]
    ) -> tuple[ConstraintRecord, dict[str, Tensor]]:
        """The solver's in their record, and the relaxed constraints', for the user's own loss."""
        record, scale = self.constraints, self.formulation.loss_scale
        if record.multipliers is None:
            return record, {}
        relaxed = self.relaxation.multipliers(record.multipliers)
        own = moved(record.slots, slots := in_full(record.slots), record.multipliers)
        if self.formulation.simple:
            position = join([parameters[number] for number in self.trainable or ()], own)
            own = own + self.sets.multipliers(own, position)
        record = ConstraintRecord(slots, multipliers=own / scale)
        return record, {name: rows / scale for name, rows in relaxed.items()}

    def announce(self, change: Change) -> None:
        """Let each part forget what the change has made void."""
        if Change.PROBLEM in change and self.progress.ended:
            change |= Change.RESUMED
        self._renew(lambda part: part.after(change))
        if change & (OTHER_UNKNOWNS | Change.RESUMED):
            self.hessian = {}
        if change & (OTHER_UNKNOWNS | Change.PRECISION | Change.RESUMED):
            self.subsampling = None

    def for_another_problem(self) -> "State":
        """A copy for one that the user has announced, which a subsampled step could not detect."""
        state, record = self.copy(), self.subsampling
        state.announce(Change.PROBLEM)
        state.feasibility = FeasibilityMonitor()
        if not self.clock.noisy:
            state.clock = Clock(self.clock.step)
        state.subsampling = None
        if isinstance(record, Subsampling):
            state.subsampling = record.for_another_problem()
        return state

    def reschedule(self, share: float | None) -> None:
        if share is not None and share != self.share:
            factor, self.share = share / self.share, share
            self._renew(lambda part: part.rescheduled(factor))

    def _renew(self, rule: Callable[[Part], Part]) -> None:
        parts = vars(self)
        parts.update({name: rule(part) for name, part in parts.items() if isinstance(part, Part)})


def restore(plain: dict[str, Any]) -> State:
    """Undo `as_plain`. Whatever `plain` lacks starts as in a new run."""
    state = _rebuild(State, plain)
    state.hessian = {
        name: _rebuild(type(MODELS[name].state), saved) for name, saved in state.hessian.items()
    }
    return state


def _rebuild(kind: Any, plain: Any) -> Any:
    """The same for a value that was annotated `kind`."""
    if kind is np.ndarray:
        return np.array(plain, dtype=float)
    records: list[Any] = [option for option in (kind, *get_args(kind)) if is_dataclass(option)]
    if not records or plain is None and kind not in records:
        return plain
    if get_origin(kind) is dict:
        return {key: _rebuild(records[0], item) for key, item in plain.items()}
    if isinstance(plain, tuple):
        return tuple(_rebuild(records[0], item) for item in plain)
    for record in records:
        if set(plain) <= {entry.name for entry in fields(record)}:
            hints = get_type_hints(record)
            return record(**{name: _rebuild(hints[name], value) for name, value in plain.items()})
    raise TypeError(f"{records[0].__name__} does not have the fields {', '.join(plain)}")
