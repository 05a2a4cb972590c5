"""The Jacobian of a `per_point` result."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial

import torch
from torch import Tensor

from ..autodiff.backward import AutogradJacobian
from ..closure.parameters import Parameters, as_real
from ..internals import is_batch_norm, is_out_of_memory
from ..linalg.memory import GRAPH_BYTES
from ..linalg.operators import Operator, Support, stack
from ..linalg.transfer import to_host
from .per_point import CPU_CHUNK, Recipe
from .weights import FEW_SHARED_WEIGHTS, PointWeights

# The columns of one parameter: row i is Σₖ left[i, k] ⊗ right[i, k], flattened.
Block = tuple[slice, Tensor, Tensor]

GOLDEN_ANGLE = 2.4  # whose multiples have cosines that never repeat
MISMATCH = 4  # times √ε: far over the two Jacobians' rounding, and far under any real coupling

_COUPLED = (
    "The rows given to per_point are coupled: one depends on other points than its own{}. "
    "Remove the coupling (put BatchNorm in eval mode), or call the function without per_point."
)


class _FactoredRows(Operator):
    """One chunk of rows. Unless `keep`, its blocks are computed anew for each use."""

    def __init__(
        self, compute: Callable[[], list[Block]], height: int, like: Tensor, keep: bool
    ) -> None:
        super().__init__(height, Support.full(len(like)), like)
        self._compute, self.kept = compute, compute() if keep else None

    def _blocks(self) -> list[Block]:
        return self._compute() if self.kept is None else self.kept

    def apply(self, vector: Tensor) -> Tensor:
        image = vector.new_zeros(self.height)
        for rows, span, left, right in self._slabs():
            matrix = vector[span].view(left.shape[2], right.shape[2])
            image[rows] += torch.linalg.vecdot((left @ matrix).flatten(1), right.flatten(1))
        return image

    def apply_transpose(self, vector: Tensor) -> Tensor:
        image = torch.zeros_like(self.like)
        for rows, span, left, right in self._slabs():
            weighted = right * vector[rows, None, None]
            image[span] += (left.flatten(0, 1).T @ weighted.flatten(0, 1)).flatten()
        return image

    def _slabs(self) -> Iterator[tuple[slice, slice, Tensor, Tensor]]:
        """The blocks in runs of rows, which on a CPU keep the temporaries in cache."""
        length = CPU_CHUNK if self.like.is_cpu else self.height
        for span, left, right in self._blocks():
            for start in range(0, self.height, length):
                rows = slice(start, start + length)
                yield rows, span, left[rows], right[rows]

    def rows(self, index: Tensor | None = None) -> Tensor:
        rows = self.like.new_zeros(self.height if index is None else len(index), len(self.like))
        for span, left, right in self._blocks() if len(rows) else []:
            if index is not None:
                left, right = left[index], right[index]
            rows[:, span] += (left.mT @ right).flatten(1)
        return rows


def _interleave(by_output: tuple[Tensor, ...]) -> Tensor:
    return by_output[0] if len(by_output) == 1 else torch.stack(by_output, 1).flatten(0, 1)


def _blocks(recipe: Recipe, chunk: int, parameters: Parameters) -> list[Block]:
    count, dtype = len(recipe.chunks[chunk][0]), parameters.dtype
    weights = PointWeights(parameters, count)
    with recipe.draws[chunk].replayed(), weights.installed(recipe.model):
        values = as_real(recipe.run(*recipe.chunks[chunk])).reshape(count, -1)
    if not values.requires_grad:
        return []
    by_output = [weights.factors(column.sum()) for column in values.unbind(1)]
    blocks = []
    for number in by_output[0]:
        sides = zip(*(factors[number] for factors in by_output), strict=True)
        left, right = (_interleave(side).to(dtype) for side in sides)
        blocks.append((slice(*parameters.spans[number]), left, right))

    # Parameters that were not used through a layer, such as a coefficient of the equation.
    shared = sorted(weights.shared)
    if parameters.subset(shared).support.width > FEW_SHARED_WEIGHTS:
        raise NotImplementedError("many weights are not used through a layer of the model given")
    for number in shared:
        columns = AutogradJacobian([values], parameters.subset([number])).columns()[:, None]
        blocks.append(
            (slice(*parameters.spans[number]), columns, columns.new_ones(len(columns), 1, 1))
        )
    return blocks


def point_jacobian(
    recipe: Recipe, reference: Operator, parameters: Parameters, precision: float, verify: bool
) -> Operator:
    """The cheap Jacobian, or `reference` (plain autograd) if the model does not allow one."""
    for module in recipe.model.modules():
        if is_batch_norm(module) and module.training:
            raise ValueError(_COUPLED.format(f", through {type(module).__name__}"))
    outputs = reference.height // sum(len(chunk[0]) for chunk in recipe.chunks)
    parts, used = [], 0
    try:
        if any(parameter.is_complex() for parameter in parameters.tensors):
            raise NotImplementedError("some parameters are complex")
        for number, chunk in enumerate(recipe.chunks):
            compute, height = partial(_blocks, recipe, number, parameters), outputs * len(chunk[0])
            parts.append(_FactoredRows(compute, height, reference.like, used < 2 * GRAPH_BYTES))
            used += sum(left.nbytes + right.nbytes for _, left, right in parts[-1].kept or [])
    except (RuntimeError, TypeError, ValueError) as error:
        if is_out_of_memory(error):
            raise
        reason = str(error).splitlines()[0]
        warnings.warn(f"per_point falls back on a much slower Jacobian: {reason}", stacklevel=2)
        return reference
    jacobian = stack(parts)
    if verify:
        # Coupled rows have the right sum, so the check needs weights that differ.
        weights = jacobian.row_numbers().to(reference.like).mul(GOLDEN_ANGLE).cos()
        expected, found = reference.apply_transpose(weights), jacobian.apply_transpose(weights)
        size = jacobian.apply_transpose(weights.abs()).norm() + expected.norm()
        mismatch, scale = to_host((found - expected).norm(), size)
        if mismatch > MISMATCH * precision**0.5 * scale:
            raise ValueError(_COUPLED.format(""))
    return jacobian
