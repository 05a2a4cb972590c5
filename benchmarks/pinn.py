"""PINNs: TRSQP's defaults beside first- and second-order peers, at equal time and threads."""

import math
from collections import defaultdict
from statistics import geometric_mean, median
from typing import Any

from matplotlib.figure import Figure

from . import harness
from .formats import HEADLINE, Table, median_and_worst, rounded, scientific
from .pinn_profile import profile
from .pinn_real_size import REAL_SIZE
from .pinn_runs import BROYDEN, COOPER, LBFGS, MARQUARDT, PROBLEMS, SOAP, WAYS, Case, run
from .records import Record

USUAL_PEERS = SOAP, LBFGS, COOPER
PEERS = *USUAL_PEERS, BROYDEN, MARQUARDT
TITLES = {
    "kovasznay": "Navier-Stokes",
    "deep_burgers": "Burgers",
    "poisson5": "5D Poisson",
    "wide": "Helmholtz",
}
Results = list[dict[str, Any]]  # one a seed
Runs = dict[str, dict[Case, Results]]  # by problem, and then by a solver's first case


def weights(problem: str, solver: str) -> tuple[float, ...]:
    """The penalty weights that a solver may choose from."""
    if solver not in PEERS:
        return (0.0,)
    if solver == COOPER:
        return (100.0,)
    return (1.0, 100.0) if problem in REAL_SIZE else (1.0, 100.0, 1e4)


def default_seconds(problem: str) -> float:
    return 120.0 if problem == "wide" else 60.0 if problem in REAL_SIZE else 30.0


def reading(result: dict[str, Any], seconds: float | None = None) -> tuple[float, float]:
    """The last one, or the nearest to a time: a reading is taken just after it falls due."""
    curve = result["curve"]
    return (min(curve, key=lambda mark: abs(mark[0] - seconds)) if seconds else curve[-1])[1]


def final_error(result: dict[str, Any]) -> float:
    return reading(result)[0]


def spread(results: Results, measure: int = 0, after: float | None = None) -> str:
    """The median and the worst of the error, or with `measure=1` of the violation."""
    return median_and_worst([reading(result, after)[measure] for result in results])


def peak(results: Results) -> str:
    return f"{max(result['peak'] for result in results):.1f}"


def plot(runs: Runs) -> Figure:
    columns = min(3, len(runs))
    rows = -(-len(runs) // columns)
    figure = Figure(figsize=(3.9 * columns, 3.1 * rows), layout="constrained")
    for place, (name, solvers) in enumerate(runs.items(), 1):
        axes = figure.add_subplot(
            rows, columns, place, title=name, xlabel="seconds", ylabel="relative L2 error"
        )
        for colour, (case, results) in enumerate(solvers.items()):
            for seed, result in enumerate(results):
                times, errors = zip(*((t, error) for t, (error, _) in result["curve"]), strict=True)
                label = None if seed else case.solver
                axes.semilogy(times, errors, color=f"C{colour}", label=label)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=4)
    return figure


def by_solver(runs: Runs) -> Table:
    rows = [
        (
            f"`{name}`",
            case.solver + f", weight {case.weight:g}" * bool(case.weight),
            case.dtype,
            f"{case.seconds:g}",
            spread(results, after=case.seconds / 10),
            spread(results),
            spread(results, 1),
            peak(results),
        )
        for name, solvers in runs.items()
        for case, results in solvers.items()
    ]
    figures = "error after a tenth", "at the end", "violation", "peak GB"
    return Table(("problem", "solver", "dtype", "seconds", *figures), rows)


def against_peers(runs: Runs, peers: list[str]) -> dict[str, Table]:
    rows, headlines, gains = [], [], []
    for name, cases in runs.items():
        solvers = {case.solver: results for case, results in cases.items()}
        errors = {solver: median(map(final_error, results)) for solver, results in solvers.items()}
        ours, best = solvers["TRSQP"], min(peers, key=errors.__getitem__)
        gains.append(errors[best] / errors["TRSQP"])
        theirs = (spread(solvers[peer]) for peer in peers)
        rows.append(
            (f"`{name}`", spread(ours), spread(ours, 1), peak(ours), *theirs, rounded(gains[-1]))
        )
        if name in TITLES:
            title = f"{TITLES[name]} PINN, {ours[0]['weights']:,} weights"
            figures = scientific(errors["TRSQP"]), f"{scientific(errors[best])} ({best})"
            headlines.append((title, f"error after {next(iter(cases)).seconds:g} s", *figures))
    header = "problem", "TRSQP", "its violation", "its peak GB", *peers, "gain"
    note = f"The geometric mean of the gains is {rounded(geometric_mean(gains))}."
    return {"errors": Table(header, rows, note), "headline": Table(HEADLINE, headlines)}


def compare(record: Record) -> Runs:
    args = record.args

    def results(cases: list[Case]) -> dict[Case, dict[str, Any]]:
        jobs = [(case, args.device) for case in cases]
        return dict(zip(cases, record.run(run, jobs, isolate=True), strict=True))

    # Each peer's weight is the one with the lowest error on seed 0, in no more than the usual time.
    def trials(name: str, solver: str) -> list[Case]:
        seconds = min(args.seconds or math.inf, default_seconds(name))
        return [Case(name, solver, own, 0, seconds, args.dtype) for own in weights(name, solver)]

    choices = [trials(name, solver) for name in args.problems for solver in args.solvers]
    tried = results([case for cases in choices if len(cases) > 1 for case in cases])
    best = [
        min(cases, key=lambda own: own in tried and final_error(tried[own])) for cases in choices
    ]
    chosen = [case._replace(seconds=args.seconds or case.seconds) for case in best]
    done = results([case._replace(seed=seed) for seed in range(args.seeds) for case in chosen])
    runs: Runs = defaultdict(dict)
    for case in chosen:
        runs[case.problem][case] = [done[case._replace(seed=seed)] for seed in range(args.seeds)]
    return runs


def step_costs(record: Record, counts: list[int], steps: int = 2) -> Table:
    jobs = [("large", steps, 1, record.args.device, {"points": points}) for points in counts]
    rows = [
        (points, f"{found['all'] / steps:.2f}", f"{found['peak']:.1f}")
        for points, found in zip(counts, record.run(profile, jobs, isolate=True), strict=True)
    ]
    return Table(("points", "seconds a step", "peak GB"), rows)


def main(arguments: list[str] | None = None) -> dict[str, Table]:
    parser = harness.parser(__doc__)
    usual = [name for name in REAL_SIZE if name != "large"]
    parser.add_argument("--problems", nargs="*", choices=PROBLEMS, default=usual)
    solvers = ["TRSQP", *USUAL_PEERS]
    parser.add_argument("--solvers", nargs="+", choices=WAYS + PEERS, default=solvers)
    parser.add_argument("--seconds", type=float, help="60 at real size, 120 for wide, or else 30")
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--dtype", choices=["float32", "float64"], default="float64")
    parser.add_argument(
        "--step-cost", nargs="+", type=int, metavar="POINTS", help="of the first steps on `large`"
    )
    args = parser.parse_args(arguments)
    if not (args.problems or args.step_cost):
        parser.error("Give --problems or --step-cost.")
    record, tables = Record("pinn", parser, args), {}
    if runs := compare(record):
        tables["solvers"] = by_solver(runs)
        if "TRSQP" in args.solvers and (peers := [own for own in PEERS if own in args.solvers]):
            tables |= against_peers(runs, peers)
    if args.step_cost:
        tables["step cost"] = step_costs(record, args.step_cost)
    record.save(tables, plot(runs) if runs else None)
    return tables


if __name__ == "__main__":
    main()
