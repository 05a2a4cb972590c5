"""Deep networks: TRSQP's defaults beside tuned Adam with a projection written by hand."""

import time
from bisect import bisect
from collections.abc import Callable, Sequence
from itertools import accumulate, islice, product
from pathlib import Path
from statistics import fmean, median
from typing import NamedTuple

import torch

from torch_trsqp import TRSQP

from . import harness
from .deep_tasks import SMALL, TASKS, Rows, Task, adam
from .formats import HEADLINE, Table, scientific
from .records import Record

Step = Callable[[Rows, float], object]
Solver = str | float  # one of `OURS`, or Adam's rate
OURS = "linear schedule", "no schedule", "plain tensors"
TITLES = {"conv": "ConvNet", "text": "Transformer", "resnet": "Fine-tuning ResNet-18"}
TURN = 10  # steps that a solver takes before the next one's turn, so that all meet the same noise


class Sources(NamedTuple):
    data: Path | None
    text: Path | None
    device: str


class Outcome(NamedTuple):
    """The `violation` is the worst after any step."""

    loss: float
    violation: float
    seconds: list[float]


def trsqp(task: Task, variant: str) -> Step:
    optimizer = TRSQP(task.model.parameters())
    decay = None if variant == "no schedule" else harness.linear_decay(optimizer)

    def step(batch: Rows, used: float) -> None:
        if decay:
            decay(used)
        if variant == "plain tensors":
            optimizer.step(lambda: (task.loss(*batch), task.constraints()))
        else:
            optimizer.step(lambda: (task.loss(*batch), task.constraints))

    return step


class Runner:
    def __init__(self, name: str, solver: Solver, seed: int, sources: Sources) -> None:
        torch.manual_seed(seed)
        with torch.device(sources.device):
            self.task = task = TASKS[name](sources.data, sources.text)
        self.step = trsqp(task, solver) if isinstance(solver, str) else adam(task, solver)
        self.batches, self.violation = task.batches(seed), 0.0
        self.seconds: list[float] = []

    def _take_step(self, used: float) -> None:
        began = time.perf_counter()
        self.step(next(self.batches), used)
        harness.synchronize()
        self.seconds.append(time.perf_counter() - began)
        violation = torch.cat(self.task.constraints()).abs().max().item()
        self.violation = max(self.violation, violation)

    def turn(self) -> None:
        for done in range(len(self.seconds), self.task.steps)[:TURN]:
            self._take_step(done / self.task.steps)

    def catch_up(self, rival: Sequence[float]) -> None:
        """Step for as long as the `rival` steps have taken, at their place in the schedule."""
        clock = list(accumulate(rival))
        while (spent := sum(self.seconds)) < clock[-1]:
            self._take_step(bisect(clock, spent) / self.task.steps)

    def outcome(self) -> Outcome:
        return Outcome(self.task.measure()[0], self.violation, self.seconds)


def run(name: str, seed: int, sources: Sources, ours: list[str]) -> dict[Solver, Outcome]:
    """All solvers at equal steps, and TRSQP once more in the time that Adam takes."""
    timed = Runner(name, OURS[0], seed, sources)
    rates = timed.task.rates
    runners = {solver: Runner(name, solver, seed, sources) for solver in (*rates, *ours)}
    for _ in range(0, timed.task.steps, TURN):
        for runner in runners.values():
            runner.turn()
        adams = zip(*(runners[rate].seconds for rate in rates), strict=True)
        timed.catch_up(list(map(fmean, adams)))
    return {solver: own.outcome() for solver, own in {**runners, "equal time": timed}.items()}


def mean_losses(results: list[dict[Solver, Outcome]]) -> dict[Solver, float]:
    return {solver: fmean(found[solver].loss for found in results) for solver in results[0]}


def rows(name: str, results: list[dict[Solver, Outcome]]) -> list[tuple[str, ...]]:
    losses = mean_losses(results)
    rates = [solver for solver in losses if not isinstance(solver, str)]
    print(name, "Adam:", *(f"{losses[rate]:.3f} at {rate:g}" for rate in rates), sep="  ")
    best, table = min(rates, key=losses.__getitem__), []
    unit = fmean(fmean(found[best].seconds) for found in results)
    for solver in (best, *(solver for solver in losses if solver not in rates)):
        own = [found[solver] for found in results]
        step = fmean(fmean(outcome.seconds) for outcome in own)
        table.append(
            (
                f"`{name}`",
                f"Adam at {best:g}" if solver == best else f"TRSQP, {solver}",
                f"{fmean(len(outcome.seconds) for outcome in own):.0f}",
                f"{losses[solver]:.3f}",
                scientific(max(outcome.violation for outcome in own), 0),
                f"{1e3 * step:.1f} ({step / unit:.1f}×)",
                f"{1e3 * median(outcome.seconds[0] for outcome in own):.0f}",
            )
        )
    return table


def headline(name: str, results: list[dict[Solver, Outcome]]) -> tuple[str, ...]:
    losses = mean_losses(results)
    rival = min(loss for solver, loss in losses.items() if not isinstance(solver, str))
    ours = f"{losses[OURS[0]]:.3g}; {losses['equal time']:.3g}"
    title, figure = f"{TITLES[name]}, fixed norms", "test loss at equal steps; at equal time"
    return title, figure, ours, f"{rival:.3g} (Adam, tuned and projected)"


def main(arguments: list[str] | None = None) -> dict[str, Table]:
    parser = harness.parser(__doc__)
    parser.add_argument(
        "--tasks", nargs="+", choices=TASKS, default=[task.__name__ for task in SMALL]
    )
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--text", type=Path, metavar="FILE", help="a text file to fine-tune on")
    parser.add_argument("--variants", nargs="+", choices=OURS, default=list(OURS))
    args = parser.parse_args(arguments)
    sources = Sources(args.data, args.text, args.device)
    jobs = list(product(args.tasks, range(args.seeds), [sources], [args.variants]))
    record = Record("deep", parser, args)
    done = iter(record.run(run, jobs))
    results = {name: list(islice(done, args.seeds)) for name in args.tasks}
    header = "task", "solver", "steps", "test loss", "worst violation", "ms a step", "first step"
    titled = [name for name in results if name in TITLES and OURS[0] in args.variants]
    tables = {
        "losses": Table(header, [row for task in results.items() for row in rows(*task)]),
        "headline": Table(HEADLINE, [headline(name, results[name]) for name in titled]),
    }
    record.save(tables)
    return tables


if __name__ == "__main__":
    main()
