"""The batch size and the chunk size. The other parts say what they saw, and every rule is here."""

import math
from dataclasses import dataclass, replace
from typing import NamedTuple

from ..problem.batch import FEW_SAMPLES, data_bytes
from ..problem.iterate import Iterate
from ..problem.problem import Problem
from ..runtime.device import GRAPH_BYTES

FIRST_BATCH = 512  # with fewer samples, a small network's step is mostly Python's time
STORM_CAP = 10_000  # the paper's, in its section 5.1
ENDLESS_LIMIT = 2**20  # for a sampler without a length: a thousandth of a sample's noise is left
DOUBTED, REFUTED = 1.25, 1.6  # growth if a fresh batch finds a reduction unclear, or finds a rise
DEAR_SAMPLES = 0.4  # a power on that growth, where each sample makes a factorisation dearer
# Under an averaged gradient it grows by the larger of these, so slowly that the average follows.
SAMPLES_A_STEP, SHARE_A_STEP = 4, 0.005


class Limits(NamedTuple):
    """The user's `batch_size`, `max_batch_size` and `chunk_size`, and the sampler's length."""

    first: int | None
    most: int | None
    chunk: int | None
    total: int | None


@dataclass(frozen=True)
class BatchSize:
    size: float | None = None  # under the adaptive rules
    chunk: int | None = None  # found by running out of memory
    measured: int = 0  # the size at which memory was last measured
    affordable: int | None = None  # the samples whose data it holds
    fitting: int | None = None  # and those whose graph it holds

    @property
    def outgrows_memory(self) -> bool:
        return (self.size or 0) > (self.fitting or math.inf)

    def largest(self, limits: Limits, default: float = math.inf) -> int:
        default = min(default, self.affordable or math.inf, limits.total or ENDLESS_LIMIT)
        chosen = limits.most or max(int(default), limits.first or 1)
        return min(chosen, limits.total or chosen)

    def within(self, limits: Limits) -> "BatchSize":
        return self.set_to(min(self.size or limits.first or FIRST_BATCH, self.largest(limits)))

    def set_to(self, size: float) -> "BatchSize":
        return replace(self, size=size)

    def after_doubt(self, refuted: bool, dear: bool) -> "BatchSize":
        """A step was good on its own batch only."""
        assert self.size is not None
        factor = REFUTED if refuted else DOUBTED
        return self.set_to(self.size * factor ** (DEAR_SAMPLES if dear else 1.0))

    def after_noise(self, limits: Limits) -> tuple["BatchSize", float]:
        """A gradient did not clearly agree with the last step. Also gives the growth to come."""
        if self.size is None:
            return self, 1.0
        growth = 1 + max(SAMPLES_A_STEP / self.size, SHARE_A_STEP)
        full = math.ceil(self.size) == self.largest(limits)
        return self.set_to(self.size * growth), 1.0 if full else growth

    def for_accuracy(self, limits: Limits, constant: float, p: float, accuracy: float) -> int:
        """The paper's size, by Chebyshev's bound for the probability `p`."""
        cap = self.largest(limits, STORM_CAP)
        needed = constant / max(p * accuracy**2, constant / cap / 2)
        return min(cap, max(math.ceil(needed), limits.first or 1))

    def to_choose_among(self, limits: Limits, wanted: int, most: int) -> int:
        """Points for a subsampled step: all if they are at `most` so many, or else `wanted`."""
        most = min(filter(None, (limits.most, limits.chunk, self.chunk, most)))
        if limits.total and limits.total <= most:
            return limits.total
        # Powers of two, because a change in the number of points costs a call of the closure.
        return min(2 ** math.ceil(math.log2(wanted)), most)

    def chunk_size(self, given: int | None) -> int | None:
        return min(filter(None, (self.chunk, given or self.fitting)), default=None)

    def after_measuring(self, point: Iterate) -> "BatchSize":
        """Find what fits in memory, each time that the batch has doubled."""
        batch = point.batch
        if batch.size is None or batch.size < 2 * self.measured:
            return self
        rows = sum(piece.rows for piece in batch.pieces)
        sizes = point.graph_bytes() / batch.pieces[0].rows, data_bytes(batch) / rows
        graph, data = map(max, zip(*point.problem.ranks.share(sizes), strict=True))
        affordable = max(batch.size, int(GRAPH_BYTES / max(data, 1)))
        fitting = max(FEW_SAMPLES, int(GRAPH_BYTES / max(graph, 1)))
        return BatchSize(self.size, self.chunk, batch.size, affordable, fitting)

    def after_running_out(self, problem: Problem) -> "BatchSize | None":
        """None if smaller chunks cannot help. Ranks cannot retry in step."""
        smaller = min(self.chunk or problem.most_drawn, problem.most_drawn) // 2
        return replace(self, chunk=smaller) if smaller and problem.ranks.size == 1 else None
