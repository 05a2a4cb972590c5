"""Each experiment's settings, tables and figure."""

from itertools import product

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from ..cutest_problems import names
from ..formats import Table, scientific
from ..records import Record
from .formulas import CUTEST
from .outcomes import Budget, Outcomes, Panel
from .runs import DEFAULT, METHODS, SEVEN, TOLERANCE, Setting

VARIANCES, STARTS = (1e-8, 1e-4, 1e-2, 1e-1), ("given", "random")
HEAVY = 100.0  # a first μ at which the merit function refuses steps along a curved constraint
SHOWN = 100  # steps, in the paper's figure of the saddle problem


def _noise(variance: float) -> str:
    return f"σ² = {scientific(variance, 0)}"


def _draw_means(
    axes: Axes, outcomes: Outcomes, panel: Panel, measure: str, dense: bool, steps: int
) -> None:
    marks = np.arange(steps + 1)
    for method in SEVEN if dense else METHODS:
        runs = outcomes.trajectories(panel, method, dense)
        curves = [getattr(own.at(marks), measure) for own in runs]
        axes.plot(np.mean(curves, 0), label=method, color="k" if method == DEFAULT else None)
    axes.set(xlabel="step", yscale="log" if measure == "residuals" else "linear")


def cutest(record: Record, size: str) -> None:
    problems, budget = {
        "quick": (["BT1", "HS7", "HS27", "HS39", "HS42", "HS78"], Budget(1, 60, 500)),
        "middle": (list(CUTEST), Budget(1, 150, 10_000)),
        "full": (names("equality"), Budget(5, 100_000, 100_000)),
    }[size]

    def panel(variances: tuple[float, ...], starts: tuple[str, ...]) -> Panel:
        kinds = list(product(variances, starts, range(budget.runs)))
        return [[Setting(name, *kind) for kind in kinds] for name in problems]

    panels = {f"{s}, {_noise(v)}": panel((v,), (s,)) for s, v in product(STARTS, VARIANCES)}
    outcomes = Outcomes(record, panels, budget)
    noisy = panel(VARIANCES[2:], STARTS)
    solved = []
    for steps in (budget.long // 100, budget.long // 10, budget.long):
        ends = (outcomes.residuals(noisy, method, True, steps) for method in SEVEN)
        solved.append((f"{steps:,} steps", *(f"{(end <= TOLERANCE).mean():.0%}" for end in ends)))
    tables = {
        "medians": outcomes.medians(panels),
        "ratios": outcomes.ratios({_noise(v): panel((v,), STARTS) for v in VARIANCES}),
        "solved": Table(("runs solved at the two highest noises", *SEVEN), solved),
    }

    figure = Figure(figsize=(12, 6), layout="constrained")
    grid = figure.subplots(2, 4, sharex=True, sharey=True)
    for axes, (title, own) in zip(grid.flat, panels.items(), strict=True):
        ends = [outcomes.residuals(own, m, True, budget.long).mean(1) for m in SEVEN]
        axes.boxplot([end.clip(TOLERANCE / 100) for end in ends])
        axes.set(title=title, yscale="log")
    for axes in grid[1]:
        axes.set_xticks(range(1, len(SEVEN) + 1), SEVEN, rotation=90)
    figure.supylabel(f"true KKT residual after {budget.long:,} steps")
    record.save(tables, figure)


def logistic(record: Record, size: str) -> None:
    budget = {
        "quick": Budget(2, 20, 100),
        "middle": Budget(5, 50, 1000),
        "full": Budget(5, 10_000, 10_000),
    }[size]
    panels = {
        name: [[Setting(name, seed=seed)] for seed in range(budget.runs)]
        for name in ("covtype", "shuttle", "normal", "exponential")
    }
    outcomes = Outcomes(record, panels, budget, tail=0.5)  # a single step's residual jumps about
    figure = Figure(figsize=(12, 3.4), layout="constrained")
    for axes, (title, panel) in zip(figure.subplots(1, 4), panels.items(), strict=True):
        _draw_means(axes, outcomes, panel, "residuals", True, budget.long)
        axes.set_title(title)
    figure.supylabel("true KKT residual")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=7)
    record.save({"medians": outcomes.medians(panels), "ratios": outcomes.ratios(panels)}, figure)


def _events(steps: list[float]) -> str:
    if not steps:
        return "0"
    low, high = (f"{own:,.0f}" for own in (min(steps), max(steps)))
    return f"{len(steps)} ({low if low == high else f'{low}–{high}'})"


def saddle(record: Record, size: str) -> None:
    budget = {
        "quick": Budget(2, SHOWN, SHOWN),
        "middle": Budget(10, SHOWN, 10_000),
        "full": Budget(5, 10_000, 10_000),
    }[size]

    def panel(variance: float, mu: float) -> Panel:
        return [[Setting("saddle", variance, "near", seed, mu)] for seed in range(budget.runs)]

    usual = {_noise(v): panel(v, 1.0) for v in VARIANCES}
    heavy = {f"{_noise(v)}, μ₀ = {HEAVY:g}": panel(v, HEAVY) for v in VARIANCES[::3]}
    outcomes = Outcomes(record, usual | heavy, budget)

    def escapes(panel: Panel, method: str) -> str:
        runs = [r.at(np.arange(SHOWN + 1)) for r in outcomes.trajectories(panel, method, False)]
        return _events([np.argmax(r.eigenvalues > 0) for r in runs if r.eigenvalues[-1] > 0])

    def endings(panel: Panel, method: str) -> str:
        ends = [r.at(budget.long) for r in outcomes.trajectories(panel, method, True)]
        return _events([e.steps for e in ends if e.residuals <= TOLERANCE and e.eigenvalues > 0])

    tables = {
        cell.__name__: Table(
            (title, *methods),
            [(name, *(cell(own, m) for m in methods)) for name, own in (usual | heavy).items()],
        )
        for cell, title, methods in (
            (escapes, f"runs that escape in {SHOWN} steps (when)", METHODS),
            (endings, f"runs that reach the minimum in {budget.long:,} steps (when)", SEVEN),
        )
    }

    figure = Figure(figsize=(12, 5.5), layout="constrained")
    grid = figure.subplots(2, 4, sharey="row")
    drawn = {name: usual[name] for name in list(usual)[::3]} | heavy
    for pair, (title, own) in zip(grid.T, drawn.items(), strict=True):
        for axes, measure in zip(pair, ("residuals", "eigenvalues"), strict=True):
            _draw_means(axes, outcomes, own, measure, False, SHOWN)
        pair[0].set_title(title)
    grid[0, 0].set_ylabel("true KKT residual")
    grid[1, 0].set_ylabel("smallest eigenvalue")
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper center", ncols=8)
    record.save(tables, figure)
