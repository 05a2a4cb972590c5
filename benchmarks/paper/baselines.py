"""The paper's two line-search baselines, after Na, Anitescu and Kolar (2022), with B = I."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.linalg import norm

from ..cutest_problems import Array
from .problems import Stochastic

# Section 5.1 of the paper
BETA, RHO, LONGEST, NU = 0.3, 1.2, 1.5, 1e-3
KAPPA, PROBABILITY, CONSTANT, CAP = 0.05, 0.1, 5, 10_000
HEAVIEST = 1e8  # where Na's own code stops raising μ, since rounding can keep it from sufficing


def samples(events: int, *accuracies: float) -> int:
    needed, square = CONSTANT * math.log(events / PROBABILITY), min(1, *map(abs, accuracies)) ** 2
    return math.ceil(needed / square) if needed < CAP * square else CAP


class LineSearch(ABC):
    """One backtracking trial an iteration, with the batches and reliability that it needs."""

    def __init__(self, problem: Stochastic, mu: float = 1.0) -> None:
        self.problem, self.x, self.mu = problem, problem.start, mu
        self.epsilon, self.alpha, self.size = 1.0, LONGEST, 1

    def step(self) -> None:
        self.c, self.G = (self.problem.constraints(order, self.x) for order in (0, 1))
        self.inverse = np.linalg.pinv(self.G)
        self.advance()

    @abstractmethod
    def advance(self) -> None: ...

    def estimate(self, events: int, residual: Callable[[Array, Any], float]) -> tuple[Array, Array]:
        """A gradient whose batch has grown to suit `residual`, and its SQP direction."""
        while True:
            batch = self.problem(self.size)
            g = self.problem.loss(1, self.x, batch)
            if self.size >= samples(events, KAPPA * self.alpha * residual(g, batch)):
                return g, self.inverse @ (self.G @ g - self.c) - g
            self.size = min(CAP, math.ceil(RHO * self.size))

    def search(self, events: int, slope: float, merit: Callable[[float, Any], float]) -> float:
        """The step length taken, which is zero if the trial fails."""
        alpha = self.alpha
        batch = self.problem(samples(events, KAPPA * alpha**2 * slope, self.epsilon))
        accepted = merit(alpha, batch) <= merit(0.0, batch) + alpha * BETA * slope
        self.alpha = min(RHO * alpha, LONGEST) if accepted else alpha / RHO
        self.epsilon *= RHO if accepted and -alpha * BETA * slope >= self.epsilon else 1 / RHO
        return alpha if accepted else 0.0


class L2(LineSearch):
    """ℓ2-SSQP: a line search on f + μ‖c‖."""

    def advance(self) -> None:
        problem, violation = self.problem, norm(self.c)
        g, dx = self.estimate(
            8 * len(self.x),
            lambda g, _: math.hypot(norm(g - self.inverse @ (self.G @ g)), violation),
        )
        if violation:
            self.mu = max(self.mu, g @ dx / ((RHO - 1) * violation))

        def merit(alpha: float, batch: Any) -> float:
            x = self.x + alpha * dx
            return problem.loss(0, x, batch) + self.mu * norm(problem.constraints(0, x))

        self.x = self.x + self.search(4, g @ dx - self.mu * violation, merit) * dx


class AugmentedLagrangian(LineSearch):
    """AL-SSQP: a line search in (x, λ) on A = L + μ/2 ‖c‖² + ν/2 ‖G ∇ₓL‖²."""

    def __init__(self, problem: Stochastic, mu: float = 1.0) -> None:
        super().__init__(problem, mu)
        self.multipliers = np.zeros_like(problem.constraints(0, self.x))

    def advance(self) -> None:
        problem, c, G = self.problem, self.c, self.G
        bends = problem.constraints(2, self.x)

        def residual(g: Array, batch: Any) -> float:
            # M is the transposed Jacobian of G ∇ₓL.
            nonlocal normal, M, primal, dual
            gradient = g + self.multipliers @ G
            hessian = problem.loss(2, self.x, batch) + bends.T @ self.multipliers
            normal, M = G @ gradient, hessian @ G.T + (bends @ gradient).T
            primal, dual = gradient + NU * M @ normal, NU * G @ (normal @ G)
            return math.hypot(norm(primal + c @ G), norm(dual))

        normal = M = primal = dual = np.empty(0)
        _, dx = self.estimate(4 * len(self.x), residual)
        dual_step = -self.inverse.T @ (self.inverse @ (normal + dx @ M))
        needed = -min(NU, 1) / 2 * (dx @ dx + normal @ normal)
        while True:
            ascent = np.concatenate([primal + self.mu * c @ G, c + dual])
            slope = ascent @ np.concatenate([dx, dual_step])
            if (slope <= needed and norm(c) <= norm(ascent)) or self.mu > HEAVIEST:
                break
            self.mu *= RHO

        def merit(alpha: float, batch: Any) -> float:
            x, multipliers = self.x + alpha * dx, self.multipliers + alpha * dual_step
            c, G = problem.constraints(0, x), problem.constraints(1, x)
            normal = G @ (problem.loss(1, x, batch) + multipliers @ G)
            penalty = (self.mu * c @ c + NU * normal @ normal) / 2
            return problem.loss(0, x, batch) + multipliers @ c + penalty

        alpha = self.search(8 * len(self.x), slope, merit)
        self.x, self.multipliers = self.x + alpha * dx, self.multipliers + alpha * dual_step
