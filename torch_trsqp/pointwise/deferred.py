"""A tensor whose values are computed only if somebody looks at them."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from ..internals import tree_map_only, without_storage

_PROPERTIES = "shape", "ndim", "dtype", "device", "layout", "requires_grad", "is_cuda", "is_cpu"
_METHODS = "__len__", "__hash__", "size", "dim", "numel", "is_floating_point", "is_complex"
_NEEDS_NO_VALUES = {getattr(Tensor, name).__get__ for name in _PROPERTIES} | {
    getattr(Tensor, name) for name in _METHODS
}


class Promise:
    """The ordinary tensor that `compute` gives, with its graph, made at most once."""

    def __init__(self, compute: Callable[[], Tensor]) -> None:
        self._compute = compute

    @cached_property
    def values(self) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            return self._compute()

    @property
    def kept(self) -> bool:
        return "values" in vars(self)


class Deferred(Tensor):
    """Stands for `promise.values`, and is replaced by them in any operation that needs them."""

    promise: Promise

    @classmethod
    def __torch_function__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        if func in _NEEDS_NO_VALUES and not args[0].promise.kept:
            return super().__torch_function__(func, types, args, kwargs)
        args, kwargs = tree_map_only(
            cls, lambda tensor: tensor.promise.values, (args, kwargs or {})
        )
        return func(*args, **kwargs)

    @classmethod
    def __torch_dispatch__(cls, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:  # type: ignore[override]
        """Reached by code that skips `__torch_function__`, such as `torch.tensor` or C++."""
        args, kwargs = tree_map_only(cls, lambda t: t.promise.values.detach(), (args, kwargs or {}))
        return func(*args, **kwargs)


class _Defer(torch.autograd.Function):
    """Puts the stand-in in the graph, for code that reads its node: a user's own `Function`."""

    @staticmethod
    def forward(ctx: Any, promise: Promise, shape: Any, like: Any, *inputs: Tensor) -> Tensor:
        ctx.promise, ctx.inputs = promise, inputs
        tensor = without_storage(Deferred, shape, like)
        tensor.promise = promise
        return tensor

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        gradients = torch.autograd.grad(
            ctx.promise.values,
            ctx.inputs,
            gradient,
            retain_graph=True,
            create_graph=torch.is_grad_enabled(),
            allow_unused=True,
        )
        return None, None, None, *gradients


def defer(promise: Promise, count: int, like: Tensor, inputs: Sequence[Tensor]) -> Tensor:
    """A stand-in with `count` rows like those of `like`, which depends on `inputs`."""
    return _Defer.apply(promise, (count, *like.shape[1:]), (like.dtype, like.device), *inputs)
