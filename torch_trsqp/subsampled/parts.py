"""One rank's values and Jacobian for chosen rows of one term."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from ..autodiff.backward import AutogradJacobian
from ..autodiff.survey import Survey, survey
from ..closure.parameters import Parameters, as_real
from ..linalg.outer_rows import Outer
from ..pointwise.per_point import CHUNK_POINTS, CPU_CHUNK, run
from ..pointwise.weights import PointWeights
from .calls import Call, ordinary
from .terms import Block

Factors = dict[int, Outer]  # by the parameter's number


class Picks(NamedTuple):
    """Rows of one term: a column at each of `points`, or all columns if that is None."""

    points: Tensor
    columns: Tensor | None = None


class Part(NamedTuple):
    """What one rank found of one term. The factors come in runs of rows."""

    values: Tensor
    factors: list[tuple[int, Factors]]


def scaled(part: Part, scale: float) -> Part:
    if scale == 1:
        return part
    factors = [
        (height, {number: Outer(scale * left, right) for number, (left, right) in block.items()})
        for height, block in part.factors
    ]
    return Part(scale * part.values, factors)


def read_call(
    call: Call, picks: Picks, parameters: Parameters, derive: bool
) -> tuple[Tensor, Part]:
    """Some rows as the function returned them, and the part.

    Picks out of range wrap around: only the closure's result can show that a term has changed.
    """
    points = picks.points % call.count
    if derive and len(points):  # a point comes once for each of its rows, to get its own gradient
        assert picks.columns is not None
        values, factors = [], []
        for chunk, columns in zip(_chunks(points), _chunks(picks.columns), strict=True):
            weights = PointWeights(parameters, len(chunk))
            with weights.installed(call.model):
                rows = run(call.function, call.model, call.at(chunk))
            picked = _picked(_table(rows), columns)
            values.append(picked.detach().to(parameters.dtype))
            factors.append((len(chunk), _factors(picked, weights, parameters)))
        return rows, Part(torch.cat(values), factors)
    chunks = _chunks(points if len(points) else points.new_zeros(1))  # one gives the shape
    rows = torch.cat([run(call.function, call.model, call.at(chunk)).detach() for chunk in chunks])
    table = _table(rows).to(parameters.dtype)[: len(points)]
    return rows, Part(table if picks.columns is None else _picked(table, picks.columns), [])


def _chunks(index: Tensor) -> tuple[Tensor, ...]:
    return index.tensor_split(-(-len(index) // (CPU_CHUNK if index.is_cpu else CHUNK_POINTS)))


def _table(rows: Tensor) -> Tensor:
    return as_real(rows).reshape(len(rows), -1)


def _picked(table: Tensor, columns: Tensor) -> Tensor:
    return table.gather(1, columns[:, None] % table.shape[1])[:, 0]


def _factors(rows: Tensor, weights: PointWeights, parameters: Parameters) -> Factors:
    if not rows.requires_grad:
        return {}
    factors = {
        number: Outer(*(factor.to(parameters.dtype) for factor in pair)).compressed()
        for number, pair in weights.factors(rows.sum()).items()
    }
    for number in sorted(weights.shared):
        columns = Outer.of(AutogradJacobian([rows], parameters.subset([number])).columns())
        factors[number] = factors[number].plus(columns) if number in factors else columns
    return factors


def read_plain(
    block: Block,
    picks: Picks,
    parameters: Parameters,
    is_stale: Callable[[Survey], bool],
    derive: bool,
) -> Part | None:
    """None if the tensor cannot follow the weights, which the ordinary step will explain."""
    tensor = ordinary(block.tensor)
    values = as_real(tensor.detach()).reshape(-1)[picks.points].to(parameters.dtype)
    if not (derive and len(values)):
        return Part(values[:, None] if picks.columns is None else values, [])
    facts = survey([tensor], parameters)
    if not tensor.requires_grad or is_stale(facts):
        return None
    subset, factors = parameters.subset(facts.reached), {}
    rows = AutogradJacobian([tensor], subset, reentrant=facts.reentrant).rows(picks.points)
    pieces = (
        rows.split([parameter.numel() for parameter in subset.tensors], 1) if facts.reached else ()
    )
    for number, parameter, piece in zip(sorted(facts.reached), subset.tensors, pieces, strict=True):
        factors[number] = Outer.of(piece)
        if parameter.dim() == 2:
            units = torch.eye(len(parameter), dtype=rows.dtype, device=rows.device)
            matrices = piece.unflatten(1, parameter.shape)
            factors[number] = Outer(units.expand(len(rows), -1, -1), matrices).compressed()
    return Part(values, [(len(values), factors)])
