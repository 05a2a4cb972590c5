"""Reproduce an experiment of the paper, with its seven methods and the default rules.

The quick mode takes a few minutes. `--full` has the paper's budgets, and takes days. Finished
runs are kept under the output folder, so a repeated command resumes. Delete them to start anew.
"""

from argparse import Namespace
from itertools import product

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from .. import harness
from ..cutest_problems import names
from .runs import DEFAULT, METHODS, Case, Trajectory, run

VARIANCES = (1e-8, 1e-4, 1e-2, 1e-1)
QUICK_PROBLEMS = ("BT1", "BT9", "HS7", "HS27", "HS42", "HS78")
Group = dict[str, list[Trajectory]]  # each method's runs, in the same order


def collect(
    args: Namespace, panels: dict[str, list[tuple]], steps: int, tolerance: float = 1e-4
) -> dict[str, Group]:
    """Run each panel's problems, given as (name, variance, start, seed), with every method."""
    keys = [
        (panel, method, spec)
        for panel, method in product(panels, METHODS)
        for spec in panels[panel]
    ]
    jobs = [
        (Case(*spec, method, steps, tolerance), args.output / "paper", args.data, args.device)
        for _, method, spec in keys
    ]
    groups = {panel: {method: [] for method in METHODS} for panel in panels}
    for (panel, method, _), trajectory in zip(
        keys, harness.run_all(run, jobs, args.workers), strict=True
    ):
        groups[panel][method].append(trajectory)
    return groups


def final_residuals(group: Group, method: str) -> np.ndarray:
    """The default rules get no more samples than the best of the seven drew in the same run."""
    if method != DEFAULT:
        return np.array([rows[-1, 1] for rows in group[method]])
    best = min(METHODS[:-1], key=lambda other: np.median(final_residuals(group, other)))
    pairs = zip(group[DEFAULT], group[best], strict=True)
    return np.array([rows[rows[:, 0] <= rival[-1, 0]][-1, 1] for rows, rival in pairs])


def summarise(groups: dict[str, Group]) -> None:
    measures = {
        "median KKT residual": lambda group, method: (
            f"{np.median(final_residuals(group, method)):.1e}"
        ),
        "median steps": lambda group, method: (
            f"{np.median([len(rows) - 1 for rows in group[method]]):.0f}"
        ),
        "median samples": lambda group, method: (
            f"{np.median([rows[-1, 0] for rows in group[method]]):.0e}"
        ),
    }
    for title, measure in measures.items():
        rows = [
            (panel, *(measure(group, method) for method in METHODS))
            for panel, group in groups.items()
        ]
        harness.print_table((title, *METHODS), rows)


def draw_means(axes: Axes, group: Group, column: int, steps: int) -> None:
    for method, runs in group.items():
        length = min(steps + 1, max(map(len, runs)))
        padded = [
            np.pad(rows[:length, column], (0, max(0, length - len(rows))), "edge") for rows in runs
        ]
        axes.plot(np.mean(padded, 0), label=method, color="k" if method == DEFAULT else None)
    axes.set(xlabel="iteration", yscale="log" if column == 1 else "linear")


def cutest(args: Namespace) -> plt.Figure:
    problems, seeds = (names("equality"), 5) if args.full else (QUICK_PROBLEMS, 1)
    panels = {
        f"{start}, σ² = {variance:g}": [
            (name, variance, start, seed) for name in problems for seed in range(seeds)
        ]
        for start, variance in product(("given", "random"), VARIANCES)
    }
    groups = collect(args, panels, 100_000 if args.full else 120)
    summarise(groups)
    figure, grid = plt.subplots(
        2, 4, figsize=(12, 6), sharex=True, sharey=True, layout="constrained"
    )
    for axes, (panel, group) in zip(grid.flat, groups.items(), strict=True):
        means = [final_residuals(group, method).reshape(-1, seeds).mean(1) for method in METHODS]
        axes.boxplot([np.nan_to_num(values, nan=1e3).clip(1e-8, 1e3) for values in means])
        axes.set(title=panel, yscale="log")
    for axes in grid[1]:
        axes.set_xticks(range(1, len(METHODS) + 1), METHODS, rotation=90)
    figure.supylabel("true KKT residual")
    return figure


def logistic(args: Namespace) -> plt.Figure:
    seeds, steps = (5, 10_000) if args.full else (2, 200)
    sets = "covtype", "shuttle", "normal", "exponential"
    groups = collect(
        args, {name: [(name, None, "given", seed) for seed in range(seeds)] for name in sets}, steps
    )
    summarise(groups)
    for seed in range(seeds):
        rows = run(
            Case("shuttle", None, "given", seed, DEFAULT, 400, 1e-5),
            args.output / "paper",
            args.data,
            args.device,
        )
        print(f"shuttle, default rules, seed {seed}: {rows[-1, 1]:.1e} after {len(rows) - 1} steps")
    figure, grid = plt.subplots(1, 4, figsize=(12, 3.4), layout="constrained")
    for axes, (panel, group) in zip(grid, groups.items(), strict=True):
        draw_means(axes, group, 1, steps)
        axes.set_title(panel)
    figure.supylabel("true KKT residual")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=8)
    return figure


def saddle(args: Namespace) -> plt.Figure:
    panels = {
        f"σ² = {variance:g}": [("saddle", variance, "near", seed) for seed in range(5)]
        for variance in VARIANCES
    }
    groups = collect(args, panels, 10_000 if args.full else 100)
    summarise(groups)
    table = []
    for panel, group in groups.items():
        firsts = [
            [np.argmax(rows[:, 2] > 0) for rows in group[method] if rows[-1, 2] > 0]
            for method in METHODS
        ]
        table.append(
            (panel, *(f"{len(steps)} ({np.median(steps):.0f})" if steps else 0 for steps in firsts))
        )
    harness.print_table(("runs that escape (median step)", *METHODS), table)
    figure, grid = plt.subplots(2, 4, figsize=(12, 5.5), sharey="row", layout="constrained")
    for pair, (panel, group) in zip(grid.T, groups.items(), strict=True):
        for column, axes in enumerate(pair, 1):
            draw_means(axes, group, column, 100)
        pair[0].set_title(panel)
    grid[0, 0].set_ylabel("true KKT residual")
    grid[1, 0].set_ylabel("smallest eigenvalue")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=8)
    return figure


if __name__ == "__main__":
    experiments = {experiment.__name__: experiment for experiment in (cutest, logistic, saddle)}
    parser = harness.parser(__doc__)
    parser.add_argument("experiment", choices=experiments)
    parser.add_argument("--full", action="store_true")
    arguments = parser.parse_args()
    experiments[arguments.experiment](arguments).savefig(
        arguments.output / f"paper_{arguments.experiment}.png", dpi=80
    )
