"""Points in the gaps between an equation's own, where no step has looked."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff.interception import Call
from ..linalg.rounding import nonzero
from ..runtime.device import rows_of

POINTS = 2048  # at which a residual is measured. That costs less than a step.
FROM_CONDITIONS = POINTS // 4  # more segments, since a boundary layer can hide beside the boundary
NEIGHBOURS = 8  # a segment ends at one of so many, or it would cross only the narrowest gaps
MOST_POINTS = 2**14  # among which neighbours are sought. Fewer only make the segments longer.
AT_ONCE = 32  # points whose distances to all others are held


class Places(NamedTuple):
    """Arguments for the equation. Data that comes with its points is known only at those.

    So a point `between` has a neighbour's data, and `mismatched` shows what that alone does.
    """

    own: Sequence[Tensor]
    mismatched: Sequence[Tensor]
    between: Sequence[Tensor]


def places(
    equation: Call, axes: list[int], others: Sequence[Call], generator: torch.Generator
) -> Places:
    """`axes` are the numbers of the equation's coordinates, and `others` the other calls."""

    def shapes(call: Call) -> list[torch.Size]:
        return [tensor.shape[1:] for number, tensor in enumerate(call.tensors) if number in axes]

    def table(call: Call, rows: Tensor) -> Tensor:
        parts = rows_of([call.tensors[number].detach() for number in axes], rows)
        return torch.cat([part.reshape(len(rows), -1) for part in parts], 1).to(generator.device)

    def some(count: int, total: int) -> Tensor:
        return torch.randint(total, [count], generator=generator, device=generator.device)

    def arguments(points: Tensor, rows: Tensor) -> list[Tensor]:
        tensors = list(rows_of(equation.tensors, known[rows]))
        parts = points.split([shape.numel() for shape in shapes(equation)], 1)
        for number, part in zip(axes, parts, strict=True):
            tensors[number] = part.reshape(tensors[number].shape).to(tensors[number])
        return tensors

    known = torch.randperm(equation.count, generator=generator, device=generator.device)
    inside = table(equation, known[:MOST_POINTS])
    own = some(POINTS, len(inside))
    conditions = [call for call in others if shapes(call) == shapes(equation)]
    edges = [table(c, some(FROM_CONDITIONS // len(conditions) + 1, c.count)) for c in conditions]
    starts = torch.cat([inside[own], *edges]).to(inside)
    nearest = _nearest(starts, inside)
    ends = nearest.gather(1, some(len(starts), nearest.shape[1])[:, None])[:, 0]
    shares = torch.empty_like(starts[:, :1]).uniform_(generator=generator)
    between = starts.lerp(inside[ends], shares)
    return Places(
        arguments(inside[own], own), arguments(inside[own], ends[:POINTS]), arguments(between, ends)
    )


def coordinates(tensors: Sequence[Tensor], variables: Sequence[Tensor]) -> list[int]:
    """The numbers of the `tensors` that share a column with a variable, or else of the first."""

    def columns(tensor: Tensor) -> set[tuple[float, ...]]:
        return set(map(tuple, torch.atleast_1d(tensor)[..., None].flatten(1).T.tolist()))

    varied = {column for variable in variables for column in columns(variable)}
    return [number for number, tensor in enumerate(tensors) if columns(tensor) & varied] or [0]


def _nearest(starts: Tensor, points: Tensor) -> Tensor:
    """With each coordinate in units of its extent."""
    low, high = points.aminmax(dim=0)
    starts, points = ((rows - low) / nonzero(high - low) for rows in (starts, points))
    count = min(NEIGHBOURS, len(points))
    parts = (torch.cdist(part, points).topk(count, largest=False) for part in starts.split(AT_ONCE))
    return torch.cat([part.indices for part in parts])
