"""What both rule sets do alike."""

import math
from abc import ABC, abstractmethod

from torch import Tensor

from ..batches.pooling import Values
from ..linalg.host import largest, to_host
from ..state import Context
from ..steps.correction import Trial
from ..steps.model import Model, Proposal
from .status import Assessment


class Rules(ABC):
    """The decisions of one iteration. What must outlast it goes in `context.state`."""

    radius: float  # set by `estimate`

    def __init__(self, context: Context) -> None:
        self.context, self.state, self.options = context, context.state, context.options

    @abstractmethod
    def estimate(self) -> Model: ...

    @abstractmethod
    def assess(self, model: Model) -> Assessment: ...

    @abstractmethod
    def propose(self, model: Model, assessment: Assessment) -> Proposal | None: ...

    @abstractmethod
    def measure(self, proposal: Proposal) -> Trial: ...

    @abstractmethod
    def update(self, trial: Trial) -> bool:
        """Whether to accept the trial."""

    def conclude(self, model: Model, accepted: Trial | None) -> None:
        """Move the weights, and leave the next step what it needs."""
        state, point, polyhedron = self.state, model.point, model.constraints.polyhedron
        state.step += 1
        differences = self.context.problem.differences
        state.use_differences, state.agreements = differences.needed, differences.agreements
        state.multipliers = model.user_multipliers
        state.violations = polyhedron.excess(point.values.constraints)
        state.position, state.last_step = point.position, None
        state.loss, state.constraints = point.loss, point.values.constraints
        if accepted:
            parameters = self.context.problem.parameters
            parameters.commit(point.position + accepted.step)
            state.position, state.last_step = parameters.read(), accepted.step
            state.loss, state.constraints = accepted.loss, accepted.values.constraints
            state.curvature = None
            self.context.cache.clear()


def summarise(proposal: Proposal, step: Tensor, values: Values) -> Trial:
    """The trial at `step`, with a ratio of zero for the rules to fill in, or −∞ if not finite."""
    constraints = proposal.model.constraints
    offsets = proposal.offsets(values)
    excess = constraints.polyhedron.excess(offsets)
    exact = excess if constraints.noisy is None else excess * ~constraints.noisy
    *measures, magnitude = to_host(
        values.loss,
        excess.norm(),
        largest(exact / constraints.goal),
        largest(exact / constraints.allowed),
        step.norm(),
        proposal.constraint_change(offsets),
        largest(values.constraints),
    )
    loss, violation, overshoot, infeasibility, length, change = measures
    ratio = 0.0 if math.isfinite(loss + length + change + magnitude) else -math.inf
    return Trial(
        proposal, step, values, loss, violation, overshoot, infeasibility, length, change, ratio
    )
