"""A DeepXDE problem as TRSQP's closure: which terms are the loss, and which are constraints."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from deepxde import icbc
from torch import Tensor

from ..autodiff.per_point import per_point
from ..problem.mean_square import MeanSquare
from . import limits
from .examination import LossTerm, examine, side_by_side
from .poles import Poles
from .residuals import Points

Closure = Callable[..., tuple[MeanSquare, dict[str, Tensor]]]


@dataclass(frozen=True)
class Roles:
    """The conditions, or the equation, that the user has named as `data` or as `constraints`."""

    data: Sequence[object]
    constraints: Sequence[object]

    @classmethod
    def of(cls, problem: Any, data: Sequence[object], constraints: Sequence[object]) -> "Roles":
        for part in (*data, *constraints):
            if part is None or part not in (problem.pde, *problem.bcs):
                raise ValueError(
                    f"{part!r} is not among the model's conditions. In data and constraints, give "
                    "the objects themselves, as they were given to dde.data.PDE."
                )
            if part in data and part in constraints:
                raise ValueError(f"{part!r} is in both data and constraints. Choose one.")
        return cls(data, constraints)

    def is_constraint(self, problem: Any, number: int | None) -> bool:
        part = problem.pde if number is None else problem.bcs[number]
        if part in self.data or part in self.constraints:
            return part in self.constraints
        measured = isinstance(part, (icbc.PointSetBC, icbc.PointSetOperatorBC))
        return not (number is None or measured)


class ClosureFactory:
    """Makes the closure of each step from what the model holds then, which callbacks may change."""

    def __init__(self, model: Any, variables: Sequence[Tensor], roles: Roles) -> None:
        self._model, self._variables, self._roles = model, variables, roles
        self._examined: tuple[object, ...] = ()
        self._terms: list[LossTerm] = []

    def check(self, loss_weights: Sequence[float] | None, sampled: bool) -> None:
        """On a copy of the points, so that DeepXDE reads the conditions only as training begins."""
        inputs, _, auxiliary = self._model.data.train_next_batch()
        self.closure(inputs.copy(), auxiliary, loss_weights)
        pointwise = any(term.number is None and term.pointwise for term in self._terms)
        if sampled and not (pointwise and auxiliary is None):
            raise ValueError(
                "A sampler needs an equation that works point by point, and no auxiliary "
                "variables. Use a PDEPointResampler instead."
            )

    def examine_again(self) -> bool:
        """Whether the model's terms are other than they were found to be."""
        before, model = self._terms, self._model
        inputs, _, auxiliary = model.data.train_next_batch()
        self._terms = examine(
            model.net, model.data, Points(model.net, model.data, inputs, auxiliary)
        )
        return self._terms != before

    def closure(
        self, inputs: np.ndarray, auxiliary: np.ndarray | None, loss_weights: Sequence[float] | None
    ) -> Closure:
        """It may be given a sampler's points, which then take the place of the equation's."""
        net, data = self._model.net, self._model.data
        limits.check_data(data)
        points = Points(net, data, inputs, auxiliary)
        if self._examined != (parts := (data.pde, *data.bcs)):
            self._terms, self._examined = examine(net, data, points), parts
        numbers = [term.number for term in self._terms]
        poles = Poles(self._variables, lambda: [e for n in numbers for e in points.whole(n)])

        fitted, met = [], {}
        for term, weights in zip(self._terms, self._by_column(loss_weights), strict=True):
            if top := max(weights):
                errors = self._errors(points, term, [weight / top for weight in weights])
                entry = top * len(weights), errors
                if self._roles.is_constraint(data, term.number):
                    met["equation" if term.number is None else f"bcs[{term.number}]"] = entry
                else:
                    fitted.append(entry)
        if not fitted:  # only the conditions are left, and their least squares meet them
            fitted, met = list(met.values()), {}

        def evaluate(batch: Tensor | None = None) -> tuple[MeanSquare, dict[str, Tensor]]:
            (weight, errors), *others = fitted
            # NaN rejects the step.
            loss = weight * MeanSquare(errors(math.nan if poles.are_crossed() else 1.0, batch))
            loss = sum((weight * MeanSquare(errors(1.0, batch)) for weight, errors in others), loss)
            return loss, {name: errors(1.0, batch) for name, (_, errors) in met.items()}

        return evaluate

    def _by_column(self, loss_weights: Sequence[float] | None) -> list[list[float]]:
        """For each term, the weight of each column's mean square in DeepXDE's total loss."""
        count = sum(len(term.widths) for term in self._terms)
        if not count:
            raise ValueError("There is nothing to train on. Give an equation or a condition.")
        given = [1.0] * count if loss_weights is None else list(map(float, loss_weights))
        if len(given) != count or not any(given) or not all(0 <= w < math.inf for w in given):
            raise ValueError(
                f"loss_weights needs {count} finite numbers, one for each equation and then each "
                f"condition. None may be negative, and not all zero. It is {given}."
            )
        remaining = iter(given)
        return [
            [share for width in term.widths for share in [next(remaining) / width] * width]
            for term in self._terms
        ]

    def _errors(
        self, points: Points, term: LossTerm, shares: list[float]
    ) -> Callable[[float, Tensor | None], Tensor]:
        """The term's errors times a factor, with each column's square weighted by its share."""
        scales = None if min(shares) == 1 else points.rows.new_tensor(shares).sqrt()

        def scaled(errors: Any, factor: float) -> Tensor:
            table = side_by_side(errors) if factor == 1 else factor * side_by_side(errors)
            return table if scales is None else table * scales

        residual = points.residual(term.number) if term.pointwise else None
        if residual is None:
            return lambda factor, _: scaled(points.whole(term.number), factor)
        (function, tensors), net = residual, self._model.net

        def errors(factor: float, batch: Tensor | None) -> Tensor:
            given = tensors if batch is None or term.number is not None else (batch,)
            return per_point(lambda _, *at: scaled(function(*at), factor), net, *given)

        return errors
