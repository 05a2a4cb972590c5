"""Results as files: every run, so that a command resumes, and the tables that it ends with."""

import ast
import hashlib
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
from statistics import median
from typing import Any

import torch
from matplotlib.figure import Figure

import torch_trsqp

from . import harness
from .formats import Table, markdown

UNRECORDED = "output", "fresh"  # options that change no figure


def _digest(text: str) -> str:
    return hashlib.sha256(text.encode()).hexdigest()


@cache
def fingerprint(package: Path = Path(torch_trsqp.__file__).parent) -> str:
    """Of the package's code, whatever its comments, docstrings and layout."""
    sources = []
    for path in sorted(package.rglob("*.py")):
        tree = ast.parse(path.read_text(encoding="utf-8"))
        for node in ast.walk(tree):
            if isinstance(node, ast.Expr) and isinstance(node.value, ast.Constant):
                node.value = ast.Constant(None)
        sources.append(ast.unparse(tree))
    return _digest("\n".join(sources))[:8]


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


def _keep(path: Path, function: Callable[..., Any], *job: Any) -> None:
    speed, unfinished = _gigaflops(), path.with_suffix(".part")
    unfinished.write_bytes(pickle.dumps((speed, function(*job))))
    unfinished.replace(path)  # so that an interruption leaves no half of a result


class Record:
    """One benchmark command. A run is repeated only once the package's code has changed."""

    def __init__(self, name: str, parser: ArgumentParser, args: Namespace) -> None:
        self.args, self.command = args, canonical_command(name, parser, args)
        # Runs that shared the machine with more others were slower, so they are kept apart.
        self._runs = args.output / "runs" / fingerprint() / f"{name}-{args.workers}"
        self._speeds: list[float] = []
        self._seen: set[Path] = set()

    def run(
        self,
        function: Callable[..., Any],
        jobs: Sequence[tuple[Any, ...]],
        isolate: bool = False,
        workers: int | None = None,
    ) -> list[Any]:
        """As `harness.run_all`, for the jobs that have no result yet."""
        self._runs.mkdir(parents=True, exist_ok=True)
        paths = [self._runs / _digest(repr((function.__name__, job)))[:20] for job in jobs]
        new = {path: job for path, job in zip(paths, jobs, strict=True) if path not in self._seen}
        due = [(p, function, *job) for p, job in new.items() if self.args.fresh or not p.exists()]
        if kept := len(new) - len(due):
            print(f"Reading {kept} runs from {self._runs}. --fresh repeats them.", file=sys.stderr)
        list(harness.run_all(_keep, due, workers or self.args.workers, isolate))
        self._seen.update(paths)
        found = [pickle.loads(path.read_bytes()) for path in paths]
        self._speeds += [speed for speed, _ in found]
        return [result for _, result in found]

    def save(self, tables: dict[str, Table], figure: Figure | None = None) -> None:
        """Print the tables, and write them for `benchmarks.tables`."""
        print(*(f"\n{markdown(table)}" for table in tables.values()), sep="\n")
        machine = f"{_processor()} at {median(self._speeds):.0f} GFLOP/s a thread"
        if self.args.device.startswith("cuda"):
            machine = torch.cuda.get_device_name(self.args.device)
        contents = {
            "command": self.command,
            "machine": f"{machine}, torch {torch.__version__.partition('+')[0]}",
            "code": fingerprint(),
            "tables": {name: table.as_text()._asdict() for name, table in tables.items()},
        }
        path = self.args.output / f"{file_name(self.command)}.json"
        path.write_text(json.dumps(contents, indent=1, ensure_ascii=False) + "\n", encoding="utf-8")
        if figure:
            figure.savefig(path.with_suffix(".png"), dpi=80)
        print(f"\nSaved in {path}")
