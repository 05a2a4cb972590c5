"""The mean of recent Hessians, held densely."""

import torch

from .base import Curvature, Site

WINDOW = 50  # the paper's B
MOST_WEIGHTS = 1024  # the window then takes 400 MiB in float64


def averaged(site: Site) -> Curvature:
    """H = the mean of the Lagrangian Hessians of the last `WINDOW` steps."""
    position, state = site.point.position, site.context.state
    if len(position) > MOST_WEIGHTS:
        raise ValueError(
            f"hessian='averaged' stores {WINDOW} dense matrices, so it is limited to "
            f"{MOST_WEIGHTS} weights and this model has {len(position)}. Use 'auto' or 'sr1'."
        )
    product = site.point.hessian(site.multipliers)
    units = torch.eye(len(position), dtype=position.dtype, device=position.device)
    latest = torch.stack([product(unit) for unit in units])
    state.hessians = (*state.hessians, (latest + latest.T) / 2)[-WINDOW:]
    mean = sum(state.hessians[1:], state.hessians[0]) / len(state.hessians)
    return Curvature("averaged", site, mean.mv)
