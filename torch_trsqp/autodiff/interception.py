"""Intercepting calls of `per_point`, whose values are then computed only if somebody looks."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from ..runtime.cleanup import setting
from ..runtime.device import rows_of
from ..runtime.internals import tree_map_only, without_storage
from .evaluation import Evaluation, PointFunction
from .parameters import Parameters, as_real
from .per_point import EVALUATOR, evaluate, recipe_of
from .products import pull_back

_PROPERTIES = "shape", "ndim", "dtype", "device", "layout", "requires_grad", "is_cuda", "is_cpu"
_METHODS = "__len__", "__hash__", "size", "dim", "numel", "is_floating_point", "is_complex"
_NEEDS_NO_VALUES = {getattr(Tensor, name).__get__ for name in _PROPERTIES}
_NEEDS_NO_VALUES |= {getattr(Tensor, name) for name in _METHODS}
FINGERPRINT_POINTS = 4  # spaced evenly, so that a set which is renewed in part shows too


class Promise:
    """The ordinary result of a `call`, with its graph, made at most once."""

    def __init__(self, call: "Call") -> None:
        self._call = call

    @cached_property
    def values(self) -> Tensor:
        with torch.inference_mode(False), torch.enable_grad():
            return self._call.late()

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
        args, kwargs = tree_map_only(cls, ordinary, (args, kwargs or {}))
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
        outputs, twice = [ctx.promise.values], torch.is_grad_enabled()
        gradients = pull_back(outputs, [as_real(gradient)], ctx.inputs, create_graph=twice)
        return None, None, None, *gradients


@dataclass
class Call:
    """The arguments of one call of `per_point`, and its place among the closure's calls."""

    number: int
    function: Callable[..., Any]
    model: nn.Module
    tensors: tuple[Tensor, ...]
    _first: Evaluation | None = None

    @property
    def count(self) -> int:
        return len(self.tensors[0])

    def whole(self) -> Tensor:
        with setting(EVALUATOR, None):  # a call inside the function is part of this one
            return evaluate(self.function, self.model, self.tensors)

    def at(self, points: Tensor) -> Tensor:
        values = evaluate(self.function, self.model, rows_of(self.tensors, points))
        if self._first is None and (recipe := recipe_of(values)):
            self._first = recipe.probe.detached()
        return values

    def late(self) -> Tensor:
        """All the rows, after `per_point` has returned."""
        if self._first is not None:
            with setting(EVALUATOR, None):
                self._first.require_unchanged()
        return self.whole()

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
        with setting(EVALUATOR, self._evaluate):
            try:
                yield
            except (Exception, KeyboardInterrupt):
                with suppress(Exception):  # the closure's own error says more
                    self._settle()
                raise
            self._settle()

    def _settle(self) -> None:
        """A result that the user has kept may be read when the weights or points have moved on."""
        for _, reference in self._made:
            if isinstance(result := reference(), Deferred):
                _ = result.promise.values

    def _evaluate(self, fn: PointFunction, model: nn.Module, tensors: tuple[Tensor, ...]) -> Tensor:
        call, parameters = Call(len(self._made), fn, model, tensors), self._parameters
        # These modes end with their block, so the values could not be made the same way later.
        autocast = torch.is_autocast_enabled(parameters.position.device.type)
        deferrable = call.count and torch.is_grad_enabled() and not autocast
        if (rows := self._some_rows(call) if deferrable else None) is None:
            result = call.whole()
        else:
            shape, like = (call.count, *rows.shape[1:]), (rows.dtype, rows.device)
            result = _Defer.apply(Promise(call), shape, like, *parameters.tensors)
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
