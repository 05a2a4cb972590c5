"""The Hessian of the Lagrangian, by products."""

import torch
from torch import Tensor

from ..linalg.faces import Face
from ..linalg.lanczos import Lanczos
from ..linalg.trust_region import Solution
from .base import Curvature, Site


class _Basis:
    """After a rejected step from a feasible point, only the radius is new."""

    last: tuple[Lanczos, Tensor] | None = None  # with the multipliers of its Hessian


class Exact(Curvature):
    """H = ∇²f + Σ λᵢ ∇²cᵢ, which is never formed."""

    name = "exact"
    second_derivatives = True

    def __init__(self, site: Site, state: None) -> None:
        super().__init__(site, state)
        self._product = site.point.hessian(site.multipliers)
        self._earlier = site.cache.of(_Basis).last

    def product(self, vector: Tensor) -> Tensor:
        return self._product(vector)

    def minimize(self, slope: Tensor, origin: Tensor | None, face: Face, radius: float) -> Solution:
        return self._krylov(self._product, self._resume, slope, face, radius)

    def _resume(self, start: Tensor, dimension: int) -> Lanczos:
        basis, multipliers = self.site.cache.of(_Basis), self.site.multipliers
        last, self._earlier = self._earlier, None  # this step's other faces have other starts
        if not (last and torch.equal(last[0].start, start) and torch.equal(last[1], multipliers)):
            last = Lanczos(start, dimension), multipliers
        basis.last = last
        return last[0]
