"""DeepXDE's equation and conditions, as functions that `per_point` can call on any of their points.

DeepXDE evaluates each on all of `train_x` and keeps a slice. It also caches a condition's values
by the address of that array, so a condition's own `error` is not safe on other arrays, nor is a
first call of it at trial weights.
"""

import inspect
import weakref
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import deepxde as dde
import numpy as np
import torch
from deepxde import icbc
from torch import Tensor

from ..runtime.cleanup import Cleanup

Operator = Callable[..., Any]  # of x, y and the tensors given for the same points
_WATCHED: set[int] = set()  # the addresses of the arrays that `_forget_with` knows


class Residual(NamedTuple):
    """`function(*tensors)` gives the errors, with a row for each row of the tensors."""

    function: Callable[..., Any]
    tensors: tuple[Tensor, ...]


def _forget_with(array: np.ndarray, data: Any) -> None:
    """Drop what DeepXDE keeps for the array when it dies, or a new one at its address gets that."""
    if id(array) not in _WATCHED:
        parts = [getattr(bc, name, None) for bc in data.bcs for name in ("func", "boundary_normal")]
        wrappers = [part for part in parts if inspect.isfunction(part) and _is_deepxdes(part)]
        caches = [inspect.getclosurevars(own).nonlocals.get("cache", {}) for own in wrappers]
        _WATCHED.add(id(array))
        weakref.finalize(array, _forget, id(array), caches)


def _is_deepxdes(function: Callable[..., Any]) -> bool:
    return function.__globals__ is vars(icbc.boundary_conditions)


def _forget(address: int, caches: list[dict[tuple[int, ...], Tensor]]) -> None:
    _WATCHED.discard(address)
    for cache in caches:
        for key in [key for key in cache if key[0] == address]:
            del cache[key]


class Points:
    """One `train_x`. Each row of `rows` is a point, followed by its auxiliary variables."""

    def __init__(self, net: Any, data: Any, inputs: np.ndarray, auxiliary: Any) -> None:
        self.inputs, self._net, self._data = inputs, net, data
        self.starts = np.cumsum([0, *data.num_bcs]).tolist()
        self.rows, self._auxiliary_shape = torch.as_tensor(inputs), None
        self._auxiliary = None if auxiliary is None else torch.as_tensor(auxiliary)
        takes_three = data.pde is not None and dde.utils.get_num_args(data.pde) > 2
        self._passes_auxiliary = auxiliary is not None and takes_three
        if self._auxiliary is not None and self._auxiliary.shape[:1] == (len(inputs),):
            self._auxiliary_shape = self._auxiliary.shape[1:]  # or else all points share them
            self.rows = torch.cat([self.rows, self._auxiliary.reshape(len(inputs), -1)], 1)
        _forget_with(inputs, data)

    def applied(self, operator: Operator, rows: Tensor, *given: Tensor) -> Any:
        """`operator(x, net(x), *given)`, as DeepXDE would call it if these were all the rows."""
        net, shape, width = self._net, self._auxiliary_shape, self.inputs.shape[1]
        restore = partial(setattr, net, "auxiliary_vars", getattr(net, "auxiliary_vars", None))
        with Cleanup(restore), Cleanup(dde.grad.clear):  # its cache would keep every graph alive
            own = self._auxiliary if shape is None else rows[:, width:].reshape(len(rows), *shape)
            net.auxiliary_vars, x = own, rows[:, :width].detach().clone().requires_grad_()
            return operator(x, net(x), *given)

    def equations(self, x: Tensor, y: Tensor) -> list[Tensor]:
        auxiliary = [self._net.auxiliary_vars] if self._passes_auxiliary else []
        found = self._data.pde(x, y, *auxiliary)
        return list(found) if isinstance(found, (list, tuple)) else [found]

    def whole(self, number: int | None) -> list[Tensor]:
        """DeepXDE's own errors for a condition, or for the equations if `number` is None."""
        if number is None:
            return [errors[self.starts[-1] :] for errors in self.applied(self.equations, self.rows)]
        condition, span = self._data.bcs[number], self.starts[number : number + 2]
        return [self.applied(lambda x, y: condition.error(self.inputs, x, y, *span), self.rows)]

    def residual(self, number: int | None) -> Residual | None:
        """The same point by point, or None for a condition of an unknown kind."""
        if number is None:
            return self._on(self.equations, self.rows[self.starts[-1] :])
        condition, span = self._data.bcs[number], slice(*self.starts[number : number + 2])
        rows, error = self.rows[span], getattr(condition.error, "__func__", None)
        if error is icbc.PeriodicBC.error:
            return self._across(_periodic(condition), *rows.chunk(2))
        if (form := _FORMS.get(error)) is None:
            return None
        operator, given = form(condition, _Known(self.inputs, span))
        return self._on(operator, rows, *given)

    def _on(self, operator: Operator, *tensors: Tensor) -> Residual:
        return Residual(lambda *part: self.applied(operator, *part), tensors)

    def _across(self, operator: Operator, left: Tensor, right: Tensor) -> Residual:
        """A pair of points is one row, which then depends on no other."""
        at = partial(self.applied, operator)
        return Residual(lambda a, b: at(a) - at(b), (left, right))


