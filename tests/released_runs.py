"""Writes the fixtures: runs that a release saved, and how that release went on from them.

Run from the repository's root, with an empty FOLDER and a COMMIT from `RELEASES`:

    git archive COMMIT torch_trsqp | tar -x -C FOLDER
    PYTHONPATH=FOLDER:. python -P -m tests.released_runs
"""

import io
import lzma
import pickle
from pathlib import Path

import torch

from .support import Run, flat

RELEASES = {1: "1c298b9", 2: "e73e1c1"}
FURTHER_STEPS = 6
SINCE_FORMAT_2 = "subsampled", "network", "units", "spectrum", "absent rows", "sample rows"
SINCE_FORMAT_3 = (
    *("network budgets", "estimated batch constraints"),
    *("network sets", "network coupled", "network sparse", "kinks"),
)
FIRST_ORDER = {"order": 1, "rules": "storm"}
ALL_CASES = {  # the regime, its options, and the steps before the checkpoint
    **{name: (name, {}, 12) for name in Run.REGIMES if name not in SINCE_FORMAT_3},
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
    "subsampled, then all rows": ("subsampled", {"tolerance": 1e3}, 2),
}
CASES = {
    1: [name for name in ALL_CASES if not name.startswith(SINCE_FORMAT_2)],
    2: list(ALL_CASES),
}
PICKLED = {1: ["storm"], 2: ["storm", "sampler", "network", "sample rows", "subsampled"]}


def path_of(version):
    return Path(__file__).parent / "fixtures" / f"format_{version}_runs.pt.xz"


def load(version):
    return torch.load(io.BytesIO(lzma.decompress(path_of(version).read_bytes())), weights_only=True)


class UniformDropout(torch.nn.Dropout):
    """Builds of torch draw other dropout masks from one seed, but the same uniform numbers."""

    def forward(self, inputs):
        return inputs * (torch.rand_like(inputs) > self.p) / (1 - self.p)


def go_on(run):
    """The weights after each further step."""
    for number, layer in enumerate(run.model):
        if isinstance(layer, torch.nn.Dropout):
            run.model[number] = UniformDropout(layer.p)
    torch.manual_seed(2)
    return torch.stack([flat(run.advance(1).model) for _ in range(FURTHER_STEPS)])


def record(name, version):
    regime, options, steps = ALL_CASES[name]
    run = Run(regime, **options).advance(steps)
    weights, optimizer, _ = run.snapshot()
    entry = {"weights": weights, "optimizer": optimizer, "multipliers": run.optimizer.multipliers}
    if name in PICKLED[version]:
        entry["pickled"] = pickle.dumps((run.model, run.optimizer)).hex()
    return entry | {"further": go_on(run)[-1:].clone()}


if __name__ == "__main__":
    torch.set_default_dtype(torch.float64)
    torch.set_num_threads(1)
    version, file = Run("exact").optimizer.state_dict()["trsqp"]["format"], io.BytesIO()
    assert version in RELEASES, "This is not a released version of the package."
    torch.save({name: record(name, version) for name in CASES[version]}, file)
    path_of(version).write_bytes(lzma.compress(file.getvalue()))
