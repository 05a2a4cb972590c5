"""Running a model so that one backward pass yields each point's own weight gradient.

A point's gradient is kept as Σₖ leftₖ ⊗ rightₖ. For a linear layer the terms are its input and
output gradient, once for each pass through it, and take far less room than their product.
"""

from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, vmap

from ..closure.parameters import Parameters

Factors = dict[int, tuple[Tensor, Tensor]]  # parameter number → (points, k, a), (points, k, b)

FEW_SHARED_WEIGHTS = 32  # so few columns are cheaper to get one by one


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
