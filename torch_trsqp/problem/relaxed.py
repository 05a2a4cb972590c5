"""What a call, or a whole batch, shows of the constraints that are terms of the loss."""

from typing import NamedTuple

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


def pool_relaxed(parts: list[Relaxed], weights: list[float], ranks: Ranks) -> Relaxed:
    """A mean is over the pieces that have its row. Every rank gets the samples of all."""
    if len(parts) == ranks.size == 1:
        return parts[0]
    flat = [
        weight * torch.cat([loss[None], means, strict.where(means != 0, 0), (means != 0).to(loss)])
        for weight, (loss, means, strict, _) in zip(weights, parts, strict=True)
    ]
    totals = ranks.total(torch.stack(flat).sum(0))
    means, strict, share = totals[1:].view(3, len(parts[0].means))
    samples = _gathered([part.samples for part in parts], ranks, totals)
    return Relaxed(totals[0], means / nonzero(share), strict / nonzero(share), samples)


def _gathered(
    local: list[dict[str, SampleRows]], ranks: Ranks, like: Tensor
) -> dict[str, SampleRows]:
    everyone = [local]
    if ranks.size > 1:
        everyone = ranks.share(tree_map_only(Tensor, Tensor.cpu, local))
        everyone = tree_map_only(Tensor, lambda tensor: tensor.to(like.device), everyone)
    names = dict.fromkeys(name for pieces in everyone for piece in pieces for name in piece)
    return {
        name: _joined([[p[name] for p in pieces if name in p] for pieces in everyone], ranks.index)
        for name in names
    }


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
