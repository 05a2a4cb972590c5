"""One timed run of one solver on one PINN."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torch_trsqp import TRSQP, MeanSquare, Status, TensorSampler

from . import harness, peers, pinn_peers
from .pinn_problems import SMALL, Pinn
from .pinn_real_size import REAL_SIZE, uniform

PROBLEMS = SMALL | REAL_SIZE
LBFGS, COOPER, SOAP = "Adam then L-BFGS", "Cooper", "SOAP"
BROYDEN, MARQUARDT = "SSBroyden", "Levenberg-Marquardt"
WAYS = (
    *("TRSQP", "TRSQP, sampler", "TRSQP, fresh sampler"),
    *("TRSQP, fresh points", "TRSQP, plain boundary"),
)
PEER_BATCH = 512  # points a step of a first-order peer, at real size


class Case(NamedTuple):
    """`weight` is that of the constraints' mean square in a peer's penalty."""

    problem: str
    solver: str
    weight: float
    seed: int
    seconds: float
    dtype: str = "float64"


def build(name: str, seed: int, **settings: int) -> Pinn:
    torch.manual_seed(seed)
    return PROBLEMS[name](seed, **settings)


def flattened(constraints: Tensor | list[Tensor]) -> Tensor:
    parts = constraints if isinstance(constraints, list) else [constraints]
    return torch.cat([part.flatten() for part in parts])


def trsqp(problem: Pinn, way: str = "TRSQP") -> Callable[[float], bool]:
    def fresh(count: int = len(problem.interior)) -> tuple[Tensor]:
        return (uniform(count, problem.box),)

    def closure(batch: tuple[Tensor, ...] = ()) -> tuple[MeanSquare, Any]:
        residuals, constraints = problem.terms(True, *(fresh() if "points" in way else batch))
        return MeanSquare(residuals), flattened(constraints) if "plain" in way else constraints

    sampler = fresh if "fresh" in way else TensorSampler(problem.interior)
    optimizer = TRSQP(problem.model.parameters(), sampler=sampler if "sampler" in way else None)

    def step(progress: float) -> bool:
        optimizer.remaining = 1 - progress  # as `fit` tells it, and as the peers' schedules know
        optimizer.step(closure)
        return optimizer.report.status is not Status.RUNNING

    return step


def peer(problem: Pinn, case: Case) -> peers.Step:
    def terms(points: Tensor | None = None) -> tuple[Tensor, Tensor]:
        residuals, constraints = problem.terms(points=points)
        return residuals.square().mean(), flattened(constraints)

    def some_terms() -> tuple[Tensor, Tensor]:
        return terms(problem.interior[torch.randint(len(problem.interior), [PEER_BATCH])])

    sample = some_terms if case.problem in REAL_SIZE else None
    if case.solver == LBFGS:
        return peers.adam_then_lbfgs(problem.model, terms, case.weight, sample)
    if case.solver == BROYDEN:
        return pinn_peers.adam_then_broyden(problem.model, terms, case.weight, sample or terms)
    if case.solver == MARQUARDT:
        return pinn_peers.levenberg_marquardt(problem, case.weight)
    if case.solver == SOAP:
        return peers.soap(problem.model, sample or terms, case.weight)
    penalty = case.weight / len(terms()[1])
    return peers.cooper_with_adam(
        problem.model,
        sample or terms,
        lambda used: 3e-3 * min(1, 2.02 - 2 * used),
        penalty,
        penalty / 100,
    )


def run(case: Case, device: str) -> dict[str, Any]:
    """The run's curve of (seconds, (error, violation)), its peak memory and the model's size."""
    torch.set_default_dtype(getattr(torch, case.dtype))
    with torch.device(device):
        problem = build(case.problem, case.seed)

    def measure() -> tuple[float, float]:
        constraints = problem.terms()[1] if problem.swapped else problem.conditions(problem.model)
        return problem.error(), flattened(constraints).abs().max().item()

    step = trsqp(problem, case.solver) if case.solver in WAYS else peer(problem, case)
    curve = harness.race(step, measure, case.seconds, 30)
    size = sum(parameter.numel() for parameter in problem.model.parameters())
    return {"curve": curve, "peak": harness.peak_gigabytes(), "weights": size}
