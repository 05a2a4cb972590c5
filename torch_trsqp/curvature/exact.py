"""The Hessian of the Lagrangian: by products, or as a dense mean over recent steps."""

from dataclasses import dataclass

import torch
from torch import Tensor

from .base import Curvature, Site

WINDOW = 50  # the paper's B
MOST_WEIGHTS = 1024  # the window then takes 400 MiB in float64


class Exact(Curvature):
    """H = ∇²f + Σ λᵢ ∇²cᵢ, which is never formed."""

    name = "exact"
    second_derivatives = True

    def __init__(self, site: Site, state: None) -> None:
        super().__init__(site, state)
        self._product = site.point.hessian(site.multipliers)

    def product(self, vector: Tensor) -> Tensor:
        return self._product(vector)


@dataclass(frozen=True)
class Window:
    hessians: tuple[Tensor, ...] = ()


class AveragedHessian(Curvature):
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
