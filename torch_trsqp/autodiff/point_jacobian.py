"""Running a model so that one backward pass yields each point's own weight gradient.

A point's gradient is kept as Σₖ leftₖ ⊗ rightₖ. For a linear layer the terms are its input and
output gradient, once for each pass through it, and take far less room than their product.
"""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from ..linalg.operators import Operator, Support, stack
from ..runtime.internals import is_batch_norm, is_out_of_memory
from ..runtime.memory import GRAPH_BYTES
from ..runtime.transfer import to_host
from .backward import AutogradJacobian
from .parameters import Parameters, as_real
from .per_point import CPU_CHUNK, Recipe

Factors = dict[int, tuple[Tensor, Tensor]]  # parameter number → (points, k, a), (points, k, b)

FEW_SHARED_WEIGHTS = 32  # so few columns are cheaper to get one by one
# The columns of one parameter: row i is Σₖ left[i, k] ⊗ right[i, k], flattened.
Block = tuple[slice, Tensor, Tensor]

GOLDEN_ANGLE = 2.4  # whose multiples have cosines that never repeat
MISMATCH = 4  # times √ε: far over the two Jacobians' rounding, and far under any real coupling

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
        self.shared: set[int] = set()  # parameters that `factors` found in use outside a layer

    @contextmanager
    def installed(self, model: nn.Module) -> Iterator[None]:
        layers = [layer for layer in dict.fromkeys(_layers(model)) if "forward" not in vars(layer)]
        try:
            for layer in layers:
                layer.forward = partial(self._forward, layer)
            yield
        finally:
            for layer in layers:
                vars(layer).pop("forward", None)

    def factors(self, total: Tensor) -> Factors:
        """Each point's gradient of `total`, which is a sum over the points."""
        self._recording = True
        inputs = [self._token, *self._views.values(), *self._parameters.tensors]
        _, *gradients = torch.autograd.grad(total, inputs, retain_graph=True, allow_unused=True)
        self._recording = False
        gradients, direct = gradients[: len(self._views)], gradients[len(self._views) :]
        self.shared |= {number for number, gradient in enumerate(direct) if gradient is not None}
        terms, self._terms = self._terms, defaultdict(list)
        factors = {
            number: (torch.cat([a for a, _ in pairs], 1), torch.cat([b for _, b in pairs], 1))
            for number, pairs in terms.items()
        }
        for number, gradient in zip(self._views, gradients, strict=True):
            if gradient is not None:
                if number in factors:  # tied to a linear layer
                    gradient = gradient + factors[number][0].mT @ factors[number][1]
                left = gradient.reshape(self._count, 1, -1)
                factors[number] = left, left.new_ones(self._count, 1, 1)
        for number in factors.keys() & self._parameters.units.keys():
            factors[number] = _times(*factors[number], self._parameters.units[number])
        return factors

    def _tap(self, number: int, left: Tensor, right: Tensor) -> None:
        if self._recording:
            left, right = (t.detach().reshape(self._count, -1, t.shape[-1]) for t in (left, right))
            self._terms[number].append((left, right))

    def _view(self, parameter: Tensor) -> Tensor:
        number = self._parameters.numbers[id(parameter)]
        if number not in self._views:
            shape = self._count, *parameter.shape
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
                return output + self._view(layer.bias).view(
                    self._count, *[1] * (output.dim() - 2), -1
                )
            return output if layer.bias is None else output + layer.bias

        def one_point(weights: dict[str, Tensor], *point: Tensor) -> Tensor:
            return functional_call(layer, weights, tuple(x[None] for x in point))[0]

        hooked = vars(layer).pop("forward")
        try:
            return vmap(one_point)({name: self._view(own[name]) for name in own}, *inputs)
        finally:
            layer.forward = hooked


def _times(left: Tensor, right: Tensor, units: Tensor) -> tuple[Tensor, Tensor]:
    """Each entry has a unit of its own, so the product must be formed."""
    whole = (left.mT @ right).to(units) * units.view(left.shape[2], right.shape[2])
    if whole.shape[2] == 1:
        return whole.mT, whole.new_ones(len(whole), 1, 1)
    identity = torch.eye(whole.shape[1], dtype=whole.dtype, device=whole.device)
    return identity.expand(len(whole), -1, -1), whole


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
