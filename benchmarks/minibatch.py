"""Minibatch training under constraints: TRSQP's defaults beside Cooper with Adam, at equal time."""

import math
from itertools import product
from pathlib import Path
from statistics import median

import torch

from torch_trsqp import TRSQP, TensorSampler

from . import harness
from .formats import HEADLINE, Table, scientific
from .minibatch_tasks import TASKS, Task
from .peers import Step, cooper_with_adam
from .records import Record

# Adam's first rate, which falls linearly to zero; the penalty; the multipliers' rate.
GRID = [(rate, *dual) for rate, dual in product((1e-3, 3e-3, 1e-2), ((1.0, 0.01), (10.0, 0.1)))]
TITLES = {"mnist": "MNIST, 56 constraints", "covtype": "Covertype, 192 constraints"}
Solver = str | tuple[float, float, float]
Curve = list[tuple[float, tuple[float, float, float]]]


def stepper(task: Task, solver: Solver) -> Step:
    rows = TensorSampler(*task.train)
    if solver == "sampler":
        optimizer = TRSQP(task.model.parameters(), sampler=rows)
        return lambda _: optimizer.step(task.closure)
    if isinstance(solver, str):
        optimizer = TRSQP(task.model.parameters())
        decay = harness.linear_decay(optimizer) if solver == "own loop, scheduled" else None

        def step(used: float) -> None:
            batch = rows(256)
            if decay:
                decay(used)
            optimizer.step(lambda: task.closure(batch))

        return step
    rate, penalty, dual_rate = solver
    return cooper_with_adam(
        task.model,
        lambda: task.evaluate(rows(256)),
        lambda used: rate * (1 - used),
        penalty,
        dual_rate,
        task.inequality,
    )


def run(
    name: str, solver: Solver, seed: int, seconds: float, data: Path | None, device: str
) -> Curve:
    torch.manual_seed(seed)
    with torch.device(device):
        task = TASKS[name](data)
    return harness.race(stepper(task, solver), task.measure, seconds, marks=40)


def rank(end: tuple[float, float, float]) -> tuple[bool, float]:
    """Cooper's best has the lowest loss among the runs that roughly meet the constraints."""
    loss, violation, _ = end
    return violation > 5e-3, loss


def time_to(curve: Curve, loss: float) -> float:
    return next(
        (time for time, (now, violation, _) in curve if now <= loss and violation < 1e-5), math.inf
    )


def main(arguments: list[str] | None = None) -> dict[str, Table]:
    parser = harness.parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seconds", type=float, default=10)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args(arguments)
    record = Record("minibatch", parser, args)

    def curves(name: str, runs: list[tuple[Solver, int]]) -> list[Curve]:
        jobs = [(name, *pair, args.seconds, args.data, args.device) for pair in runs]
        return record.run(run, jobs)

    table, headlines = [], []
    for name in args.tasks:
        ends = [curve[-1][1] for curve in curves(name, [(setting, 0) for setting in GRID])]
        print(
            name,
            *(f"  Cooper {setting}: {end}" for setting, end in zip(GRID, ends, strict=True)),
            sep="\n",
        )
        _, best = min(zip(ends, GRID, strict=True), key=lambda pair: rank(pair[0]))
        solvers = best, "sampler", "own loop", "own loop, scheduled"
        results = curves(name, list(product(solvers, range(args.seeds))))
        targets = [curve[-1][1][0] for curve in results[: args.seeds]]
        for number, solver in enumerate(solvers):
            own = results[number * args.seeds :][: args.seeds]
            losses, violations, accuracies = zip(*(curve[-1][1] for curve in own), strict=True)
            reached = median(map(time_to, own, targets))
            table.append(
                (
                    f"`{name}`",
                    f"TRSQP, {solver}" if number else f"Cooper {solver}",
                    f"{median(losses):.4f}",
                    f"{median(accuracies):.2%}",
                    scientific(max(violations), 0),
                    f"{reached:.1f}" if reached < math.inf else "not reached" if number else "",
                )
            )
        if name in TITLES:
            cooper, _, ours, _ = (f"{row[4]}; {row[3]}" for row in table[-len(solvers) :])
            figure = f"violation; accuracy after {args.seconds:g} s"
            headlines.append((TITLES[name], figure, ours, f"{cooper} (Cooper, tuned)"))
    header = (
        "task",
        "solver",
        "training loss",
        "test accuracy",
        "worst violation",
        "seconds to Cooper's loss",
    )
    tables = {"tasks": Table(header, table), "headline": Table(HEADLINE, headlines)}
    record.save(tables)
    return tables


if __name__ == "__main__":
    main()
