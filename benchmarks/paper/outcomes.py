"""An experiment's runs, and the statistics that judge the paper's claims."""

from typing import NamedTuple

import numpy as np
import scipy.stats

from ..cutest_problems import Array
from ..formats import Table, rounded, scientific
from ..records import Record
from .runs import (
    DEFAULT,
    LINE_SEARCH,
    METHODS,
    SEVEN,
    TOLERANCE,
    TRUST_REGION,
    Case,
    Setting,
    Trajectory,
    run,
)

FAILED = 1e3  # a residual counts as no more than this, so that one diverged run decides nothing
RIVALS = [
    *(("STORM2", other) for other in SEVEN if other != "STORM2"),
    ("SR1", "Id"),
    ("EstH", "Id"),
    ("AveH", "EstH"),
    ("ℓ2-SSQP", "AL-SSQP"),
]
# Each inner list is one observation, such as the runs on one problem.
Panel = list[list[Setting]]


class Budget(NamedTuple):
    """The package takes `short` steps, and the methods in NumPy take `long` ones."""

    runs: int
    short: int
    long: int


def ratio(ours: Array, theirs: Array) -> str:
    """The geometric mean of paired ratios, and its 95% interval by Student's t over the rows.

    Residuals under the tolerance are ties. It is bold if the interval excludes 1.
    """
    logs = np.log(np.maximum(ours, TOLERANCE) / np.maximum(theirs, TOLERANCE)).mean(1)
    margin = scipy.stats.t.ppf(0.975, len(logs) - 1) * logs.std(ddof=1) / len(logs) ** 0.5
    middle, low, high = map(rounded, np.exp(logs.mean() + np.array([0, -margin, margin])))
    clear = abs(logs.mean()) > margin and "1" not in (low, high)
    return f"{f'**{middle}**' if clear else middle} ({low}–{high})"


class Outcomes:
    """Every method's runs, at both lengths. `tail` is the share of a run that is averaged."""

    def __init__(
        self, record: Record, panels: dict[str, Panel], budget: Budget, tail: float = 0.0
    ) -> None:
        self.budget, self._tail = budget, tail
        settings = [own for panel in panels.values() for group in panel for own in group]
        cases = [
            self._case(setting, method, dense)
            for dense in (True, False)
            for setting in settings
            for method in METHODS
        ]
        jobs = [(case, record.args.data, record.args.device) for case in cases]
        self._found = dict(zip(cases, record.run(run, jobs), strict=True))

    def _case(self, setting: Setting, method: str, dense: bool) -> Case:
        dense = method in LINE_SEARCH or (dense and method in TRUST_REGION)
        return Case(setting, method, self.budget.long if dense else self.budget.short, dense)

    def trajectories(self, panel: Panel, method: str, dense: bool) -> list[Trajectory]:
        return [self._found[self._case(own, method, dense)] for group in panel for own in group]

    def residuals(self, panel: Panel, method: str, dense: bool, steps: int) -> Array:
        """In the panel's shape. The default rules get no more samples than STORM2 drew."""
        runs = self.trajectories(panel, method, dense)
        if method == DEFAULT:
            drawn = (rival.samples[-1] for rival in self.trajectories(panel, "STORM2", False))
            ends = [r.residuals[r.samples <= most][-1] for r, most in zip(runs, drawn, strict=True)]
        else:
            last = np.arange(round((1 - self._tail) * steps), steps + 1)
            ends = [own.at(last).residuals.mean() for own in runs]
        return np.fmin(ends, FAILED).reshape(len(panel), -1)

    def medians(self, panels: dict[str, Panel]) -> Table:
        """As in the paper, the runs on one problem are averaged first."""
        _, short, long = self.budget

        def cell(panel: Panel, method: str) -> str:
            lengths = [(False, short)] + [(True, long)] * (method != DEFAULT)
            ends = (self.residuals(panel, method, *length).mean(1) for length in lengths)
            return " → ".join(scientific(np.median(end), 0) for end in ends)

        rows = [(name, *(cell(panel, own) for own in METHODS)) for name, panel in panels.items()]
        return Table((f"median residual, {short:,} → {long:,} steps", *METHODS), rows)

    def ratios(self, panels: dict[str, Panel]) -> Table:
        _, short, long = self.budget

        def row(label: str, *sides: tuple[list[str], bool, int]) -> tuple[str, ...]:
            def side(panel: Panel, methods: list[str], dense: bool, steps: int) -> Array:
                return np.hstack([self.residuals(panel, own, dense, steps) for own in methods])

            return label, *(ratio(*(side(p, *own) for own in sides)) for p in panels.values())

        rows = [row(f"{a} ÷ {b}", ([a], True, long), ([b], True, long)) for a, b in RIVALS]
        five = list(TRUST_REGION)
        rows += [
            row(f"package ÷ dense, {short:,} steps", (five, False, short), (five, True, short)),
            row(
                f"{DEFAULT} ÷ STORM2, {short:,} steps",
                ([DEFAULT], False, short),
                (["STORM2"], False, short),
            ),
        ]
        return Table((f"ratio of residuals, {long:,} steps", *panels), rows)
