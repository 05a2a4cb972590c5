"""The Jacobian of a `per_point` result, from two backward passes for each of its columns."""

import warnings
from functools import cache

from torch import Tensor

from ..linalg.operators import Operator, stack
from ..linalg.outer_rows import Layers, OuterRows
from ..linalg.rounding import irregular
from ..runtime.device import GRAPH_BYTES, to_host
from ..runtime.internals import has_fused_layers, is_out_of_memory
from ..runtime.memory import require_room
from .evaluation import CoupledRowsError, Evaluation
from .fused_layers import ByRows
from .graph_facts import nodes_behind
from .ownership import Ownership
from .parameters import Parameters, as_real
from .per_point import Recipe
from .point_gradients import FEWER_POINTS, point_gradients

MISMATCH = 4  # times √ε, which is far over the two Jacobians' rounding


class _Chunk(Operator):
    """The rows of some points. If they are not `kept`, they are computed anew for each use."""

    def __init__(
        self, chunk: Evaluation, probe: Evaluation, parameters: Parameters, keep: bool
    ) -> None:
        self._chunk, self._probe, self._parameters = chunk, probe, parameters
        self._require_uncoupled = cache(probe.require_uncoupled)
        rows, count = self._compute(), len(chunk.rows)
        super().__init__(rows.height, rows.support, rows.like)
        self.kept, self._by_point = rows if keep else None, (count, rows.height // count)

    def _with_graph(self) -> Tensor:
        """The closure's own call serves, unless it kept no activations or has fused layers."""
        chunk = self._chunk
        if chunk is self._probe:
            fused = chunk.rows.grad_fn and has_fused_layers(nodes_behind([chunk.rows.grad_fn]))
            if not fused or chunk.has_changed():
                return chunk.rows
        with ByRows():
            return chunk.again()

    def _compute(self) -> OuterRows:
        """Column by column, whereas the result's rows go point by point."""
        parameters, count = self._parameters, len(self._chunk.rows)
        columns = as_real(self._with_graph()).reshape(count, -1).unbind(1)
        runs, like = list[tuple[int, Layers]](), parameters.position
        for column in columns:
            ownership = Ownership(column, parameters)
            if ownership.suspect:
                self._require_uncoupled()
            runs.append((count, point_gradients(ownership, parameters)))
            each = sum(factor.nbytes for outer in runs[-1][1].values() for factor in outer)
            things = f"columns on {count} points"
            require_room(len(columns), each, like.device, things, FEWER_POINTS)
        return OuterRows(runs, parameters.spans, like)

    def apply(self, vector: Tensor) -> Tensor:
        return (self.kept or self._compute()).apply(vector).view(self._by_point[::-1]).T.flatten()

    def apply_transpose(self, vector: Tensor) -> Tensor:
        by_column = vector.reshape(self._by_point).T.flatten()
        return (self.kept or self._compute()).apply_transpose(by_column)

    def rows(self, index: Tensor | None = None) -> Tensor:
        index, (count, columns) = self.row_numbers() if index is None else index, self._by_point
        if not len(index):
            return self.like.new_zeros(0, len(self.like))
        return (self.kept or self._compute()).rows(index % columns * count + index // columns)


def point_jacobian(
    recipe: Recipe, reference: Operator, parameters: Parameters, precision: float, verify: bool
) -> Operator:
    """The cheap Jacobian, or `reference` (plain autograd) if the model does not allow one."""
    if len(recipe.chunks) > 1:
        recipe.probe.require_unchanged()
    elif verify:
        recipe.probe.has_changed()  # for its warning: the graph is right all the same
    try:
        jacobian = _factored(recipe, parameters)
    except CoupledRowsError:
        raise
    except (RuntimeError, TypeError, ValueError) as error:
        if is_out_of_memory(error):
            raise
        reason = str(error).splitlines()[0]
    else:
        if not verify or _agree(jacobian, reference, precision):
            return jacobian
        reason = "its gradients are not linear in the rows, as after a hook that clips them"
    recipe.probe.require_uncoupled()
    warnings.warn(f"per_point falls back on a much slower Jacobian: {reason}", stacklevel=2)
    return reference


def _factored(recipe: Recipe, parameters: Parameters) -> Operator:
    if any(parameter.is_complex() for parameter in parameters.tensors):
        raise NotImplementedError("some parameters are complex")
    parts, used = [], 0
    for chunk in recipe.chunks:
        keep = used < 2 * GRAPH_BYTES
        parts.append(part := _Chunk(chunk, recipe.probe, parameters, keep))
        used += part.kept.nbytes if part.kept else 0
    return stack(parts)


def _agree(jacobian: Operator, reference: Operator, precision: float) -> bool:
    weights = irregular(reference.like, jacobian.height)
    expected, image = reference.apply_transpose(weights), jacobian.apply_transpose(weights)
    size = jacobian.apply_transpose(weights.abs()).norm() + expected.norm()
    mismatch, scale = to_host((image - expected).norm(), size)
    return not mismatch > MISMATCH * precision**0.5 * scale
