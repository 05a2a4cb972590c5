"""The Hessian of the Lagrangian, by products."""

import torch
from torch import Tensor

from ..linalg.lanczos import Lanczos
from .base import Curvature, Site


class Exact(Curvature):
    """H = ∇²f + Σ λᵢ ∇²cᵢ, which is never formed."""

    def __init__(self, site: Site) -> None:
        super().__init__("exact", site, site.point.hessian(site.multipliers))

    def _lanczos(self, start: Tensor, dimension: int) -> Lanczos:
        # After a rejected step from a feasible point, only the radius is new.
        cache, multipliers = self.site.context.cache, self.site.multipliers
        lanczos, before = cache.pop("lanczos", (None, None))
        if not (lanczos and torch.equal(lanczos.start, start) and torch.equal(before, multipliers)):
            lanczos = Lanczos(start, dimension)
        cache["lanczos"] = lanczos, multipliers
        return lanczos
