"""What a step reports."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import StrEnum

FEW_NAMES = 4  # a message counts the rest


class Status(StrEnum):
    """Where training stands. `message` says what to try.

    The values are "running", "converged", "infeasible", "nearly_feasible", "unbounded",
    "diverged", "stalled" and "precision_limit". All but the first are final, though each later
    step tests them again. Steps that `lr` or a scheduler kept short bring no final status.
    """

    RUNNING = "running"
    CONVERGED = "converged"
    INFEASIBLE = "infeasible"
    NEARLY_FEASIBLE = "nearly_feasible"
    UNBOUNDED = "unbounded"
    DIVERGED = "diverged"
    STALLED = "stalled"
    PRECISION_LIMIT = "precision_limit"

    @property
    def message(self) -> str:
        return _MESSAGES[self]


# `step` warns as one of the first begins. A loop warns of any other but the second, as it meets it.
ALARMING, QUIET = (Status.DIVERGED, Status.INFEASIBLE), (Status.RUNNING, Status.CONVERGED)

_MESSAGES = {
    Status.RUNNING: "Not converged yet. Take more steps.",
    Status.CONVERGED: "The weights are feasible and stationary, within the tolerance.",
    Status.INFEASIBLE: (
        "The constraints are violated, and no nearby point violates them less. Check that they "
        "can all hold at once, or try other starting weights."
    ),
    Status.NEARLY_FEASIBLE: (
        "The constraints hold to within report.violation. This model can meet them more closely "
        "only by giving up the loss. If that is not close enough, use a larger model."
    ),
    Status.UNBOUNDED: (
        "The loss falls without bound. Check its sign, or add a constraint or a regulariser."
    ),
    Status.DIVERGED: (
        "The loss or the violation has exploded, so go back to earlier weights. Look for corrupt "
        "data, a wrong custom gradient or very noisy constraints, or bound the steps with lr."
    ),
    Status.STALLED: (
        "The radius has collapsed short of the tolerance. Look for jumps, NaN or detached terms "
        "in the closure, or pass a looser tolerance."
    ),
    Status.PRECISION_LIMIT: (
        "The radius has collapsed, most likely because rounding hides any further progress. "
        "Use float64 (model.double(), and on the CPU in place of MPS) to go on, or look for jumps "
        "or NaN in the closure."
    ),
}


@dataclass(frozen=True)
class StepReport:
    """One step. The measurements are of the weights at its start, on its batch.

    Attributes:
        step: The number of steps taken, this one included.
        loss: The loss.
        violation: The largest of `|c|` and `max(h, 0)`. A mean over the batch counts by its
            estimate, and a `PerSample` by the batch's worst.
        kkt: The norm of the Lagrangian's gradient, the violations and the complementarity.
        curvature: The smallest eigenvalue of the reduced Hessian, or None if it was not sought.
        radius: The trust-region radius that the step had.
        batch_size: The samples behind the gradient, or the loss's rows in a subsampled step. It is
            None if the optimizer cannot know.
        kind: "gradient", "eigen", "stabilized", "restoration", or "none" if nothing was tried.
        accepted: Whether the weights moved to the trial point.
        corrected: Whether the trial point includes a second-order correction.
        status: Where training stands.
        method: "composite" or "stabilized".
        hessian: The curvature model that ran.
        rows: The residuals and constraints that the step used, or None without a `MeanSquare`.
        solver: "sqp", "projected", "subsampled" or "storm".
        closure_calls: How often the step called the closure.
        events: What the step decided and why, a line each.
        estimates: The running estimate of each row that comes from the batch, under names like
            "inequalities/parity". For rows of samples, it is that of a batch's worst.
        unmet: The constraints, under such names, that are violated and no longer coming nearer.
    """

    step: int
    loss: float
    violation: float
    kkt: float
    curvature: float | None
    radius: float
    batch_size: int | None
    kind: str
    accepted: bool
    corrected: bool
    status: Status
    method: str
    hessian: str
    rows: int | None = None
    solver: str = "sqp"
    closure_calls: int = 0
    events: tuple[str, ...] = ()
    estimates: dict[str, tuple[float, ...]] = field(default_factory=dict, hash=False)
    unmet: tuple[str, ...] = ()


def complaint(report: StepReport, advice: str | None = None) -> str:
    """What a warning says of a final status."""
    where = f" in {listed(report.unmet)}" if report.unmet else ""
    sizes = f"a violation of {report.violation:.1e}{where} and a loss of {report.loss:.1e}"
    return f"{report.status}, with {sizes} at step {report.step}. {advice or report.status.message}"


def listed(names: Sequence[str]) -> str:
    rest = len(names) - FEW_NAMES
    return ", ".join(names[:FEW_NAMES]) + f" and {rest} more" * (rest > 0)
