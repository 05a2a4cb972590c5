"""Ordinary constraints on one layer of a network, beside tuned Adam with a projection by hand."""

import gc
import time
from collections.abc import Callable
from itertools import islice, product
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.profiler import ProfilerActivity, profile, record_function

from torch_trsqp import TRSQP

from . import harness
from .deep_tasks import Rows, Task, covertype
from .formats import HEADLINE, Table, scientific
from .memory import peak_bytes
from .records import Record
from .weight_sets import SETS

WIDTH, WIDTHS, RATES = 256, (64, 256, 1024), (3e-3, 1e-2, 3e-2, 1e-1)
TURN = 10  # steps that a solver takes before the next one's turn, so that all meet the same noise
# For the growth with the width. The traced steps include one that checks the sets anew.
UNTIMED_STEPS, TIMED_STEPS, TRACED_STEPS = 10, 40, 40
LIBRARIES = {"symmetric": ["GeoTorch"], "orthogonal": ["GeoTorch", "geoopt"]}
TUNING_SEED = 1000
OURS = "TRSQP", 0.0
Solver = tuple[str, float]  # a name and a rate


class Outcome(NamedTuple):
    """The `violation` is the worst after any step."""

    loss: float
    violation: float
    seconds: list[float]


class Runner:
    def __init__(self, name: str, solver: Solver, seed: int, task: Task, width: int) -> None:
        torch.manual_seed(seed)
        with torch.device(task.train[0].device):
            hidden = nn.Linear(54, width), nn.ReLU(), nn.Linear(width, width), nn.ReLU()
            self.model = nn.Sequential(*hidden, nn.Linear(width, 7))
        self.task, self.layer, self.set = task, self.model[2], SETS[name]
        self.batches, self.violation, self.seconds = task.batches(seed), 0.0, list[float]()
        self.step = self._ours() if solver == OURS else self._adam(name, *solver)

    def loss(self, batch: Rows) -> Tensor:
        return nn.functional.cross_entropy(self.model(batch[0]), batch[1])

    def _ours(self) -> Callable[[Rows, float], None]:
        optimizer, weight = TRSQP(self.model.parameters()), self.layer.weight
        decay = harness.linear_decay(optimizer)
        slots = [rows and (lambda rows=rows: rows(weight)) for rows in self.set[:2]]

        def step(batch: Rows, used: float) -> None:
            decay(used)
            optimizer.step(lambda: (self.loss(batch), *slots))

        return step

    def _adam(self, name: str, library: str, rate: float) -> Callable[[Rows, float], None]:
        """With 5% of warm-up, and then a linear decay."""
        kind, weight = torch.optim.Adam, self.layer.weight.data
        weight.copy_(self.set.project(weight))
        if library == "GeoTorch":
            import geotorch

            getattr(geotorch, name)(self.layer, "weight")
        elif library == "geoopt":
            import geoopt

            kind = geoopt.optim.RiemannianAdam
            self.layer.weight = geoopt.ManifoldParameter(weight, geoopt.EuclideanStiefel())
        optimizer = kind(self.model.parameters(), rate, betas=(0.9, 0.99))

        def step(batch: Rows, used: float) -> None:
            share = min(20 * (used + 1 / self.task.steps), 1 - used)
            optimizer.param_groups[0]["lr"] = rate * share
            optimizer.zero_grad()
            self.loss(batch).backward()
            optimizer.step()
            if library == "Adam":
                weight.copy_(self.set.project(weight))

        return step

    def take(self, steps: int) -> None:
        for done in range(len(self.seconds), self.task.steps)[:steps]:
            batch, began = next(self.batches), time.perf_counter()
            self.step(batch, done / self.task.steps)
            harness.synchronize()
            self.seconds.append(time.perf_counter() - began)
            self.violation = max(self.violation, self.set.violation(self.layer.weight))

    @torch.no_grad()
    def outcome(self) -> Outcome:
        return Outcome(self.loss(self.task.test).item(), self.violation, self.seconds)


def _task(seed: int, steps: int, data: Path | None, device: str) -> Task:
    torch.manual_seed(seed)
    with torch.device(device):
        task = covertype(data, None)
    task.steps = steps
    return task


def race(name: str, solvers: list[Solver], seed: int, task: Task, width: int) -> list[Outcome]:
    runners = [Runner(name, solver, seed, task, width) for solver in solvers]
    for _, runner in product(range(0, task.steps, TURN), runners):
        runner.take(TURN)
    return [runner.outcome() for runner in runners]


def tuned(name: str, steps: int, data: Path | None, device: str) -> list[Solver]:
    """Each peer with its best rate, on a seed of its own."""
    task, best = _task(TUNING_SEED, steps, data, device), []
    for library in ("Adam", *LIBRARIES.get(name, ())):
        solvers = [(library, rate) for rate in RATES]
        losses = [outcome.loss for outcome in race(name, solvers, TUNING_SEED, task, WIDTH)]
        best.append(solvers[np.nanargmin(losses)])
    return best


