"""What can be learnt cheaply about the Gram matrix GGᵀ of a Jacobian that is not stored."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .operators import Operator, gram
from .rounding import MANY_ROUNDINGS, epsilon, nonzero, random_normal

PROBES = 8  # give a norm to within about a quarter, which is enough for a scale
FITS = 2  # probes for a diagonal, since one alone is near zero in some rows
NEARLY_DIAGONAL = 1e-2  # an error that corrections remove as fast as that of the linearisation
TAME = 0.1  # the least singular value, as a share of the largest, for an inverse that is reused


@dataclass(frozen=True)
class GramEstimate:
    """The norms of G's rows, and the pseudo-inverse of the Gram matrix of the unit rows.

    Without `inverse`, that Gram matrix is taken to be the identity. If `trusted`, the estimate
    can stand in for a solve; otherwise it is only a preconditioner.
    """

    norms: Tensor
    inverse: Tensor | None = None
    trusted: bool = False


def orthogonal_rows(jacobian: Operator, generator: torch.Generator) -> GramEstimate | None:
    """The exact estimate if the rows are orthogonal, as for the norms of separate filters."""
    signs = random_normal(jacobian.like, generator, jacobian.height).sign()
    squares = signs * jacobian.apply(jacobian.apply_transpose(signs))
    norms = squares.clamp(min=0).sqrt()
    probe = random_normal(signs, generator)
    echo = jacobian.apply(jacobian.apply_transpose(probe / nonzero(norms))) / nonzero(norms)
    error = (echo - probe * (norms > 0)).norm() / probe.norm()
    return GramEstimate(norms, trusted=True) if error <= MANY_ROUNDINGS * epsilon(probe) else None


def repeated_rows(jacobian: Operator, generator: torch.Generator) -> GramEstimate | None:
    """An estimate if GGᵀ is diagonal on the range of G, as it is for W Wᵀ − I where that is zero.

    Rows that repeat then share their load equally, which the larger norms stand for.
    """
    size = jacobian.support.size
    probes = [
        jacobian.apply(random_normal(jacobian.like, generator, size)) for _ in range(FITS + 1)
    ]
    values = torch.stack(probes)
    images = torch.stack([jacobian.apply(jacobian.apply_transpose(probe)) for probe in probes])
    squares = (values[1:] * images[1:]).sum(0) / nonzero(values[1:].square().sum(0))
    error = (images[0] - squares * values[0]).norm()
    close = error <= NEARLY_DIAGONAL * images[0].norm()
    return GramEstimate(squares.clamp(min=0).sqrt(), trusted=True) if close else None


def probed_norms(jacobian: Operator, generator: torch.Generator) -> GramEstimate:
    """Row norms from E[(G z)²], with z of independent signs."""
    size = jacobian.support.size
    probes = (random_normal(jacobian.like, generator, size) for _ in range(PROBES))
    # One Gaussian probe keeps a row like (1, −1) from vanishing on all of them by chance.
    images = [jacobian.apply(z.sign() if count else z) for count, z in enumerate(probes)]
    squares = torch.stack(images).square()
    exact = (squares[1:] == squares[1]).all(0) & (squares[1] > 0)  # as signs are for a bound
    return GramEstimate(squares[1].where(exact, squares.mean(0)).sqrt())


def factorised(jacobian: Operator) -> GramEstimate | None:
    """The inverse from the stored rows, if it is tame enough to serve at nearby points too."""
    kernel = gram(jacobian.rows())
    norms = kernel.diagonal().sqrt()
    values, vectors = torch.linalg.eigh((kernel / norms.outer(norms)).nan_to_num(0.0, 0.0, 0.0))
    kept = values > MANY_ROUNDINGS * epsilon(values) * values[-1]
    if (kept & (values < TAME**2 * values[-1])).any():
        return None
    return GramEstimate(norms, (vectors * (kept / nonzero(values))) @ vectors.T, trusted=True)
