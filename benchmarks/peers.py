"""What users run today. Each function returns a step, which takes the share of time used."""

from collections.abc import Callable

import cooper
import torch
from torch import Tensor, nn

Step = Callable[[float], object]
Terms = Callable[[], tuple[Tensor, Tensor]]


def cooper_with_adam(
    model: nn.Module,
    terms: Terms,
    rate: Callable[[float], float],
    penalty: float,
    dual_rate: float,
    inequality: bool = False,
) -> Step:
    """Cooper's augmented Lagrangian. `terms` gives the loss and the constraints."""
    example = terms()[1].detach()
    problem = cooper.ConstrainedMinimizationProblem
    constraint = cooper.Constraint(
        cooper.ConstraintType.INEQUALITY if inequality else cooper.ConstraintType.EQUALITY,
        cooper.formulations.AugmentedLagrangian,
        multiplier=cooper.multipliers.DenseMultiplier(
            len(example), device=example.device, dtype=example.dtype
        ),
        penalty_coefficient=cooper.penalty_coefficients.DensePenaltyCoefficient(
            example.new_tensor(penalty)
        ),
    )

    def compute_cmp_state(_: object) -> cooper.CMPState:
        loss, values = terms()
        return cooper.CMPState(loss, {constraint: cooper.ConstraintState(values)})

    problem = type("Problem", (problem,), {"compute_cmp_state": compute_cmp_state})()
    problem.constraint = constraint
    adam = torch.optim.Adam(model.parameters())
    ascent = torch.optim.SGD(problem.dual_parameters(), dual_rate, maximize=True)
    optimizer = cooper.optim.SimultaneousOptimizer(problem, adam, ascent)

    def step(progress: float) -> None:
        adam.param_groups[0]["lr"] = rate(progress)
        optimizer.roll()

    return step


def adam_then_lbfgs(model: nn.Module, terms: Terms, weight: float) -> Step:
    """A penalty loss: 1,000 steps of Adam or a third of the time, and then L-BFGS."""
    parameters, taken = list(model.parameters()), 0
    adam = torch.optim.Adam(parameters, 3e-3)
    lbfgs = torch.optim.LBFGS(
        parameters, max_iter=20, tolerance_grad=0, tolerance_change=0, line_search_fn="strong_wolfe"
    )

    def closure() -> Tensor:
        model.zero_grad()
        loss, constraints = terms()
        # L-BFGS drops curvature pairs under a fixed 1e-10, so a small loss would stop it.
        total = 1e4 * (loss + weight * constraints.square().mean())
        total.backward(inputs=parameters)
        return total.detach()

    def step(progress: float) -> None:
        nonlocal taken
        taken += 1
        (adam if taken <= 1000 and progress < 1 / 3 else lbfgs).step(closure)

    return step
