"""Records 40 steps of each regime, to show that a change to the code has changed no result.

    python -m tests.traces FILE     # before the change: writes FILE
    python -m tests.traces FILE     # after it: compares with FILE

A trace has the weights, the multipliers, the report and the number of closure calls. It repeats
only on one machine, so none is stored.
"""

import sys
import warnings
from pathlib import Path

import torch
from torch.utils._pytree import tree_leaves

from .released_runs import ALL_CASES
from .support import Run, flat

STEPS = 40


def trace(regime, options):
    run, calls, steps = Run(regime, **options), [], []

    def closure(*batch):
        calls.append(None)
        return run.closure(*batch)

    for _ in range(STEPS):
        run.optimizer.step(closure)
        report = {name: repr(value) for name, value in vars(run.optimizer.report).items()}
        multipliers = [own for own in tree_leaves(run.optimizer.multipliers) if own is not None]
        numbers = torch.cat([flat(run.model), *map(torch.flatten, multipliers)])
        steps.append(report | {"calls": len(calls), "numbers": numbers.numpy().tobytes()})
    return steps


def first_difference(before, after):
    for step, (old, new) in enumerate(zip(before, after, strict=True), 1):
        if names := [name for name in old if old[name] != new[name]]:
            return f"step {step} differs in {', '.join(names)}"
    return None


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    warnings.simplefilter("ignore")
    path = Path(sys.argv[1])
    traces = {name: trace(regime, options) for name, (regime, options, _) in ALL_CASES.items()}
    if not path.exists():
        torch.save(traces, path, pickle_protocol=4)
        sys.exit()
    recorded = torch.load(path, weights_only=False)
    differences = {name: first_difference(recorded[name], traces[name]) for name in recorded}
    differences = [f"{name}: {text}" for name, text in differences.items() if text]
    print(*differences, f"{len(differences)} of {len(recorded)} traces differ.", sep="\n")
    sys.exit(bool(differences))
