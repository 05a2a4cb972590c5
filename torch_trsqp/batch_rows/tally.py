"""What one batch shows of the rows that are set apart, pooled over its chunks and ranks."""

from typing import NamedTuple

import torch
from torch import Tensor

from ..batches.ranks import Ranks
from ..closure.layout import Layout
from ..closure.outputs import Outputs
from ..closure.parameters import as_real
from ..linalg.host import largest
from ..linalg.transfer import to_host
from .arrangement import excess


class Block(NamedTuple):
    """The `share` of its `rows` that are violated, the mean squares of the violations and of the
    rows' values, and the `worst` violation.
    """

    rows: int
    share: float
    violation: float
    size: float
    worst: float


class Tally:
    """`loss` is the closure's own. `rows` has this rank's values, flat, with their layout."""

    def __init__(self) -> None:
        self.loss = 0.0
        self.blocks: dict[str, Block] = {}
        self.rows: dict[str, tuple[Layout, Tensor]] = {}

    def add(self, outputs: Outputs, weight: float, like: Tensor) -> None:
        own = outputs.loss if outputs.own_loss is None else outputs.own_loss
        self.loss += weight * own.item()
        for name, (shape, block) in outputs.apart.items():
            values = as_real(block.detach()).flatten().to(like, copy=True)
            violations, finite = excess(name, values), values.nan_to_num(torch.nan, torch.inf, 0.0)
            means = ((violations != 0).to(like), violations.square(), finite.square())
            *found, worst = to_host(*(weight * own.mean() for own in means), largest(violations))
            self._include(name, Block(len(values), found[0], found[1], found[2], worst))
            if name in self.rows:
                values = torch.cat([self.rows[name][1], values])
                shape = "real", tuple(values.shape)
            self.rows[name] = shape, values

    def _include(self, name: str, new: Block) -> None:
        old = self.blocks.get(name, Block(0, 0.0, 0.0, 0.0, 0.0))
        sums = old.share + new.share, old.violation + new.violation, old.size + new.size
        self.blocks[name] = Block(old.rows + new.rows, *sums, max(new.worst, old.worst))

    def pool(self, ranks: Ranks) -> None:
        shared, self.blocks = ranks.share((self.loss, self.blocks)), {}
        self.loss = sum(loss for loss, _ in shared)
        for _, blocks in shared:
            for name, block in blocks.items():
                self._include(name, block)

    @property
    def worst(self) -> float:
        return max((block.worst for block in self.blocks.values()), default=0.0)
