"""A projection on a polyhedron without a branch, and so without a wait for the device.

It is a few rounds of the primal-dual active-set method (Hintermüller, Ito and Kunisch, 2002) on the
Gram matrix. That is enough from a good guess, if the rows that bind are independent.
"""

import torch
from torch import Tensor

from .faces import ACCURACY
from .host import epsilon
from .least_squares import cholesky, cholesky_solve

ROUNDS = 4  # rows enter in one and leave in the next, and seldom do either twice


def multipliers_of(
    kernel: Tensor, levels: Tensor, equalities: Tensor, inequalities: Tensor, held: Tensor
) -> tuple[Tensor, Tensor]:
    """The y for which `levels` − `kernel` y is feasible, and whether it is the projection's."""
    held = equalities | (held & inequalities)
    for _ in range(ROUNDS):
        matrix = kernel * held.outer(held) + torch.diag(~held)
        multipliers = cholesky_solve(cholesky(matrix, 0.0), levels * held)
        left = levels - kernel @ multipliers
        rounding = epsilon(left) ** ACCURACY * (levels * held).norm()
        solved = (left * held).norm() <= rounding
        before, binding = held, torch.where(held, multipliers >= 0, left > rounding)
        held = equalities | (inequalities & binding)
    return multipliers, solved & (held == before).all()
