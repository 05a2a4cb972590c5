"""DeepXDE's equation and conditions, as functions that `per_point` can call on any of their points.

DeepXDE evaluates each on all of `train_x` and keeps a slice. It also caches a condition's values
by the address of that array, so a condition's own `error` is not safe on other arrays.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import deepxde as dde
import numpy as np
import torch
from deepxde import icbc
from torch import Tensor

Operator = Callable[..., Any]  # of x, y and the tensors given for the same points


class Residual(NamedTuple):
    """`function(*tensors)` gives the errors, with a row for each row of the tensors."""

    function: Callable[..., Any]
    tensors: tuple[Tensor, ...]


class Tables:
    """What the conditions' NumPy functions give at their points, for as long as those stay."""

    def __init__(self) -> None:
        self._kept: dict[object, tuple[np.ndarray, Tensor]] = {}

    def of(self, cached: Any, points: np.ndarray) -> Tensor:
        kept = self._kept.get(cached)
        if kept is None or not np.array_equal(kept[0], points):
            kept = self._kept[cached] = points.copy(), _computed(cached, points)
        return kept[1]


class Points:
    """One `train_x`. Each row of `rows` is a point, followed by its auxiliary variables."""

    def __init__(self, net: Any, data: Any, inputs: np.ndarray, auxiliary: Any) -> None:
        self.inputs, self._net, self._data = inputs, net, data
        self.starts = np.cumsum([0, *data.num_bcs]).tolist()
        self.rows, self._auxiliary_shape = torch.as_tensor(inputs), None
        self._passes_auxiliary = False
        if auxiliary is not None:
            self._passes_auxiliary = data.pde is not None and dde.utils.get_num_args(data.pde) > 2
            self._auxiliary_shape = auxiliary.shape[1:]
            columns = torch.as_tensor(auxiliary).reshape(len(inputs), -1)
            self.rows = torch.cat([self.rows, columns], 1)

    def applied(self, operator: Operator, rows: Tensor, *given: Tensor) -> Any:
        """`operator(x, net(x), *given)`, as DeepXDE would call it if these were all the rows."""
        with self._surroundings(rows):
            x = rows[:, : self.inputs.shape[1]].detach().clone().requires_grad_()
            return operator(x, self._net(x), *given)

    @contextmanager
    def _surroundings(self, rows: Tensor) -> Iterator[None]:
        before, shape = getattr(self._net, "auxiliary_vars", None), self._auxiliary_shape
        if shape is not None:
            self._net.auxiliary_vars = rows[:, self.inputs.shape[1] :].reshape(len(rows), *shape)
        try:
            yield
        finally:
            dde.grad.clear()  # its cache would keep every graph alive
            self._net.auxiliary_vars = before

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

    def residual(self, number: int | None, tables: Tables) -> Residual | None:
        """The same point by point, or None for a condition of an unknown kind."""
        if number is None:
            return self._on(self.equations, self.rows[self.starts[-1] :])
        condition, span = self._data.bcs[number], slice(*self.starts[number : number + 2])
        rows, error = self.rows[span], type(condition).error
        if error is icbc.PeriodicBC.error:
            return self._across(_periodic(condition), *rows.chunk(2))
        if (form := _FORMS.get(error)) is None:
            return None
        operator, given = form(condition, _Known(self.inputs[span], tables))
        return self._on(operator, rows, *given)

    def _on(self, operator: Operator, *tensors: Tensor) -> Residual:
        return Residual(lambda *part: self.applied(operator, *part), tensors)

    def _across(self, operator: Operator, left: Tensor, right: Tensor) -> Residual:
        """A pair of points is one row, which then depends on no other."""
        at = partial(self.applied, operator)
        return Residual(lambda a, b: at(a) - at(b), (left, right))


Form = tuple[Operator, tuple[Tensor, ...]]


class _Known(NamedTuple):
    """What is known at one condition's `points`."""

    points: np.ndarray
    tables: Tables

    def normals(self, condition: Any) -> Tensor:
        return self.tables.of(condition.boundary_normal, self.points)

    def matching(self, condition: Any, operator: Operator, *given: Tensor) -> Form:
        """`operator` less the values of the condition's function."""
        values = self.tables.of(condition.func, self.points)
        if values.requires_grad:  # they are unknowns of an inverse problem
            return (
                lambda x, *rest: (
                    operator(x, *rest) - _computed(condition.func, x.numpy(force=True))
                ),
                given,
            )
        return _less(operator), (*given, values)

    def readings(self, condition: Any, width: int) -> Tensor:
        values = condition.values
        if getattr(condition, "batch_size", None) is not None:
            values = values[condition.batch_indices]
        return _by_point(values, len(self.points), width)


def _computed(cached: Any, points: np.ndarray) -> Tensor:
    return _by_point(cached.__wrapped__(points), len(points), 1)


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