Form = tuple[Operator, tuple[Tensor, ...]]


class _Known(NamedTuple):
    """What is known at one condition's `span` of the points."""

    inputs: np.ndarray
    span: slice

    @property
    def height(self) -> int:
        return self.span.stop - self.span.start

    def _kept(self, function: Any) -> Tensor:
        """As DeepXDE reads it: once for each `train_x`, and here before the weights move."""
        return _by_point(
            function(self.inputs, self.span.start, self.span.stop, None), self.height, 1
        )

    def normals(self, condition: Any) -> Tensor:
        return self._kept(condition.boundary_normal)

    def matching(self, condition: Any, operator: Operator, *given: Tensor) -> Form:
        """`operator` less the values of the condition's function."""
        values = self._kept(condition.func)
        if not values.requires_grad:
            return _less(operator), (*given, values)

        def less_unknowns(x: Tensor, *rest: Tensor) -> Tensor:
            unknowns = condition.func.__wrapped__(x.numpy(force=True))
            return operator(x, *rest) - _by_point(unknowns, len(x), 1)

        return less_unknowns, given

    def readings(self, condition: Any, width: int) -> Tensor:
        values = condition.values
        if getattr(condition, "batch_size", None) is not None:
            values = values[condition.batch_indices]
        return _by_point(values, self.height, width)


def _by_point(values: Tensor, count: int, width: int) -> Tensor:
    if values.dim() == 1 and width == 1:
        values = values[:, None]
    return values.expand(count, values.shape[-1] if values.dim() else 1)


def _less(operator: Operator) -> Operator:
    return lambda *arguments: operator(*arguments[:-1]) - arguments[-1]


def _output(component: Any) -> Operator:
    columns = component if isinstance(component, list) else slice(component, component + 1)
    return lambda x, y: y[:, columns]


def _normal_derivative(component: int) -> Operator:
    return lambda x, y, normals: (dde.grad.jacobian(y, x, i=component) * normals).sum(1, True)


def _periodic(condition: Any) -> Operator:
    if condition.derivative_order == 0:
        return _output(condition.component)
    return lambda x, y: dde.grad.jacobian(y, x, i=condition.component, j=condition.component_x)


def _dirichlet(condition: Any, known: _Known) -> Form:
    return known.matching(condition, _output(condition.component))


def _neumann(condition: Any, known: _Known) -> Form:
    derivative = _normal_derivative(condition.component)
    return known.matching(condition, derivative, known.normals(condition))


def _robin(condition: Any, known: _Known) -> Form:
    derivative, given = _normal_derivative(condition.component), (known.normals(condition),)
    return (
        lambda x, y, normals: derivative(x, y, normals) - condition.func(x.numpy(force=True), y),
        given,
    )


def _operator(condition: Any, known: _Known) -> Form:
    return lambda x, y: condition.func(x, y, x.numpy(force=True)), ()


def _point_set(condition: Any, known: _Known) -> Form:
    width = len(condition.component) if isinstance(condition.component, list) else 1
    return _less(_output(condition.component)), (known.readings(condition, width),)


def _point_set_operator(condition: Any, known: _Known) -> Form:
    return _less(_operator(condition, known)[0]), (known.readings(condition, 1),)


# By the method and not the class, so that a subclass counts unless it has errors of its own.
_FORMS: dict[object, Callable[[Any, _Known], Form]] = {
    icbc.DirichletBC.error: _dirichlet,
    icbc.IC.error: _dirichlet,
    icbc.NeumannBC.error: _neumann,
    icbc.RobinBC.error: _robin,
    icbc.OperatorBC.error: _operator,
    icbc.PointSetBC.error: _point_set,
    icbc.PointSetOperatorBC.error: _point_set_operator,
}
