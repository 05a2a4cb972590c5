"""Hard PINNs: TRSQP with each one's cure and no option set, beside SOAP with the same cure."""

import time
import warnings
from collections.abc import Callable
from functools import partial
from itertools import pairwise, product
from statistics import geometric_mean, median
from typing import Any

import torch
from torch import Tensor, nn

from torch_trsqp import TRSQP, MeanSquare, fit, march, per_point
from torch_trsqp.piecewise import Piecewise, TimeWindow

from . import harness, peers
from .formats import HEADLINE, Table, median_and_worst, scientific
from .pinn_hard_problems import HARD, Condition, Hard
from .pinn_problems import Box
from .pinn_real_size import uniform
from .pinn_runs import PEER_BATCH, SOAP
from .records import Record

# SOAP has no rule for a window's length or a ramp's pace, so it gets about what TRSQP chooses.
PEER_WINDOWS, PEER_RAMP, PEER_WEIGHT = 12, 1 / 3, 100.0


def posed(
    problem: Hard, start: float, end: float, previous: nn.Module | None
) -> tuple[Box, nn.Module, Tensor, list[Condition]]:
    """The problem between two values of its last coordinate."""
    box = (*problem.box[0][:-1], start), (*problem.box[1][:-1], end)
    return box, problem.model(box), uniform(problem.points, box), problem.conditions(box, previous)


def trsqp(problem: Hard, seconds: float) -> nn.Module:
    def window(*place: Any) -> tuple[nn.Module, Callable[..., Any]]:
        _, model, interior, conditions = posed(problem, *place)

        def closure(z: Tensor = interior) -> tuple[MeanSquare, list[Tensor]]:
            met = [per_point(function, model, *tensors) for function, *tensors in conditions]
            return MeanSquare(per_point(problem.residual, model, z)), met

        return model, closure

    span = problem.box[0][-1], problem.box[1][-1]
    if problem.cure == "march":
        return march(window, span, seconds=seconds, progress=False)
    model, closure = window(*span, None)
    sampler = partial(uniform, box=problem.box) if problem.cure == "sampler" else None
    ramp = partial(setattr, problem, "s") if problem.cure == "continuation" else None
    optimizer = TRSQP(model.parameters(), sampler=sampler)
    fit(optimizer, closure, seconds=seconds, progress=False, continuation=ramp)
    return model


def soap(problem: Hard, seconds: float) -> nn.Module:
    def trained(seconds: float, *place: Any) -> nn.Module:
        box, model, interior, conditions = posed(problem, *place)

        def terms() -> tuple[Tensor, Tensor]:
            z = interior[torch.randint(len(interior), [PEER_BATCH])]
            z = uniform(PEER_BATCH, box) if problem.cure == "sampler" else z
            met = [function(model, *tensors).flatten() for function, *tensors in conditions]
            return problem.residual(model, z).square().mean(), torch.cat(met)

        step, began = peers.soap(model, terms, PEER_WEIGHT), time.monotonic()
        while (used := (time.monotonic() - began) / seconds) < 1:
            problem.s = min(1.0, used / PEER_RAMP)
            step(used)
        return model

    count, windows = PEER_WINDOWS if problem.cure == "march" else 1, []
    ends = torch.linspace(problem.box[0][-1], problem.box[1][-1], count + 1).tolist()
    for start, end in pairwise(ends):
        model = trained(seconds / count, start, end, windows[-1].model if windows else None)
        windows.append(TimeWindow(start, end, model, None))
    return Piecewise(windows)


SOLVERS = {"TRSQP": trsqp, SOAP: soap}


def built(name: str) -> Hard:
    torch.set_default_dtype(torch.float64)
    return HARD[name]()


def run(name: str, solver: str, seed: int, seconds: float | None, device: str) -> dict[str, Any]:
    """The solution on the problem's grid, the warnings, and the time that it really took."""
    torch.manual_seed(seed)
    with torch.device(device), warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        problem, began = built(name), time.monotonic()
        model = SOLVERS[solver](problem, seconds or problem.seconds)
        took, values = time.monotonic() - began, model(problem.grid).detach().cpu()
    messages = [str(own.message) for own in caught]
    # A tensor would be sent as shared memory, which can vanish with this process before it is read.
    return {"values": values.numpy(), "warnings": messages, "seconds": took}


def truth(name: str) -> Tensor:
    return torch.as_tensor(built(name).truth())


def error(result: dict[str, Any], exact: Tensor) -> float:
    values = torch.from_numpy(result["values"])[:, : exact.shape[1]]
    return ((values - exact).norm() / exact.norm()).item()


def main(arguments: list[str] | None = None) -> dict[str, Table]:
    parser = harness.parser(__doc__)
    parser.add_argument("--problems", nargs="+", choices=HARD, default=list(HARD))
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--seconds", type=float, help="by default each problem's own")
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args(arguments)
    record, seeds = Record("pinn_hard", parser, args), range(args.seeds)
    cases = list(product(args.problems, args.solvers, seeds))
    jobs = [(*case, args.seconds, args.device) for case in cases]
    results = dict(zip(cases, record.run(run, jobs, isolate=True), strict=True))
    truths, rows, medians = record.run(truth, [(name,) for name in args.problems]), [], []
    for name, exact in zip(args.problems, truths, strict=True):
        runs = [[results[name, solver, seed] for seed in seeds] for solver in args.solvers]
        longest = max(result["seconds"] for result in runs[0])
        warned = sum(bool(result["warnings"]) for result in runs[0])
        errors = [[error(result, exact) for result in own] for own in runs]
        medians.append(list(map(median, errors)))
        figures = map(median_and_worst, errors)
        rows.append((f"`{name}`", HARD[name]().cure, f"{longest:.0f}", warned, *figures))
    tables = {
        "hard": Table(("problem", "cure", "seconds", "runs that warned", *args.solvers), rows)
    }
    if args.solvers == list(SOLVERS):
        ours, theirs = (scientific(geometric_mean(own)) for own in zip(*medians, strict=True))
        title, figure = f"{len(rows)} hard PINNs", "error with each one's cure, geometric mean"
        tables["headline"] = Table(HEADLINE, [(title, figure, ours, f"{theirs} (SOAP)")])
    record.save(tables)
    return tables


if __name__ == "__main__":
    main()
