"""A tensor whose values are computed only if somebody looks at them."""

import weakref
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor, nn

from ..runtime.device import to_device
from ..runtime.internals import tree_map_only, without_storage
from .parameters import Parameters
from .per_point import EVALUATOR, evaluate, recipe_of

_PROPERTIES = "shape", "ndim", "dtype", "device", "layout", "requires_grad", "is_cuda", "is_cpu"
_METHODS = "__len__", "__hash__", "size", "dim", "numel", "is_floating_point", "is_complex"
_NEEDS_NO_VALUES = {getattr(Tensor, name).__get__ for name in _PROPERTIES} | {
    getattr(Tensor, name) for name in _METHODS
}
FINGERPRINT_POINTS = 4  # spaced evenly, so that a set which is renewed in part shows too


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


@dataclass(frozen=True)
class Call:
    """The arguments of one call of `per_point`, and its place among the closure's calls."""

    number: int
    function: Callable[..., Any]
    model: nn.Module
    tensors: tuple[Tensor, ...]

    @property
    def count(self) -> int:
        return len(self.tensors[0])

    def at(self, points: Tensor) -> tuple[Tensor, ...]:
        return tuple(
            tensor.index_select(0, to_device(points, tensor.device)) for tensor in self.tensors
        )

    def fingerprint(self) -> Tensor:
        """A few numbers from the points, by which a new set of them shows."""
        first = self.tensors[0].detach()
        spaced = first[:: -(-len(first) // FINGERPRINT_POINTS)]
        return spaced.reshape(len(spaced), -1)[:, :FINGERPRINT_POINTS].flatten().real


class Calls:
    """`some_rows` evaluates what it wants of a call and returns any rows of it, or None for all."""

    def __init__(self, parameters: Parameters, some_rows: Callable[[Call], Tensor | None]) -> None:
        self._parameters, self._some_rows = parameters, some_rows
        self._made: list[tuple[Call, weakref.ref[Tensor]]] = []

    @contextmanager
    def intercepted(self) -> Iterator[None]:
        """Surround the closure and every use of its result, which must be dropped by the end."""
        token = EVALUATOR.set(self._evaluate)
        try:
            yield
        except BaseException:
            with suppress(Exception):  # the closure's own error says more
                self._settle()
            raise
        else:
            self._settle()
        finally:
            EVALUATOR.reset(token)

    def _settle(self) -> None:
        """A result that the user has kept may be read when the weights or points have moved on."""
        for _, reference in self._made:
            if isinstance(result := reference(), Deferred):
                _ = result.promise.values

    def _evaluate(
        self, function: Callable[..., Any], model: nn.Module, tensors: tuple[Tensor, ...]
    ) -> Tensor:
        call = Call(len(self._made), function, model, tensors)
        whole = partial(_evaluate_alone, call)
        # These modes end with their block, so the values could not be made the same way later.
        device = self._parameters.position.device.type
        deferrable = (
            call.count and torch.is_grad_enabled() and not torch.is_autocast_enabled(device)
        )
        rows = self._some_rows(call) if deferrable else None
        result = (
            whole()
            if rows is None
            else defer(Promise(whole), call.count, rows, self._parameters.tensors)
        )
        self._made.append((call, weakref.ref(result)))
        return result

    def behind(self, block: Tensor) -> Call | None:
        """The call that gave `block`, unless that has since been changed in place."""
        pending = isinstance(block, Deferred) and not block.promise.kept
        if not (pending or recipe_of(ordinary(block))):
            return None
        return next((call for call, reference in self._made if reference() is block), None)


def ordinary(block: Tensor) -> Tensor:
    return block.promise.values if isinstance(block, Deferred) else block


def _evaluate_alone(call: Call) -> Tensor:
    token = EVALUATOR.set(None)  # a call inside the function is part of this one
    try:
        return evaluate(call.function, call.model, call.tensors)
    finally:
        EVALUATOR.reset(token)
