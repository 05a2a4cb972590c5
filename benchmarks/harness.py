"""What the benchmarks share: their command line, their workers and their tables."""

import argparse
import multiprocessing
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path
from typing import Any

import torch
from threadpoolctl import threadpool_limits
from tqdm import tqdm


def parser(description: str | None) -> argparse.ArgumentParser:
    arguments = argparse.ArgumentParser(description=description)
    arguments.add_argument("--device", default="cpu")
    arguments.add_argument("--workers", type=int, default=2, help="runs at once, one thread each")
    arguments.add_argument("--data", type=Path, help="a folder of data sets, instead of downloads")
    arguments.add_argument("--output", type=Path, default=Path("results"))
    return arguments


def _prepare_worker() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore", RuntimeWarning)
    torch.optim.SGD([torch.zeros(1)])  # the first optimizer imports much, and must not be timed


def run_all(
    function: Callable[..., Any], jobs: Sequence[tuple[Any, ...]], workers: int, isolate: bool = False
) -> Iterator[Any]:
    """`function(*job)` for each job, in order. `isolate` gives each a process of its own."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(workers, context, _prepare_worker, max_tasks_per_child=1 if isolate else None) as pool:
        futures = [pool.submit(function, *job) for job in jobs]
        for future in tqdm(futures, disable=None, leave=False):
            yield future.result()


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    print()
    for row in (header, ["---"] * len(header), *rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
