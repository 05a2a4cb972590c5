"""Damped least squares, min ‖e + A s‖² + shift sᵀD⁻¹s, for A with few rows and D diagonal."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from .host import epsilon
from .lanczos import Product
from .least_squares import cholesky, cholesky_solve
from .memory import MATRIX_BYTES, rows_within
from .operators import gram
from .outer_rows import OuterRows
from .transfer import Readout

PANEL = 256  # columns of an inverse that are computed at once
RECOVERY = 4  # the factor on a shift that was too small to factorise, which few are by much


class Factorisation(NamedTuple):
    """`solve` maps e to s. Of an error in one row, the share `unexplained` stays in that row."""

    shift: float
    solve: Product
    unexplained: Tensor


class RowSystem:
    """A is `rows`, each times its weight. `kernel` is `rows` D `rows`ᵀ, without the weights.

    The Gram matrix is rounded at ε times its trace, and a smaller shift is lost in that. So below
    it the rows are first made nearly orthogonal by the factor at that shift, and then factorised
    again, as in shifted CholeskyQR (Fukaya, Kannan, Nakatsukasa, Yamamoto and Yanagisawa, 2020).
    """

    def __init__(self, rows: OuterRows, kernel: Tensor, weights: Tensor, diagonal: Tensor) -> None:
        self._rows, self.weights, self._unweighted = rows, weights, kernel
        self._diagonal = diagonal
        self._trace = Readout((kernel.diagonal() * weights * weights).sum())
        self._storable = rows.height <= rows_within(MATRIX_BYTES, rows.width, kernel)

    def factorised(self, shift: float) -> Factorisation:
        """At `shift`, or at the nearest one that rounding allows."""
        (trace,), precision = self._trace.numbers, epsilon(self.weights)
        kernel = (self._unweighted * self.weights).mul_(self.weights[:, None])
        shift = min(shift, trace / precision)
        factor, safe = _factor(kernel, max(shift, 2 * precision * trace))
        if shift >= safe or not self._storable:

            def solve(errors: Tensor) -> Tensor:
                duals = -self.weights * cholesky_solve(factor, errors)
                return self._rows.apply_transpose(duals).mul_(self._diagonal)

            return Factorisation(safe, solve, safe * _inverse(factor).square_().sum(1))
        return self._refined(factor, safe, max(shift, epsilon(factor) ** 0.5 * safe))

    def _refined(self, first: Tensor, safe: float, shift: float) -> Factorisation:
        """With R the `first` factor and B = R⁻ᵀA√D, ADAᵀ + shift I = Rᵀ(BBᵀ + shift R⁻ᵀR⁻¹)R."""
        inverse, root = _inverse(first), self._diagonal.sqrt()
        basis = self._rows.formed().mul_(self.weights[:, None]).mul_(root)
        torch.linalg.solve_triangular(first, basis.T, upper=True, left=False, out=basis.T)
        kernel = gram(basis).add_(gram(inverse.T), alpha=shift)
        second, _ = _factor(kernel, epsilon(kernel))

        def solve(errors: Tensor) -> Tensor:
            half = torch.linalg.solve_triangular(first.mT, errors[:, None], upper=False)
            return (-cholesky_solve(second, half[:, 0]) @ basis).mul_(root)

        whole = torch.linalg.solve_triangular(second, inverse, upper=True, left=False)
        return Factorisation(shift, solve, shift * whole.square_().sum(1))


def _factor(kernel: Tensor, shift: float) -> tuple[Tensor, float]:
    """The Cholesky factor at `shift`, or at a larger one if that fails."""
    while True:
        factor = cholesky(kernel, shift)
        if not shift < math.inf or not factor[0, 0].isnan():
            return factor, shift
        shift *= RECOVERY


def _inverse(upper: Tensor) -> Tensor:
    """torch does not invert triangles, and a whole solve would do three times the work."""
    inverse = torch.eye(len(upper), dtype=upper.dtype, device=upper.device)
    for start in range(0, len(upper), PANEL):
        stop = start + PANEL
        panel = inverse[:stop, start:stop]
        panel.copy_(torch.linalg.solve_triangular(upper[:stop, :stop], panel, upper=True))
    return inverse
