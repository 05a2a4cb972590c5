"""Which solver takes a step, on which curvature model, and under which acceptance test."""

from typing import NamedTuple

from ..curvature.base import MODELS, Preconditioner
from ..options import FIXED, Options
from ..solvers.base import Choice
from ..steps.choices import ModelChoice

SAMPLES_PER_WEIGHT = 4  # from here on a batch's Hessian is worth its cost


class Facts(NamedTuple):
    """What is known of the problem. A subsampled step knows only the first two."""

    step: int
    all_rows: str | None  # why the rows cannot be subsampled, unless they can
    weights: int = 0
    network: bool = False
    least_squares: bool = False
    half_precision: bool = False
    noisy: bool = False  # the next step is expected to see other values
    jitters: bool = False  # even on the same batch
    whole: bool = False  # the batch is all of a sampler's data
    samples: int = 0  # those of a sampler's batch that is not
    can_grow: bool = False
    relaxed: bool = False  # constraints from the batch are terms of the loss, and need short steps
    estimated: bool = False  # some are rows of the SQP step
    moves: bool = True  # `lr` is not zero
    simple: bool = False  # all constraints are simple sets, and some are inequalities
    sharded: bool = False


class Memory(NamedTuple):
    """What earlier steps have shown. `unprojected` says why this step cannot be a projected one."""

    model: ModelChoice = ModelChoice()
    stabilized: bool = False
    stationary: bool = False
    unprojected: str | None = None


def select(options: Options, facts: Facts, memory: Memory) -> Choice:
    """An explicit `solver` wins, and raises ValueError if it cannot take the problem."""
    if options.rules == "storm":
        default = "exact" if options.order == 2 else "identity"
        hessian = default if options.hessian == "auto" else options.hessian
        return Choice("storm", hessian, "ratio", "rules='storm' was given")
    if options.solver in FIXED:
        return _as_given(options.solver, facts, memory)
    if facts.all_rows is None and options.solver == "auto":
        reason = "the loss is a MeanSquare, and per_point has many points"
        return Choice("subsampled", "gauss-newton", "ratio", reason)
    hessian, reason = _curvature_model(options, facts, memory.model, facts.noisy)
    if_noisy = _curvature_model(options, facts, memory.model, noisy=True)[0]
    # A network's first step presumes noise, because a Newton step would cost far more.
    presumes = if_noisy == "kronecker" and not (facts.noisy or facts.step or facts.whole)
    if_presumed = "a network's first step presumes that its batches will change"
    if options.solver == "sqp":
        hessian, reason = ("kronecker", if_presumed) if presumes else (hessian, reason)
        reason = f"solver='sqp' was given, and {reason}"
    elif presumes or (facts.noisy and hessian == "kronecker"):
        if (obstacle := _against_projection(options, facts, memory)) is None:
            return Choice("projected", "kronecker", "probe", if_presumed if presumes else reason)
        reason = f"{reason}. The step is not projected, because {obstacle}"
    elif facts.least_squares:
        reason = f"{reason}. The step is on all rows, because {facts.all_rows}"
    return Choice("sqp", hessian, _acceptance_test(hessian, facts), reason)


def _as_given(solver: str, facts: Facts, memory: Memory) -> Choice:
    obstacle = facts.all_rows if solver == "subsampled" else memory.unprojected
    if obstacle is not None and facts.sharded:
        raise ValueError(
            f"The projected solver cannot take this problem, because {obstacle}. No other takes "
            "sharded parameters, so start nearer to the constraints, or make them Expectations."
        )
    if obstacle is not None:
        raise ValueError(
            f"solver={solver!r} cannot take this problem, because {obstacle}. "
            "Pass solver='auto' or solver='sqp'."
        )
    reason = "the parameters are sharded" if facts.sharded else f"solver={solver!r} was given"
    reason += ". It has no termination test, so give the run a budget"
    return Choice(solver, FIXED[solver][0], "probe" if solver == "projected" else "ratio", reason)


def _curvature_model(
    options: Options, facts: Facts, memory: ModelChoice, noisy: bool
) -> tuple[str, str]:
    if options.hessian != "auto":
        return options.hessian, f"hessian={options.hessian!r} was given"
    factored = noisy and (facts.network or facts.relaxed or facts.simple) and not facts.jitters
    preconditioner = "kronecker" if factored else "diagonal"
    if facts.half_precision:
        return preconditioner, "the loss is computed in half precision"
    if facts.relaxed:
        return preconditioner, "constraints from the batch are terms of the loss"
    if facts.step < memory.rough_until:
        return preconditioner, "kinks have shrunk the radius of the Newton steps"
    if facts.least_squares and memory.prefer_exact and not noisy:
        return "exact", "Gauss-Newton steps have stopped lowering the loss"
    if facts.least_squares:
        return "gauss-newton", "the loss is a MeanSquare"
    if not noisy:
        return "exact", "no noise has shown"
    if facts.samples >= SAMPLES_PER_WEIGHT * facts.weights:
        return "exact", f"the batch has {SAMPLES_PER_WEIGHT} samples or more for each weight"
    if factored and not facts.network:
        return preconditioner, "the batches are noisy, and the constraints' projection is known"
    if facts.network and facts.jitters:
        return preconditioner, "the loss does not repeat on the same batch, as a probe needs it to"
    return preconditioner, f"the {'network' if facts.network else 'small model'} sees noisy batches"


def _against_projection(options: Options, facts: Facts, memory: Memory) -> str | None:
    obstacles = {
        "lr is zero": not (facts.moves or facts.simple),
        "some constraints come from the batch": facts.estimated,
        "the method is the stabilized one": memory.stabilized or options.method == "stabilized",
        "the run may be at its end": memory.stationary,
    }
    return next((reason for reason, holds in obstacles.items() if holds), memory.unprojected)


def _acceptance_test(hessian: str, facts: Facts) -> str:
    if issubclass(MODELS[hessian], Preconditioner):
        return "probe" if hessian == "kronecker" else "average"
    if facts.noisy:
        return "fresh batch" if facts.can_grow else "next batch"
    return "ratio"
