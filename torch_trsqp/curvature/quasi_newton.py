"""The symmetric rank-one quasi-Newton model, and the identity from which it starts."""

from dataclasses import dataclass

import torch
from torch import Tensor

from ..linalg.operators import thin_qr
from ..linalg.rounding import epsilon
from ..runtime.device import BASIS_BYTES, rows_within, to_host
from .base import Curvature, Site

FULL_MEMORY_DIMENSION = 512  # up to here, all the eigenpairs take a few MiB
LIMITED_MEMORY = 32  # a little above the 3 to 20 that Nocedal and Wright advise in section 7.2


class Identity(Curvature):
    """H = I."""

    name = "identity"

    def product(self, vector: Tensor) -> Tensor:
        return vector


@dataclass(frozen=True)
class Secants:
    """The last gradient, and the terms wᵢ uᵢuᵢᵀ."""

    gradient: Tensor | None = None
    vectors: Tensor | None = None
    weights: Tensor | None = None


class SymmetricRankOne(Curvature):
    """H = I + Σ wᵢ uᵢuᵢᵀ, updated to map the last step to the change in the Lagrangian's gradient.

    When the terms grow too many they are rewritten as eigenpairs. That loses nothing up to
    `FULL_MEMORY_DIMENSION` weights. Beyond it only the largest are kept.
    """

    name, state = "sr1", Secants()

    def __init__(self, site: Site, state: Secants) -> None:
        gradient = site.gradient
        self._vectors, self._weights = gradient.new_zeros(0, len(gradient)), gradient.new_zeros(0)
        if state.vectors is not None and state.weights is not None:
            self._vectors, self._weights = state.vectors, state.weights
        if site.last_step is not None and state.gradient is not None:
            self._update(site.last_step, gradient - state.gradient)
        super().__init__(site, Secants(gradient, self._vectors, self._weights))

    def product(self, vector: Tensor) -> Tensor:
        return vector + (self._weights * (self._vectors @ vector)) @ self._vectors

    def _update(self, step: Tensor, change: Tensor) -> None:
        error = change - self.product(step)
        overlap, size, length = to_host(error @ step, error.norm(), step.norm())
        if not abs(overlap) > epsilon(step) ** 0.5 * size * length:  # Nocedal and Wright, (6.26)
            return
        self._vectors = torch.cat([self._vectors, error[None] / size])
        self._weights = torch.cat([self._weights, step.new_full([1], size**2 / overlap)])
        memory = len(step)
        if memory > FULL_MEMORY_DIMENSION:
            memory = max(2, min(LIMITED_MEMORY, rows_within(BASIS_BYTES, 2 * len(step), step)))
        if len(self._weights) >= 2 * memory:
            basis, triangle = thin_qr(self._vectors.T)
            values, vectors = torch.linalg.eigh(triangle * self._weights @ triangle.T)
            kept = values.abs().topk(memory).indices
            self._vectors, self._weights = vectors[:, kept].T @ basis.T, values[kept]