def run(
    name: str, peers: list[Solver], seed: int, steps: int, data: Path | None, device: str
) -> list[Outcome]:
    return race(name, [*peers, OURS], seed, _task(seed, steps, data, device), WIDTH)


def growth(name: str, width: int, data: Path | None, device: str) -> list[tuple[float, int, int]]:
    """The peer's, and ours: a later step's seconds, its peak bytes, and those of the first."""
    task, solvers = _task(0, UNTIMED_STEPS + TIMED_STEPS, data, device), [("Adam", RATES[1]), OURS]
    peaks = [_peaks(Runner(name, solver, 0, task, width)) for solver in solvers]
    pairs = zip(race(name, solvers, 0, task, width), peaks, strict=True)
    return [(fmean(outcome.seconds[UNTIMED_STEPS:]), *own) for outcome, own in pairs]


def _peaks(runner: Runner) -> tuple[int, int]:
    gc.collect()  # what earlier runs free during the recording would count against its peak
    with profile(activities=[ProfilerActivity.CPU], profile_memory=True) as recording:
        for step, batch in enumerate(islice(runner.batches, TRACED_STEPS)):
            with record_function("later" if step else "first"):
                runner.step(batch, 0.0)
    return peak_bytes(recording, "later"), peak_bytes(recording, "first")


def loss_rows(name: str, solvers: list[Solver], runs: list[list[Outcome]]) -> list[tuple[str, ...]]:
    by_solver = list(zip(*runs, strict=True))
    losses = [fmean(outcome.loss for outcome in own) for own in by_solver]
    steps = [fmean(fmean(outcome.seconds) for outcome in own) for own in by_solver]
    return [
        (
            name,
            f"{library} at {rate:g}" if rate else library,
            f"{loss:.3f} ({loss / losses[0]:.2f}×)",
            scientific(max(outcome.violation for outcome in own), 0),
            f"{1e3 * step:.1f} ({step / steps[0]:.1f}×)",
            f"{1e3 * median(outcome.seconds[0] for outcome in own):.0f}",
        )
        for (library, rate), loss, step, own in zip(solvers, losses, steps, by_solver, strict=True)
    ]


def growth_row(name: str, by_width: list[list[tuple[float, int, int]]]) -> tuple[str, ...]:
    cells = [name]
    for figure, unit in (0, 1e3), (1, 1e-6):
        for solver in 0, 1:
            own = [found[solver][figure] for found in by_width]
            cells.append(", ".join(f"{unit * x:.1f}" for x in own) + f" ({own[-1] / own[0]:.0f}×)")
    return *cells, ", ".join(f"{found[1][2] / 1e6:.1f}" for found in by_width)


def headline(results: dict[str, list[list[Outcome]]]) -> tuple[str, ...]:
    def spread(figure: Callable[[Outcome], float], digits: int) -> str:
        ratios = [
            fmean(figure(found[-1]) for found in runs) / fmean(figure(found[0]) for found in runs)
            for runs in results.values()
        ]
        return f"{min(ratios):.{digits}f} to {max(ratios):.{digits}f}"

    ours = f"{spread(lambda own: own.loss, 2)}; {spread(lambda own: fmean(own.seconds), 1)}"
    title, figure = f"{len(results)} constraints on a layer", "test loss; time a step, relative"
    return title, figure, ours, "1 (Adam, tuned and projected)"


def main(arguments: list[str] | None = None) -> dict[str, Table]:
    parser = harness.parser(__doc__)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=list(SETS))
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--steps", type=int, default=500)
    parser.add_argument("--widths", type=int, nargs="*", default=list(WIDTHS))
    args = parser.parse_args(arguments)
    record, sources, names = Record("weights", parser, args), (args.data, args.device), args.sets
    peers = record.run(tuned, [(name, args.steps, *sources) for name in names])
    jobs = product(zip(names, peers, strict=True), range(args.seeds))
    done = iter(record.run(run, [(*task, seed, args.steps, *sources) for task, seed in jobs]))
    results = {name: list(islice(done, args.seeds)) for name in names}
    done = iter(record.run(growth, [(*job, *sources) for job in product(names, args.widths)]))
    grown = [growth_row(n, list(islice(done, len(args.widths)))) for n in names if args.widths]
    pairs = zip(names, peers, strict=True)
    rows = [row for name, own in pairs for row in loss_rows(name, [*own, OURS], results[name])]
    header = "constraint", "solver", "test loss", "worst violation", "ms a step", "first step"
    costs = "constraint", "ms, Adam", "ms, TRSQP", "MB, Adam", "MB, TRSQP", "MB, its first step"
    tables = {
        "losses": Table(header, rows),
        "growth": Table(costs, grown),
        "headline": Table(HEADLINE, [headline(results)]),
    }
    record.save(tables)
    return tables


if __name__ == "__main__":
    main()
