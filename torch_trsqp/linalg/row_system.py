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


class Factorisation(NamedTuple):
    """`solve` maps e to s. Of an error in one row, the share `unexplained` stays in that row."""

    damping: float
    solve: Product
    unexplained: Tensor


class RowSystem(NamedTuple):
    """`leading` is U, `basis` V, `rest` B and `kernel` BBᵀ, all before the rows' `weights`."""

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
        if trace <= harmless or height > rows_within(MATRIX_BYTES, width, weights):
            return cls(leading, basis, rows, rows.gram(), weights, to_step)
        rest, most = rows.rows(), min(height, width, MOST_LEADING)
        while len(basis) < most and (sizes := weights * rest.norm(dim=1)).norm() ** 2 > harmless:
            pivots = rest[sizes.topk(min(PIVOTS, most - len(basis))).indices]
            new = torch.linalg.qr(torch.cat([basis, pivots]).T).Q.T[len(basis) :]
            along = rest @ new.T
            rest.addmm_(along, new, alpha=-1)
            leading, basis = torch.cat([leading, along], 1), torch.cat([basis, new])
        return cls(leading, basis, Dense(rest), gram(rest), weights, to_step)

    def factorised(self, damping: float) -> Factorisation:
        """At `damping`, or at the nearest one that rounding allows.

        With BBᵀ + δ I = RᵀR, what remains is min ‖R⁻ᵀ(e + U x)‖² + ‖x‖², which QR solves.
        """
        weights, basis, precision = self.weights, self.basis, epsilon(self.kernel)
        leading = weights[:, None] * self.leading
        kernel = (self.kernel * weights).mul_(weights[:, None])
        of_rest, split_off = to_host(kernel.diagonal().sum(), leading.square().sum())
        least = ROUNDING * precision * max(of_rest, precision**0.5 * split_off)
        most = (of_rest + split_off) / precision
        factor, damping = _factor(kernel, max(least, min(damping, most)))
        inverse, identity = _inverse(factor), weights.new_ones(len(basis)).diag()
        stacked = torch.cat([inverse.T @ leading, identity])
        upper, lower = torch.linalg.qr(stacked).Q.split([len(weights), len(basis)])

        def solve(errors: Tensor) -> Tensor:
            whitened = errors @ inverse
            along = whitened @ upper
            step = self.rest.apply_transpose(weights * (inverse @ (upper @ along - whitened)))
            # What rounding left of the basis in that would be magnified by the leading values.
            return self.to_step(step.sub_((lower @ along + basis @ step) @ basis))

        # The diagonal of (AAᵀ + δ I)⁻¹, as sums of squares, in which nothing cancels.
        spanned = inverse @ upper
        diagonal = inverse.addmm(spanned, upper.T, alpha=-1).square_().sum(1)
        diagonal += (spanned @ lower.T).square_().sum(1)
        return Factorisation(damping, solve, damping * diagonal)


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
