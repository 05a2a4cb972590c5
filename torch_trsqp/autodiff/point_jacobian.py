"""The Jacobian of a `per_point` result, from one backward pass for each of its columns.

A point's gradient is kept as Σₖ leftₖ ⊗ rightₖ. For a linear layer the terms are its input and
output gradient, once for each pass through it, and take far less room than their product.
"""

import warnings
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from ..linalg.operators import Operator, stack
from ..linalg.outer_rows import Layers, Outer, OuterRows
from ..linalg.rounding import irregular
from ..runtime.cleanup import Cleanup
from ..runtime.device import GRAPH_BYTES, to_host
from ..runtime.internals import is_batch_norm, is_out_of_memory
from ..runtime.memory import require_room
from .parameters import Parameters, as_real
from .per_point import Recipe
from .products import AutogradJacobian, pull_back

FEW_SHARED_WEIGHTS = 32  # so few columns are cheaper to get one by one

MISMATCH = 4  # times √ε: far over the two Jacobians' rounding, and far under any real coupling


class CoupledRowsError(ValueError):
    pass


_SMALLER = "Use fewer points, or call the function without per_point."
_COUPLED = (
    "The rows given to per_point are coupled: one depends on other points than its own{}. "
    "Remove the coupling (put BatchNorm in eval mode), or call the function without per_point."
)


class _TappedProduct(torch.autograd.Function):
    """x Wᵀ (or x W), which reports the two factors of W's gradient instead of forming it.

    Its backward is again a tapped product, so derivatives of any order are reported.
    """

    @staticmethod
    def forward(ctx: Any, x: Tensor, token: Tensor, weight: Tensor, flip: bool, tap: Any) -> Tensor:
        ctx.save_for_backward(x, token)
        ctx.weight, ctx.flip, ctx.tap = weight, flip, tap
        return x @ (weight if flip else weight.T)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        x, token = ctx.saved_tensors
        ctx.tap(*((x, gradient) if ctx.flip else (gradient, x)))
        onward = None
        if ctx.needs_input_grad[0]:
            onward = _TappedProduct.apply(gradient, token, ctx.weight, not ctx.flip, ctx.tap)
        return onward, None, None, None, None


class PointWeights:
    """Gives each of `count` points its own view of the weights of a model's layers."""

    def __init__(self, parameters: Parameters, count: int) -> None:
        self._parameters, self._count = parameters, count
        self._token = parameters.position.new_zeros(()).requires_grad_()
        self._views: dict[int, Tensor] = {}
        self._terms: dict[int, list[tuple[Tensor, Tensor]]] = defaultdict(list)
        self._recording = False

    @contextmanager
    def installed(self, model: nn.Module) -> Iterator[None]:
        layers = [layer for layer in dict.fromkeys(_layers(model)) if "forward" not in vars(layer)]
        with Cleanup(lambda: [vars(layer).pop("forward", None) for layer in layers]):
            for layer in layers:
                layer.forward = partial(self._forward, layer)
            yield

    def factors(self, rows: Tensor) -> Layers:
        """The Jacobian of `rows`, which has one for each point."""
        parameters, views, self._recording = self._parameters, self._views, True
        inputs = [self._token, *views.values(), *parameters.tensors]
        _, *gradients = pull_back([rows], [torch.ones_like(rows)], inputs)
        terms, self._terms, self._recording = self._terms, defaultdict(list), False
        layers = Layers()
        for number, pairs in terms.items():
            left, right = (torch.cat(side, 1) for side in zip(*pairs, strict=True))
            layers[number] = Outer(left.to(parameters.dtype), right.to(parameters.dtype))

        def add(number: int, columns: Tensor) -> None:
            outer = Outer.of(columns.reshape(self._count, -1).to(parameters.dtype))
            layers[number] = layers[number].plus(outer) if number in layers else outer

        for number, gradient in zip(views, gradients, strict=False):
            if gradient is not None:
                add(number, gradient)
        for number in layers.keys() & parameters.units.keys():
            layers[number] = Outer.of(layers[number].formed() * parameters.units[number])
        # Some are used outside any layer, as a coefficient of the equation is.
        shared = [n for n, gradient in enumerate(gradients[len(views) :]) if gradient is not None]
        if parameters.subset(shared).support.width > FEW_SHARED_WEIGHTS:
            raise NotImplementedError("many weights are not used through a layer of the model")
        for number in shared:
            add(number, AutogradJacobian([rows], parameters.subset([number])).columns())
        return layers

    def _tap(self, number: int, left: Tensor, right: Tensor) -> None:
        if self._recording:
            left, right = (t.detach().reshape(self._count, -1, t.shape[-1]) for t in (left, right))
            self._terms[number].append((left, right))

    def _view(self, parameter: Tensor) -> Tensor:
        number = self._parameters.numbers[id(parameter)]
        if number not in self._views:
            shape, each = (self._count, *parameter.shape), parameter.nbytes
            require_room(self._count, each, parameter.device, "points' gradients", _SMALLER)
            self._views[number] = parameter.detach().expand(shape).requires_grad_()
        return self._views[number]

    def _forward(self, layer: nn.Module, *inputs: Any, **options: Any) -> Any:
        plain, numbers = partial(type(layer).forward, layer), self._parameters.numbers
        own = {name: tensor for name, tensor in layer.named_parameters() if id(tensor) in numbers}
        pointwise = all(isinstance(x, Tensor) and x.shape[:1] == (self._count,) for x in inputs)
        if options or not (own and inputs and pointwise):
            return plain(*inputs, **options)
        if type(layer) is nn.Linear and "weight" in own and inputs[0].dim() > 1:
            tap = partial(self._tap, numbers[id(layer.weight)])
            output = _TappedProduct.apply(inputs[0], self._token, layer.weight.detach(), False, tap)
            if "bias" in own:
                shape = self._count, *[1] * (output.dim() - 2), -1
                return output + self._view(layer.bias).view(shape)
            return output if layer.bias is None else output + layer.bias

        def one_point(weights: dict[str, Tensor], *point: Tensor) -> Tensor:
            return functional_call(layer, weights, tuple(x[None] for x in point))[0]

        hooked = vars(layer).pop("forward")
        try:
            return vmap(one_point)({name: self._view(own[name]) for name in own}, *inputs)
        finally:
            layer.forward = hooked


