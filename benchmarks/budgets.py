"""Budgets from the batch: TRSQP's defaults beside two tuned peers, at equal steps."""

from collections.abc import Callable
from statistics import geometric_mean, mean

from . import harness
from .budget_runs import Lagrangian, Method, NuPI, Ours, Result, run
from .budget_tasks import TASKS, Outcome
from .formats import HEADLINE, Table
from .records import Record

FIRST_SEED = 3  # the earlier ones tuned all three methods
# As `python -m benchmarks.budget_tuning` found them.
PEERS = {
    "parity": (Lagrangian(0.03, 0.03), NuPI(0.03, 0.03, 0, 1)),
    "neyman_pearson": (Lagrangian(0.03, 0.001), NuPI(0.03, 0.001, 0, 10)),
    "sparsity": (Lagrangian(0.03, 0.03), NuPI(0.03, 0.03, 0, 10)),
    "geco": (Lagrangian(0.01, 0.01), NuPI(0.01, 0.01, 0, 1)),
    "kl_budget": (Lagrangian(0.03, 0.3), NuPI(0.03, 0.3, 0, 1)),
    "many_groups": (Lagrangian(0.03, 3e-4), NuPI(0.03, 9e-5, 0, 10)),
    "parametric_qp": (Lagrangian(0.03, 3, 100), NuPI(0.01, 3, 100, 1)),
    "whitened": (Lagrangian(0.03, 0.003, 0.1), NuPI(0.03, 9e-4, 0.1, 30)),
    "experts": (Lagrangian(0.03, 0.1), NuPI(0.03, 0.03, 0, 100)),
    "invariant": (Lagrangian(0.03, 0.003, 0.1), NuPI(0.03, 0.009, 0.1, 10)),
    "recall": (Lagrangian(0.03, 0.1), NuPI(0.03, 0.1, 0, 1)),
    "churn": (Lagrangian(0.03, 0.1), NuPI(0.03, 0.1, 0, 10)),
    "prior": (Lagrangian(0.03, 0.1, 0.1), NuPI(0.03, 0.1, 0.1, 30)),
}
# A plain tensor cannot carry a strict value, or say that a function of the weights is a budget.
DECLARED_ONLY = "parity", "sparsity", "experts", "recall", "churn"
Runs = list[Result]


def objective(runs: Runs) -> float:
    return mean(result.train.objective for result in runs)


def seconds(runs: Runs) -> float:
    return mean(result.seconds for result in runs)


def cell(runs: Runs, part: Callable[[Result], Outcome] = lambda result: result.train) -> str:
    """The mean objective, and the worst violation in tolerances."""
    objectives, violations = zip(*map(part, runs), strict=True)
    return f"{mean(objectives):.3f} ({max(violations):+.1f})"


def main(arguments: list[str] | None = None) -> dict[str, Table]:
    parser = harness.parser(__doc__)
    parser.add_argument("--tasks", nargs="+", choices=TASKS, default=list(TASKS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--share", type=float, default=1.0, help="of each task's steps")
    args = parser.parse_args(arguments)
    record, seeds = Record("budgets", parser, args), range(FIRST_SEED, FIRST_SEED + args.seeds)

    def results(name: str, *methods: Method, share: float = 1.0) -> list[Runs]:
        """The methods take turns, so that a machine's changing speed favours none."""
        jobs = [
            (name, own, seed, args.data, share * args.share) for seed in seeds for own in methods
        ]
        found = record.run(run, jobs)
        return [found[number :: len(methods)] for number in range(len(methods))]

    main_rows, other_rows, ratios, timed_ratios = [], [], [], []
    for name in args.tasks:
        variants = [Ours(scheduled=False), Ours(units=(1000.0, 0.01))]
        variants += [] if name in DECLARED_ONLY else [Ours(declared=False)]
        lagrangian, cooper, ours, *others = results(name, *PEERS[name], Ours(), *variants)
        best = min(lagrangian, cooper, key=objective)
        (equal_time,) = results(name, Ours(), share=round(seconds(best) / seconds(ours), 2))
        ratio = f"{objective(ours) - objective(best):+.3f}"
        if objective(best) > 0:
            ratios.append(objective(ours) / objective(best))
            timed_ratios.append(objective(equal_time) / objective(best))
            ratio = f"{ratios[-1]:.2f}"
        times = "; ".join(f"{seconds(ours) / seconds(own):.1f}" for own in (lagrangian, cooper))
        calls = f"{max(result.calls for result in ours):.2f}"
        main_rows.append((f"`{name}`", *map(cell, (lagrangian, cooper, ours)), ratio, calls, times))
        tests = (cell(own, lambda result: result.test) for own in (best, ours))
        cells = [*map(cell, [equal_time, *others]), ""][:4]
        other_rows.append((f"`{name}`", *cells, *tests))

    methods = "task", "Lagrangian", "Cooper, νPI", "TRSQP", "over the best peer's"
    variations = "task", "equal time", "no schedule", "other units", "undeclared"
    overall, timed = (f"{geometric_mean(own or [1]):.2f}" for own in (ratios, timed_ratios))
    title = f"{len(ratios)} networks under budgets"
    headline = title, "relative loss at equal steps; at equal time", f"{overall}; {timed}"
    tables = {
        "steps": Table(
            (*methods, "calls a step", "time, in the peers'"),
            main_rows,
            f"The geometric mean of the ratios is {overall}.",
        ),
        "variations": Table((*variations, "test: best peer", "test: TRSQP"), other_rows),
        "headline": Table(HEADLINE, [(*headline, "1 (Cooper or dual ascent, tuned)")]),
    }
    record.save(tables)
    return tables


if __name__ == "__main__":
    main()
