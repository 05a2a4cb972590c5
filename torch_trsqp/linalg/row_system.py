"""Damped least squares on a few rows, through their Gram matrix, even below its rounding.

That matrix is rounded at ε times its trace, and a smaller damping is lost in that. But nearly all
the trace lies in a few directions. So those are split off, A = U V + B with orthonormal rows in V
and B Vᵀ = 0, and only the Gram matrix of B is formed.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from ..runtime.device import MATRIX_BYTES, rows_within, to_host
from .krylov import Product
from .least_squares import cholesky
from .operators import Dense, Operator, gram
from .outer_rows import OuterRows
from .rounding import epsilon

ROUNDING = 2.0  # times ε and the trace: a Gram matrix's eigenvalues may be so far below zero
RECOVERY = 4  # the factor on a damping that was too small to factorise, seldom by much
PIVOTS = 32  # rows whose directions are split off at once. On PINNs, twice is mostly enough.
MOST_LEADING = 256  # directions, which bounds the cost where the spectrum is flat
PANEL = 256  # columns of an inverse that are computed at once


class RowSystem(NamedTuple):
    """`leading` is U, `basis` V and `kernel` BBᵀ. `rest` is B before the rows' `weights`."""

    leading: Tensor
    basis: Tensor
    rest: Operator
    kernel: Tensor
    weights: Tensor
    to_step: Product  # from a solution, which it may overwrite

    @classmethod
    def of(
        cls, rows: OuterRows, weights: Tensor, to_step: Product, damping: float, trace: float
    ) -> "RowSystem":
        """For `damping` and larger ones. `trace` is that of the weighted rows' Gram matrix."""
        height, width, precision = rows.height, len(rows.like), epsilon(weights)
        leading, basis = weights.new_zeros(height, 0), weights.new_zeros(0, width)
        harmless = max(damping / (ROUNDING * precision), precision**0.5 * trace)
        ones = torch.ones_like(weights)
        if trace <= harmless or height > rows_within(MATRIX_BYTES, width, weights):
            return cls(leading, basis, rows, rows.gram(), ones, to_step).weighted(weights)
        rest, most = rows.rows(), min(height, width, MOST_LEADING)
        while len(basis) < most and (sizes := weights * rest.norm(dim=1)).norm() ** 2 > harmless:
            pivots = rest[sizes.topk(min(PIVOTS, most - len(basis))).indices]
            new = torch.linalg.qr(torch.cat([basis, pivots]).T).Q.T[len(basis) :]
            along = rest @ new.T
            rest.addmm_(along, new, alpha=-1)
            leading, basis = torch.cat([leading, along], 1), torch.cat([basis, new])
        return cls(leading, basis, Dense(rest), gram(rest), ones, to_step).weighted(weights)

    def weighted(self, factors: Tensor) -> "RowSystem":
        leading = factors[:, None] * self.leading
        kernel = (self.kernel * factors).mul_(factors[:, None])
        return self._replace(leading=leading, kernel=kernel, weights=factors * self.weights)

    def factorised(self, damping: float) -> "Factorisation":
        """At `damping`, or at the nearest one that rounding allows."""
        precision = epsilon(self.kernel)
        of_rest, split_off = to_host(self.kernel.diagonal().sum(), self.leading.square().sum())
        least = ROUNDING * precision * max(of_rest, precision**0.5 * split_off)
        trace = of_rest + split_off
        factor, damping = _factor(self.kernel, max(least, min(damping, trace / precision)))
        return Factorisation.of(self, damping, trace, factor)


class Factorisation(NamedTuple):
    """With BBᵀ + δ I = RᵀR, what remains is min ‖R⁻ᵀ(e + U x)‖² + ‖x‖², which QR solves.

    `factor` is R, and `upper` and `lower` are the parts of that Q. `trace` is that of AAᵀ.
    """

    system: RowSystem
    damping: float
    trace: float
    factor: Tensor
    upper: Tensor
    lower: Tensor

    @classmethod
    def of(cls, system: RowSystem, damping: float, trace: float, factor: Tensor) -> "Factorisation":
        whitened = torch.linalg.solve_triangular(factor.mT, system.leading, upper=False)
        stacked = torch.cat([whitened, whitened.new_ones(len(system.basis)).diag()])
        upper, lower = torch.linalg.qr(stacked).Q.split([len(factor), len(system.basis)])
        return cls(system, damping, trace, factor, upper, lower)

    def more_damped(self, times: float) -> "Factorisation":
        """That cannot fail where this did not, so the host need not wait to see."""
        damping = times * self.damping
        return self.of(self.system, damping, self.trace, cholesky(self.system.kernel, damping))

    def solve(self, errors: Tensor) -> Tensor:
        """The s that minimises ‖e + A s‖² + δ ‖s‖²."""
        system, basis, substituted = self.system, self.system.basis, torch.linalg.solve_triangular
        whitened = substituted(self.factor.mT, errors[:, None], upper=False)
        along = self.upper.T @ whitened
        dual = substituted(self.factor, self.upper @ along - whitened, upper=True)[:, 0]
        step = system.rest.apply_transpose(system.weights * dual)
        # What rounding left of the basis in that would be magnified by the leading values.
        return system.to_step(step.sub_((self.lower @ along[:, 0] + basis @ step) @ basis))

    def unexplained(self) -> Tensor:
        """The share of an error in one row that stays in that row: δ (AAᵀ + δ I)⁻¹'s diagonal.

        It is found as sums of squares, in which nothing cancels.
        """
        inverse = _inverse(self.factor)
        spanned = inverse @ self.upper
        diagonal = inverse.addmm_(spanned, self.upper.T, alpha=-1).square_().sum(1)
        return self.damping * (diagonal + (spanned @ self.lower.T).square_().sum(1))


def _factor(kernel: Tensor, damping: float) -> tuple[Tensor, float]:
    """The Cholesky factor at `damping`, or at a larger one if that fails."""
    while True:
        factor = cholesky(kernel, damping)
        if not damping < math.inf or not factor[0, 0].isnan():
            return factor, damping
        damping *= RECOVERY


def _inverse(upper: Tensor) -> Tensor:
    """torch does not invert triangles, and a whole solve would do three times the work."""
    inverse = torch.eye(len(upper), dtype=upper.dtype, device=upper.device)
    for start in range(0, len(upper), PANEL):
        stop = start + PANEL
        panel = inverse[:stop, start:stop]
        panel.copy_(torch.linalg.solve_triangular(upper[:stop, :stop], panel, upper=True))
    return inverse