def _layers(module: nn.Module) -> Iterator[nn.Module]:
    """The outermost modules that use weights of their own, rather than only their children's."""
    children = list(module.children())
    held = list(module.parameters(recurse=False))
    for child in children:
        if isinstance(child, (nn.ParameterList, nn.ParameterDict)):
            held += child.parameters()
    many = sum(parameter.numel() for parameter in held) > FEW_SHARED_WEIGHTS // 2
    if many or (held and not children) or nn.utils.parametrize.is_parametrized(module):
        yield module
    else:
        for child in children:
            yield from _layers(child)


class _Chunk(Operator):
    """The rows of some points. If they are not `kept`, they are computed anew for each use."""

    def __init__(self, recipe: Recipe, number: int, parameters: Parameters, keep: bool) -> None:
        self._recipe, self._number, self._parameters = recipe, number, parameters
        rows, count = self._compute(), len(recipe.chunks[number][0])
        super().__init__(rows.height, rows.support, rows.like)
        self.kept, self._by_point = rows if keep else None, (count, rows.height // count)

    def _compute(self) -> OuterRows:
        """Column by column, whereas the result's rows go point by point."""
        recipe, parameters = self._recipe, self._parameters
        chunk = recipe.chunks[self._number]
        weights = PointWeights(parameters, count := len(chunk[0]))
        with recipe.draws[self._number].replayed(), weights.installed(recipe.model):
            columns = as_real(recipe.run(*chunk)).reshape(count, -1).unbind(1)
        runs, like = [(count, weights.factors(columns[0]))], parameters.position
        each = sum(factor.nbytes for outer in runs[0][1].values() for factor in outer)
        require_room(len(columns), each, like.device, f"columns on {count} points", _SMALLER)
        runs += [(count, weights.factors(column)) for column in columns[1:]]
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
    for module in recipe.model.modules():
        if is_batch_norm(module) and module.training:
            raise CoupledRowsError(_COUPLED.format(f", through {type(module).__name__}"))
    parts, used = [], 0
    try:
        if any(parameter.is_complex() for parameter in parameters.tensors):
            raise NotImplementedError("some parameters are complex")
        for number in range(len(recipe.chunks)):
            parts.append(chunk := _Chunk(recipe, number, parameters, keep=used < 2 * GRAPH_BYTES))
            used += chunk.kept.nbytes if chunk.kept else 0
    except (RuntimeError, TypeError, ValueError) as error:
        if is_out_of_memory(error):
            raise
        reason = str(error).splitlines()[0]
        warnings.warn(f"per_point falls back on a much slower Jacobian: {reason}", stacklevel=2)
        return reference
    jacobian = stack(parts)
    if verify:
        # Coupled rows have the right sum, so the check needs weights that differ.
        weights = irregular(reference.like, jacobian.height)
        expected, image = reference.apply_transpose(weights), jacobian.apply_transpose(weights)
        size = jacobian.apply_transpose(weights.abs()).norm() + expected.norm()
        mismatch, scale = to_host((image - expected).norm(), size)
        if mismatch > MISMATCH * precision**0.5 * scale:
            raise CoupledRowsError(_COUPLED.format(""))
    return jacobian
