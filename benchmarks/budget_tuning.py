"""Tune the peers of `benchmarks.budgets`: 24 settings for each task and peer, on seeds 0 to 2."""

import math
from collections.abc import Sequence
from itertools import product
from statistics import mean

from . import harness
from .budget_runs import Lagrangian, Method, NuPI, Result, run
from .budget_tasks import TASKS, Task

FINALISTS = 5  # of the first seed, which get the others too


def lagrangians(task: type[Task]) -> list[Method]:
    """Equalities and rows of samples need a penalty too."""
    if task.per_sample or task.equality:
        duals = (0.1, 0.3, 1, 3) if task.per_sample else (0.003, 0.01, 0.03, 0.1)
        penalties = (1, 10, 100) if task.per_sample else (0.1, 1, 10)
        return [Lagrangian(*own) for own in product((0.01, 0.03), duals, penalties)]
    duals = 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1
    return [Lagrangian(*own) for own in product((0.003, 0.01, 0.03), duals)]


def controllers(best: Lagrangian) -> list[Method]:
    """Around the best Lagrangian, which is νPI without a proportional gain."""
    duals = (float(f"{factor * best.dual_rate:.1g}") for factor in (0.3, 1, 3))
    return [NuPI(*own) for own in product((0.01, 0.03), duals, [best.penalty], (1, 10, 30, 100))]


def rank(results: Sequence[Result]) -> tuple[float, float]:
    """The least objective, among the settings whose every run is within the tolerance."""
    objective = mean(result.train.objective for result in results)
    worst = max(1, *(result.train.violation for result in results))
    return (math.inf, 0) if math.isnan(objective) else (worst, objective)


def main(arguments: list[str] | None = None) -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    args = parser.parse_args(arguments)

    def best(name: str, settings: list[Method]) -> Method:
        results: dict[Method, list[Result]] = {setting: [] for setting in settings}
        for seeds in [0], [1, 2]:
            jobs = [(name, *pair, args.data) for pair in product(settings, seeds)]
            for job, result in zip(jobs, harness.run_all(run, jobs, args.workers), strict=True):
                results[job[1]].append(result)
            settings = sorted(settings, key=lambda setting: rank(results[setting]))[:FINALISTS]
        print(name, settings[0], rank(results[settings[0]]), flush=True)
        return settings[0]

    for name in args.tasks:
        best(name, controllers(best(name, lagrangians(TASKS[name]))))


if __name__ == "__main__":
    main()
