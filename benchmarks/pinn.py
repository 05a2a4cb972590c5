"""PINNs: TRSQP's defaults beside Adam then L-BFGS and beside Cooper, at equal time and threads."""

import time
from collections import defaultdict
from itertools import product
from pathlib import Path
from statistics import geometric_mean, median

import matplotlib.pyplot as plt
import torch
from torch import Tensor

from torch_trsqp import TRSQP, MeanSquare, Status

from . import harness
from .peers import Step, adam_then_lbfgs, cooper_with_adam
from .pinn_problems import PROBLEMS, Pinn, build

LBFGS, COOPER = "Adam then L-BFGS", "Cooper"
WEIGHTS = {LBFGS: (1.0, 100.0, 1e4), COOPER: (100.0,)}  # of the constraints' mean square
Curve = list[tuple[float, tuple[float, float]]]


def stepper(problem: Pinn, solver: str, weight: float) -> Step:
    def terms() -> tuple[Tensor, Tensor]:
        residuals, constraints = problem.terms()
        return residuals.square().mean(), constraints

    def closure() -> tuple[MeanSquare, Tensor]:
        residuals, constraints = problem.terms(marked=True)
        return MeanSquare(residuals), constraints

    if solver == LBFGS:
        return adam_then_lbfgs(problem.model, terms, weight)
    if solver == COOPER:
        penalty = weight / len(terms()[1])
        return cooper_with_adam(
            problem.model,
            terms,
            lambda used: 3e-3 * min(1, 2.02 - 2 * used),
            penalty,
            penalty / 100,
        )
    optimizer = TRSQP(problem.model.parameters())

    def step(_: float) -> bool:
        optimizer.step(closure)
        return optimizer.report.status is not Status.RUNNING

    return step


def run(
    name: str, solver: str, weight: float, seed: int, seconds: float, device: str
) -> tuple[Curve, float]:
    torch.set_default_dtype(torch.float64)
    with torch.device(device):
        problem = build(name, seed)

    def measure() -> tuple[float, float]:
        return problem.error(), problem.terms()[1].abs().max().item()

    return harness.race(
        stepper(problem, solver, weight), measure, seconds, 30
    ), harness.peak_gigabytes()


def step_cost(points: int, device: str) -> tuple[int, str, str]:
    torch.set_default_dtype(torch.float64)
    with torch.device(device):
        step = stepper(build("large", 0, points=points), "TRSQP", 0.0)
    began = time.perf_counter()
    for _ in range(2):
        step(0.0)
    return points, f"{(time.perf_counter() - began) / 2:.1f}", f"{harness.peak_gigabytes():.1f}"


def plot(curves: dict[str, dict[str, list[Curve]]], path: Path) -> None:
    columns = min(3, len(curves))
    rows = -(-len(curves) // columns)
    figure = plt.figure(figsize=(3.6 * columns, 2.9 * rows), layout="constrained")
    for place, (name, solvers) in enumerate(curves.items(), 1):
        axes = figure.add_subplot(
            rows, columns, place, title=name, xlabel="seconds", ylabel="relative L2 error"
        )
        for colour, (solver, runs) in enumerate(solvers.items()):
            for seed, curve in enumerate(runs):
                times, errors = [time for time, _ in curve], [error for _, (error, _) in curve]
                axes.semilogy(times, errors, color=f"C{colour}", label=None if seed else solver)
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=3)
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=90)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument(
        "--problems",
        nargs="*",
        choices=PROBLEMS,
        default=[name for name in PROBLEMS if name != "large"],
    )
    parser.add_argument("--seconds", type=float, default=30)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument(
        "--step-cost",
        nargs="+",
        type=int,
        default=[],
        metavar="POINTS",
        help="of the large network",
    )
    args = parser.parse_args()

    def results(
        cases: list[tuple[str, str, float, int]],
    ) -> dict[tuple[str, str, float, int], tuple[Curve, float]]:
        jobs = [(*case, args.seconds, args.device) for case in cases]
        return dict(
            zip(
                cases,
                harness.run_all(run, jobs, args.workers, "large" in args.problems),
                strict=True,
            )
        )

    # Each peer's weight is the one with the lowest error on seed 0.
    done = results(
        [
            (name, peer, weight, 0)
            for name in args.problems
            for peer in WEIGHTS
            for weight in WEIGHTS[peer]
        ]
    )
    chosen = [
        (
            name,
            solver,
            min(WEIGHTS[solver], key=lambda w: done[name, solver, w, 0][0][-1][1])
            if solver in WEIGHTS
            else 0.0,
        )
        for name, solver in product(args.problems, ("TRSQP", *WEIGHTS))
    ]
    done |= results(
        [
            (*case, seed)
            for case in chosen
            for seed in range(args.seeds)
            if (*case, seed) not in done
        ]
    )

    table, curves, medians = [], defaultdict(dict), defaultdict(dict)
    for name, solver, weight in chosen:
        curves[name][solver], memory = zip(
            *(done[name, solver, weight, seed] for seed in range(args.seeds)), strict=True
        )
        errors, violations = zip(*(curve[-1][1] for curve in curves[name][solver]), strict=True)
        medians[name][solver] = median(errors)
        figures = [f"{median(values):.1e} ({max(values):.1e})" for values in (errors, violations)]
        table.append(
            (
                name,
                f"{solver}, weight {weight:g}" if weight else solver,
                *figures,
                f"{max(memory):.1f}",
            )
        )
    if table:
        harness.print_table(
            ("problem", "solver", "error (worst)", "violation (worst)", "peak GB"), table
        )
        gains = {
            name: min(errors[peer] for peer in WEIGHTS) / errors["TRSQP"]
            for name, errors in medians.items()
        }
        print(
            "\nBest peer's error over TRSQP's:",
            ", ".join(f"{name} {gain:.3g}" for name, gain in gains.items()),
        )
        forward = [gain for name, gain in gains.items() if name != "noisy"] or [1.0]
        print(f"Geometric mean over the forward problems: {geometric_mean(forward):.3g}")
        plot(curves, args.output / "pinn.png")
    if args.step_cost:
        costs = harness.run_all(
            step_cost, [(points, args.device) for points in args.step_cost], args.workers, True
        )
        harness.print_table(("points", "seconds a step", "peak GB"), list(costs))


if __name__ == "__main__":
    main()
