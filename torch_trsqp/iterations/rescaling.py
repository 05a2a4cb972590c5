"""When the unknowns' units are reviewed, and what starts afresh if they change."""

from typing import NoReturn

import torch
from torch import Tensor

from ..curvature import MODELS
from ..formulation import lengths, scaling
from ..formulation.scaling import free_entries, is_layered
from ..options import Options
from ..problem.problem import Problem
from ..report import Status
from ..state import State
from ..steps.model import Model
from .restart import RestartError


class Rescaling:
    """Units stay as they are unless they are `adjustable`: a bound on the step is in the user's."""

    def __init__(self, problem: Problem, options: Options, state: State, adjustable: bool) -> None:
        self._parameters, self._options = problem.parameters, options
        self._scaling, self._step = state.scaling, state.clock.step
        self._adjustable = adjustable and self._scaling.may_change(self._step)
        self._due = adjustable and self._scaling.is_due(self._step)

    @property
    def _sizes_suffice(self) -> bool:
        """A review adds no second derivatives to a network's steps or to a first-order model's."""
        name = self._options.hessian
        first_order = name != "auto" and not MODELS[name].second_derivatives
        return first_order or is_layered(self._parameters)

    def check_sizes(self) -> None:
        """The review that needs no call of the closure."""
        free = free_entries(self._parameters) if self._due and self._sizes_suffice else None
        if free is not None:
            self._apply(scaling.for_sizes(self._parameters.position, free))

    def check(self, model: Model, ending: Status | None) -> bool:
        """Whether the units will do. `ending` is a final status that the run has just reached."""
        due = self._due and not (self._step == 0 and self._options.radius)
        due = due and (model.curvature.second_derivatives or not self._sizes_suffice)
        wanted = due or ending is Status.CONVERGED or (ending and self._adjustable)
        free = free_entries(self._parameters) if wanted and ending is not Status.UNBOUNDED else None
        if free is None:
            return True
        point = model.point
        if self._step == 0 and due:
            return self._apply(scaling.at_start(point, free))
        if self._adjustable:
            self._apply(scaling.for_sizes(point.position, free))
        # A unit under the user's would loosen the tolerance, just where the run is stuck.
        shrinks = self._scaling.largest > 1 and ending is not Status.CONVERGED
        least = 1 / self._parameters.scaled_(torch.ones_like(point.position)) if shrinks else None
        aim = lengths.violation(model) if ending is Status.INFEASIBLE else lengths.lagrangian(model)
        return self._apply(scaling.on_the_way(point, aim, free, least))

    def _apply(self, factors: Tensor | None) -> bool:
        if factors is not None and self._adjustable:
            self._restart(factors)
        return factors is None

    def _restart(self, factors: Tensor) -> NoReturn:
        scaling = self._scaling.times(factors, self._parameters, self._step)

        def amend(state: State) -> None:
            state.scaling = scaling
            state.forget_formulation()

        raise RestartError(amend)
