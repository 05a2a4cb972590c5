"""The identity as a curvature model."""

from torch import Tensor

from .base import Curvature


class Identity(Curvature):
    """H = I."""

    name = "identity"

    def product(self, vector: Tensor) -> Tensor:
        return vector
