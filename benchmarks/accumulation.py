"""Two ways to save a transformer's memory: a batch in four parts, and autocast to float16."""

import weakref
from collections.abc import Callable, Iterable
from functools import partial
from itertools import islice, product
from statistics import fmean
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.utils import parameters_to_vector

from torch_trsqp import TRSQP

from . import deep_tasks, harness
from .deep_tasks import Rows, Task
from .formats import Table, scientific
from .ranks import CLOSURES
from .records import Record

PARTS, COMPARED_AT = 4, 50  # later, any two roundings of one run drift apart


class Activations:
    """The bytes that autograd holds, beside the weights and their views."""

    def __init__(self, weights: Iterable[Tensor]) -> None:
        self._weights = {own.untyped_storage().data_ptr() for own in weights}
        self.alive = self.peak = 0

    def pack(self, tensor: Tensor) -> Callable[[], Tensor]:
        kept = partial(tensor.detach().detach)
        is_weight = tensor.untyped_storage().data_ptr() in self._weights
        self._add(size := 0 if is_weight else tensor.nbytes)
        weakref.finalize(kept, self._add, -size)
        return kept

    def _add(self, size: int) -> None:
        self.alive += size
        self.peak = max(self.peak, self.alive)


class Outcome(NamedTuple):
    loss: float
    calls: list[float]  # a part, in each step
    early: Tensor  # the weights after `COMPARED_AT` steps
    peak: int


def train(task: Task, closure: Callable[[Rows], Any], parts: int, seed: int) -> Outcome:
    optimizer, calls = TRSQP(task.model.parameters()), []
    activations = Activations(task.model.parameters())
    decay = harness.linear_decay(optimizer)
    for step, batch in zip(range(task.steps), task.batches(seed), strict=False):
        decay(step / task.steps)
        batches = zip(*(rows.chunk(parts) for rows in batch), strict=True)
        with torch.autograd.graph.saved_tensors_hooks(activations.pack, lambda kept: kept()):
            optimizer.step(closure, batches=batches)
        calls.append(optimizer.report.closure_calls / parts)
        if step + 1 == COMPARED_AT:
            early = parameters_to_vector(task.model.parameters()).detach().cpu()
    return Outcome(task.measure()[0], calls, early, activations.peak)


def build(seed: int, device: str) -> Task:
    torch.manual_seed(seed)
    with torch.device(device):
        return deep_tasks.text(None, None)


def in_parts(closure: str, parts: int, device: str) -> Outcome:
    (task := build(0, device)).model.double()
    return train(task, lambda part: CLOSURES[closure](task, *part), parts, 0)


def in_precision(dtype: str, factor: float, seed: int, device: str) -> Outcome:
    task = build(seed, device)

    def closure(part: Rows) -> Any:
        with torch.autocast(part[0].device.type, torch.float16, enabled=dtype == "float16"):
            return factor * task.loss(*part), task.constraints

    return train(task, closure, 1, seed)


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--seeds", type=int, default=3)
    args = parser.parse_args()
    record, by_parts, by_precision = Record("accumulation", parser, args), [], []
    runs = record.run(in_parts, list(product(CLOSURES, (1, PARTS), [args.device])))
    for closure, whole, parts in zip(CLOSURES, runs[::2], runs[1::2], strict=True):
        gap = scientific((parts.early - whole.early).abs().max().item(), 0)
        calls = (fmean(own) for own in (whole.calls, parts.calls, parts.calls[COMPARED_AT:]))
        losses = f"{whole.loss:.3f}; {parts.loss:.3f}"
        peak = f"{parts.peak / whole.peak:.0%}"
        by_parts.append((closure, gap, losses, *(f"{own:.2f}" for own in calls), peak))
    cases = list(product(("float32", "float16"), (1.0, 1e-7)))
    jobs = [(*case, seed, args.device) for case in cases for seed in range(args.seeds)]
    done = iter(record.run(in_precision, jobs))
    for dtype, factor in cases:
        found = list(islice(done, args.seeds))
        loss, calls = fmean(own.loss for own in found), fmean(fmean(own.calls) for own in found)
        by_precision.append((dtype, f"{factor:g}", f"{loss:.3f}", f"{calls:.2f}"))
    alike = "constraints", "gap in the weights", "test loss, whole; in parts"
    costs = "calls, whole", "calls a part", f"after step {COMPARED_AT}", "peak of activations"
    header = "autocast", "factor on the loss", "test loss", "calls a step"
    record.save(
        {"parts": Table((*alike, *costs), by_parts), "float16": Table(header, by_precision)}
    )


if __name__ == "__main__":
    main()
