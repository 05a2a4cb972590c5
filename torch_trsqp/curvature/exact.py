"""The Hessian of the Lagrangian, by products."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.krylov import Lanczos
from ..linalg.projectors import Face
from ..linalg.trust_region import Solution
from .base import Curvature, Site

WINDOW = 50  # the paper's B
MOST_WEIGHTS = 1024  # the window then takes 400 MiB in float64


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


@dataclass(frozen=True)
class Window:
    hessians: tuple[Tensor, ...] = ()


class Averaged(Curvature):
    """H = the mean of the Lagrangian Hessians of the last `WINDOW` steps."""

    name, state = "averaged", Window()
    second_derivatives = True

    def __init__(self, site: Site, state: Window) -> None:
        position = site.point.position
        if len(position) > MOST_WEIGHTS:
            raise ValueError(
                f"hessian='averaged' stores {WINDOW} dense matrices, so it is limited to "
                f"{MOST_WEIGHTS} weights and this model has {len(position)}. Use 'auto' or 'sr1'."
            )
        product = site.point.hessian(site.multipliers)
        units = torch.eye(len(position), dtype=position.dtype, device=position.device)
        latest = torch.stack([product(unit) for unit in units])
        hessians = (*state.hessians, (latest + latest.T) / 2)[-WINDOW:]
        super().__init__(site, Window(hessians))
        self._mean = sum(hessians[1:], hessians[0]) / len(hessians)

    def product(self, vector: Tensor) -> Tensor:
        return self._mean.mv(vector)
