"""CUTEst problems, in the S2MPJ translation that the optiprofiler package ships."""

import csv
import re
from collections.abc import Callable
from functools import cache
from importlib.resources import files
from typing import Any

import numpy as np
import scipy.linalg
import scipy.optimize
import torch
from optiprofiler.problem_libs.s2mpj import s2mpj_load
from torch import Tensor

Array = np.ndarray


def names(collection: str) -> list[str]:
    """The problems of "equality", "hs" (Hock-Schittkowski with inequalities) or "inequality"."""
    table = (files("optiprofiler.problem_libs.s2mpj") / "probinfo_python.csv").read_text()
    chosen = []
    for row in csv.DictReader(table.splitlines()):
        if not row["dim"].isdigit():
            continue
        size, bounds, upper, equal = (int(row[key]) for key in ("dim", "mb", "m_ub", "m_eq"))
        numbered, has_loss = (
            re.fullmatch(r"HS\d+", row["problem_name"]),
            row["isfeasibility"] == "0",
        )
        belongs = {
            "equality": has_loss and not bounds + upper and 0 < equal < size <= 1000,
            "hs": numbered and bounds + upper,
            "inequality": has_loss and not numbered and 0 < upper <= 20 and max(size, equal) <= 10,
        }
        if belongs[collection]:
            chosen.append(row["problem_name"])
    return sorted(chosen)


class _Derivatives(torch.autograd.Function):
    """Zero at dx = 0, with the derivatives given. They are computed only if they are used."""

    @staticmethod
    def forward(ctx: Any, dx: Tensor, count: int, derivative: Callable[[int], Tensor]) -> Tensor:
        ctx.save_for_backward(dx)
        ctx.derivative = derivative
        return dx.new_zeros(count)

    @staticmethod
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor, None, None]:
        jacobian = ctx.derivative(1)
        if torch.is_grad_enabled():
            jacobian = jacobian + ctx.derivative(2) @ ctx.saved_tensors[0]
        return weights @ jacobian, None, None


class Problem:
    """Rows are the loss, the equalities, then the inequalities with the bounds among them."""

    def __init__(self, name: str) -> None:
        self.name, self.source = name, s2mpj_load(name)
        source = self.source
        self.start, units = source.x0.copy(), np.eye(source.n)
        lower, upper = np.isfinite(source.xl), np.isfinite(source.xu)
        self._linear = np.vstack([source.aub, -units[lower], units[upper]])
        self._limits = np.concatenate([source.bub, -source.xl[lower], source.xu[upper]])
        self.equalities = source.m_linear_eq + source.m_nonlinear_eq
        self._memory: dict[tuple[int, bytes], Array] = {}

    def derivative(self, order: int, x: Array) -> Array:
        """All rows' values, gradients or Hessians."""
        key = order, x.tobytes()
        if key not in self._memory:
            if len(self._memory) > 16:
                del self._memory[next(iter(self._memory))]
            self._memory[key] = self._compute(order, x.copy())
        return self._memory[key]

    def _compute(self, order: int, x: Array) -> Array:
        p, shape = self.source, (len(x),) * order
        if order == 0:
            parts = [
                p.fun(x),
                p.aeq @ x - p.beq,
                p.ceq(x),
                p.cub(x),
                self._linear @ x - self._limits,
            ]
        elif order == 1:
            parts = [p.grad(x), p.aeq, p.jceq(x), p.jcub(x), self._linear]
        else:
            flat = [np.zeros((len(rows), *shape)) for rows in (p.aeq, self._linear)]
            parts = [p.hess(x), flat[0], p.hceq(x), p.hcub(x), flat[1]]
        return np.concatenate([np.reshape(part, (-1, *shape)) for part in parts])

    def rows(self, x: Tensor) -> Tensor:
        at = x.detach().cpu().double().numpy().copy()
        derivative = cache(lambda order: x.new_tensor(self.derivative(order, at)))
        return derivative(0) + _Derivatives.apply(x - x.detach(), len(derivative(0)), derivative)

    def split(self, rows: Any) -> tuple[Any, Any, Any]:
        return rows[0], rows[1 : 1 + self.equalities], rows[1 + self.equalities :]

    def kkt_residual(self, x: Array) -> float:
        """For equalities only, with least-squares multipliers."""
        (_, c, _), jacobian = self.split(self.derivative(0, x)), self.derivative(1, x)
        if not np.isfinite(jacobian).all():
            return np.inf
        return float(np.hypot(np.linalg.norm(self._weights(x) @ jacobian), np.linalg.norm(c)))

    def smallest_eigenvalue(self, x: Array) -> float:
        """Of the reduced Hessian of the Lagrangian, for equalities only."""
        basis = scipy.linalg.null_space(self.derivative(1, x)[1:])
        hessian = np.tensordot(self._weights(x), self.derivative(2, x), 1)
        return float(np.linalg.eigvalsh(basis.T @ hessian @ basis)[0])

    def _weights(self, x: Array) -> Array:
        gradient, jacobian, _ = self.split(self.derivative(1, x))
        return np.append(1, np.linalg.lstsq(jacobian.T, -gradient)[0])

    def solved(self, x: Array) -> bool:
        """The benchmark's verdict, from NumPy and SciPy alone."""
        if not all(np.isfinite(self.derivative(order, x)).all() for order in (0, 1)):
            return False
        _, c, h = self.split(self.derivative(0, x))
        if not len(h):
            return self.kkt_residual(x) < 1e-4 and self.smallest_eigenvalue(x) > -1e-4
        gradient, equal, unequal = self.split(self.derivative(1, x))
        normals = np.vstack([equal, -equal, unequal[h > -1e-5], 0 * gradient])
        stationarity = scipy.optimize.nnls(normals.T, -gradient, maxiter=10_000)[1]
        violation = np.concatenate([abs(c), h]).max()
        return bool(violation < 1e-5 and stationarity < 1e-4 * max(1, np.linalg.norm(gradient)))
