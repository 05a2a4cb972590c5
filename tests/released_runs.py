"""Writes `format_1_runs.pt`: runs that the release with format 1 saved, and how it went on.

Run from the repository's root, with an empty FOLDER:

    git archive 1c298b9 torch_trsqp | tar -x -C FOLDER
    PYTHONPATH=FOLDER:. python -P -m tests.released_runs
"""

import pickle
from pathlib import Path

import torch

from .support import Run, flat

PATH = Path(__file__).with_name("format_1_runs.pt")
FURTHER_STEPS = 6
NEWER = "subsampled", "network", "units", "spectrum", "absent rows", "sample rows"
FIRST_ORDER = {"order": 1, "rules": "storm"}
CASES = {  # the regime, its options, and the steps before the checkpoint
    **{name: (name, {}, 12) for name in Run.REGIMES if not name.startswith(NEWER)},
    "averaged": ("averaged", {}, 3),
    "unstarted": ("sampler", {}, 0),
    "converged": ("exact", {"tolerance": 1e-2}, 60),
    "stabilized later": ("inequalities", {"method": "stabilized"}, 40),
    "stabilized loop": ("own loop", {"method": "stabilized"}, 12),
    "newton loop": ("own loop", {"hessian": "exact"}, 12),
    "storm full batch": ("exact", {"rules": "storm"}, 12),
    "storm identity": ("storm", FIRST_ORDER, 12),
    "storm sr1": ("storm", FIRST_ORDER | {"hessian": "sr1"}, 12),
    "storm diagonal": ("storm", FIRST_ORDER | {"hessian": "diagonal"}, 12),
    "storm averaged": ("storm", FIRST_ORDER | {"hessian": "averaged"}, 3),
    "storm squares": ("least squares", FIRST_ORDER | {"hessian": "gauss-newton"}, 12),
}


def go_on(run):
    """The weights after each further step."""
    torch.manual_seed(2)
    return torch.stack([flat(run.advance(1).model) for _ in range(FURTHER_STEPS)])


def record(regime, options, steps):
    run = Run(regime, **options).advance(steps)
    weights, optimizer, _ = run.snapshot()
    assert optimizer["trsqp"]["format"] == 1, "This is not the released code."
    entry = {"weights": weights, "optimizer": optimizer, "multipliers": run.optimizer.multipliers}
    if regime == "storm" and not options:
        entry["pickled"] = pickle.dumps((run.model, run.optimizer)).hex()
    return entry | {"further": go_on(run)}


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.save({name: record(*case) for name, case in CASES.items()}, PATH)
