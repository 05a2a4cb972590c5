"""The paper's stochastic problems. Each has a sampler, a closure and its true residuals."""

from abc import ABC, abstractmethod
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import softplus

from torch_trsqp import TensorSampler

from .. import datasets
from ..cutest_problems import Array, Problem


class Stochastic(ABC):
    """`samples` counts what has been drawn."""

    start: Array
    samples = 0

    @abstractmethod
    def __call__(self, size: int) -> Any: ...

    @abstractmethod
    def closure(self, x: Tensor, batch: Any) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def residuals(self, x: Array) -> tuple[float, float]:
        """The KKT residual, and the smallest eigenvalue of the reduced Hessian."""


class Saddle(Problem):
    """Minimise 2x₁ + x₂²/2 on the unit circle."""

    def __init__(self) -> None:
        self.equalities, self.start = 1, np.array([1.0, 0.0])

    def derivative(self, order: int, x: Array) -> Array:
        values, gradients = [2 * x[0] + x[1] ** 2 / 2, x @ x - 1], [[2, x[1]], 2 * x]
        return np.array((values, gradients, [np.diag([0.0, 1.0]), 2 * np.eye(2)])[order])


class Gaussian(Stochastic):
    """The paper's noise model. A batch is the spread of its mean, which is drawn directly.

    Every call draws anew, so the noise is independent from point to point.
    """

    def __init__(self, problem: Problem, variance: float, start: Array, seed: int) -> None:
        self.problem, self.variance, self.start = problem, variance, start
        self._random = np.random.default_rng(seed)

    def __call__(self, size: int) -> float:
        self.samples += size
        return (self.variance / size) ** 0.5

    def closure(self, x: Tensor, batch: float) -> tuple[Tensor, Tensor]:
        normal, size = self._random.normal, len(x)
        upper = np.triu(normal(size=(size, size)))
        slope, bend = (
            x.new_tensor(normal(size=size) + normal()),
            x.new_tensor(upper + np.triu(upper, 1).T),
        )
        rows, dx = self.problem.rows(x), x - x.detach()
        return rows[0] + batch * (normal() + (slope + bend @ dx / 2) @ dx), rows[1:]

    def residuals(self, x: Array) -> tuple[float, float]:
        kkt = self.problem.kkt_residual(x)
        # The Hessian is dear, and only matters at a stationary point or on the saddle problem.
        wanted = kkt <= 1e-4 or isinstance(self.problem, Saddle)
        return kkt, self.problem.smallest_eigenvalue(x) if wanted and np.isfinite(kkt) else np.nan


@cache
def _signed_features(name: str, folder: Path | None) -> Array:
    """Each row times its label of ±1."""
    if name in ("normal", "exponential"):
        random, labels = np.random.default_rng(0), np.arange(60_000) % 2
        features = getattr(random, name)(size=(60_000, 15)) + 5 * (1 - labels[:, None])
    else:
        features, labels = getattr(datasets, name)(folder)
        features, labels = (
            datasets.standardised(features),
            labels == (2 if name == "covtype" else 1),
        )
    return features * (2 * labels[:, None] - 1)


class Logistic(Stochastic):
    """Logistic regression subject to five random linear equations."""

    def __init__(self, name: str, folder: Path | None, seed: int, device: str) -> None:
        self._data = torch.tensor(_signed_features(name, folder), device=device)
        self._rows, size = TensorSampler(self._data, seed=seed), self._data.shape[1]
        self._system = self._data.new_tensor(np.random.default_rng(0).normal(size=(5, size + 1)))
        self._tangent = torch.linalg.svd(self._system[:, :-1]).Vh[5:]
        self.start = np.zeros(size)

    def __len__(self) -> int:
        return len(self._data)

    def __call__(self, size: int) -> tuple[Tensor, ...]:
        self.samples += min(size, len(self))
        return self._rows(size)

    def closure(self, x: Tensor, batch: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        return softplus(-batch[0] @ x), self._system[:, :-1] @ x - self._system[:, -1]

    def residuals(self, x: Array) -> tuple[float, float]:
        at = self._data.new_tensor(x)
        gradient = (-self._data @ at).sigmoid() @ self._data / len(self)
        violation = self._system[:, :-1] @ at - self._system[:, -1]
        return torch.cat([self._tangent @ gradient, violation]).norm().item(), 0.0  # it is convex
