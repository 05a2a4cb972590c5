"""Finding the equation in a closure, and its residual at other points and other weights."""

import math
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from ..autodiff.evaluation import run
from ..autodiff.graph_facts import inspect_graph
from ..autodiff.interception import Call, Calls
from ..autodiff.parameters import Parameters, as_real
from ..autodiff.per_point import CPU_CHUNK
from ..problem.batch import Piece
from ..problem.problem import Problem
from ..subsampling.terms import LOSS, blocks_of
from .gaps import Places, coordinates, places

LOOKED_AT = 64  # points of each call: at so many, a derivative is not zero by chance


class _Derivatives(TorchFunctionMode):
    """Notes what `torch.autograd.grad` differentiates by, and if the network's part is lost."""

    def __init__(self, parameters: Parameters) -> None:
        super().__init__()
        self._parameters, self._varies, self.vanishing = parameters, False, False
        self.variables: list[Tensor] = []

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **kwargs or {})
        if func is torch.autograd.grad:
            outputs, inputs = args[:2]
            self.variables += inputs
            if any(part is None or part.any() for part in result):
                self._varies = True
            elif self._varies:  # or else the function is a constant, which may be the solution
                self.vanishing |= bool(inspect_graph(outputs, self._parameters).reached)
        return result


class Equation:
    """The call of `per_point` with the most points, among those that take a derivative.

    Without one, `places` is None. `vanishing` says that some derivative was zero throughout, and
    `with_data` that the loss has other terms than equations, which may keep it from holding.
    """

    def __init__(self, problem: Problem, piece: Piece, generator: torch.Generator) -> None:
        self._problem, self._piece = problem, piece
        derivatives, seen = _Derivatives(problem.parameters), list[tuple[Call, list[int]]]()

        def look_at(call: Call) -> Tensor:
            known, stride = len(derivatives.variables), -(-call.count // LOOKED_AT)
            tensors = [tensor[::stride] for tensor in call.tensors]
            rows = run(call.function, call.model, *tensors)
            variables = derivatives.variables[known:]
            seen.append((call, coordinates(tensors, variables) if variables else []))
            return rows

        with derivatives:
            fitted = self._call(look_at)
        differentiating = [(call, axes) for call, axes in seen if axes]
        self.vanishing = derivatives.vanishing
        self.with_data = not (fitted and fitted <= {call.number for call, _ in differentiating})
        self.places: Places | None = None
        if differentiating:
            own, axes = max(differentiating, key=lambda pair: pair[0].count)
            others = [call for call, _ in seen if call is not own]
            self._number, self.places = own.number, places(own, axes, others, generator)

    def mean_square(self, tensors: Sequence[Tensor], step: Tensor) -> float:
        """Of the residual at these arguments, `step` away. NaN if the equation refuses them."""
        found = [math.nan]

        def measure(call: Call) -> Tensor:
            if call.number != self._number:
                return run(call.function, call.model, *(tensor[:1] for tensor in call.tensors))
            chunks = zip(*(tensor.split(CPU_CHUNK) for tensor in tensors), strict=True)
            rows = torch.cat([run(call.function, call.model, *chunk).detach() for chunk in chunks])
            found.append(as_real(rows).square().mean().item())
            return rows

        with self._problem.parameters.moved(step), suppress(Exception):  # no step leads there
            self._call(measure)
        return found[-1]

    def _call(self, some_rows: Callable[[Call], Tensor]) -> set[int | None]:
        """Returns the numbers of the calls behind the terms of the loss."""

        def if_possible(call: Call) -> Tensor | None:
            with suppress(Exception):  # the function may need all its points
                return some_rows(call)
            return None

        with (calls := Calls(self._problem.parameters, if_possible)).intercepted():
            return {
                block.call.number if block.call else None
                for block in blocks_of(self._problem.call(self._piece), calls)
                if block.role == LOSS
            }
