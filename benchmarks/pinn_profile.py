"""Where a subsampled step's time goes, and how it follows the threads and the number of points."""

import time
from collections import Counter
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any
from unittest import mock

import torch

from torch_trsqp.linalg.row_system import Factorisation, RowSystem
from torch_trsqp.subsampling.reader import RowSource

from . import harness
from .formats import Table, scientific
from .pinn_real_size import REAL_SIZE
from .pinn_runs import build, trsqp
from .records import Record

PARTS = "closure", "Jacobian", "Gram matrix", "factorisation"


def profile(
    name: str, steps: int, threads: int, device: str, settings: dict[str, int]
) -> dict[str, float]:
    """The seconds of the first `steps` steps, in all and by part, with the error and the memory."""
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(threads)
    with torch.device(device):
        problem = build(name, 0, **settings)
    step, spent = trsqp(problem), Counter[str]()

    def timed(method: Callable[..., Any], part: str) -> Callable[..., Any]:
        def wrapper(*arguments: Any, **options: Any) -> Any:
            began = time.perf_counter()
            try:
                return method(*arguments, **options)
            finally:
                harness.synchronize()
                spent["Jacobian" if options.get("derive") else part] += time.perf_counter() - began

        return wrapper

    with ExitStack() as stack:
        for owner, method, part in (
            (RowSource, "read", "closure"),
            (RowSource, "values", "closure"),
            (RowSystem, "of", "Gram matrix"),
            (RowSystem, "factorised", "factorisation"),
            (Factorisation, "more_damped", "factorisation"),
            (Factorisation, "unexplained", "factorisation"),
        ):
            stack.enter_context(
                mock.patch.object(owner, method, timed(getattr(owner, method), part))
            )
        for _ in range(steps):
            timed(step, "all")(0.0)
    return {**spent, "error": problem.error(), "peak": harness.peak_gigabytes()}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument(
        "--problems",
        nargs="*",
        choices=REAL_SIZE,
        default=["deep_burgers", "kovasznay", "poisson5", "wide"],
    )
    parser.add_argument("--threads", nargs="+", type=int, default=[1, 2])
    parser.add_argument(
        "--points", nargs="*", type=int, default=[10_000, 1_000_000], help="of kovasznay"
    )
    parser.add_argument("--steps", type=int, default=80)
    args = parser.parse_args()
    record = Record("pinn_profile", parser, args)

    cases = [(name, threads, {}) for name in args.problems for threads in args.threads]
    cases += [("kovasznay", 1, {"points": points}) for points in args.points]
    jobs = [(name, args.steps, threads, args.device, settings) for name, threads, settings in cases]
    table = []
    for (name, threads, settings), found in zip(
        cases, record.run(profile, jobs, isolate=True, workers=1), strict=True
    ):
        seconds = [found[part] for part in PARTS]
        shares = [f"{part / found['all']:.0%}" for part in (*seconds, found["all"] - sum(seconds))]
        label = f"`{name}`, {settings['points']:,} points" if settings else f"`{name}`"
        figures = scientific(found["error"], 0), f"{found['peak']:.1f}"
        table.append((label, threads, f"{found['all'] / args.steps:.2f}", *shares, *figures))
    header = "problem", "threads", "seconds a step", *PARTS, "rest", "error", "peak GB"
    record.save({"profile": Table(header, table)})


if __name__ == "__main__":
    main()
