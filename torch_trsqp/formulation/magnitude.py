"""A power of two on a loss whose derivatives could not be squared and summed as they are."""

import math

import torch

from ..linalg.rounding import irregular, largest
from ..problem.iterate import Iterate
from ..runtime import shards

SMALLEST = 2.0**-36  # a gradient whose square is still far above the preconditioners' floors
LARGEST = 0.3  # the power of the largest number that a Hessian product can still be squared from


def better_scale(point: Iterate, seen: float) -> float | None:
    """A factor on the user's loss, unless the present one will do.

    This loss is known to have had a gradient as large as `seen`. At a solution its value and
    gradient vanish at any scale, but its curvature does not.
    """
    scale, limits = point.problem.parameters.loss_scale, torch.finfo(point.position.dtype)
    most, loss = limits.max**LARGEST, abs(point.loss)
    if SMALLEST <= loss <= most or (loss < SMALLEST <= seen and scale >= 1):
        return None
    size = shards.largest(point.gradient).item()
    if 0 < size < SMALLEST and not shards.active():
        size = max(size, largest(point.hessian(None)(irregular(point.position))).item())
    size = size if math.isfinite(size) else loss if loss > most else 0.0
    if not size or SMALLEST <= size <= most:
        return None
    power, widest = math.log2(size) - math.log2(scale), -math.log2(limits.tiny)
    usual = math.log2(SMALLEST) <= power <= math.log2(most)
    better = 1.0 if usual else 2.0 ** -round(min(widest, max(-widest, power)))
    return None if better == scale else better
