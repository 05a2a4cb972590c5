"""Deciding how each constraint's kinks are dealt with: by a projection, a split or smoothing."""

from dataclasses import replace

from ..autodiff.graph_facts import spectra
from ..formulation.review import Reformulation
from ..formulation.smoothing import FIRST_WIDTH, NARROWING, SOLVED
from ..formulation.splitting import LOSS, Splits, examine
from ..problem import layout
from ..problem.iterate import Iterate
from ..report import Status, listed
from ..runtime import shards
from ..runtime.change import Change
from ..runtime.device import to_host
from ..solvers.base import Choice, Iteration
from ..steps.linearization import JacobianMemory
from ..steps.model import QuadraticModel
from ..steps.restoration import ProjectedState
from ..steps.termination import Termination
from .set_review import exact_blocks

OPPOSED = 0.3  # of what one alone would give: violated rows whose gradients cancel so far conflict


def review_kinks(iteration: Iteration, choice: Choice, declined: bool) -> Reformulation | None:
    """For the solver that is chosen. The projected one may have `declined` this step."""
    state, old = iteration.state, iteration.state.formulation
    simple = tuple(state.sets.signatures) if choice.solver == "projected" else ()
    splits, width = Splits(), 0.0
    if choice.solver in ("sqp", "projected") and not shards.active():
        splits, width = _splits(iteration, simple), _width(iteration, simple)
    only = bool(simple) and _bounds_spectra_alone(iteration)
    if (simple, splits, width, only) == (old.simple, old.splits, old.smoothing, old.values_only):
        return None
    new = replace(old, simple=simple, splits=splits, smoothing=width, values_only=only)
    state.formulation = new
    if simple != old.simple:  # what is known of the other rows has another length
        state.projection = ProjectedState(pause=state.projection.pause)
        state.jacobian = JacobianMemory()
    # Without a pause, the next attempt would choose the projections again, and undo this.
    sets = state.sets.after_failure(state.clock.step) if declined and old.simple else state.sets
    learnt = {"clock": state.clock, "sets": sets}
    learnt |= {"projection": ProjectedState(), "jacobian": JacobianMemory()}
    if splits.sizes != old.splits.sizes:
        reason = f"Kinks get slack variables, in {listed(splits.resolved)}."
        reason = reason if splits.sizes else "Withdrawn: Kinks get slack variables."
        return Reformulation(new, Change.FORMULATION, reason, learnt)
    if width != old.smoothing or (width and simple != old.simple):
        return Reformulation(new, Change.SMOOTHING, _smoothing(width), learnt)
    if only != old.values_only:
        reason = "Withdrawn: " * (not only) + "Spectra are clipped, and need no derivative."
        return Reformulation(new, Change.SMOOTHING, reason, learnt)
    return None


def _bounds_spectra_alone(iteration: Iteration) -> bool:
    sets, names = iteration.state.sets, layout.tags(iteration.start.values.slots).keys()
    return bool(sets.intersection and sets.intersection.spectra) and names == sets.signatures.keys()


def _splits(iteration: Iteration, simple: tuple[str, ...]) -> Splits:
    state, point, known = iteration.state, iteration.start, iteration.state.formulation.splits
    names = []
    if point.kinked_constraints or known.sizes:
        names = [n for n in exact_blocks(iteration) if layout.is_inequality(n) and n not in simple]
    # A network's loss is full of kinks that do no harm, so the loss's wait until they have.
    in_the_way = LOSS in known.examined or state.clock.step < state.model_choice.rough_until
    alone = len(point.batch.pieces) == point.problem.ranks.size == 1
    if in_the_way and alone and not iteration.noisy and point.values.residuals is None:
        names.append(LOSS)
    # A penalty on the epigraph's rows would never see them violated.
    if not names or state.method_choice.stabilized or iteration.options.method == "stabilized":
        return Splits()
    before = iteration.before.constraints.slots
    changed = iteration.comparison.new_problem or before not in ((), point.values.slots)
    return examine(point, names) if changed or tuple(names) != known.examined else known


def _width(iteration: Iteration, simple: tuple[str, ...]) -> float:
    """Under noise no smoothed problem is ever solved, so the width fades with the steps."""
    point, width = iteration.start, iteration.state.formulation.smoothing
    blocks = point.graph().outputs.constraints if point.spectral else []
    if not any(spectra(own) for n, own in blocks if layout.is_inequality(n) and n not in simple):
        return 0.0
    if not width or iteration.comparison.new_problem:
        return FIRST_WIDTH
    share = iteration.faded() if iteration.noisy and iteration.longest_step else 1.0
    return _narrower(point, width) if NARROWING * FIRST_WIDTH * share < width else width


def narrowed(
    iteration: Iteration, model: QuadraticModel, termination: Termination
) -> Reformulation | None:
    """Once the smoothed problem is solved, or if smoothing leaves no room between two bounds."""
    residuals, posed = termination.residuals, iteration.state.formulation
    solved = residuals.feasible and residuals.stationarity <= SOLVED * residuals.gradient
    ended = not iteration.noisy and (solved or termination.status is not Status.RUNNING)
    width = _narrower(model.point, posed.smoothing)
    if width == posed.smoothing or not (ended or (not residuals.feasible and _is_squeezed(model))):
        return None
    posed, learnt = replace(posed, smoothing=width), {"clock": iteration.state.clock}
    return Reformulation(posed, Change.SMOOTHING, _smoothing(width), learnt)


def _is_squeezed(model: QuadraticModel) -> bool:
    polyhedron, point = model.constraints.polyhedron, model.point
    violations = polyhedron.violations(model.constraints.values)
    own = point.own_violations(point.values.constraints) / polyhedron.scale
    vectors = polyhedron.rows.apply_transpose(violations), own, violations
    descent, unsmoothed, size = to_host(*(vector.norm() for vector in vectors))
    return descent < OPPOSED * size and unsmoothed < size / 2


def _narrower(point: Iterate, width: float) -> float:
    """At √ε, the rounding of the values already takes half the digits of the gradient."""
    return min(width, max(width / NARROWING, point.constraint_precision**0.5))


def _smoothing(width: float) -> str:
    if not width:
        return "Withdrawn: Bounds on a spectrum are smoothed."
    return f"Bounds on a spectrum have a kink, so they are smoothed, now by {width:.1e}."
