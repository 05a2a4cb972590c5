"""What a call, or a whole batch, shows of the constraints that are terms of the loss."""

from functools import reduce
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from ..linalg.rounding import nonzero
from ..runtime.internals import tree_map_only
from ..runtime.ranks import Ranks


class SampleRows(NamedTuple):
    """The samples are along the first dimension, which was `axis`. This rank's are its `own`.

    `places` are those in the data set, if they were given.
    """

    values: Tensor
    places: Tensor | None
    axis: int = 0
    is_complex: bool = False
    own: slice = slice(None)

    @property
    def table(self) -> Tensor:
        """A line for each sample."""
        return self.values if self.values.dim() == 2 else self.values.reshape(len(self.values), -1)

    def as_given(self, table: Tensor) -> Tensor:
        """This rank's part of a `table`, in the shape that the closure returned."""
        rows = table.view_as(self.values)[self.own].movedim(0, self.axis)
        return torch.view_as_complex(rows.contiguous()) if self.is_complex else rows


class Relaxed(NamedTuple):
    """`loss` is the closure's own. A row of the expectations is absent where `means` has zero."""

    loss: Tensor
    means: Tensor
    strict: Tensor
    samples: dict[str, SampleRows]


class Portion(NamedTuple):
    """A rank's: the weighted `sums` of its pieces' numbers, and the `samples` of each piece."""

    sums: Tensor | np.ndarray
    samples: list[dict[str, SampleRows]]


def portion_of(parts: list[Relaxed], weights: list[float], ranks: Ranks) -> Portion | None:
    """Fit to be sent to the other ranks. None if it has no rows, or its pieces differ in them."""
    if len({len(part.means) for part in parts}) != 1:
        return None
    flat = [
        weight * torch.cat([loss[None], means, strict.where(means != 0, 0), (means != 0).to(loss)])
        for weight, (loss, means, strict, _) in zip(weights, parts, strict=False)
    ]
    sums, samples = torch.stack(flat).sum(0), [part.samples for part in parts]
    if ranks.size == 1:
        return Portion(sums, samples)
    return Portion(sums.cpu().numpy(), tree_map_only(Tensor, Tensor.cpu, samples))


def pool_relaxed(portions: list[Portion], rank: int, device: torch.device) -> Relaxed:
    """A mean is over the pieces that have its row. Every rank gets the samples of all."""
    totals = reduce(torch.add, (torch.as_tensor(own.sums, device=device) for own in portions))
    means, strict, share = totals[1:].view(3, len(totals) // 3)
    everyone = tree_map_only(Tensor, lambda own: own.to(device), [p.samples for p in portions])
    names = dict.fromkeys(name for pieces in everyone for piece in pieces for name in piece)
    samples = {
        name: _joined([[p[name] for p in pieces if name in p] for pieces in everyone], rank)
        for name in names
    }
    return Relaxed(totals[0], means / nonzero(share), strict / nonzero(share), samples)


def _joined(by_rank: list[list[SampleRows]], rank: int) -> SampleRows:
    if len({rows.values.shape[1:] for own in by_rank for rows in own}) > 1:  # as sequences may
        by_rank = [[SampleRows(rows.values.flatten(), None) for rows in own] for own in by_rank]
    parts = [rows for own in by_rank for rows in own]
    counts = [sum(len(rows.values) for rows in own) for own in by_rank]
    indices = [rows.places for rows in parts if rows.places is not None]
    return parts[0]._replace(
        values=torch.cat([rows.values for rows in parts]),
        places=torch.cat(indices) if len(indices) == len(parts) else None,
        own=slice(sum(counts[:rank]), sum(counts[: rank + 1])),
    )
