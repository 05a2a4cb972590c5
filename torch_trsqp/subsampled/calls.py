"""One call of the closure, in which `per_point` evaluates only some of its points."""

import weakref
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor, nn

from ..closure.parameters import Parameters
from ..linalg.transfer import to_device
from ..pointwise.deferred import Deferred, Promise, defer
from ..pointwise.per_point import EVALUATOR, evaluate, recipe_of

FINGERPRINT_POINTS = 4  # spaced evenly, so that a set which is renewed in part shows too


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
