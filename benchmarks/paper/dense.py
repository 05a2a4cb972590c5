"""Algorithm 1 with dense matrices, written from the paper and sharing no code with the package.

The tests hold `rules="storm"` to it step by step. On a few unknowns it is far cheaper, so it also
takes the runs that are too long for the package.
"""

import math
from collections import deque
from typing import Any

import numpy as np
from numpy.linalg import norm

from ..cutest_problems import Array
from .problems import Stochastic

# Section 5.1 of the paper, which gives no κ_f. This one is the largest that its theory allows.
ETA, GAMMA, RHO, R, MAX_RADIUS, WINDOW = 0.4, 1.5, 1.2, 0.01, 5.0, 50
KAPPA, KAPPA_F, CONSTANT, PROBABILITY, CAP = 0.05, ETA**3 / (16 * MAX_RADIUS), 5, 0.9, 10_000
EPS, SMALLEST = np.finfo(float).eps, 1e-100  # below this radius, its cube would underflow


def samples(accuracy: float) -> int:
    allowed = PROBABILITY * accuracy * accuracy
    return math.ceil(CONSTANT / allowed) if CAP * allowed > CONSTANT else CAP


def trust_region(values: Array, slopes: Array, radius: float) -> Array:
    """Minimise Σ slopeᵢ uᵢ + valueᵢ uᵢ² / 2 within the radius, by Newton's method on 1 / ‖u‖."""
    if not (radius and slopes.any()):
        return np.zeros_like(slopes)
    slopes = slopes / radius
    shifted = values - min(0, values[0])
    shifted = shifted + max(0, (abs(slopes) - shifted).max())  # from here, ‖u‖ falls to 1
    for _ in range(100):
        u = -slopes / np.maximum(shifted, SMALLEST)
        if (length := norm(u)) <= 1 + 1e-12:
            break
        shifted = shifted + (length - 1) * length**2 / (u @ (u / np.maximum(shifted, SMALLEST)))
    return radius * u


class Storm:
    """`hessian` and `order` are TRSQP's options. `kind` and `corrected` describe the last step."""

    def __init__(self, problem: Stochastic, hessian: str, order: int, mu: float = 1.0) -> None:
        self.problem, self.hessian, self.alpha = problem, hessian, order - 1
        self.x, self.mu, self.radius, self.epsilon = problem.start, mu, 1.0, 1.0
        self.H, self._window = np.eye(len(self.x)), deque[Array](maxlen=WINDOW)
        self._last: tuple[Array, Array] | None = None
        self._linearize()

    def _linearize(self) -> None:
        self.c, self.G = (self.problem.constraints(order, self.x) for order in (0, 1))
        left, sizes, right = np.linalg.svd(self.G)
        rank = np.count_nonzero(sizes > len(self.x) * EPS * sizes[0])
        self.inverse = right[:rank].T / sizes[:rank] @ left[:, :rank].T
        self.Z, self.G_norm = right[rank:].T, sizes[0]

    def _estimate_hessian(self, multipliers: Array, gradient: Array) -> None:
        if self.hessian == "sr1" and self._last:
            step = self.x - self._last[0]
            error = gradient - self._last[1] - self.H @ step
            if abs(error @ step) > EPS**0.5 * norm(error) * norm(step):
                self.H = self.H + np.outer(error, error) / (error @ step)
        elif self.hessian in ("exact", "averaged"):
            batch = self.problem(samples(KAPPA * self.radius) if self.alpha else 1)
            bend = self.problem.constraints(2, self.x).T @ multipliers
            self.H = self.problem.loss(2, self.x, batch) + bend
            if self.hessian == "averaged":
                self._window.append(self.H)
                self.H = np.add.reduce(self._window) / len(self._window)
        self._last = self.x, gradient

    def step(self) -> None:
        batch = self.problem(samples(KAPPA * self.radius ** (self.alpha + 1)))
        g = self.problem.loss(1, self.x, batch)
        multipliers = -g @ self.inverse
        gradient = g + multipliers @ self.G
        self._estimate_hessian(multipliers, gradient)
        self.kind, self.corrected = "none", False
        trial = self._trial_step(g, norm(gradient))
        gain = self._try(*trial) if trial else 0.0
        factor = GAMMA if gain else 1 / GAMMA
        self.radius = min(max(factor * self.radius, SMALLEST), MAX_RADIUS)
        self.epsilon = max(self.epsilon * (GAMMA if gain >= self.epsilon else 1 / GAMMA), SMALLEST)

    def _trial_step(self, g: Array, optimality: float) -> tuple[Array, float] | None:
        """The step and its predicted reduction, after μ has been raised as far as it must."""
        H, Z, radius, violation = self.H, self.Z, self.radius, norm(self.c)
        values, vectors = np.linalg.eigh(Z.T @ H @ Z)
        tau, size = self.alpha * max(-values[0], 0), abs(np.linalg.eigvalsh(H)).max()
        kkt = math.hypot(optimality, violation)
        if max(kkt / max(1, size), tau) < ETA * radius:
            return None

        gains = kkt * min(radius, kkt / size), tau * radius * (radius + violation)
        self.kind = "gradient" if gains[0] >= gains[1] else "eigen"
        shares = violation / self.G_norm, (tau if self.kind == "eigen" else optimality) / size
        normal_radius, room = (radius * share / math.hypot(*shares) for share in shares)
        v = -self.inverse @ self.c
        w = v * min(1, normal_radius / norm(v)) if v.any() else v
        slopes = (g + H @ w) @ Z @ vectors
        if self.kind == "gradient":
            dx = w + Z @ vectors @ trust_region(values, slopes, room)
        else:
            dx = w - math.copysign(room, slopes[0]) * Z @ vectors[:, 0]

        model, fall = g @ dx + dx @ H @ dx / 2, violation - norm(self.c + self.G @ dx)
        shortfall = model + max(gains) / 2
        # The paper's loop would never end on a fall that is all rounding.
        if fall > 10 * EPS * (violation + self.G_norm * (norm(self.x) + radius)):
            while shortfall > self.mu * fall:
                self.mu *= RHO
        return dx, model - self.mu * fall

    def _try(self, dx: Array, predicted: float) -> float:
        """Move if the step succeeds. Returns the predicted gain if so, and else zero."""
        problem = self.problem

        def merit(x: Array, batch: Any) -> float:
            return problem.loss(0, x, batch) + self.mu * norm(problem.constraints(0, x))

        batch = problem(samples(min(KAPPA_F * self.radius ** (self.alpha + 2), self.epsilon)))
        enough, trial = merit(self.x, batch) + ETA * predicted, self.x + dx
        good = predicted < 0 and merit(trial, batch) <= enough
        self.corrected = bool(not good and self.alpha and norm(self.c) <= R)
        if self.corrected:
            trial = trial - self.inverse @ (problem.constraints(0, trial) - self.c - self.G @ dx)
            good = predicted < 0 and merit(trial, batch) <= enough
        if not good:
            return 0.0
        self.x = trial
        self._linearize()
        return -predicted
