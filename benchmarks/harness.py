"""What the benchmarks share: their command line, their workers and their clock."""

import argparse
import multiprocessing
import resource
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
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
    arguments.add_argument("--data", type=Path, metavar="FOLDER", help="instead of downloads")
    arguments.add_argument("--output", type=Path, default=Path("results"))
    arguments.add_argument("--fresh", action="store_true", help="repeat the runs that are kept")
    return arguments


def _prepare_worker() -> None:
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.simplefilter("ignore", RuntimeWarning)
    torch.optim.SGD([torch.zeros(1)])  # the first optimizer imports much, and must not be timed


def run_all(
    function: Callable[..., Any],
    jobs: Sequence[tuple[Any, ...]],
    workers: int,
    isolate: bool = False,
) -> Iterator[Any]:
    """`function(*job)` for each job, in order. `isolate` gives each a process of its own."""
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(
        workers, context, _prepare_worker, max_tasks_per_child=1 if isolate else None
    ) as pool:
        futures = [pool.submit(function, *job) for job in jobs]
        try:
            for future in tqdm(futures, disable=None, leave=False):
                yield future.result()
        finally:  # or an interruption would wait for every job
            pool.shutdown(cancel_futures=True)


def synchronize() -> None:
    """Wait for the device, if there is one, before the clock is read."""
    if torch.accelerator.is_available():
        torch.accelerator.synchronize()


def race(
    step: Callable[[float], object], measure: Callable[[], Any], seconds: float, marks: int
) -> list[tuple[float, Any]]:
    """Step until the time is up, or `step` returns True. Measuring is off the clock.

    A step that ends after the deadline does not count.
    """
    spent, curve = 0.0, [(0.0, measure())]
    while spent < seconds:
        began = time.perf_counter()
        finished = step(spent / seconds) is True
        synchronize()
        took = time.perf_counter() - began
        spent += took
        due = spent * marks / seconds >= len(curve) or spent + 3 * took > seconds
        if spent <= seconds and (due or finished):
            curve.append((spent, measure()))
        if finished:
            break
    return curve


def linear_decay(optimizer: torch.optim.Optimizer) -> Callable[[float], None]:
    """A scheduler for a run of unknown length, to be told before each step the share now used."""
    left = 1.0
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: left)

    def advance(used: float) -> None:
        nonlocal left
        if used:
            left = 1 - used
            scheduler.step()

    return advance


def peak_gigabytes() -> float:
    """The most memory that this process has held. Linux counts it in kibibytes."""
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
