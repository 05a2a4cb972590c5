"""What users run today. Each function returns a step, which takes the share of time used."""

from collections.abc import Callable

import cooper
import torch
from pytorch_optimizer import SOAP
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


def penalty_closure(model: nn.Module, terms: Terms, weight: float) -> Callable[[], Tensor]:
    def closure() -> Tensor:
        model.zero_grad()
        loss, constraints = terms()
        # L-BFGS drops curvature pairs under a fixed 1e-10, so a small loss would stop it.
        total = 1e4 * (loss + weight * constraints.square().mean())
        total.backward(inputs=list(model.parameters()))
        return total.detach()

    return closure


def adam_then_lbfgs(model: nn.Module, terms: Terms, weight: float, sample: Terms | None) -> Step:
    """A penalty loss, by Adam and then by L-BFGS on all points.

    Adam has half the time if it can `sample` the points, or else 1,000 steps or a third of it.
    """
    adam, taken = torch.optim.Adam(model.parameters(), 2e-3 if sample else 3e-3), 0
    lbfgs = torch.optim.LBFGS(
        model.parameters(),
        max_iter=10 if sample else 20,
        tolerance_grad=0,
        tolerance_change=0,
        line_search_fn="strong_wolfe",
    )

    def step(progress: float) -> None:
        nonlocal taken
        taken += 1
        if progress < 1 / 2 if sample else taken <= 1000 and progress < 1 / 3:
            adam.step(penalty_closure(model, sample or terms, weight))
        else:
            lbfgs.step(penalty_closure(model, terms, weight))

    return step


def soap(model: nn.Module, terms: Terms, weight: float, rate: float = 3e-3) -> Step:
    """A penalty loss, with a rate that warms up for a twentieth of the time and falls to zero."""
    optimizer = SOAP(
        model.parameters(), rate, (0.99, 0.999), weight_decay=0, precondition_frequency=2
    )
    closure = penalty_closure(model, terms, weight)

    def step(progress: float) -> None:
        optimizer.param_groups[0]["lr"] = rate * min(20 * progress + 0.01, 1 - progress)
        closure()
        optimizer.step()

    return step
