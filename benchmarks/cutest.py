"""TRSQP beside SciPy on noise-free CUTEst problems, judged by residuals computed outside both."""

import time
import warnings
import zlib
from statistics import median

import numpy as np
import scipy.optimize
import torch

from torch_trsqp import TRSQP, Status

from . import harness
from .cutest_problems import Array, Problem, names
from .formats import HEADLINE, Table
from .records import Record

STEPS = 1000
SUITES = {  # collection and variation
    "equality": ("equality", None),
    "perturbed": ("equality", "start"),
    "scaled": ("equality", "units"),
    "stretched": ("equality", "unknowns"),
    "hs": ("hs", None),
    "inequality": ("inequality", None),
}


def with_trsqp(
    problem: Problem, units: Array, sizes: Array, deadline: float, device: str
) -> tuple[Array, int, str]:
    """The solver sees each row times its entry of `units`, and each unknown times its size."""
    x = torch.tensor(problem.start * sizes, device=device, requires_grad=True)
    optimizer, factors, divisors = TRSQP([x], seed=0), x.new_tensor(units), x.new_tensor(sizes)
    for _ in range(STEPS):
        optimizer.step(lambda: problem.split(factors * problem.rows(x / divisors)))
        if optimizer.report.status is not Status.RUNNING or time.monotonic() > deadline:
            break
    return x.detach().cpu().numpy() / sizes, optimizer.report.step, optimizer.report.status


def with_scipy(
    problem: Problem, units: Array, sizes: Array, deadline: float, method: str
) -> tuple[Array, int, str]:
    def rows(order: int, x: Array) -> Array:
        divisors = (1, sizes, np.outer(sizes, sizes))[order]
        return (problem.derivative(order, x / sizes).T * units).T / divisors

    def stop(intermediate_result: object) -> None:
        if time.monotonic() > deadline:
            raise StopIteration

    def constraint(part: int, lower: float) -> scipy.optimize.NonlinearConstraint:
        def bend(x: Array, weights: Array) -> Array:
            return np.tensordot(weights, problem.split(rows(2, x))[part], 1)

        value, slope = (lambda x, k=k: problem.split(rows(k, x))[part] for k in (0, 1))
        return scipy.optimize.NonlinearConstraint(value, lower, 0, slope, bend)

    present = [len(part) for part in problem.split(units)[1:]]
    settings = {"options": {"maxiter": STEPS, "ftol": 1e-14}}
    if method == "trust-constr":
        options = {"maxiter": STEPS, "gtol": 1e-8, "xtol": 1e-15, "barrier_tol": 1e-10}
        settings = {"hess": lambda x: rows(2, x)[0], "options": options}
    result = scipy.optimize.minimize(
        lambda x: rows(0, x)[0],
        problem.start * sizes,
        jac=lambda x: rows(1, x)[0],
        method=method,
        constraints=[
            constraint(k + 1, lower) for k, lower in enumerate((0, -np.inf)) if present[k]
        ],
        callback=stop,
        **settings,
    )
    return result.x / sizes, result.nit, "converged" if result.success else "stopped"


def solve(
    name: str, variation: str | None, solver: str, seconds: float, device: str
) -> tuple[bool, int, str, float]:
    warnings.simplefilter("ignore")
    problem, random = Problem(name), np.random.default_rng(zlib.crc32(name.encode()))
    units, sizes = np.ones_like(problem.derivative(0, problem.start)), np.ones_like(problem.start)
    if variation == "start":
        problem.start += 0.1 * (1 + abs(problem.start)) * random.normal(size=len(problem.start))
    elif variation == "units":
        units = 10 ** random.uniform(-4, 4, len(units))
    elif variation == "unknowns":
        sizes = 10 ** random.uniform(-4, 4, len(sizes))
    began = time.monotonic()
    try:
        if solver == "TRSQP":
            x, steps, status = with_trsqp(problem, units, sizes, began + seconds, device)
        else:
            x, steps, status = with_scipy(problem, units, sizes, began + seconds, solver)
    except (ValueError, np.linalg.LinAlgError) as error:  # such as a start where f is not finite
        return False, 0, type(error).__name__, time.monotonic() - began
    return problem.solved(x), steps, str(status), time.monotonic() - began


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--suites", nargs="+", choices=SUITES, default=list(SUITES))
    parser.add_argument("--solvers", nargs="+", default=["TRSQP", "trust-constr", "SLSQP"])
    parser.add_argument("--seconds", type=float, default=8, help="for each problem")
    parser.add_argument("--skip", nargs="+", default=[], metavar="NAME")
    parser.add_argument("--verbose", action="store_true")
    args = parser.parse_args()
    record, table, headlines = Record("cutest", parser, args), [], []
    for suite in args.suites:
        collection, variation = SUITES[suite]
        problems = [name for name in names(collection) if name not in args.skip]
        counts, times = {}, {}
        for solver in args.solvers:
            jobs = [(name, variation, solver, args.seconds, args.device) for name in problems]
            results = dict(zip(problems, record.run(solve, jobs), strict=True))
            if args.verbose:
                print(*(f"{name}: {result}" for name, result in results.items()), sep="\n")
            steps = [count for solved, count, _, _ in results.values() if solved]
            failed = ", ".join(f"{name} ({r[2]})" for name, r in results.items() if not r[0])
            print(f"{suite}, {solver}: not solved: {failed}", flush=True)
            seconds = [took for solved, _, _, took in results.values() if solved]
            counts[solver], times[solver] = len(steps), f"{median(seconds or [np.nan]):.2f}"
            false = sum(not ok and status == "converged" for ok, _, status, _ in results.values())
            solved, usual = f"{len(steps)} of {len(problems)}", f"{median(steps or [np.nan]):g}"
            table.append((f"`{suite}`", solver, solved, false, usual, times[solver]))
        if suite == "hs" and "TRSQP" in counts and len(counts) > 1:
            best = max((own for own in counts if own != "TRSQP"), key=counts.__getitem__)
            ours, theirs = (f"{counts[own]}; {times[own]}" for own in ("TRSQP", best))
            title = f"{len(problems)} Hock-Schittkowski problems"
            headlines.append((title, "solved; median seconds", ours, f"{theirs} ({best})"))
    header = "suite", "solver", "solved", "false successes", "median steps", "median seconds"
    record.save({"suites": Table(header, table), "headline": Table(HEADLINE, headlines)})


if __name__ == "__main__":
    main()
