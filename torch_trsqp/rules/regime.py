"""How the adaptive rules pick a curvature model, a judge and a method to suit the problem."""

from ..linalg.faces import MatrixFreeFace
from ..problem.point import Point
from ..state import Context
from ..steps.correction import Trial
from ..steps.model import Constraints
from . import batch_size
from .composite_method import CompositeMethod
from .judges import AveragingJudge, FreshBatchJudge, Judge, NextBatchJudge
from .methods import Method
from .stabilized_method import StabilizedMethod
from .status import SINGLE

SAMPLES_PER_WEIGHT = 4  # from here on a batch's Hessian is worth its cost
DEGENERATE_STEPS = 15  # after so many, the composite step is not going to reach feasibility
ROUGH_RADIUS = 1e-4  # of the weights' norm: below it, kinks decide the ratio


def choose_hessian(context: Context, point: Point, noisy: bool) -> str:
    state, batch = context.state, point.batch
    if context.options.hessian != "auto":
        return context.options.hessian
    if point.precision > SINGLE or state.step < state.rough_until:  # as good as noise
        return "diagonal"
    if point.values.residuals is not None:
        return "exact" if state.prefer_exact and not noisy else "gauss-newton"
    large = not batch.whole and (batch.size or 0) >= SAMPLES_PER_WEIGHT * len(point.position)
    return "diagonal" if noisy and not large else "exact"


def choose_judge(context: Context, point: Point, noisy: bool, hessian: str) -> Judge:
    if hessian == "diagonal":
        return AveragingJudge(context, point)
    if not noisy:
        return Judge(context, point)
    size = point.batch.size
    can_grow = size is not None and size < batch_size.largest_batch(context)
    return FreshBatchJudge(context, point) if can_grow else NextBatchJudge(context, point)


def choose_method(context: Context, constraints: Constraints) -> Method:
    """Once the stabilized method is taken, it is kept."""
    state, asked = context.state, context.options.method
    if asked != "composite" and not state.stabilized:
        rows = constraints.polyhedron.working_set()
        face = rows.face
        if isinstance(face, MatrixFreeFace) and context.problem.verify:
            rows.nearest(None, constraints.offsets)  # only a solve reveals its conditioning
        # Later on, a few small singular values more likely mean a degenerate solution.
        state.ill_conditioned = face.deficiency >= (8 if state.step else 3)
        state.degenerate_steps = 0 if face.well_conditioned else state.degenerate_steps + 1
        degenerate = state.degenerate_steps > DEGENERATE_STEPS
        state.stabilized = asked == "stabilized" or degenerate or state.ill_conditioned
        if state.stabilized:
            state.mean_gradient = None
    return StabilizedMethod(context) if state.stabilized else CompositeMethod(context)


def learn(context: Context, trial: Trial, accepted: bool, predicted: float) -> None:
    """Note the signs, in a step judged by its ratio, that another model would do better."""
    state, radius, point = context.state, trial.proposal.radius, trial.proposal.model.point
    # Gauss-Newton converges slowly where the residuals or the multipliers stay large.
    state.prefer_exact = -predicted < 1e-6 * abs(point.loss) and not state.stabilized
    tiny = radius < ROUGH_RADIUS * point.position_norm
    if point.kinked and tiny and not accepted and trial.length > radius / 2:
        state.rough_until = 2 * state.step + 300
