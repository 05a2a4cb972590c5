"""Results as files: every run, so that a command resumes, and the tables that it ends with."""

import json
import pickle
import platform
import re
import shlex
import sys
import time
from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Sequence
from functools import cache
from pathlib import Path
from statistics import median, quantiles
from typing import Any, NamedTuple

import torch
from matplotlib.figure import Figure

from . import harness
from .formats import Table, markdown
from .sources import Sources, digest, imported, watch_calls

UNRECORDED = "output", "fresh"  # options that change no figure
STEADY = 1.3  # speeds further apart than this are given as a range


def file_name(command: str) -> str:
    return re.sub(r"\W+", "-", command.partition(" benchmarks.")[2]).strip("-")


def canonical_command(name: str, parser: ArgumentParser, args: Namespace) -> str:
    """The command that gives `args`, without defaults, and with a placeholder for each path."""
    bare, flagged = [], []
    for action in parser._actions:
        value = getattr(args, action.dest, action.default)
        if value == action.default or action.dest in UNRECORDED:
            continue
        values = [] if action.nargs == 0 else value if isinstance(value, list) else [value]
        words = [_typed(own, action.metavar) for own in values]
        (flagged if action.option_strings else bare).extend(action.option_strings[:1] + words)
    return shlex.join(["python", "-m", f"benchmarks.{name}", *bare, *flagged])


def _typed(value: object, placeholder: Any) -> str:
    if isinstance(value, Path):
        return placeholder
    return f"{value:g}" if isinstance(value, float) else str(value)


def _processor() -> str:
    listing = Path("/proc/cpuinfo")
    found = listing.exists() and re.search(r"model name\s*: (.*)", listing.read_text())
    return found[1] if found else platform.machine()


@cache
def _gigaflops(size: int = 400, repeats: int = 20) -> float:
    """One thread's speed just now, since a shared machine's varies severalfold."""
    matrix = torch.ones(size, size, dtype=torch.float64, device="cpu")
    matrix @ matrix
    began = time.perf_counter()
    for _ in range(repeats):
        matrix @ matrix
    return 2 * size**3 * repeats / (time.perf_counter() - began) / 1e9


class Run(NamedTuple):
    result: Any
    speed: float
    sources: dict[str, str]


def _measure(function: Callable[..., Any], *job: Any) -> tuple[Any, float, set[str]]:
    speed, called = _gigaflops(), watch_calls()
    return function(*job), speed, called()


class Record:
    """One benchmark command. A run is repeated only once code that it ran has changed.

    Tables that have a `trace` stay current while the package gives the same one.
    """

    def __init__(
        self, name: str, parser: ArgumentParser, args: Namespace, trace: object = None
    ) -> None:
        self.args, self.command = args, canonical_command(name, parser, args)
        # Runs that shared the machine with more others were slower, so they are kept apart.
        self._folder = args.output / "runs" / f"{name}-{args.workers}"
        self._runs: dict[Path, Run] = {}
        self._name, self._sources, self._trace = name, Sources(), trace

    def run(
        self,
        function: Callable[..., Any],
        jobs: Sequence[tuple[Any, ...]],
        isolate: bool = False,
        workers: int | None = None,
        spawns: bool = False,
    ) -> list[Any]:
        """As `harness.run_all`, for the jobs that have no result yet.

        A job that `spawns` processes cannot be watched, so it depends on all that is imported.
        """
        self._folder.mkdir(parents=True, exist_ok=True)
        paths = [self._folder / digest(repr((function.__name__, job)))[:20] for job in jobs]
        new = {path: job for path, job in zip(paths, jobs, strict=True) if path not in self._runs}
        due = {path: (function, *job) for path, job in new.items() if not self._recall(path)}
        if kept := len(new) - len(due):
            print(f"Read {kept} runs from {self._folder}. --fresh repeats them.", file=sys.stderr)
        done = harness.run_all(_measure, list(due.values()), workers or self.args.workers, isolate)
        for path, (result, speed, called) in zip(due, done, strict=True):
            self._keep(path, Run(result, speed, self._sources.of(imported() if spawns else called)))
        return [self._runs[path].result for path in paths]

    def _recall(self, path: Path) -> bool:
        if path.exists() and not self.args.fresh:
            run = Run(*pickle.loads(path.read_bytes()))
            if not self._sources.changed(run.sources):
                self._runs[path] = run
        return path in self._runs

    def _keep(self, path: Path, run: Run) -> None:
        self._runs[path], unfinished = run, path.with_suffix(".part")
        unfinished.write_bytes(pickle.dumps(tuple(run)))
        unfinished.replace(path)  # so that an interruption leaves no half of a result

    def _machine(self) -> str:
        if self.args.device.startswith("cuda"):
            return torch.cuda.get_device_name(self.args.device)
        speeds = [run.speed for run in self._runs.values()]
        slow, *_, fast = quantiles(speeds * 2, n=10, method="inclusive")  # it needs two values
        speed = f"{slow:.0f} to {fast:.0f}" if fast > STEADY * slow else f"{median(speeds):.0f}"
        return f"{_processor()} at {speed} GFLOP/s a thread"

    def save(self, tables: dict[str, Table], figure: Figure | None = None) -> None:
        """Print the tables, and write them for `benchmarks.tables`."""
        print(*(f"\n{markdown(table)}" for table in tables.values()), sep="\n")
        sources = self._sources.of(self._sources.within(f"benchmarks/{self._name}"))
        for run in self._runs.values():
            sources |= run.sources
        traced = self._sources.within("torch_trsqp") if self._trace else []
        contents = {
            "command": self.command,
            "machine": f"{self._machine()}, torch {torch.__version__.partition('+')[0]}",
            "tables": {name: table.as_text()._asdict() for name, table in tables.items()},
            "trace": self._trace,
            "sources": {file: sources[file] for file in sorted(sources.keys() - traced)},
        }
        path = self.args.output / f"{file_name(self.command)}.json"
        path.write_text(json.dumps(contents, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
        if figure:
            figure.savefig(path.with_suffix(".png"), dpi=80)
        print(f"\nSaved in {path}")
