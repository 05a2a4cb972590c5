"""The paper's stochastic problems: a sampler, a closure for TRSQP, and estimates in NumPy."""

from abc import ABC, abstractmethod
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
import scipy.linalg
import torch
from scipy.special import expit
from torch import Tensor
from torch.nn.functional import softplus

from torch_trsqp import TensorSampler

from .. import datasets
from ..cutest_problems import Array, Problem


class Stochastic(ABC):
    """Calling it draws a batch, and `samples` counts what has been drawn.

    An `order` of 0, 1 or 2 asks for values, first derivatives or second ones.
    """

    start: Array
    samples = 0

    @abstractmethod
    def __call__(self, size: int) -> Any: ...

    @abstractmethod
    def closure(self, x: Tensor, batch: Any) -> tuple[Tensor, Tensor]: ...

    @abstractmethod
    def loss(self, order: int, x: Array, batch: Any) -> Array: ...

    @abstractmethod
    def constraints(self, order: int, x: Array) -> Array: ...

    @abstractmethod
    def kkt_residual(self, x: Array) -> float:
        """The true one, with least-squares multipliers."""

    @abstractmethod
    def smallest_eigenvalue(self, x: Array) -> float:
        """Of the true reduced Hessian of the Lagrangian."""


class Gaussian(Stochastic):
    """The paper's noise model. A batch is the spread of its mean, which is drawn directly.

    Every estimate draws anew, so the noise is independent from point to point.
    """

    def __init__(
        self, problem: Problem, variance: float, start: Array, random: np.random.Generator
    ) -> None:
        self.problem, self.variance, self.start = problem, variance, start
        self._normal, self._upper = random.standard_normal, np.tri(len(start), dtype=bool).T

    def __call__(self, size: int) -> float:
        self.samples += size
        return (self.variance / size) ** 0.5

    def noise(self, order: int) -> Array:
        entries = self._normal((len(self.start),) * order)
        if order == 1:
            return entries + self._normal()  # for a covariance of I + 11ᵀ
        return np.where(self._upper, entries, entries.T) if order else entries

    def closure(self, x: Tensor, batch: float) -> tuple[Tensor, Tensor]:
        value, slope, bend = (x.new_tensor(batch * self.noise(order)) for order in range(3))
        rows, dx = self.problem.rows(x), x - x.detach()
        return rows[0] + value + (slope + bend @ dx / 2) @ dx, rows[1:]

    def loss(self, order: int, x: Array, batch: float) -> Array:
        return self.problem.derivative(order, x)[0] + batch * self.noise(order)

    def constraints(self, order: int, x: Array) -> Array:
        return self.problem.derivative(order, x)[1:]

    def kkt_residual(self, x: Array) -> float:
        return self.problem.kkt_residual(x)

    def smallest_eigenvalue(self, x: Array) -> float:
        return self.problem.smallest_eigenvalue(x)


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
    return np.ascontiguousarray(features * (2 * labels[:, None] - 1))


def _logistic(order: int, x: Array, rows: Array) -> Array:
    if order == 0:
        return np.logaddexp(0, -(rows @ x)).mean()
    wrong = expit(-(rows @ x))
    return (-wrong if order == 1 else rows.T * (wrong * (1 - wrong))) @ rows / len(rows)


class Logistic(Stochastic):
    """Logistic regression subject to five random linear equations."""

    def __init__(self, name: str, folder: Path | None, seed: int, device: str) -> None:
        self._data = _signed_features(name, folder)
        self._rows = TensorSampler(torch.as_tensor(self._data, device=device), seed=seed)
        self.start = np.zeros(self._data.shape[1])
        system = np.random.default_rng(0).normal(size=(5, len(self.start) + 1))
        self._matrix, self._target = system[:, :-1], system[:, -1]
        self._tangent = scipy.linalg.null_space(self._matrix)

    def __len__(self) -> int:
        return len(self._data)

    def __call__(self, size: int) -> tuple[Tensor, ...]:
        self.samples += min(size, len(self))
        return self._rows(size)

    def closure(self, x: Tensor, batch: tuple[Tensor, ...]) -> tuple[Tensor, Tensor]:
        violation = x.new_tensor(self._matrix) @ x - x.new_tensor(self._target)
        return softplus(-(batch[0] @ x)), violation

    def loss(self, order: int, x: Array, batch: tuple[Tensor, ...]) -> Array:
        return _logistic(order, x, batch[0].cpu().numpy())

    def constraints(self, order: int, x: Array) -> Array:
        if order == 2:
            return np.zeros((*self._matrix.shape, len(x)))
        return self._matrix if order else self._matrix @ x - self._target

    def kkt_residual(self, x: Array) -> float:
        optimality = _logistic(1, x, self._data) @ self._tangent
        return float(np.linalg.norm([*optimality, *self.constraints(0, x)]))

    def smallest_eigenvalue(self, x: Array) -> float:
        return np.linalg.eigvalsh(self._tangent.T @ _logistic(2, x, self._data) @ self._tangent)[0]
