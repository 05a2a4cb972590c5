"""One side of a Kronecker product: a matrix's second moment along it, and the inverse root.

For a matrix G, the left moment is E[G Gᵀ] and the right one E[Gᵀ G], each divided by the other
side's length. A moment or a root that is a vector stands for a diagonal matrix.
"""

import torch
from torch import Tensor

DAMPING = 3e-3  # of the mean eigenvalue: what no gradient has shown yet is magnified 18 times
LEAST_SQUARE = 1e-30  # stands in for a moment of zero, and its roots are far from overflow


def moment_with(moment: Tensor | None, matrix: Tensor, dense: bool, weight: float) -> Tensor:
    """The running left moment, with `matrix` given this `weight`."""
    if not dense:
        squares = matrix.square().mean(1)
        return squares if moment is None else moment.lerp(squares, weight)
    if moment is None:
        return (matrix @ matrix.T).div_(matrix.shape[1])
    return torch.addmm(moment, matrix, matrix.T, beta=1 - weight, alpha=weight / matrix.shape[1])


def inverse_root(moment: Tensor) -> Tensor:
    """A multiple of the damped moment to the power −½.

    If the second moment is the Kronecker product of the two sides', then applying both roots
    leaves entries with a mean square of one.
    """
    dense = moment.dim() > 1
    level = (moment.diagonal() if dense else moment).mean().add_(LEAST_SQUARE)
    damped = moment / level
    (damped.diagonal() if dense else damped).add_(DAMPING)
    values, vectors = torch.linalg.eigh(damped) if dense else (damped, None)
    inverse = values.clamp(min=DAMPING).reciprocal_()
    kept = (1 - DAMPING * inverse.mean()).clamp_(min=1 / len(inverse))
    roots = inverse.div_(kept * level.sqrt()).sqrt_()
    return roots if vectors is None else (vectors * roots) @ vectors.T


def multiply_(left: Tensor, matrix: Tensor, right: Tensor) -> Tensor:
    """Overwrite `matrix` with the product of the three."""
    half = left @ matrix if left.dim() > 1 else left[:, None] * matrix
    return (torch.mm if right.dim() > 1 else torch.mul)(half, right, out=matrix)


def inverse(root: Tensor) -> Tensor:
    return torch.linalg.inv_ex(root).inverse if root.dim() > 1 else root.reciprocal()
