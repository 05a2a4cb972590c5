"""The paper's two line-search baselines, after Na, Anitescu and Kolar (2022), with B = I."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from .problems import Stochastic

# Section 5.1 of the paper
BETA, RHO, LONGEST, KAPPA, PROBABILITY, CONSTANT, CAP, NU = (
    0.3,
    1.2,
    1.5,
    0.05,
    0.1,
    5,
    10_000,
    1e-3,
)


def samples(events: int, *accuracies: float) -> int:
    needed = (
        CONSTANT * math.log(events / PROBABILITY) / max(min(1, *map(abs, accuracies)) ** 2, 1e-9)
    )
    return min(CAP, math.ceil(needed))


class Local:
    """Values and first derivatives on one batch. With `graph` they can be differentiated again."""

    def __init__(self, problem: Stochastic, x: Tensor, batch: Any, graph: bool = False) -> None:
        self.x = x.detach().requires_grad_()
        losses, self.c = problem.closure(self.x, batch)
        self.f, rows = losses.mean(), torch.cat([losses.mean()[None], self.c])
        units = torch.eye(len(rows), dtype=x.dtype, device=x.device)
        (jacobian,) = torch.autograd.grad(
            rows, self.x, units, retain_graph=True, create_graph=graph, is_grads_batched=True
        )
        self.g, self.G = jacobian[0], jacobian[1:]
        self.inverse = torch.linalg.pinv(self.G.detach())
        # The SQP direction for B = I
        self.direction = (self.inverse @ (self.G @ self.g - self.c) - self.g).detach()


class LineSearch(ABC):
    """One backtracking trial an iteration, with the batches and reliability that it needs."""

    def __init__(self, problem: Stochastic, x: Tensor) -> None:
        self.problem, self.x = problem, x
        self.mu, self.epsilon, self.alpha, self.size = 1.0, 1.0, LONGEST, 1

    @abstractmethod
    def step(self) -> None: ...

    def estimate(self, events: int, residual: Callable[[Local], Tensor], graph: bool) -> Local:
        """Grow the gradient's batch until it is accurate relative to `residual`."""
        while True:
            local = Local(self.problem, self.x, self.problem(self.size), graph)
            if self.size >= samples(events, KAPPA * self.alpha * residual(local).norm().item()):
                return local
            self.size = min(CAP, math.ceil(RHO * self.size))

    def search(self, events: int, slope: float, merit: Callable[[float, Any], Tensor]) -> float:
        """The step length taken, which is zero if the trial fails."""
        alpha = self.alpha
        batch = self.problem(samples(events, KAPPA * alpha**2 * slope, self.epsilon))
        accepted = bool(merit(alpha, batch) <= merit(0.0, batch) + alpha * BETA * slope)
        self.alpha = min(RHO * alpha, LONGEST) if accepted else alpha / RHO
        self.epsilon *= RHO if accepted and -alpha * BETA * slope >= self.epsilon else 1 / RHO
        return alpha if accepted else 0.0


class L2(LineSearch):
    """ℓ2-SSQP: a line search on f + μ‖c‖."""

    def step(self) -> None:
        local = self.estimate(
            8 * len(self.x), lambda p: torch.cat([p.g - p.inverse @ (p.G @ p.g), p.c]), False
        )
        slope, violation = (local.g @ local.direction).item(), local.c.norm().item()
        if violation > 1e-14:
            self.mu = max(self.mu, slope / ((RHO - 1) * violation))

        def merit(alpha: float, batch: Any) -> Tensor:
            losses, c = self.problem.closure(self.x + alpha * local.direction, batch)
            return losses.mean() + self.mu * c.norm()

        if alpha := self.search(4, slope - self.mu * violation, merit):
            self.x.data += alpha * local.direction


class AugmentedLagrangian(LineSearch):
    """AL-SSQP: a line search in (x, λ) on A = L + μ/2 ‖c‖² + ν/2 ‖G ∇ₓL‖²."""

    multipliers: Tensor | None = None

    def _parts(self, p: Local) -> tuple[Tensor, Tensor, Tensor]:
        """∇ₓL, G ∇ₓL, and M, the transposed Jacobian of G ∇ₓL."""
        if self.multipliers is None:
            self.multipliers = torch.zeros_like(p.c)
        gradient = p.g + self.multipliers @ p.G
        normal = p.G @ gradient
        rows = [
            torch.autograd.grad(entry, p.x, retain_graph=True, materialize_grads=True)[0]
            for entry in normal
        ]
        return gradient.detach(), normal.detach(), torch.stack(rows, 1)

    def step(self) -> None:
        def residual(p: Local) -> Tensor:
            self._latest = gradient, normal, M = self._parts(p)
            return torch.cat([gradient + NU * M @ normal + p.c @ p.G, NU * p.G @ (normal @ p.G)])

        p = self.estimate(4 * len(self.x), residual, True)
        (gradient, normal, M), G, c, dx = self._latest, p.G.detach(), p.c.detach(), p.direction
        dual_step = -p.inverse.T @ (p.inverse @ (normal + dx @ M))
        needed = -min(NU, 1) / 2 * (dx @ dx + normal @ normal)
        for _ in range(200):  # rounding can keep the conditions from ever holding
            ascent = torch.cat(
                [gradient + NU * M @ normal + self.mu * c @ G, c + NU * G @ (normal @ G)]
            )
            slope = ascent @ torch.cat([dx, dual_step])
            if (slope <= needed and c.norm() <= ascent.norm()) or c.norm() < 1e-14:
                break
            self.mu *= RHO

        def merit(alpha: float, batch: Any) -> Tensor:
            q, multipliers = (
                Local(self.problem, self.x + alpha * dx, batch),
                self.multipliers + alpha * dual_step,
            )
            normal = q.G @ (q.g + multipliers @ q.G)
            return q.f + multipliers @ q.c + (self.mu * q.c @ q.c + NU * normal @ normal) / 2

        if alpha := self.search(8 * len(self.x), slope.item(), merit):
            self.x.data += alpha * dx
            self.multipliers = self.multipliers + alpha * dual_step
